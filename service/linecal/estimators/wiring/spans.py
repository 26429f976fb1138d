"""A window as a few spans: enough to see a gross fault or a lag.

A span is a run of cells, of which each signal's mean and slope are kept. A second's window has three.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from linecal.estimators.assumptions import IDLE_A, NO_CURRENT_A
from linecal.estimators.numerics.arrays import TINY, diagonal, power, single, summed
from linecal.estimators.reduce.blocks import CELLS
from linecal.estimators.reduce.frames import Reduced, cut
from linecal.estimators.samples import Stack
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.sites import Site
from linecal.model.time import SECOND_US

_LEAST_A_WINDOW, _MOST_A_WINDOW = 3, 30
_MOST_SPANS = 400
_OUTVOTE = 7
_LIVE = 0.3, 3.0  # of the highest voltage; below is induced, above is garbage
_TRICKLE = 0.003  # of the other end's current: that end is open
_LEAST_A = 4 * NO_CURRENT_A
_SURGE, _SURGE_A = 0.5, 5 * IDLE_A  # of the current, and more: a fault on the grid draws it
_COHERENT = 0.7  # the size of a signal's mean over its rms; noise has far less


@dataclass(frozen=True, eq=False, slots=True)
class Means:
    """A site's spans in order of time, or those of several sites along a leading axis.

    The frames are turned as `reduce/frames.py` turns them.
    """

    table: Complexes
    """Phasors, slopes, then the three columns that say when."""

    def __len__(self) -> int:
        return int(self.table.shape[-2])

    @property
    def width(self) -> int:
        return (int(self.table.shape[-1]) - 3) // 2

    @property
    def phasors(self) -> Complexes:
        """(spans, signals) NaN where the signal is absent, or is only noise."""
        return self.table[..., : self.width]

    @property
    def slopes(self) -> Complexes:
        """(spans, signals) The phasors' change in a second, turning included."""
        return self.table[..., self.width : -3]

    @property
    def first_us(self) -> Floats:
        return self.table[..., -3].real

    @property
    def last_us(self) -> Floats:
        return self.table[..., -2].real

    @property
    def frequency_hz(self) -> Floats:
        return self.table[..., -1].real


def packed(stack: Stack, reduced: Reduced) -> list[bytes]:
    """Each window's spans. As bytes they take little room, and an hour of them joins in one step."""
    table, (windows, width, frames) = reduced.table, stack.positive.shape
    cells = min(table.shape[1] * CELLS, -(-frames * CELLS // reduced.turn.shape[-1]))
    count = min(cells, _LEAST_A_WINDOW) if frames < 80 else min(frames // 20, _MOST_A_WINDOW)
    edges = np.arange(count + 1) * cells // count
    cell = np.arange(table.shape[1] * CELLS)
    member = (edges[:-1, None] <= cell) & (cell < edges[1:, None])
    in_cells = table["count"].reshape(windows, 1, -1).astype(float)
    used = member @ in_cells.swapaxes(1, 2)
    share = member / (used + TINY)
    weight = share * in_cells

    means = table["mean"].reshape(windows, -1, width)
    phasors = weight @ means
    within = diagonal(table["fine"]) / (table["count"].sum(-1, keepdims=True, dtype=float) + TINY)
    square = weight @ (power(means) + np.repeat(within, CELLS, 1))
    missing = weight @ np.repeat(~table["heard"], CELLS, 1) > 0
    records = np.zeros((windows, count), _record(width))
    values = np.where(missing | (power(phasors) <= _COHERENT**2 * square), np.nan, phasors)
    records["values"] = single(np.concatenate([values, share @ _slopes(stack, reduced)], -1))
    frames_a_cell = reduced.turn.shape[-1] // CELLS
    at = np.minimum(edges * frames_a_cell, frames)
    hz = np.add.reduceat(stack.frequency_hz, at[:-1], axis=1) / np.diff(at)
    records["when"] = np.dstack([stack.time_us[:, at[:-1]], stack.time_us[:, at[1:] - 1], hz])
    filled = used[..., 0] > 0
    return [
        (each if whole else each[own]).tobytes()
        for each, own, whole in zip(records, filled, filled.all(1).tolist(), strict=True)
    ]


def _slopes(stack: Stack, reduced: Reduced) -> Complexes:
    """(windows, cells, signals) Each cell's sum. A frame's slope is between its whole neighbours."""
    windows, width, frames = stack.positive.shape
    whole, place = reduced.whole.reshape(windows, -1)[:, :frames], np.arange(frames)
    before, after = np.maximum(place - 1, 0), np.minimum(place + 1, frames - 1)
    change = stack.positive[..., after] - stack.positive[..., before]
    between_us = stack.time_us[:, after] - stack.time_us[:, before]
    for k in np.flatnonzero(~whole.all(1)):
        own = np.flatnonzero(whole[k])
        before, after = np.append(own[:1], own[:-1]), np.append(own[1:], own[-1:])
        change[k][:, own] = stack.positive[k][:, after] - stack.positive[k][:, before]
        between_us[k, own] = stack.time_us[k, after] - stack.time_us[k, before]
    change[np.isnan(change)] = 0
    turned = cut(change * (SECOND_US / np.maximum(between_us, 1))[:, None], 0) * reduced.turn[:, :, None]
    return summed(turned.reshape(*turned.shape[:3], CELLS, -1)).swapaxes(2, 3).reshape(windows, -1, width)


def unpacked(site: Site, spans: bytes) -> Means:
    records = np.frombuffer(spans, _record(len(site.signals)))
    return Means(np.concatenate([records["values"], records["when"]], axis=1, dtype=np.complex128))


def count_of(site: Site, spans: bytes) -> int:
    return len(spans) // _record(len(site.signals)).itemsize


@cache
def _record(width: int) -> np.dtype[np.void]:
    """Single precision is all that a PMU sends."""
    return np.dtype([("values", np.complex64, 2 * width), ("when", np.float64, 3)])


def in_service(means: Means) -> Bools:
    """(spans,) Where a line has voltage and current at both ends."""
    size = np.fmax(np.abs(means.phasors), 0)
    voltages, currents = size[..., ::2], size[..., 1::2]
    # The third largest, so that a span or two of garbage cannot make the rest look dead.
    top = np.partition(voltages, -min(3, len(means)), axis=-2)[..., -min(3, len(means)), None, :]
    live = (voltages > _LIVE[0] * top) & (voltages < _LIVE[1] * top)
    live &= currents > _TRICKLE * currents[..., ::-1]
    return np.asarray(live.all(axis=-1) & (currents.max(axis=-1) > _LEAST_A))


def thinned(means: Means) -> Means:
    if len(means) <= _MOST_SPANS:
        return means
    return Means(means.table[..., np.arange(_MOST_SPANS) * (len(means) - 1) // (_MOST_SPANS - 1), :])


def running_median(series: Complexes) -> Complexes:
    """Along the first axis, over enough spans to outvote one window's, at the ends too."""
    near = np.lib.stride_tricks.sliding_window_view(series, _OUTVOTE, axis=0)
    middle = np.sort(near.real)[..., _OUTVOTE // 2] + 1j * np.sort(near.imag)[..., _OUTVOTE // 2]
    return np.asarray(middle[np.clip(np.arange(len(series)) - _OUTVOTE // 2, 0, len(middle) - 1)])


def usable(site: Site, means: Means) -> Means:
    """Thinned evenly. Of a line, only the spans in which it is in service, and no fault feeds it."""
    if site.kind == "bus" or not len(means):
        return thinned(means)
    means = thinned(Means(means.table[in_service(means)]))
    if len(means) < 2 * _OUTVOTE:
        return means
    currents = means.phasors[:, 1::2]
    usual = running_median(currents)
    return Means(means.table[(np.abs(currents - usual) < _SURGE * np.abs(usual) + _SURGE_A).all(axis=1)])
