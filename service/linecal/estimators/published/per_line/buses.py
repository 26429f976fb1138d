"""The statistic of a bus: its VTs' ratios to each other, and the moments of its currents."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from linecal.estimators.assumptions import DEAD_VOLTAGE_PU, RESOLUTION, UNKNOWN_NOISE
from linecal.estimators.interface import History
from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.noise import LEAST_STRETCHES, Stretches, long_run, median
from linecal.estimators.published.per_line.points import Batch, batches
from linecal.estimators.reduce.frames import OfBlocks
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Network
from linecal.model.sites import Site

_SUM_STRETCHES = 20  # a fit of many currents uses up more of them than a line's
_RECENT_STEPS = 5
_TRIM = 7  # times the median departure


@dataclass(frozen=True, eq=False)
class BusRelations:
    pivot: int
    """The VT with the most data."""
    ratios: Complexes
    """(voltages,) Each VT's factor over the pivot's."""
    ratio_variances: Floats
    """(voltages,) Of the complex logarithm; infinite where there is no ratio."""
    moments: Complexes
    """(currents, currents) Mᴴ M, for M the points in which every current is known."""
    block_sums: Complexes
    """(stretches, currents) Of M."""
    cells: int
    blocks: int
    """How many points and stretches there are. The names are as stored."""

    def scaled(self, factors: Complexes) -> Self:
        v, i = np.split(factors, [len(self.ratios)])
        return replace(
            self,
            ratios=self.ratios * v[self.pivot : self.pivot + 1] / v,
            moments=self.moments * np.outer(i.conj(), i),
            block_sums=self.block_sums * i,
        )


class BusStatistic(OfBlocks[BusRelations]):
    name = "bus_relations"
    summary_type = BusRelations
    merges = True

    def applies(self, site: Site) -> bool:
        return site.kind == "bus" and (site.complete or len(site.voltages) > 1)

    def is_plain(self, summary: BusRelations, frames: float) -> bool:
        return True

    def merge(
        self, network: Network, histories: Sequence[History[bytes]], closed: Sequence[BusRelations]
    ) -> Sequence[BusRelations]:
        """These are relations among constant factors, to which a few more such windows add nothing."""
        return closed

    def summarise(
        self, network: Network, histories: Sequence[History[bytes]]
    ) -> Sequence[BusRelations | None]:
        summaries: list[BusRelations | None] = [None] * len(histories)
        for batch in batches(histories):
            site = histories[batch.members[0]].site
            voltages, complete = len(site.voltages), site.complete
            currents = batch.values[..., voltages:]
            summed = batch.present & complete & np.isfinite(currents).all(axis=2)
            parts = *_ratios(batch, voltages), *_moments(currents, summed, batch.seconds)
            for k, (pivot, ratios, variances, moments, sums, *counts) in zip(
                batch.members, zip(*parts, strict=True), strict=True
            ):
                arrays = ratios, variances, moments, sums.astype(np.complex64)
                summaries[k] = BusRelations(int(pivot), *arrays, *map(int, counts))
        return summaries


def _ratios(batch: Batch, count: int) -> tuple[Ints, Complexes, Floats]:
    """All VTs at a bus see one voltage (Wang's equation 22)."""
    buses, length = batch.present.shape
    if count < 2:
        return (
            np.zeros(buses, np.int64),
            np.ones((buses, count), np.complex128),
            np.full((buses, count), np.inf),
        )
    values = np.nan_to_num(batch.values[..., :count]).swapaxes(1, 2)
    size = np.abs(values)
    alive = size > DEAD_VOLTAGE_PU * size.max(axis=1, keepdims=True)
    pivot = alive.sum(axis=2).argmax(axis=1)
    own = np.arange(buses), pivot, None
    paired = (alive & alive[own]).reshape(-1, length)
    ratios = np.ascontiguousarray(values[own] / np.where(alive, values, 1)).reshape(-1, length, 1)
    centre = _centre(ratios, paired)
    departure = ratios / centre[:, None] - 1
    squares = power(departure)
    limit = _TRIM**2 * median(squares, paired) + RESOLUTION**2
    kept = paired & (squares[..., 0] <= limit)
    stretches = Stretches(kept, np.repeat(batch.seconds, count, axis=0))
    points = np.maximum(stretches.points, 1)[:, None]
    mean = (departure * kept[..., None]).sum(axis=1) / points
    residuals = (departure - mean[:, None]) * kept[..., None]
    white = power(residuals).sum(axis=1) / np.maximum(points - 1, 1)
    variance = long_run(white, stretches.sums(residuals), stretches.count - 1) / points
    variance += UNKNOWN_NOISE**2 * (stretches.count < LEAST_STRETCHES)[:, None]
    # After a lasting change the trimmed mean is of the past, and says little of the present.
    last = slice(-_RECENT_STEPS * batch.step, None)
    moved = power(_centre(ratios[:, last], paired[:, last]) / centre - 1)
    variance += np.where((moved > limit) & paired[:, last].any(axis=1, keepdims=True), 4 * moved, 0)
    variance[stretches.points == 0] = np.inf
    return pivot, (centre * (1 + mean)).reshape(buses, count), variance.reshape(buses, count)


def _centre(ratios: Complexes, kept: Bools) -> Complexes:
    parts = np.where(kept.any(axis=1, keepdims=True), median(ratios.view(np.float64), kept), [1, 0])
    return parts.view(np.complex128)


def _moments(currents: Complexes, kept: Bools, seconds: Floats) -> tuple[Complexes, Complexes, Ints, Ints]:
    """Points are judged by their leverage, which needs no factors: one that breaks the sum stands alone."""
    count = currents.shape[2]
    currents = np.where(kept[..., None], currents, 0)
    moments = currents.conj().swapaxes(1, 2) @ currents
    by_chance = count + 4 * count**0.5 + 6  # four sigmas of χ², and room for its long tail
    for _ in range(3 if kept.any() else 0):
        ridge = (1e-12 * moments.real + 1e-12) * np.eye(count)
        leverage = ((currents @ np.linalg.inv(moments + ridge)) * currents.conj()).real.sum(axis=2)
        wild = leverage * kept.sum(axis=1, keepdims=True) > by_chance
        if not wild.any():
            break
        kept = kept & ~wild
        currents[wild] = 0
        moments = currents.conj().swapaxes(1, 2) @ currents
    stretches = Stretches(kept, seconds, _SUM_STRETCHES)
    return moments, stretches.sums(currents), stretches.points, stretches.count


BUSES = BusStatistic()
