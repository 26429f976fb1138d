"""What carries a calibration across a bus: its voltages are equal, and its currents may sum to zero.

The thesis has one VT at each bus. Here each line's end may have its own, so equal voltages tie them.
The current sum, at a complete bus, does the same for a reference CT. A tie holds phase by phase
where all its signals have three phases, and in the positive sequence otherwise.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from linecal.estimators.assumptions import STRAY_VT, UNKNOWN_NOISE
from linecal.estimators.interface import Evidence, History, Statistic
from linecal.estimators.numerics.arrays import adjoint, diagonal
from linecal.estimators.published.three_phase.rows import NOISE_FLOOR, row_weights
from linecal.estimators.published.three_phase.scatter import informative
from linecal.estimators.samples import Samples
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.instruments import Signal
from linecal.model.network import Network
from linecal.model.sites import Site

# Errors are correlated in time, and a tie keeps no means over time to show how much.
_MOST_INDEPENDENT_FRAMES = 60
_GROSS_SIGMAS = 6  # of the classes; a tie that is further out does not hold
_GROSS_VOLTAGE = 4 * STRAY_VT.real  # healthy VTs stray so far whatever their class


@dataclass(frozen=True, eq=False)
class TieScatters:
    """One entry for each tie of a bus."""

    members: tuple[Ints, ...]
    """Positions among the site's signals."""
    scatters: tuple[Complexes, ...]
    """(phases, members, members)"""
    frames: Ints

    def scaled(self, factors: Complexes) -> Self:
        pairs = zip(self.members, self.scatters, strict=True)
        scatters = tuple(each * np.outer(factors[own].conj(), factors[own]) for own, each in pairs)
        return type(self)(self.members, scatters, self.frames)


def _members(site: Site) -> tuple[Ints, ...]:
    """Voltages are tied in a ring, so that a dead one parts none of the others."""
    voltages = site.voltages
    pairs = {tuple(sorted((voltages[k - 1], own))) for k, own in enumerate(voltages) if len(voltages) > 1}
    return tuple(np.array(each) for each in (*sorted(pairs), *[site.currents] * site.complete))


class _Ties(Statistic[TieScatters, TieScatters]):
    name = "ties"
    summary_type = TieScatters

    def applies(self, site: Site) -> bool:
        return site.kind == "bus" and (site.complete or len(site.voltages) > 1)

    def digest(self, network: Network, windows: Sequence[Samples]) -> list[TieScatters]:
        return [self._digest(window) for window in windows]

    def _digest(self, window: Samples) -> TieScatters:
        signals, members = window.site.signals, _members(window.site)
        first = np.cumsum([0, *(len(signal.channels) for signal in signals)])
        scatters, frames = [], []
        for own in members:
            if all(signals[k].three_phase for k in own):
                values = window.values[:, first[own] + np.arange(3)[:, None]]
            else:
                values = window.positive[:, None, own]
            values = values[informative(values.reshape(len(values), values.shape[1] * len(own)))].swapaxes(
                0, 1
            )
            scatters.append(adjoint(values) @ values)
            frames.append(values.shape[1])
        return TieScatters(members, tuple(scatters), np.array(frames))

    def summarise(self, network: Network, histories: Sequence[History[TieScatters]]) -> list[TieScatters]:
        return [
            TieScatters(
                history.digests[0].members,
                tuple(
                    np.sum(own, axis=0) for own in zip(*(d.scatters for d in history.digests), strict=True)
                ),
                np.sum([digest.frames for digest in history.digests], axis=0),
            )
            for history in histories
        ]


TIES = _Ties()


@dataclass(frozen=True, eq=False)
class Tie:
    signals: tuple[Signal, ...]
    rows: Complexes
    """(phases, rows, signals) Weighted, and signed so that each row times the factors sums to zero."""

    def information(self, logs: Floats) -> Floats:
        """For the factors' logarithms: ratios, then angles; each by phase, then signal."""
        phases, _, count = self.rows.shape
        log = (logs[: phases * count] + 1j * logs[phases * count :]).reshape(phases, 1, count)
        terms = self.rows * np.exp(log - log.mean(axis=2, keepdims=True))
        residuals = terms.sum(axis=2, keepdims=True)
        derivatives = block_diag(*(terms - residuals / count))
        table = np.hstack([derivatives, 1j * derivatives, residuals.reshape(-1, 1)])
        return np.asarray(2 * (table.conj().T @ table).real)


def ties_of(evidence: Evidence) -> Iterator[Tie]:
    """The ties that the data bear out. A split bus, or a current left off the list, gives none."""
    for key, summary in evidence.of(TIES).items():
        for own, scatter, frames in zip(summary.members, summary.scatters, summary.frames, strict=True):
            signals = tuple(evidence.sites[key].signals[k] for k in own)
            if frames and (tie := _tie(signals, scatter, int(frames))):
                yield tie


def _tie(signals: tuple[Signal, ...], scatter: Complexes, frames: int) -> Tie | None:
    count, voltages = len(signals), signals[0].kind == "v"
    signs = np.array([1, -1]) if voltages else np.ones(count)
    squares = diagonal(scatter)
    limits = [max(signal.phase_ratio_sigma) ** 2 + max(signal.phase_angle_sigma) ** 2 for signal in signals]
    allowed = _GROSS_SIGMAS**2 * squares @ limits + squares.mean(axis=1) * (
        _GROSS_VOLTAGE**2 if voltages else UNKNOWN_NOISE**2
    )
    if ((scatter @ signs @ signs).real > allowed).any():
        return None
    power, axes = np.linalg.eigh(scatter)
    total = power[:, -1:] / frames
    noise = power[:, :1] / (frames - count) if frames > count + 1 else UNKNOWN_NOISE**2 * total
    noise = np.maximum(noise, NOISE_FLOOR**2 * total)
    power = power.clip(min=1e-300)
    weights = row_weights(power / frames / noise, frames, count, max(1, frames / _MOST_INDEPENDENT_FRAMES))
    return Tie(signals, np.sqrt(weights * power / (count * noise))[:, :, None] * adjoint(axes) * signs)
