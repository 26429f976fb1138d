"""The horizon as the regressions take it: *points*, each the mean of a cell, a few cells, or a window.

They are those in use, in order of time, and not too many.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linecal.estimators.interface import History
from linecal.estimators.numerics.arrays import TINY
from linecal.estimators.reduce.blocks import CELLS, Table, table_type, tables_of
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.time import SECOND_US

_ROUND_LENGTH = 60  # points; sites within this of each other share a batch
_MOST_A_HORIZON = 360
# With this many windows, the load changes far more between than within them, and a window is one point.
_ONE_POINT_A_WINDOW = range(30, 121)
_SITES_A_GATHER, _SITES_A_BATCH = 32, 512  # so that the arrays stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Batch:
    """Sites' points over the horizon, padded at the front to one length."""

    members: list[int]
    seconds: Floats
    """(sites, points)"""
    values: Complexes
    """(sites, points, columns) The signals; for a line, then each times the detuning. NaN for a signal that
    was not heard, and 0 in the padding and while a line is open."""
    present: Bools
    """(sites, points)"""
    step: int
    """How many points make one step of a filter."""


def batches(histories: Sequence[History[bytes]]) -> Iterator[Batch]:
    """Sites of one shape and about one length together. Those without a point are left out."""
    alike: dict[tuple[str, int, int], dict[int, tuple[Floats, Complexes]]] = defaultdict(dict)
    for k, (seconds, values, step) in _points(histories):
        if len(seconds):
            length = -(-len(seconds) // _ROUND_LENGTH) * _ROUND_LENGTH
            alike[histories[k].site.shape, length, step][k] = seconds, values
    for (_, length, step), sites in alike.items():
        for members in np.array_split(list(sites), -(-len(sites) // _SITES_A_BATCH)):
            yield _padded({k: sites[k] for k in members.tolist()}, length, step)


def _padded(sites: dict[int, tuple[Floats, Complexes]], length: int, step: int) -> Batch:
    shape, width = (len(sites), length), next(iter(sites.values()))[1].shape[1]
    batch = Batch(
        list(sites), np.zeros(shape), np.zeros((*shape, width), complex), np.zeros(shape, bool), step
    )
    for k, (seconds, values) in enumerate(sites.values()):
        own = k, slice(-len(seconds), None)
        batch.seconds[own], batch.values[own], batch.present[own] = seconds - seconds[0] // 1, values, True
    return batch


def _points(histories: Sequence[History[bytes]]) -> Iterator[tuple[int, tuple[Floats, Complexes, int]]]:
    """Each site's times, values and step."""
    alike: dict[tuple[str, tuple[int, ...]], list[int]] = defaultdict(list)
    for k, history in enumerate(histories):
        alike[history.site.shape, tuple(map(len, history.digests))].append(k)
    for (_, sizes), group in alike.items():
        site = histories[group[0]].site
        blocks = np.array(sizes) // table_type(site).itemsize
        for members in (group[at : at + _SITES_A_GATHER] for at in range(0, len(group), _SITES_A_GATHER)):
            table = tables_of(site, [histories[k].digests for k in members])
            yield from zip(members, _of_tables(table, blocks, site.kind == "line"), strict=True)


def _of_tables(table: Table, blocks: Ints, line: bool) -> Iterator[tuple[Floats, Complexes, int]]:
    """`blocks` is how many each window has."""
    count, first = table["count"].astype(float), blocks.cumsum() - blocks
    # An open line's cells are 0, and weigh next to nothing beside others.
    count += 1e-9 * (table["open_frames"] > 0)[..., None] * (count.sum(-1, keepdims=True) == 0)
    weights = np.stack([count, count * table["detuning"]], 2) if line else count[:, :, None]
    brief = (table["last_us"][:, first + blocks - 1] - table["time_us"][:, first, 0] < SECOND_US).all(1)
    frames = np.add.reduceat(count.sum(-1), first, axis=1)
    heard = np.tile(table["heard"] | (count.sum(-1, keepdims=True) == 0), weights.shape[2])
    of_blocks = (weights @ table["mean"]).reshape(heard.shape)
    if not heard.all():
        of_blocks[~heard] = np.nan
    of_windows: NDArray[Any] = np.add.reduceat(of_blocks, first, axis=1) * (1 / (frames + TINY))[..., None]
    starts_s, filled = table["time_us"][:, first, 0] / SECOND_US, frames > 0
    for k, windows in enumerate(filled.sum(1).tolist()):
        if brief[k] and windows in _ONE_POINT_A_WINDOW:
            own = slice(None) if windows == len(blocks) else filled[k]
            yield starts_s[k, own], of_windows[k, own], 1
        else:
            sums = (weights[k].swapaxes(1, 2)[..., None] * table["mean"][k][:, :, None]).reshape(
                len(heard[k]), CELLS, -1
            )
            used = count[k] > 0
            yield _merged(
                table["time_us"][k][used] / SECOND_US,
                np.where(heard[k][:, None], sums, np.nan)[used],
                count[k][used],
            )


def _merged(seconds: Floats, sums: Complexes, count: Floats) -> tuple[Floats, Complexes, int]:
    if not len(seconds):
        return seconds, sums, CELLS
    starts = np.arange(0, len(seconds), -(-len(seconds) // _MOST_A_HORIZON))
    means: NDArray[Any] = np.add.reduceat(sums, starts) * (1 / np.add.reduceat(count, starts))[:, None]
    return seconds[starts], means, CELLS
