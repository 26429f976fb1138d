"""Joining the pieces of one site and window on the frame slot."""

from collections.abc import Sequence

import numpy as np

from linecal.estimators.samples import Samples
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.network import Network
from linecal.model.sites import Site
from linecal.model.time import SECOND_US
from linecal.pipeline.records import WindowPiece

# Phasors also turn as load moves. Under this departure from nominal, which costs X under 0.1%,
# their turning is not taken for a frequency.
_LEAST_INFERRED_HZ = 0.05
_PLAUSIBLE_FREQUENCY = 0.2  # of nominal, either way
# No grid runs this far from its nominal. It is under half-way from 50 to 60 Hz, so that the mean of one
# PMU at each counts too.
_FURTHEST_EXCURSION_HZ = 4.5


def other_nominal_hz(network: Network) -> float:
    return 110 - network.frequency_hz


class Joiner:
    def __init__(self, network: Network, site: Site) -> None:
        self._site = site
        self._nominal_hz = network.frequency_hz
        self._other_hz = other_nominal_hz(network)
        self._column = {name: k for k, name in enumerate(site.channels)}
        wiring = np.array([network.channel(name).wiring for name in site.channels])
        self._wiring = wiring if (wiring != 1).any() else None
        self._last_order: tuple[tuple[tuple[str, ...], ...], list[int]] = ((), [])

    def join(self, pieces: Sequence[WindowPiece]) -> Samples:
        """Where pieces overlap, the first stream by name wins, so that order of arrival is no matter."""
        pieces = sorted(pieces, key=lambda piece: piece.stream)
        time_us = pieces[0].time_us
        if all(
            piece.time_us is time_us or np.array_equal(piece.time_us, time_us) for piece in pieces[1:]
        ) and (order := self._order(tuple(piece.channels for piece in pieces))):
            values = np.concatenate([piece.values for piece in pieces], axis=1)[:, order]
            values[np.isinf(values)] = np.nan
            reported = np.array([piece.frequency_hz for piece in pieces])
        else:
            time_us, values, reported = self._merge(pieces)
        zero = values == 0
        values[zero] = np.nan
        if self._wiring is not None:
            values *= self._wiring
        ordinary = bool(np.abs(reported - self._nominal_hz).max() < _FURTHEST_EXCURSION_HZ)
        if not ordinary and self.wrong_frequency(pieces):
            values[:] = np.nan  # X and B would be referred to the wrong frequency, and look sound
        hz = self._frequency(reported, ordinary, time_us, values)
        rate = min(piece.rate for piece in pieces)
        return Samples(self._site, pieces[0].start_us, rate, time_us, values, zero, hz)

    def wrong_frequency(self, pieces: Sequence[WindowPiece]) -> bool:
        """Whether some source mostly reports 60 Hz where the network file says 50, or the reverse."""
        reach = abs(self._other_hz - self._nominal_hz) - _FURTHEST_EXCURSION_HZ
        return any(
            2 * np.count_nonzero(np.abs(piece.frequency_hz - self._other_hz) < reach)
            > np.count_nonzero(piece.frequency_hz > 0)
            for piece in pieces
        )

    def _order(self, layout: tuple[tuple[str, ...], ...]) -> list[int]:
        """Where the site's channels stand among the pieces', if they hold each exactly once."""
        if layout != self._last_order[0]:
            names = [name for channels in layout for name in channels]
            exact = sorted(names) == sorted(self._column)
            self._last_order = layout, [names.index(name) for name in self._column] if exact else []
        return self._last_order[1]

    def _merge(self, pieces: Sequence[WindowPiece]) -> tuple[Ints, Complexes, Floats]:
        time_us = np.unique(np.concatenate([piece.time_us for piece in pieces]))
        values = np.full((len(time_us), len(self._column)), np.nan, np.complex128)
        frequency: dict[tuple[str, ...], Floats] = {}
        for piece in pieces:
            rows = np.searchsorted(time_us, piece.time_us)
            known = [k for k, name in enumerate(piece.channels) if name in self._column]
            cells = np.ix_(rows, np.array([self._column[piece.channels[k]] for k in known], np.intp))
            old, new = values[cells], piece.values[:, known]
            values[cells] = np.where(np.isfinite(new) & (np.isnan(old) | (old == 0)), new, old)
            hz = frequency.setdefault(tuple(sorted(piece.channels)), np.full(len(time_us), np.nan))
            hz[rows] = np.where(np.isnan(hz[rows]), piece.frequency_hz, hz[rows])
        return time_us, values, np.array(list(frequency.values()))

    def _frequency(self, reported: Floats, ordinary: bool, time_us: Ints, values: Complexes) -> Floats:
        """`ordinary`: every source reports every frame's frequency, and near nominal."""
        nominal = self._nominal_hz
        departures = reported - nominal
        if ordinary and departures.any():
            return np.asarray(reported.sum(axis=0) / len(reported))
        good = np.abs(departures) < _PLAUSIBLE_FREQUENCY * nominal
        if not departures[good].any():  # absent, or the exact nominal that stands in for it on the wire
            return nominal + _turning_hz(time_us, values)
        count = good.sum(axis=0)
        known = count > 0
        mean = np.where(good, departures, 0).sum(axis=0)[known] / count[known]
        return np.asarray(nominal + np.interp(time_us, time_us[known], mean))


def _turning_hz(time_us: Ints, values: Complexes) -> Floats:
    """The departure from nominal frequency that the first live column's steady turning shows."""
    none = np.zeros(len(time_us))
    phasors, own_us = values[:, 0], time_us
    if np.isnan(phasors.sum()):
        live = ~np.isnan(values)
        column = int(live.any(axis=0).argmax())
        phasors, own_us = values[live[:, column], column], time_us[live[:, column]]
    if len(phasors) < 5:
        return none
    seconds = own_us / SECOND_US
    steps = seconds[1:] - seconds[:-1]
    turns = phasors[1:] / phasors[:-1]
    hz = np.arctan2(turns.imag, turns.real) / (2 * np.pi * steps)
    if np.abs(hz).max() < _LEAST_INFERRED_HZ:
        return none
    near = steps < 0.15  # over a longer step, whole turns go unseen
    hz, middle = hz[near], (seconds[1:] - steps / 2)[near]
    if len(hz) < 4:
        return none
    padded = np.lib.stride_tricks.sliding_window_view(np.pad(hz, 2, mode="reflect"), 5)
    smooth = np.median(padded, axis=1)  # a switching step in angle is no frequency
    size = np.quantile(np.abs(smooth), 0.9)
    if not _LEAST_INFERRED_HZ < size < 6 or np.median(np.abs(np.diff(hz))) > 0.25 * size:
        return none
    return np.asarray(np.interp(time_us / SECOND_US, middle, smooth))
