"""The statistic of a line: both estimators' reports, from the same points."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from linecal.estimators.assumptions import NO_CURRENT_A
from linecal.estimators.interface import History
from linecal.estimators.published.per_line.drift import drift_of
from linecal.estimators.published.per_line.filter import filtered
from linecal.estimators.published.per_line.gate import gate
from linecal.estimators.published.per_line.partitions import partitioned
from linecal.estimators.published.per_line.points import Batch, batches
from linecal.estimators.published.per_line.report import LineFit
from linecal.estimators.published.per_line.two_port import LinePoints, fit, trimmed_fit
from linecal.estimators.reduce.frames import OfBlocks
from linecal.model.arrays import Complexes
from linecal.model.network import Network
from linecal.model.sites import Site

PARTITIONED, FILTERED = 0, 1


@dataclass(frozen=True, eq=False)
class LineFits(LineFit):
    """The leading axis is the estimator: `PARTITIONED` or `FILTERED`."""

    unit: Complexes
    """(2,) What Z and Y are to be multiplied by."""
    fitted: bool
    """Whether the line carried current at both ends at any time."""
    open: bool
    """Whether it carries none at the end of the horizon."""

    def scaled(self, factors: Complexes) -> Self:
        ohms = factors[0] / factors[1]
        return replace(self, basis=self.basis * factors[:2] / factors[2:], unit=self.unit * [ohms, 1 / ohms])


class LineStatistic(OfBlocks[LineFits]):
    name = "two_port"
    summary_type = LineFits

    def applies(self, site: Site) -> bool:
        return site.kind == "line"

    def summarise(self, network: Network, histories: Sequence[History[bytes]]) -> Sequence[LineFits | None]:
        summaries: list[LineFits | None] = [None] * len(histories)
        for batch in batches(histories):
            sites = [histories[k].site for k in batch.members]
            for k, summary in zip(batch.members, _summaries(network, sites, batch), strict=True):
                summaries[k] = summary
        return summaries


def _summaries(network: Network, sites: list[Site], batch: Batch) -> list[LineFits]:
    branches = [site.branch for site in sites if site.branch]
    # An end without current is open, and its VT may then be on the bus's side of the breaker.
    flowing = np.abs(batch.values[..., 1:4:2]) >= NO_CURRENT_A
    reactors_us = [
        network.reactor_us(branch.from_end) + network.reactor_us(branch.to_end) / branch.turns**2
        for branch in branches
    ]
    turns = np.array([branch.turns for branch in branches])
    x_slope = np.where([(branch.x_ohm or 0) < 0 for branch in branches], -1.0, 1.0)
    usable, reactors_s = flowing.all(axis=2), 1e-6 * np.array(reactors_us)
    lines = LinePoints(
        batch.seconds, batch.values, np.asarray(usable), turns, reactors_s, x_slope, batch.step
    )
    port = trimmed_fit(lines)
    passed = gate(lines, port)
    # Data that no filter can follow still have a mean, and the residuals will show its worth.
    passed = np.where(passed.any(axis=1, keepdims=True), passed, port.kept)
    gated = fit(lines, passed) if (passed != port.kept).any() else port
    drift = drift_of(lines, port)
    gated_drift = drift if gated is port else drift_of(lines, gated)
    both = LineFit.stacked([partitioned(lines, port, drift), filtered(lines, gated, gated_drift)], axis=1)
    arrays = {field.name: getattr(both, field.name) for field in fields(LineFit)}
    fitted, last_flowing = np.any(port.kept, axis=1), np.any(flowing[:, -batch.step :], axis=(1, 2))
    unit = np.ones(2, np.complex128)
    return [
        LineFits(
            **{name: each[k] for name, each in arrays.items()},
            unit=unit,
            fitted=bool(fitted[k]),
            open=not last_flowing[k],
        )
        for k in range(len(sites))
    ]


LINES = LineStatistic()
