"""Raw frames and decoded blocks behind one face, so that streams and files meet the same rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from linecal.c37118.layout import Layout, Rows
from linecal.c37118.measure import PmuMeasurements
from linecal.c37118.status import Codes
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.measurements import Measurements, station_of
from linecal.pipeline.window.held import Signatures, sign

COUNTED = 255
"""In place of a fault's code: the reader of a file has counted this NaN already."""


@dataclass(frozen=True)
class Shape:
    """What a stream's frames hold."""

    rate: float
    channels: tuple[str, ...]
    pmus: tuple[int, ...]
    """For each channel, the number of its PMU."""
    nominal_hz: tuple[float, ...] = ()
    """For each PMU, where a configuration states it."""

    @cached_property
    def pmu_of(self) -> Ints:
        return np.array(self.pmus, np.int64)

    @cached_property
    def stations(self) -> dict[int, str]:
        return {pmu: station_of(name) for pmu, name in zip(self.pmus, self.channels, strict=True)}


@dataclass(frozen=True, eq=False)
class Decoded:
    values: Complexes
    """(frames, channels)"""
    frequency_hz: Floats
    """(frames, PMUs)"""
    faults: Codes
    """(frames, PMUs) Why a value is NaN; 0 where it was simply absent."""

    def of(self, frames: slice) -> "Decoded":
        return Decoded(self.values[frames], self.frequency_hz[frames], self.faults[frames])

    @classmethod
    def joined(cls, parts: Sequence["Decoded"]) -> "Decoded":
        fields = zip(*((part.values, part.frequency_hz, part.faults) for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, fields))


class Chunk(Protocol):
    """Frames that came together. Nothing is done to a row until it is asked for."""

    def signatures(self, rows: Ints) -> Signatures: ...
    def decode(self, rows: Ints) -> Decoded: ...


def shape_of_layout(layout: Layout) -> Shape:
    config = layout.config
    return Shape(
        config.rate, config.channels, tuple(layout.pmu_of.tolist()), tuple(layout.nominal_hz.tolist())
    )


def shape_of_block(block: Measurements) -> Shape:
    """A file names no PMUs, so each station counts as one."""
    if isinstance(block, PmuMeasurements) and len(block.pmus) == len(block.channels):
        return Shape(block.rate, block.channels, block.pmus)
    return Shape(block.rate, block.channels, _by_station(block.channels))


@lru_cache(maxsize=16)
def _by_station(channels: tuple[str, ...]) -> tuple[int, ...]:
    numbers: dict[str, int] = {}
    return tuple(numbers.setdefault(station_of(name), len(numbers)) for name in channels)


@dataclass(frozen=True, eq=False)
class RawChunk:
    layout: Layout
    frames: Rows

    def signatures(self, rows: Ints) -> Signatures:
        layout, frames = self.layout, self.frames[rows]
        good = layout.faults(frames) == 0
        return sign(frames.view(np.uint16), layout.phasor_starts // 2, layout.phasor_ends // 2, good)

    def decode(self, rows: Ints) -> Decoded:
        layout, frames = self.layout, self.frames[rows]
        faults = layout.faults(frames)
        hz = np.where(faults, np.nan, layout.frequency_hz(frames))
        return Decoded(layout.phasors(frames, faults), hz, faults)


@dataclass(frozen=True, eq=False)
class BlockChunk:
    shape: Shape
    block: Measurements

    def signatures(self, rows: Ints) -> Signatures:
        order = np.argsort(self.shape.pmu_of, kind="stable")
        sizes = np.bincount(self.shape.pmu_of)
        ends = np.cumsum(sizes)
        values = np.asarray(self.block.values.take(rows, 0).take(order, 1), np.complex128)
        present = np.ones((len(rows), len(sizes)), bool)
        if (absent := ~np.isfinite(values)).any():
            values[absent] = np.nan  # one pattern of bits for them all
            present = ~np.logical_and.reduceat(absent, ends - sizes, axis=1)
        # A product carries bits only upwards, so each number's upper half is folded into its lower.
        words = values.view(np.uint64)
        words ^= words >> np.uint64(32)
        return sign(words, 2 * (ends - sizes), 2 * ends, present)

    def decode(self, rows: Ints) -> Decoded:
        block, stations = self.block, self.shape.stations
        values = np.asarray(block.values.take(rows, 0), np.complex128)
        values[~np.isfinite(values)] = np.nan
        hz = np.full((len(rows), max(stations) + 1), np.nan)
        for pmu, station in stations.items():
            if station in block.frequency_hz:
                hz[:, pmu] = block.frequency_hz[station][rows]
        return Decoded(values, hz, np.full(hz.shape, COUNTED if block.left_out else 0, np.uint8))
