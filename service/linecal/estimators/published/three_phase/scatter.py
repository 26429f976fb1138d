"""What a line's worker keeps of its frames: their scatter matrices, and means over stretches of time.

With `m` a frame's phasors (V and I at the from end, then at the to end) and `δ` its
relative departure from nominal frequency, the sums are `Σ δᵖ mᴴ m` for p = 0, 1, 2. Any correction
factor can be applied to them later. They merge by addition, which is far cheaper than merging
square roots; the price is that noise under one part in a million cannot be seen (`rows.NOISE_FLOOR`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from linecal.estimators.interface import History, Statistic
from linecal.estimators.samples import Samples
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.network import Line, Network
from linecal.model.sites import Site

STRETCHES = 24
_FRAMES_A_STRETCH = 8


@dataclass(frozen=True, eq=False)
class Scatter:
    moments: Complexes
    """(3, columns, columns)"""
    block_sums: Complexes
    """(STRETCHES, 2 × columns) Of `m` and `δ m`, each frame turned so that its first phasor is real."""
    block_frames: Floats
    """(STRETCHES,) 0 for a stretch that is not in use."""

    def scaled(self, factors: Complexes) -> Self:
        each = np.repeat(factors, self.moments.shape[1] // 4)
        moments = self.moments * np.outer(each.conj(), each)
        return type(self)(moments, self.block_sums * np.tile(each, 2), self.block_frames)


class WindowScatter(NamedTuple):
    packed: Floats
    """The moments' real plus imaginary parts, which is all of a Hermitian matrix in half the room."""
    stretches: Complexes
    """Stretch sums, with the count of frames as a last column."""


def informative(values: Complexes) -> Bools:
    """The frames without a gap that differ from the one before. An exact repeat would pass for no noise."""
    kept: Bools = np.isfinite(values.sum(axis=1))
    kept[1:] &= (values[1:] != values[:-1]).any(axis=1)
    return kept


def digest_frames(values: Complexes, deviation: Floats) -> WindowScatter | None:
    """`values` is (frames, columns), and `deviation` each frame's δ. Gaps and exact repeats are left out."""
    whole = informative(values) & (values[:, 0] != 0)
    if not whole.all():
        values, deviation = values[whole], deviation[whole]
    frames, columns = values.shape
    if not frames:
        return None
    table = np.ones((frames, 2 * columns + 1), np.complex128)
    plain, weighted = table[:, :columns], table[:, columns:-1]
    np.multiply(values, np.abs(values[:, :1]) / values[:, :1], out=plain)
    np.multiply(plain, deviation[:, None], out=weighted)
    gram = table.conj().T @ table
    packed = gram.real + gram.imag
    first, second = slice(columns), slice(columns, -1)
    count = min(STRETCHES, max(1, frames // _FRAMES_A_STRETCH))
    return WindowScatter(
        np.array([packed[first, first], packed[first, second], packed[second, second]]),
        np.add.reduceat(table, np.arange(count) * frames // count),
    )


def merge(digests: Sequence[WindowScatter]) -> Scatter:
    packed = digests[0].packed.copy()
    for digest in digests[1:]:
        packed += digest.packed
    mirrored = packed.swapaxes(1, 2)
    stretches = np.concatenate([digest.stretches for digest in digests])
    group = np.arange(len(stretches)) * STRETCHES // max(len(stretches), STRETCHES)
    merged = (group == np.arange(STRETCHES)[:, None]) @ stretches.view(np.float64)
    sums = merged.view(np.complex128)
    return Scatter(
        (packed + mirrored) / 2 + 0.5j * (packed - mirrored), sums[:, :-1].copy(), merged[:, -2].copy()
    )


def has_phases(site: Site) -> bool:
    """Transformers are left to the positive sequence: their zero sequence is no pi of the same ratio."""
    return site.kind == "line" and site.three_phase and isinstance(site.branch, Line)


class _Scatters(Statistic[WindowScatter, Scatter]):
    summary_type = Scatter

    def digest(self, network: Network, windows: Sequence[Samples]) -> list[WindowScatter | None]:
        return [
            digest_frames(
                window.values if has_phases(window.site) else window.positive,
                window.frequency_hz / network.frequency_hz - 1,
            )
            for window in windows
        ]

    def summarise(self, network: Network, histories: Sequence[History[WindowScatter]]) -> list[Scatter]:
        return [merge(history.digests) for history in histories]


class _ThreePhase(_Scatters):
    name = "three-phase"

    def applies(self, site: Site) -> bool:
        return has_phases(site)


class _OnePhase(_Scatters):
    name = "one-phase"

    def applies(self, site: Site) -> bool:
        return site.kind == "line" and not has_phases(site)


THREE_PHASE = _ThreePhase()
"""Lines whose four signals all have three phases."""
ONE_PHASE = _OnePhase()
"""The positive sequence of every other branch."""
