"""A bounded sample of all sources, joined on time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from linecal.model.arrays import Complexes, Ints
from linecal.model.errors import InputError
from linecal.model.measurements import Measurements
from linecal.model.time import SECOND_US, snap

_MOST_FRAMES = 4000
_LEAST_FRAMES = 600
_MOST_VALUES = 4_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    time_us: Ints
    channels: tuple[str, ...]
    values: Complexes
    """(frames, channels) NaN where absent, bad or zero."""
    kinds: dict[str, str]
    rate: float
    frequency_hz: float | None


def _lot(time_us: Ints) -> Ints:
    """A fixed number for each second, by which all sources keep the same ones, evenly spread."""
    mixed = (time_us // SECOND_US).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(32)).astype(np.int64)


def _thinned(blocks: list[Measurements], bound: int) -> tuple[list[Measurements], int]:
    lots = np.concatenate([_lot(block.time_us) for block in blocks])
    frames = min(max(_MOST_VALUES // len(blocks[-1].channels), _LEAST_FRAMES), _MOST_FRAMES)
    if len(lots) <= frames:
        return blocks, bound
    bound = int(np.partition(lots, frames)[frames])
    return [kept for block in blocks if len(kept := block.take(_lot(block.time_us) <= bound))], bound


def take_sample(sources: Iterable[Iterable[Measurements]]) -> Sample:
    kept: dict[str, list[Measurements]] = defaultdict(list)
    bounds: dict[str, int] = {}
    for block in (block for source in sources for block in source if block.channels):
        bound = bounds.get(block.stream, 2**32)
        if len(block := block.take(_lot(block.time_us) <= bound)):
            kept[block.stream], bounds[block.stream] = _thinned([*kept[block.stream], block], bound)
    blocks = [block for own in kept.values() for block in own]
    if not blocks:
        raise InputError("the sources gave no phasors. See what they hold with `linecal inspect`.")
    instants = [snap(block.time_us, block.rate) for block in blocks]
    time_us, which = np.unique(np.concatenate(instants), return_inverse=True)
    widths = np.concatenate([np.full(len(block), len(block.channels)) for block in blocks])
    present = np.bincount(which, widths)
    time_us = time_us[np.sort(np.lexsort((_lot(time_us), -present))[:_MOST_FRAMES])]
    column = {name: k for k, name in enumerate(dict.fromkeys(n for block in blocks for n in block.channels))}
    values = np.full((len(time_us), len(column)), np.nan, np.complex128)
    for block, own in zip(blocks, instants, strict=True):
        _, rows, taken = np.intersect1d(time_us, own, return_indices=True)
        values[rows[:, None], [column[name] for name in block.channels]] = block.values[taken]
    values[values == 0] = np.nan
    hz = np.concatenate([[], *(each for block in blocks for each in block.frequency_hz.values())])
    hz = hz[(hz > 45) & (hz < 65)]
    kinds = {name: kind for block in blocks for name, kind in block.kinds.items()}
    rate = min(block.rate for block in blocks)
    return Sample(time_us, tuple(column), values, kinds, rate, float(np.median(hz)) if len(hz) else None)
