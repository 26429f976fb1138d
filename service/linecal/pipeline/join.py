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


class Joiner:
    def __init__(self, network: Network, site: Site) -> None:
        self._site = site
        self._nominal_hz = network.frequency_hz
        self._column = {name: k for k, name in enumerate(site.channels)}
        wiring = np.array([network.channel(name).wiring for name in site.channels])
        self._wiring = wiring if (wiring != 1).any() else None

    def join(self, pieces: Sequence[WindowPiece]) -> Samples:
        """Where pieces overlap, the first stream by name wins, so that order of arrival is no matter."""
        pieces = sorted(pieces, key=lambda piece: piece.stream)
        time_us = pieces[0].time_us
        aligned = all(np.array_equal(piece.time_us, time_us) for piece in pieces[1:])
        if not aligned:
            time_us = np.unique(np.concatenate([piece.time_us for piece in pieces]))
        values = np.full((len(time_us), len(self._column)), np.nan, np.complex128)
        frequency: dict[tuple[str, ...], Floats] = {}
        for piece in pieces:
            rows = np.arange(len(time_us)) if aligned else np.searchsorted(time_us, piece.time_us)
            known = [k for k, name in enumerate(piece.channels) if name in self._column]
            cells = rows[:, None], [self._column[piece.channels[k]] for k in known]
            old, new = values[cells], piece.values[:, known]
            values[cells] = np.where(np.isfinite(new) & (np.isnan(old) | (old == 0)), new, old)
            hz = frequency.setdefault(tuple(sorted(piece.channels)), np.full(len(time_us), np.nan))
            hz[rows] = np.where(np.isnan(hz[rows]), piece.frequency_hz, hz[rows])
        zero = values == 0
        values[zero] = np.nan
        if self._wiring is not None:
            values *= self._wiring
        hz = self._frequency(np.array([frequency[key] for key in sorted(frequency)]), time_us, values)
        rate = min(piece.rate for piece in pieces)
        return Samples(self._site, pieces[0].start_us, rate, time_us, values, zero, hz)

    def _frequency(self, reported: Floats, time_us: Ints, values: Complexes) -> Floats:
        nominal = self._nominal_hz
        good = np.abs(reported - nominal) < _PLAUSIBLE_FREQUENCY * nominal
        count = good.sum(axis=0)
        deviation = np.where(good, reported - nominal, 0).sum(axis=0) / np.maximum(count, 1)
        if not deviation.any():  # absent, or the exact nominal that stands in for it on the wire
            return nominal + _turning_hz(time_us, values)
        if not count.all():
            deviation = np.interp(time_us, time_us[count > 0], deviation[count > 0])
        return np.asarray(nominal + deviation)


def _turning_hz(time_us: Ints, values: Complexes) -> Floats:
    """The departure from nominal frequency that the first live column's steady turning shows."""
    none = np.zeros(len(time_us))
    live = ~np.isnan(values)
    column = int(live.any(axis=0).argmax())
    seconds, phasors = time_us[live[:, column]] / SECOND_US, values[live[:, column], column]
    if len(phasors) < 5:
        return none
    steps = np.diff(seconds)
    hz = np.angle(phasors[1:] * phasors[:-1].conj()) / (2 * np.pi * steps)
    if np.abs(hz).max() < _LEAST_INFERRED_HZ:
        return none
    near = steps < 0.15  # over a longer step, whole turns go unseen
    hz, middle = hz[near], (seconds[1:] - steps / 2)[near]
    if len(hz) < 4:
        return none
    padded = np.lib.stride_tricks.sliding_window_view(np.pad(hz, 2, mode="reflect"), 5)
    smooth = np.median(padded, axis=1)  # a switching step in angle is no frequency
    size = np.quantile(np.abs(smooth), 0.9)
    if size < _LEAST_INFERRED_HZ or np.median(np.abs(np.diff(hz))) > 0.25 * size:
        return none
    return np.asarray(np.interp(time_us / SECOND_US, middle, smooth))
