"""Snapshots of the whole network at one instant, from the workers' windows or from recordings.

Phasors turn, so values of different instants never share a snapshot. Which instants are kept
depends on the instant alone, so that workers and files that know nothing of each other agree.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from linecal.estimators.interface import History, Statistic
from linecal.estimators.numerics.arrays import single
from linecal.estimators.samples import TO_SEQUENCE, Samples
from linecal.estimators.suspects.phasors import PhasorSnapshots
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.measurements import Measurements, station_of
from linecal.model.network import Network
from linecal.model.sites import Site
from linecal.model.time import SECOND_US, snap

_SPACING_US = 4 * SECOND_US
_MOST_LIVE = 120
_LIVE_VALUES = 180_000  # bounds the time that a solve takes
_MOST_RECORDED = 2000
_MOST_VALUES = 2_000_000
_PLAUSIBLE_FREQUENCY = 0.2  # of nominal, either way


@dataclass(frozen=True, eq=False)
class BusSnapshots:
    time_us: Ints
    values: Complexes
    """(snapshots, site.signals) Positive sequence; NaN where absent, 0 where it read exactly that."""
    frequency_hz: Floats

    def scaled(self, factors: Complexes) -> Self:
        return replace(self, values=self.values * factors)


class Snapshots(Statistic[bytes, BusSnapshots]):
    """A window's first whole second, which every rate shares, and every fourth after it."""

    name = "snapshots"
    summary_type = BusSnapshots

    def applies(self, site: Site) -> bool:
        return site.kind == "bus"

    def digest(self, network: Network, windows: Sequence[Samples]) -> list[bytes | None]:
        return [_digest(window) if len(window.time_us) else None for window in windows]

    def summarise(self, network: Network, histories: Sequence[History[bytes]]) -> list[BusSnapshots]:
        summaries = []
        for history in histories:
            table = np.frombuffer(b"".join(history.digests), _record(len(history.site.signals)))
            table = table[_some(table["time_us"], _MOST_LIVE)]
            summaries.append(BusSnapshots(table["time_us"], table["values"], table["frequency_hz"]))
        return summaries


SNAPSHOTS = Snapshots()


@cache
def _record(signals: int) -> np.dtype[np.void]:
    return np.dtype(
        [("time_us", np.int64), ("values", np.complex64, (signals,)), ("frequency_hz", np.float64)]
    )


def _digest(window: Samples) -> bytes:
    first_us = -(-window.start_us // SECOND_US) * SECOND_US
    frames = np.flatnonzero((window.time_us - first_us) % _SPACING_US == 0)
    if not len(frames):  # others that lack the same frames will choose the same
        frames = np.zeros(1, np.int64)
    values = window.positive[frames]
    if (zero := window.zero[frames]).any():
        values[np.logical_and.reduceat(zero, [own.start for own in window.site.columns], axis=1)] = 0
    table = np.empty(len(frames), _record(values.shape[1]))
    table["time_us"], table["values"] = window.time_us[frames], single(values)
    table["frequency_hz"] = window.frequency_hz[frames]
    return table.tobytes()


def _lot(time_us: Ints) -> Floats:
    """A number from 0 to 1 that looks random, and follows from the instant."""
    mixed = time_us.astype(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        mixed = mixed * np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(31)
    return np.asarray(mixed / 2.0**64)


def _some(time_us: Ints, most: int) -> Ints | slice:
    return slice(None) if len(time_us) <= most else np.sort(np.argsort(_lot(time_us))[:most])


def join_buses(sites: Mapping[str, Site], summaries: Mapping[str, BusSnapshots]) -> PhasorSnapshots:
    """At an even sample of the instants that the most buses have."""
    keys = [key for key in sites if key in summaries]
    instants, counts = np.unique(np.concatenate([summaries[key].time_us for key in keys]), return_counts=True)
    signals = tuple(signal.id for key in keys for signal in sites[key].signals)
    most = np.clip(_LIVE_VALUES // len(signals), 16, _MOST_LIVE)
    instants = np.sort(instants[np.argsort(_lot(instants) - counts)[:most]])
    values = np.full((len(signals), len(instants)), np.nan, np.complex128)
    hz, first = np.full((len(keys), len(instants)), np.nan), 0
    for k, summary in enumerate(summaries[key] for key in keys):
        at = np.searchsorted(instants, summary.time_us).clip(max=len(instants) - 1)
        kept, count = instants[at] == summary.time_us, summary.values.shape[1]
        values[first : first + count, at[kept]] = summary.values[kept].T
        hz[k, at[kept]] = summary.frequency_hz[kept]
        first += count
    return PhasorSnapshots(instants, signals, values, np.nanmedian(hz, axis=0))


@dataclass(frozen=True, eq=False)
class _Piece:
    time_us: Ints
    channels: Ints
    values: Complexes
    """(frames, channels)"""
    frequency_hz: Floats

    def under(self, lot: float) -> "_Piece":
        kept = _lot(self.time_us) <= lot
        return _Piece(self.time_us[kept], self.channels, self.values[kept], self.frequency_hz[kept])


def gather(network: Network, batches: Iterable[Measurements]) -> PhasorSnapshots:
    """Every frame of a short recording, and an even sample of a long one, in bounded memory.

    Only signals whose channels the batches have are in the outcome.
    """
    number = {name: k for k, name in enumerate(network.channels)}
    most = int(np.clip(_MOST_VALUES // max(len(number), 1), _MOST_LIVE, _MOST_RECORDED))
    pieces: list[_Piece] = []
    lot, instants = 1.0, np.empty(0, np.int64)
    for batch in batches:
        for piece in _pieces(network, number, batch):
            pieces.append(piece.under(lot))
            instants = np.union1d(instants, pieces[-1].time_us)
        if len(instants) > 2 * most:
            lot = float(np.sort(_lot(instants))[most - 1])
            pieces, instants = [piece.under(lot) for piece in pieces], instants[_lot(instants) <= lot]
    channels = np.full((len(instants), len(number)), np.nan, np.complex128)
    hz, heard = np.full(len(instants), np.nan), np.zeros(len(number), bool)
    for piece in pieces:
        at = np.searchsorted(instants, piece.time_us)
        old = channels[at[:, None], piece.channels]
        channels[at[:, None], piece.channels] = np.where(np.isnan(old), piece.values, old)
        hz[at] = np.where(np.isnan(hz[at]), piece.frequency_hz, hz[at])
        heard[piece.channels] = True
    kept = _some(instants, most)
    channels = channels[kept] * np.array([network.channel(name).wiring for name in number])
    signals = {}
    for signal in network.signals.values():
        own = [number[name] for name in signal.channels]
        if heard[own].all():
            signals[signal.id] = channels[:, own] @ (TO_SEQUENCE[1] if signal.three_phase else np.ones(1))
    values = np.array(list(signals.values()), np.complex128).reshape(len(signals), len(channels))
    known = ~np.isnan(hz)
    hz = (
        np.interp(instants, instants[known], hz[known])
        if known.any()
        else np.full(len(hz), network.frequency_hz)
    )
    return PhasorSnapshots(instants[kept], tuple(signals), values, hz[kept])


def _pieces(network: Network, number: Mapping[str, int], batch: Measurements) -> Iterable[_Piece]:
    by_offset: dict[float, list[int]] = defaultdict(list)
    for column, name in enumerate(batch.channels):
        if name in number:
            by_offset[network.channel(name).time_offset_s].append(column)
    for offset_s, columns in by_offset.items():
        time_us, frames = np.unique(snap(batch.time_us - round(offset_s * SECOND_US), batch.rate), True)
        names = [batch.channels[column] for column in columns]
        stations = sorted(set(map(station_of, names)) & set(batch.frequency_hz))
        hz = np.array([batch.frequency_hz[name][frames] for name in stations]).reshape(
            len(stations), len(frames)
        )
        good = np.abs(hz / network.frequency_hz - 1) < _PLAUSIBLE_FREQUENCY
        count = good.sum(axis=0)
        mean = np.where(good, hz, 0).sum(axis=0) / np.where(count > 0, count, np.nan)
        places = np.array([number[name] for name in names], np.int64)
        yield _Piece(time_us, places, batch.values[frames[:, None], columns], mean)
