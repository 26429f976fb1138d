"""What one window shows by itself: values that cannot be the voltage or current they are listed as.

They are left out before any method sees them, and phases that are mixed up are put in order.
"""

from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import DEAD_VOLTAGE_PU, IDLE_A, LIVE_VOLTAGE_PU
from linecal.estimators.numerics.arrays import median, medians, power
from linecal.estimators.samples import TO_SEQUENCE, Samples, Stack
from linecal.estimators.wiring import phases
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.instruments import Signal
from linecal.model.network import Network

_WILD = 3  # times the size that four frames in five stay under
_LIKE_A_VOLTAGE_PU = 0.85, 1.2
_MOST_AMPERES = 30e3  # no branch carries more for a whole window
_STEADY = 0.05  # the scatter of a true voltage's size within a window
_SUM_CLOSES = 0.05  # of the largest current: what the CTs' own errors may leave of a bus's sum
_PLAINLY_A = 5 * IDLE_A  # under this, one phase of a sound line may well carry nothing
_ACTIVE = 0.3  # of a charging current: the most that losses and errors of angle turn into active current
_FRAMES_JUDGED = 30


class Condition(IntEnum):
    """Of a channel in a window."""

    USABLE = 0
    DEAD = 1
    """It reads noise where it should read a voltage or a current."""
    WRONG_KIND = 2
    NOT_THREE_PHASE = 3
    OPEN = 4
    """A current of a line that is open, which reads exactly zero."""
    ZERO = 5
    """A current that reads exactly zero though the line is loaded. `dead_channels` has it too."""


class ScreenedWindow(NamedTuple):
    """What a window showed."""

    patterns: tuple[int, ...] = ()
    """For each signal, its code in `phases.PATTERNS`; empty if all are sound."""
    conditions: tuple[int, ...] = ()
    """For each channel; empty if all are usable."""


def nominal_volts(network: Network, signal: Signal) -> float:
    return network.bus[signal.bus].kv * 1e3 / 3**0.5


def screen_stack(network: Network, stack: Stack) -> dict[int, ScreenedWindow]:
    """Changes the windows to what the methods are to see. Gives what it found in those that are not plain."""
    site = stack.site
    of_sites = {site: [nominal_volts(network, each) for each in site.signals] for site in set(stack.sites)}
    plain = _plain(stack, np.array([of_sites[site] for site in stack.sites]))
    found = {}
    if site.kind == "line" and stack.zero.any():
        currents = [signal.kind == "i" for signal in site.signals for _ in signal.channels]
        zero = stack.zero[:, currents]
        # Where only some currents read zero, it takes the other end to tell an open line from a dead CT.
        opened = plain & zero.all((1, 2))
        silent = np.asarray(zero.any(2) & np.isnan(stack.values[:, currents]).all(2))
        plain &= opened | ~silent.any(1)
        marked = ScreenedWindow((), tuple(Condition.OPEN * each for each in currents))
        found = dict.fromkeys(np.flatnonzero(opened).tolist(), marked)
    for k in np.flatnonzero(~plain).tolist():
        samples, found[k] = screen(network, stack[k])
        stack.values[k], stack.zero[k] = samples.values.T, samples.zero.T
    return found


def _plain(stack: Stack, volts: Floats) -> Bools:
    """The windows in which each signal is like what it is listed as, or has no value at all.

    `volts` is each window's nominal voltage for each signal.
    """
    site, values = stack.site, stack.values
    square = power(values).transpose(2, 1, 0).copy()  # numpy is slow along a short last axis
    least, most = np.sqrt(np.fmin.reduce(square)), np.sqrt(np.fmax.reduce(square))
    steady, silent, found = most < _WILD * least + IDLE_A, np.isnan(most), np.ones(len(stack), bool)
    for k, (signal, own) in enumerate(zip(site.signals, site.columns, strict=True)):
        if signal.kind == "v":
            like = least[own] > LIVE_VOLTAGE_PU * volts[:, k]
        else:
            like = most[own] < _LIKE_A_VOLTAGE_PU[0] * volts[:, k]
            like &= (least[own] > IDLE_A) | (site.kind == "bus")
        if signal.three_phase:
            like &= phases.balanced(values[:, own, values.shape[2] // 2])
        found &= (like & steady[own]).all(0) | silent[own].all(0)
    return found


def screen(network: Network, samples: Samples) -> tuple[Samples, ScreenedWindow]:
    site = samples.site
    size = np.fmax(np.abs(samples.values), 0)
    usual = np.sort(size, axis=0)[-1 - (size > 0).sum(axis=0) // 5, np.arange(size.shape[1])]
    for signal, own in zip(site.signals, site.columns, strict=True):
        # However many they are, values far above a voltage that is seen too are wild.
        volts = nominal_volts(network, signal)
        if signal.kind == "v" and (np.abs(size[:, own] / volts - 1) < 0.2).any(axis=0).all():
            usual[own] = np.minimum(usual[own], volts)
    values, zero = np.where(size > _WILD * usual + IDLE_A, np.nan, samples.values), samples.zero.copy()
    readings = _readings(network, replace(samples, values=values))
    conditions = np.zeros(len(site.channels), int)
    patterns = []
    for k, (reading, own) in enumerate(zip(readings, site.columns, strict=True)):
        conditions[own] = _line_condition(readings, k) if site.kind == "line" else _own_condition(reading)
        patterns.append(phases.SOUND if reading.idle or conditions[own].any() else reading.pattern or 0)
        if patterns[-1] != phases.SOUND:
            order, signs = phases.mending(patterns[-1])
            values[:, own], zero[:, own] = values[:, own][:, order] * signs, zero[:, own][:, order]
    values[:, conditions != Condition.USABLE] = np.nan
    found = ScreenedWindow(
        tuple(patterns) * any(patterns), tuple(conditions.tolist()) * bool(conditions.any())
    )
    return replace(samples, values=values, zero=zero), found


def dead_channels(samples: Samples) -> frozenset[str]:
    """Channels that read exactly zero for most of the window, where nothing switched off explains it."""
    site, columns = samples.site, samples.site.columns
    zero = _mostly_zero(samples)
    if not zero.any():
        return frozenset()
    values = np.where(samples.zero, 0, samples.values)
    positive = np.column_stack([_positive(values[:, own]) for own in columns])
    silent = [k for k, own in enumerate(columns) if zero[own].all()]
    if site.kind == "line":
        open_ends = [
            end
            for end in (0, 2)
            if not _typical(np.abs(positive[:, end + 1])) > IDLE_A
            and not _carries_load(positive[:, 2 - end], positive[:, 3 - end])
        ]
        silent = [k for k in silent if k - k % 2 in open_ends]
    else:
        unaccounted = _typical(np.abs(positive[:, site.currents].sum(axis=1)))
        largest = _typical(np.abs(positive[:, site.currents]).max(axis=1, initial=0))
        closes = site.complete and unaccounted < IDLE_A + _SUM_CLOSES * largest and len(silent) < len(columns)
        silent = [k for k in silent if closes and k in site.currents]
    for k in silent:
        zero[columns[k]] = False
    return frozenset(name for name, dead in zip(site.channels, zero, strict=True) if dead)


class _Reading:
    """Some frames of one signal. Its sizes are NaN where it has no data."""

    def __init__(self, signal: Signal, values: Complexes, zero: Bools, volts: float) -> None:
        self.signal, self.values, self.zero = signal, values, bool(zero.all())
        self.frames = values[~np.isnan(values).any(axis=1)]
        self.sizes = medians(np.abs(self.frames)) if len(self.frames) else zero * np.nan
        self.size = 0.0 if self.zero else median(self.sizes)
        self.per_unit = self.size / volts
        self.idle = self.size < IDLE_A

    @cached_property
    def pattern(self) -> int | None:
        if self.signal.three_phase and len(self.frames):
            return phases.pattern_of(self.frames)
        return phases.SOUND

    @property
    def live(self) -> bool:
        return self.per_unit > LIVE_VOLTAGE_PU

    @property
    def like_a_voltage(self) -> bool:
        return _LIKE_A_VOLTAGE_PU[0] < self.per_unit < _LIKE_A_VOLTAGE_PU[1]

    @property
    def noise(self) -> bool:
        return self.pattern is None or _scatter(np.abs(self.frames[:, 0])) > _STEADY

    def scatter_against(self, other: "_Reading") -> float:
        return _scatter(self.values[:, 0] / other.values[:, 0])


def _readings(network: Network, samples: Samples) -> list[_Reading]:
    known = np.flatnonzero(samples.whole) if samples.whole.any() else np.arange(len(samples.time_us))
    values = samples.values[known[:: max(1, len(known) // _FRAMES_JUDGED)]]
    zero = np.asarray(samples.zero.any(axis=0) & np.isnan(samples.values).all(axis=0))
    return [
        _Reading(signal, values[:, own], zero[own], nominal_volts(network, signal))
        for signal, own in zip(samples.site.signals, samples.site.columns, strict=True)
    ]


def _own_condition(reading: _Reading) -> Condition | np.ndarray:
    """What a signal shows with nothing to hold it against."""
    kind = reading.signal.kind
    if kind == "i" and reading.like_a_voltage and reading.size > _MOST_AMPERES:
        return Condition.WRONG_KIND
    if reading.pattern is not None or not (reading.live if kind == "v" else not reading.idle):
        return Condition.USABLE
    if kind == "v" and (dead := reading.sizes < DEAD_VOLTAGE_PU * reading.size).any():
        return np.where(dead, Condition.DEAD, Condition.USABLE)
    return Condition.NOT_THREE_PHASE if phases.two_are_one(reading.frames, kind) else Condition.USABLE


def _line_condition(readings: list[_Reading], k: int) -> Condition | np.ndarray:
    own, partner, far = readings[k], readings[k ^ 1], readings[k ^ 2]
    if own.signal.kind == "v":
        if own.per_unit < DEAD_VOLTAGE_PU and not own.zero:
            if _is_a_current(own, partner, far, readings[k ^ 3]):
                return Condition.WRONG_KIND
            if far.live and partner.size > IDLE_A and own.noise:
                return Condition.DEAD
        return _own_condition(own)
    if own.like_a_voltage and partner.per_unit < DEAD_VOLTAGE_PU:
        return Condition.WRONG_KIND
    if own.idle and (own.zero or own.noise):
        if not far.like_a_voltage and _carries_load(readings[k ^ 3].values[:, 0], far.values[:, 0]):
            return Condition.ZERO if own.zero else Condition.DEAD
        known = far.idle or (far.size > IDLE_A and readings[k ^ 3].live)
        return Condition.OPEN if own.zero and known else Condition.USABLE
    if own.pattern is None and far.pattern is not None and min(own.size, far.size) > _PLAINLY_A:
        dead = own.sizes < 0.02 * own.size
        if dead.any():
            return np.where(dead, Condition.DEAD, Condition.USABLE)
    return _own_condition(own)


def _is_a_current(low: _Reading, current: _Reading, far_voltage: _Reading, far_current: _Reading) -> bool:
    """Kilovolts that are read as volts have the size of a current too, but follow the far voltage."""
    if current.like_a_voltage:
        return low.pattern is not None
    return any(
        abs(low.size - each.size) < 0.1 * each.size
        and 3 * low.scatter_against(each) < low.scatter_against(far_voltage) < np.inf
        for each in (current, far_current)
        if each.size > IDLE_A
    )


def _carries_load(voltage: Complexes, current: Complexes) -> bool:
    """A line that is open at its other end draws next to no active current."""
    active = _typical(np.abs((current * np.exp(-1j * np.angle(voltage))).real))
    return active > max(2 * IDLE_A, _ACTIVE * _typical(np.abs(current)))


def _mostly_zero(samples: Samples) -> Bools:
    return np.asarray(2 * samples.zero.sum(axis=0) > (samples.zero | ~np.isnan(samples.values)).sum(axis=0))


def _positive(values: Complexes) -> Complexes:
    return values @ TO_SEQUENCE[1] if values.shape[1] == 3 else values[:, 0]


def _typical(sizes: Floats) -> float:
    known = sizes[~np.isnan(sizes)]
    return median(known) if len(known) else np.nan


def _scatter(values: Complexes | Floats) -> float:
    """From frame to frame, relative to the size; NaN with too few frames."""
    known = values[~np.isnan(values)]
    return _typical(np.abs(np.diff(known))) / _typical(np.abs(known)) if len(known) > 2 else np.nan
