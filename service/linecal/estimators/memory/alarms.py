"""When a witness has stepped or drifted."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from linecal.estimators.memory.pools import Change
from linecal.estimators.memory.store import Log
from linecal.estimators.memory.witnesses import Witness
from linecal.estimators.numerics.arrays import median
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.sites import Site
from linecal.model.time import HOUR_US

DAY_US = 24 * HOUR_US
LIMIT_SIGMAS = 5.0
MOST_MOVES = 3
"""Of one instrument: it may drift, recover, and step."""

_GAP_US = 3 * HOUR_US  # over a longer one, a drift cannot be told from a step
_HOURS_BESIDE = 3  # on each side of a step, that give its size
_FAR = 8.0  # times the median step from hour to hour
_FEW_STEPS = 3  # so few have no usual size
_SWINGS = 4.0  # times the median departure from the daily median

Span = tuple[int, int]


class Move(NamedTuple):
    stepped: bool
    since_us: int
    before: Span
    after: Span
    """Where it had gone furthest."""
    change: Change

    def spans(self, log: Log) -> tuple[Bools, Bools] | None:
        before = (log.end_us >= self.before[0]) & (log.end_us <= max(self.before[1], self.since_us))
        after = (log.end_us > self.after[0]) & (log.start_us <= self.after[1])
        before &= ~after
        return (before, after) if before.any() and after.any() else None


class Alarm(NamedTuple):
    site: Site
    log: Log
    signs: Mapping[str, int]
    """The two instruments that it accuses."""
    move: Move
    size: complex
    sigma: float
    course: Floats | None = None
    """Of a drift, at the log's points."""


def alarms_of(witness: Witness) -> Iterator[Alarm]:
    if witness.is_calm:
        return
    series = _without_strays(witness.series)
    jumps = _jumps(witness, series)
    # Jumps that are close together are one event. So are all those of an instrument that keeps jumping.
    events = np.split(jumps, np.flatnonzero(np.diff(jumps) > _HOURS_BESIDE) + 1)
    events = events if len(events) <= MOST_MOVES else [jumps]
    moves = [(_step(witness.log, series, each), None) for each in events if len(each)]
    for move, course in (*moves, *_drift(witness, _without(series, jumps))):
        # A few odd hours can make a jump, or move a daily mean, but leave the medians where they were.
        if (found := shift(witness, move)) and abs(found[0]) > LIMIT_SIGMAS / 2 * found[1]:
            yield Alarm(witness.site, witness.log, witness.signs, move, *found, course)


def shift(witness: Witness, move: Move) -> tuple[complex, float] | None:
    """How far a witness went over the time of a move, and the sigma of that. Its steps are no drift."""
    series = witness.series
    if not len(series) or (spans := move.spans(witness.log)) is None:
        return None
    if not move.stepped and not witness.is_calm:
        series = _without_strays(series)
        series = _without(series, _jumps(witness, series))
    before, after = (complex(median(series[each].real), median(series[each].imag)) for each in spans)
    limit = median(witness.step_limit[spans[0] | spans[1]]) if move.stepped else witness.drift_limit
    return after - before, limit / LIMIT_SIGMAS


def _jumps(witness: Witness, series: Complexes) -> Ints:
    steps, log = np.diff(series), witness.log
    limit = np.maximum(witness.step_limit[1:], witness.step_limit[:-1])
    limit += witness.drift_limit * (log.start_us[1:] - log.end_us[:-1] >= _GAP_US)
    far = np.full(len(steps), len(steps) <= _FEW_STEPS)
    for part in (np.real, np.imag):
        far |= np.abs(part(steps)) > _FAR * median(np.abs(np.diff(part(witness.series))))
    # A small step in mid-hour is averaged into that hour's point, and so comes in two parts.
    parted = far[:-1] & far[1:] & (np.abs(steps[:-1] + steps[1:]) > limit[1:])
    return np.flatnonzero(far & (np.abs(steps) > limit) | np.append(parted, False) | np.append(False, parted))


def _without(series: Complexes, jumps: Ints) -> Complexes:
    steps = np.zeros_like(series)
    steps[jumps + 1] = series[jumps + 1] - series[jumps]
    return np.asarray(series - steps.cumsum())


def step_after(start_us: Ints, end_us: Ints, k: int) -> Move:
    """Between the kth of some points and the next."""
    before = int(start_us[max(k + 1 - _HOURS_BESIDE, 0)]), int(start_us[k])
    after = int(start_us[k + 1]), int(end_us[min(k + _HOURS_BESIDE, len(end_us) - 1)])
    return Move(True, after[0], before, after, Change(min(int(end_us[k]), after[0] - 1), after[0]))


def _step(log: Log, series: Complexes, jumps: Ints) -> Move:
    """The largest, with a change that takes in all."""
    picked = jumps[0], jumps[np.argmax(np.abs(np.diff(series))[jumps])], jumps[-1]
    first, largest, last = (step_after(log.start_us, log.end_us, k) for k in picked)
    return largest._replace(change=Change(first.change.start_us, last.change.end_us))


def _without_strays(series: Complexes) -> Complexes:
    """A running median of three. The ends stay."""
    parts = np.stack([series.real, series.imag])
    earlier, later = parts[:, :-2], parts[:, 2:]
    parts[:, 1:-1] = np.clip(parts[:, 1:-1], np.minimum(earlier, later), np.maximum(earlier, later))
    return np.asarray(parts[0] + 1j * parts[1])


def _drift(witness: Witness, series: Complexes) -> Iterator[tuple[Move, Floats]]:
    """By daily means, which the day's swing of temperature leaves alone."""
    time_us = np.maximum.accumulate(witness.log.start_us)
    if time_us[-1] - time_us[0] < DAY_US or np.abs(series - series[0]).max() < witness.drift_limit / 2:
        return
    centre = np.clip(time_us, time_us[0] + DAY_US // 2, time_us[-1] - DAY_US // 2)
    first, end = (
        np.searchsorted(time_us, centre - DAY_US // 2),
        np.searchsorted(time_us, centre + DAY_US // 2, "right"),
    )
    sums = np.append(0, series.cumsum())
    daily = (sums[end] - sums[first]) / (end - first)
    limit = witness.drift_limit + _SWINGS * median(np.abs(series - daily))
    away = np.abs(daily - daily[0])
    if away.max() < limit:
        return
    # From where it crosses two low levels, back to where it would have left 0.
    crossing = int(np.argmax(away >= limit))
    low = int(np.flatnonzero(away[:crossing] < limit / 3)[-1])
    since_us = int(max(time_us[low] - (centre[crossing] - centre[low]) // 2, time_us[0]))
    peak = int(centre[away.argmax()])
    settled = int(time_us[np.flatnonzero(np.abs(daily - daily[-1]) > limit / 4).max(initial=0)])
    before = since_us - DAY_US, max(since_us, int(time_us[0]) + DAY_US // 2)
    change = Change(since_us - DAY_US // 2, min(settled + DAY_US // 2, int(time_us[-1])))
    yield Move(False, since_us, before, (peak - DAY_US // 2, peak + DAY_US // 2), change), daily.real
