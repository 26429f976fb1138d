"""Stamps that are off by whole frames or seconds.

A lag of τ adds τ times a signal's slope to a relation, which the spans show cheaply. Only
then are the frames themselves shifted against each other, to see which shift fits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linecal.estimators.numerics.arrays import power
from linecal.estimators.samples import Samples
from linecal.estimators.wiring.relations import (
    Relation,
    RelationFit,
    design,
    least_squares,
    mean_square,
    relations_of,
)
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.measurements import station_of
from linecal.model.sites import Site
from linecal.model.time import SECOND_US, slot_of

_MOST_SECONDS = 40  # GPS time is 18 s ahead of UTC, and TAI 37 s
_MOST_FRAMES = 600
_LEAST_GAIN = math.log(2)  # of the residual variance
_WHOLE_FIRST = 0.2  # of the gain: each later guess, down to single signals, must do so much better
_LEAST_PAIRED = 0.2  # of the frames; a shift that pairs fewer is beyond the windows' reach
_FALSE_ALARM = 1e-6  # every site is tried many times a day
_POOR_FIT = {"v": 0.002, "i": 0.05}


@dataclass(frozen=True)
class Lag:
    signals: tuple[int, ...]
    offset_s: float
    """How far these signals' stamps run ahead of the rest of the site's."""
    mended: bool = True
    """False where the windows are too short to hold the frames that belong together."""
    rival_turn_rad: float | None = None
    """Where the far end's like signal, shifted the other way, fits as well: how far a shift turns them."""


def hinted_offset(found: RelationFit, rate: float) -> tuple[float, float] | None:
    """If a lag is worth a search: its likely size, and the share of the residual that it explains."""
    offset_s, share, likely = lag_hints(
        found.relation, found.columns, found.coefficients, found.residual, found.slopes_left, rate
    )
    return (float(offset_s), float(share)) if likely else None


def lag_hints(
    relation: Relation,
    columns: Complexes,
    coefficients: Complexes,
    residual: Complexes,
    slopes_left: Complexes,
    rate: Floats | float,
) -> tuple[Floats, Floats, Bools]:
    """The same for fits along any leading axes, and whether each is worth a search."""
    total, size = power(residual).sum(axis=-1), power(columns[..., 0]).sum(axis=-1)
    slopes, gains = slopes_left[..., 1:], coefficients[..., : slopes_left.shape[-1] - 1]
    along = ((residual.conj()[..., None, :] @ slopes)[..., 0, :] * gains).real
    norms = np.einsum("...bk->...k", power(slopes)) * power(gains) + 1e-300
    shares = along**2 / norms / (total[..., None] + 1e-300)
    offset_s = np.take_along_axis(along / norms, shares.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    share = shares.max(axis=-1)
    poor = (total > _POOR_FIT[relation.kind] ** 2 * size) & relation.through_line
    return offset_s, share, (total > 1e-12 * size) & (poor | (share > 0.25) & (np.abs(offset_s) * rate > 0.2))


def find_lag(site: Site, windows: Sequence[Samples], hints_s: Sequence[float]) -> Lag | None:
    """The shift of one end, station or signal that fits clearly better than none."""
    frames = _Shifter(site, windows)
    seconds = [sign * s * round(frames.rate) for s in range(1, _MOST_SECONDS + 1) for sign in (1, -1)]
    near = [sign * round(hint * frames.rate) for hint in hints_s for sign in (1, -1)]
    best: tuple[float, tuple[int, ...], int] = (max(_LEAST_GAIN, _gain_by_chance(windows)), (), 0)
    for group in _groups(site):
        whole = seconds if len(group) > 1 else seconds[:4]
        shifts = {*range(-3, 4), *near, *whole, *frames.gaps(group)}
        gain, shift = max((frames.gain(group, shift), shift) for shift in shifts - {0})
        for step in (1, -1):
            while shift + step and (better := frames.gain(group, shift + step)) > gain:
                gain, shift = better, shift + step
        if gain > best[0] + (_WHOLE_FIRST if best[1] else 0):
            best = gain, group, shift
    gain, group, shift = best
    if not group:
        return None
    if frames.gain(group, shift + (1 if shift > 0 else -1)) == -math.inf:
        # The fit still improved where the windows ran out, so the offset is more than this shift.
        return Lag(group, math.copysign(math.ceil(abs(shift) / frames.rate), shift), mended=False)
    if site.kind == "line" and len(group) == 1:
        return _either_end(frames, gain, group[0], shift)
    return Lag(group, shift / frames.rate)


def _gain_by_chance(windows: Sequence[Samples]) -> float:
    """A second's frames share their errors, and a fit uses up three seconds. With n left, a shift that
    means nothing gains over g with a chance of exp(−n g)."""
    seconds = len(np.unique(np.concatenate([window.time_us for window in windows]) // SECOND_US))
    return -math.log(_FALSE_ALARM) / max(seconds - 3, 3)


def _either_end(frames: "_Shifter", gain: float, signal: int, shift: int) -> Lag:
    """One end's current being late is much like the other's being early; only the drop can tell."""
    rival = (signal + 2) % 4
    rival_gain = frames.gain((rival,), -shift)
    if rival_gain > gain:
        signal, shift = rival, -shift
    clear = abs(rival_gain - gain) > _LEAST_GAIN
    return Lag(
        (signal,), shift / frames.rate, rival_turn_rad=None if clear else frames.turn_rad(signal, shift)
    )


def shifted(windows: Sequence[Samples], lag: Lag) -> list[Samples]:
    """The windows with the lagging signals moved to their true instants."""
    signals = windows[0].site.signals
    moving = np.repeat(
        [k in lag.signals for k in range(len(signals))], [len(each.channels) for each in signals]
    )
    time_us, values, zero = (
        np.concatenate([getattr(window, name) for window in windows])
        for name in ("time_us", "values", "zero")
    )
    moved = []
    for window in windows:
        frames, found = _lookup(time_us, window.time_us + round(lag.offset_s * SECOND_US), 2)
        if found.any():
            moved.append(
                replace(
                    window,
                    time_us=window.time_us[found],
                    values=np.where(moving, values[frames], window.values)[found],
                    zero=np.where(moving, zero[frames], window.zero)[found],
                    frequency_hz=window.frequency_hz[found],
                )
            )
    return moved


def _lookup(known: Ints, wanted: Ints, slack: int = 0) -> tuple[Ints, Bools]:
    frames = np.minimum(np.searchsorted(known, wanted - slack), len(known) - 1)
    return frames, np.abs(known[frames] - wanted) <= slack


def _groups(site: Site) -> list[tuple[int, ...]]:
    singles = [(k,) for k in range(len(site.signals))]
    if site.kind == "line":
        return [(2, 3), *singles]
    stations: dict[str, list[int]] = {}
    for k, signal in enumerate(site.signals):
        stations.setdefault(station_of(signal.channels[0]), []).append(k)
    whole = sorted((tuple(own) for own in stations.values() if 1 < len(own) < len(singles)), key=len)
    return [*whole, *singles]


class _Shifter:
    def __init__(self, site: Site, windows: Sequence[Samples]) -> None:
        time_us = np.concatenate([window.time_us for window in windows])
        finest_us = np.diff(time_us).min(initial=round(SECOND_US / windows[0].rate))
        self.rate = max(float(round(SECOND_US / finest_us)), windows[0].rate)
        self._slots = slot_of(time_us, self.rate)
        self._values = np.concatenate([window.positive for window in windows])
        self._frequency = np.concatenate([window.frequency_hz for window in windows])
        self._relations = relations_of(site)
        self._met: dict[Relation, tuple[int, float]] = {}
        # Chosen at random, though always alike, since a stride could miss every frame of a slower source.
        self._tried = np.sort(np.random.default_rng(0).permutation(len(time_us))[:_MOST_FRAMES])

    def gaps(self, group: tuple[int, ...]) -> set[int]:
        """How many frames after the other signals' this group's data begin, in mid-horizon."""
        present = ~np.isnan(self._values)
        onsets = []
        for columns in (present[:, group], np.delete(present, group, axis=1)):
            slots = self._slots[columns.any(axis=1)]
            onsets.append(slots[np.diff(slots, prepend=-(2**62)) > self.rate])
        if not all(map(len, onsets)):
            return set()
        gaps = onsets[0] - onsets[1][len(onsets[1]) // 2]
        return set(gaps[np.argsort(np.abs(gaps))[:2]].tolist())

    def turn_rad(self, signal: int, shift: int) -> float:
        """The rms angle by which the shift turns the signal."""
        others, found = _lookup(self._slots, self._slots + shift)
        turns = np.angle(self._values[others[found], signal] * self._values[found, signal].conj())
        return float(np.sqrt(np.nanmean(turns**2)))

    def gain(self, group: tuple[int, ...], shift: int) -> float:
        """By how much the shift lowers the logarithm of the relations' residuals, on the same frames."""
        others, found = _lookup(self._slots, self._slots[self._tried] + shift)
        if found.mean() < _LEAST_PAIRED or abs(shift) > (_MOST_SECONDS + 1) * self.rate:
            return -math.inf
        plain, frequency = self._values[self._tried[found]], self._frequency[self._tried[found]]
        moved = plain.copy()
        moved[:, group] = self._values[others[found]][:, group]
        total = 0.0
        for relation in self._relations:
            new, old = design(relation, moved, frequency), design(relation, plain, frequency)
            has_new, has_old = ~np.isnan(new.sum(axis=1)), ~np.isnan(old.sum(axis=1))
            both, least = has_new & has_old, 4 * new.shape[1]
            if both.sum() >= least:
                # Under a steady load, a line's last column takes up the turn that a wrong shift makes.
                widths = (None, -1) if relation.through_line and relation.kind == "v" else (None,)
                total += min(_log_residual(old[both, :k]) - _log_residual(new[both, :k]) for k in widths)
            elif has_new.sum() >= least:
                total += self._unshifted(relation, int(has_new.sum())) - _log_residual(new[has_new])
        return total

    def _unshifted(self, relation: Relation, count: int) -> float:
        """The residual that a shift must beat on `count` frames, where it pairs other frames."""
        if relation not in self._met:
            columns = design(relation, self._values, self._frequency)
            columns = columns[~np.isnan(columns.sum(axis=1))]
            enough = len(columns) >= 2 * columns.shape[1]
            self._met[relation] = len(columns), _log_residual(columns) if enough else -math.inf
        met, log_residual = self._met[relation]
        if 3 * met / len(self._values) < count / len(self._tried):
            return 2 * math.log(_POOR_FIT[relation.kind])  # they hardly met, so any close fit is a gain
        return log_residual


def _log_residual(columns: Complexes) -> float:
    """Relative to the first signal's size, the worst tenth of the frames aside."""
    squares = np.abs(columns[:, 0] - columns[:, 1:] @ least_squares(columns[:, 1:], columns[:, 0])) ** 2
    kept = len(squares) * 9 // 10
    return math.log(np.partition(squares, kept)[:kept].mean() / mean_square(columns[:, 0]) + 1e-12)
