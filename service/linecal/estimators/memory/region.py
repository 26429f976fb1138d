"""How far the drops of neighbouring branches bear out a step or a drift of one VT.

On a long line, 20 K moves the drop as much as a failing VT does. But the weather is shared, so the lines of
a region are each other's thermometers. The drop y of each branch is

    y = k T + e + a s

where k is its change for each kelvin, and T the temperature that all share. e is the branch's own: its
settings and slopes, its own weather and heating, and healthy VTs' wander. T and e are Gaussian. s is a
*shape*, which rises from 0 to 1 at once or in a ramp, and a is the size of the VT's move. With P the inverse
of e's covariance, generalised least squares gives

    S = (Cov(T)⁻¹ + Σ k P k)⁻¹,   T̂ = S Σ k P y,   b = Σ k P s
    score = Σ s P (y − k T̂),   information = Σ s P s − b S b,   a = score / information
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.memory.drops import FEWEST_POINTS, Drop
from linecal.estimators.memory.pools import Change
from linecal.estimators.memory.store import slot_hours
from linecal.estimators.numerics.arrays import median
from linecal.model.arrays import Floats, Ints
from linecal.model.time import HOUR_US

_FINE_H, _COARSE_H = 12, 3  # hours that are older and closer than these tell little more than one of them
_RAMPS_H = 12, 30, 72, 180, 450
_QUICK_H, _SLOW_H = 4.0, 48.0  # how long the two kinds of wander last
_AGEING = 2.5 * world.VT_WANDER  # of two healthy VTs, over days
_WIND = 0.4  # of the load's heating, over hours
_FREE = 0.01  # the sigma of a setting's own constant
_SLOPE = 0.1  # of Z: the error of the slope that `drop_of` took out
_MAD = 0.6745  # the median size of a standard normal number

Contrast = tuple[tuple[str, int], ...]
"""Branches by their sites' keys, each with the sign by which a VT's move shows in its drop."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """Times are in hours since the epoch. A step's end is its start."""

    marks: Ints
    """Each branch is heard once from each of these to the next."""
    start: Ints
    end: Ints

    def at(self, hours: Floats | Ints) -> Floats:
        """(hours, shapes) In the middle of each."""
        risen = (hours[:, None] + 0.5 - self.start) / np.maximum(self.end - self.start, 0.1)
        return np.asarray(np.clip(risen, 0, 1))


@lru_cache(64)
def shapes_between(first: int, now: int, reach_us: int) -> Shapes:
    hours = np.arange(first, now + 1)
    width = np.where(now - hours < _FINE_H, 1, np.maximum(slot_hours(now - hours, reach_us), _COARSE_H))
    marks = hours[(hours % width == 0) | (hours == first)]
    starts = hours[(hours % np.maximum(2 * width, 2 * _COARSE_H) == 0) | (hours == first)]
    ramps = {(start, min(start + span, now + 1)) for start in starts.tolist() for span in _RAMPS_H}
    both = [
        *((mark, mark) for mark in marks[1:]),
        *sorted(each for each in ramps if each[1] - each[0] >= _RAMPS_H[0]),
    ]
    return Shapes(marks, *np.array(both, np.int64).reshape(-1, 2).T)


class Heard(NamedTuple):
    """(shapes,)"""

    score: Floats
    information: Floats

    @property
    def size(self) -> Floats:
        return self.score / self.information

    @property
    def odds(self) -> Floats:
        """The log of how much likelier the drops are with a move of that size than with none."""
        return self.score**2 / self.information / 2


class Region:
    def __init__(
        self, drops: Sequence[Drop], changes: Mapping[str, Sequence[Change]], shapes: Shapes
    ) -> None:
        """`changes` are those already known in each branch."""
        sampled = [_sampled(each, changes.get(each.site.key, ()), shapes.marks) for each in drops]
        hours = np.unique(np.concatenate([_hours(each) for each in sampled]))
        apart = np.abs(hours[:, None] - hours)
        quick, slow = np.exp(-apart / _QUICK_H), np.exp(-apart / _SLOW_H)
        by_days = slow * (1 + np.cos(2 * np.pi * apart / 24) / 2)  # a third of it comes round each day
        weather = 2 * world.WARMING_K_PER_HOUR**2 * quick + world.TEMPERATURE_SWING_K**2 * by_days
        self._prior, self._shapes = np.linalg.inv(weather), shapes.at(hours)
        self._lines = {}
        for each in sampled:
            at = np.searchsorted(hours, _hours(each))
            own = _own_covariance(each, quick[at][:, at], slow[at][:, at], changes.get(each.site.key, ()))
            shared = each.per_kelvin * (not each.of_transformer)
            self._lines[each.site.key] = _Series(
                at, each.series, shared, np.asarray(np.linalg.inv(own), float)
            )
        # A branch that is noisier than the model says is heard the less. A step is no noise.
        steady = [line.without_a_step() for line in self._lines.values()]
        self._solve(steady)
        for line, calm in zip(self._lines.values(), steady, strict=True):
            line.precision[:] /= max(self._noise(calm), 1) ** 2
        self._solve(self._lines.values())

    def _solve(self, lines: Iterable["_Series"]) -> None:
        information, pull = self._prior.copy(), np.zeros(len(self._prior))
        for at, series, per_kelvin, precision in lines:
            information[at[:, None], at] += per_kelvin[:, None] * precision * per_kelvin
            pull[at] += per_kelvin * (precision @ series)
        self._covariance = np.linalg.inv(information)
        self._kelvin = self._covariance @ pull

    def _pull(self, line: "_Series") -> Floats:
        return line.precision @ (line.series - line.per_kelvin * self._kelvin[line.at])

    def _noise(self, line: "_Series") -> float:
        """How far a point usually is from what the others predict, over how far it should be."""
        if len(line.at) < FEWEST_POINTS:
            return 0.0
        return median(np.abs(self._pull(line)) / np.sqrt(np.abs(line.precision.diagonal()) + 1)) / _MAD

    def heard(self, contrast: Contrast) -> Heard:
        """Branches of other regions add nothing."""
        score, information = np.zeros((2, self._shapes.shape[1]))
        by_weather = np.zeros_like(self._shapes)
        for line, sign in ((self._lines[key], sign) for key, sign in contrast if key in self._lines):
            shapes = sign * self._shapes[line.at]
            weighed = line.precision @ shapes
            score += self._pull(line) @ shapes
            information += (shapes * weighed).sum(0)
            by_weather[line.at] += line.per_kelvin[:, None] * weighed
        return Heard(score, information - (by_weather * (self._covariance @ by_weather)).sum(0))


class _Series(NamedTuple):
    at: Ints
    """Its points' places among the region's hours."""
    series: Floats
    per_kelvin: Floats
    precision: Floats

    def without_a_step(self) -> "_Series":
        """With the likeliest one left free."""
        if len(self.at) < FEWEST_POINTS:
            return self
        before = self.precision.cumsum(1)[:, :-1]  # P s, for each s that falls after a point
        information = np.abs(before.cumsum(0).diagonal()) + _FREE**-2
        k = np.argmax((self.series @ before) ** 2 / information)
        return self._replace(precision=self.precision - np.outer(before[:, k], before[:, k]) / information[k])


def _hours(drop: Drop) -> Ints:
    return drop.end_us // HOUR_US


def _sampled(drop: Drop, changes: Sequence[Change], marks: Ints) -> Drop:
    """The last point of the first hour after each mark."""
    kept = np.ones(len(drop.series), bool)
    for change in changes:
        # One branch may have put the hour of a step before it, and another after.
        kept &= (drop.end_us <= change.start_us) | (drop.start_us >= change.end_us + HOUR_US)
    points, hours = np.flatnonzero(kept), _hours(drop)[kept]
    last = np.diff(hours, append=np.iinfo(np.int64).max) > 0
    return drop.take(
        points[last][np.unique(np.searchsorted(marks, hours[last], "right"), return_index=True)[1]]
    )


def _own_covariance(drop: Drop, quick: Floats, slow: Floats, changes: Sequence[Change]) -> Floats:
    load, per_kelvin = drop.load, drop.per_kelvin
    by_hours = per_kelvin * np.hypot(world.TEMPERATURE_WANDER_K, _WIND * drop.rise_k)
    by_days = per_kelvin * world.TEMPERATURE_OWN_K * drop.of_transformer  # it is not out in the weather
    since = (_FREE * (drop.start_us >= change.end_us) for change in changes)
    lasting = np.array([_SLOPE * load.real, _SLOPE * load.imag, *since])
    by_setting = _FREE**2 + world.X_BY_SETTING**2 * np.outer(load.imag, load.imag)
    return np.asarray(
        quick * (by_hours[:, None] * by_hours + world.VT_DAILY_SWING**2)
        + slow * (by_days[:, None] * by_days + _AGEING**2)
        + lasting.T @ lasting
        + (drop.setting[:, None] == drop.setting) * by_setting
        + np.eye(len(load)) * world.VT_WANDER**2 / 2
    )
