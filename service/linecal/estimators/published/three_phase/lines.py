"""A batch of lines with the same number of phases, per unit, ready to be estimated."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from linecal.estimators.interface import Evidence
from linecal.estimators.numerics.arrays import diagonal
from linecal.estimators.published.three_phase.model import PhaseLayout, layout_of, linearise, mean_factors
from linecal.estimators.published.three_phase.rows import PrincipalRows, weighted_rows
from linecal.estimators.published.three_phase.scatter import ONE_PHASE, THREE_PHASE, Scatter
from linecal.estimators.samples import TO_SEQUENCE
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.network import Branch
from linecal.model.sites import Site

_LINES_A_BATCH = 48  # so that the derivatives stay in the processor's cache


@dataclass(frozen=True, eq=False)
class PhaseLines:
    """Everything is referred to the to side, per unit of the rms voltage and current."""

    sites: tuple[Site, ...]
    layout: PhaseLayout
    units: Floats
    """(lines, 4n) What takes each column to per unit."""
    base_ohm: Floats
    reactors: Floats
    """(lines, 2)"""
    class_sigma: Floats
    """(lines, 8n) What the classes say of the factors' logarithms."""
    gram: Complexes
    """(lines, 8n, 8n) The scatter of `[m, δ m]`."""
    frames: Floats
    rows: PrincipalRows

    def information(self, unknowns: Floats, chosen: Ints, *, drop: bool = True) -> Floats:
        """`AᵀA` for the chosen lines; `A` is the whitened derivatives, with the residuals beside them.

        Without `drop` it is of the current balance alone, and R and X are left out.
        """
        rows = self.rows
        table = linearise(self.layout, unknowns, self.reactors[chosen], rows.phasors[chosen], drop=drop)
        table = table if drop else table[:, self.layout.b.start :]
        count, size, _, equations = table.shape
        whitener = rows.whitener[chosen] / mean_factors(self.layout, unknowns)[:, None]
        whitener = whitener[:, :equations, :equations].swapaxes(1, 2)
        white = (table.reshape(count, -1, equations) @ whitener).view(np.float64).reshape(count, size, -1)
        # A complex residual of unit variance has a half in each part.
        white *= np.sqrt(2 * rows.weight[chosen, :, :equations]).reshape(count, 1, -1).repeat(2, axis=2)
        return np.asarray(white @ white.swapaxes(1, 2))

    @cached_property
    def sequences(self) -> Complexes:
        """(lines, 2, 3, 3) The scatter of the mean voltage's sequences, and of the through current's."""
        ends = np.kron([[1, 0], [0, 1], [1, 0], [0, -1]], TO_SEQUENCE.T)
        scatter = ends.conj().T @ self.gram[:, :12, :12] @ ends
        return np.stack([scatter[:, :3, :3], scatter[:, 3:, 3:]], axis=1)

    @property
    def equations(self) -> Floats:
        """How many real equations carry weight."""
        return np.asarray(2.0 * (self.rows.weight > 0).sum(axis=(1, 2)))


def branch_of(site: Site) -> Branch:
    assert site.branch is not None
    return site.branch


def all_lines(evidence: Evidence) -> Iterator[PhaseLines]:
    """Every branch with data: in three phases where it has them, else in the positive sequence."""
    for statistic in (THREE_PHASE, ONE_PHASE):
        yield from batches(evidence, evidence.of(statistic))


def batches(evidence: Evidence, scatters: Mapping[str, Scatter]) -> Iterator[PhaseLines]:
    """The scatters, by site's key, must have one number of phases."""
    waiting = iter(scatters.items())
    while batch := list(islice(waiting, _LINES_A_BATCH)):
        yield _lines(evidence, tuple(evidence.sites[key] for key, _ in batch), [each for _, each in batch])


def _lines(evidence: Evidence, sites: tuple[Site, ...], scatters: list[Scatter]) -> PhaseLines:
    moments = np.array([scatter.moments for scatter in scatters])
    counts = np.array([scatter.block_frames for scatter in scatters])
    count, phases, frames = len(sites), moments.shape[2] // 4, counts.sum(axis=1)
    branches = [branch_of(site) for site in sites]
    turns = np.array([branch.turns for branch in branches])
    referred = np.ones((count, 2, 2, phases))
    referred[:, 0, 0], referred[:, 0, 1] = 1 / turns[:, None], turns[:, None]
    squares = diagonal(moments[:, 0]).reshape(referred.shape) * referred**2
    rms = np.sqrt(squares.mean(axis=(1, 3)) / frames[:, None]).clip(min=1e-30)
    units = (referred / rms[:, None, :, None]).reshape(count, -1)
    base_ohm = rms[:, 0] / rms[:, 1]

    moments *= (units[:, :, None] * units[:, None])[:, None]
    gram = np.block([[moments[:, 0], moments[:, 1]], [moments[:, 1], moments[:, 2]]])
    sums = np.array([scatter.block_sums for scatter in scatters]) * np.tile(units, 2)[:, None]
    reactors = np.array([[evidence.network.reactor_us(end) for end in branch.ends] for branch in branches])
    reactors *= 1e-6 * base_ohm[:, None]
    reactors[:, 0] *= turns**2
    sigmas = np.array([_class_sigma(site, phases) for site in sites]).reshape(count, -1)
    rows = weighted_rows(gram, sums, counts)
    return PhaseLines(sites, layout_of(phases), units, base_ohm, reactors, sigmas, gram, frames, rows)


def _class_sigma(site: Site, phases: int) -> list[tuple[float, ...]]:
    signals = site.signals
    if phases == 3:
        return [each.phase_ratio_sigma for each in signals] + [each.phase_angle_sigma for each in signals]
    return [*((each.ratio_sigma,) for each in signals), *((each.angle_sigma,) for each in signals)]
