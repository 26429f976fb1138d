"""Instruments that have moved from their own past.

A witness that steps or drifts accuses two instruments. The one to blame is that whose other witnesses
moved with it, at the same time and by as much.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linecal.estimators.memory import lone
from linecal.estimators.memory.alarms import LIMIT_SIGMAS, Alarm, shift
from linecal.estimators.memory.drops import LIKE_A_TAP
from linecal.estimators.memory.hearing import Hearing
from linecal.estimators.memory.lone import DECISIVE
from linecal.estimators.memory.pools import Change
from linecal.estimators.memory.watch import Watch
from linecal.estimators.memory.witnesses import Witness
from linecal.model.sites import Site
from linecal.model.time import HOUR_US

_FRESH_US = 3 * HOUR_US  # an older step has closed hours enough after it
_PLAIN_SIGMAS = 10.0  # clearer than a pair's drift is when it is first seen
_ONE_PHASE = 0.75  # of the size: a phase's share misses by 2 of it if all three moved alike


class Moved(NamedTuple):
    signals: tuple[str, ...]
    """One; or two where the witnesses cannot say which."""
    site: Site
    stepped: bool
    since_us: int
    size: complex
    """Of the first signal's reading, relative; the imaginary part is in radians."""
    phase: int | None
    change: Change


def health_of(watches: Mapping[str, Watch], reach_us: int) -> tuple[list[Moved], dict[str, float]]:
    """The instruments that have moved, the clearest first; and for each VT, how far it may have unnamed.

    An alarm speaks for the others of its kind and time that its culprit is in. The drops allow for all that
    has been found, so the plainest come first: the steps, then the gross moves of lone VTs, then the drifts.
    """
    alarms = [alarm for watch in watches.values() for alarm in watch.latest.charges.alarms]
    fresh = [
        each for each in alarms if each.move.since_us > watches[each.site.key].summary.end_us - _FRESH_US
    ]
    hearing = Hearing(watches, reach_us, [name for each in fresh for name in each.signs])
    judge = _Judge(watches, hearing, {*hearing.lone, *(name for each in alarms for name in each.signs)})
    alarms.sort(key=lambda each: (-abs(each.size) / each.sigma, each.site.key))
    for stepped, sigmas in ((True, _PLAIN_SIGMAS), (False, LIMIT_SIGMAS)):
        for alarm in alarms:
            if alarm.move.stepped == stepped and not judge.has_explained(alarm):
                support = judge.support(alarm)
                worst, best = sorted(support.values())
                if worst > -DECISIVE or best < DECISIVE:  # else the node's other VTs have settled it
                    support = {name: each + _by_drops(hearing, alarm, name) for name, each in support.items()}
                judge.blame(alarm, support)
        for alarm, by_drops in lone.alarms(hearing, sigmas):
            judge.blame(alarm, {name: each + by_drops[name] for name, each in judge.support(alarm).items()})
    return judge.moved, hearing.paired | lone.doubts(hearing)


class _Judge:
    def __init__(self, watches: Mapping[str, Watch], hearing: Hearing, accused: set[str]) -> None:
        """A VT with others at its node is not `accused` until they find that it has moved too far."""
        self._watches, self._hearing, self._accused = watches, hearing, accused
        self.moved: list[Moved] = []
        self._blamed: dict[str, list[Moved]] = defaultdict(list)

    @cached_property
    def _watches_of(self) -> dict[str, list[Watch]]:
        found = defaultdict(list)
        for watch in self._watches.values():
            for signal in watch.site.signals:
                found[signal.id].append(watch)
        return found

    def has_explained(self, alarm: Alarm) -> bool:
        stepped, (start_us, end_us, _) = alarm.move.stepped, alarm.move.change
        known = (each for name in alarm.signs for each in self._blamed[name] if each.stepped == stepped)
        return any(not stepped or each.change.overlaps(start_us, end_us) for each in known)

    def support(self, alarm: Alarm) -> dict[str, float]:
        """Of the other witnesses, for each of its two instruments."""
        fresh = alarm.move.since_us > self._watches[alarm.site.key].summary.end_us - _FRESH_US
        support = {}
        for name in alarm.signs:
            testimonies = (each.with_present if fresh else each.closed for each in self._watches_of[name])
            support[name] = _support(
                name, alarm, (w for each in testimonies for w in each.witnesses if name in w.signs)
            )
        return support

    def blame(self, alarm: Alarm, support: Mapping[str, float]) -> None:
        """Nobody, if the witnesses contradict both."""
        best = max(support.values())
        names = tuple(name for name in alarm.signs if support[name] > best - DECISIVE)
        if best > -DECISIVE and not self._accused.isdisjoint(names):
            moved = _moved(alarm, names)
            self.moved.append(moved)
            for name in moved.signals:
                self._blamed[name].append(moved)
            # A CT that moves takes the drop with it too.
            self._hearing.allow(
                {each.site.key for name in moved.signals for each in self._watches_of[name]}, moved.change
            )


def _moved(alarm: Alarm, names: tuple[str, ...]) -> Moved:
    phases = {name: phase for name in names if (phase := _phase(name, alarm)) is not None}
    phase = None
    if len(phases) == 1:
        ((name, phase),) = phases.items()
        names = (name,)
    move = alarm.move
    size = alarm.size * alarm.signs[names[0]]
    change = move.change if move.stepped else move.change._replace(drift=size)
    return Moved(names, alarm.site, move.stepped, move.since_us, size, phase, change)


def _likelier(shifted: complex, sigma: float, expected: complex) -> float:
    """The log of how much likelier a witness's shift is if the expected one took place than if none did."""
    return (abs(shifted) ** 2 - abs(shifted - expected) ** 2) / 2 / sigma**2


def _support(name: str, alarm: Alarm, witnesses: Iterable[Witness]) -> float:
    total, size, move = 0.0, alarm.signs[name] * alarm.size, alarm.move
    for witness in witnesses:
        same = witness.site.key == alarm.site.key and witness.signs == alarm.signs
        if not same and (found := shift(witness, move)):
            expected = witness.signs[name] * (size if witness.series.imag.any() else size.real)
            total += _likelier(*found, expected)
    return total


def _by_drops(hearing: Hearing, alarm: Alarm, name: str) -> float:
    """The support of a VT's own branches, by the shape that is most like its pair's move."""
    size = alarm.size.real
    if name not in hearing.ends or (abs(size) > LIKE_A_TAP and not hearing.has_lines(name)):
        return 0.0
    shapes = hearing.shapes(name)
    if alarm.course is None:
        like = (shapes.start == shapes.end) & (shapes.start >= alarm.move.since_us // HOUR_US)
        if not like.any():
            return 0.0
        k = int(like.argmax())
    else:
        courses = shapes.at(alarm.log.end_us // HOUR_US)
        courses -= courses.mean(0)
        length = (courses**2).sum(0) + 1e-9
        sizes = alarm.course @ courses / length
        k = int(np.argmax(sizes**2 * length))
        size = sizes[k]
    heard = hearing.of_vt(name)
    return _likelier(heard.size[k], heard.information[k] ** -0.5, alarm.signs[name] * size)


def _phase(name: str, alarm: Alarm) -> int | None:
    """One phase that moves by 3 s moves the positive sequence by s, its share by 2 s and the others' by
    −s."""
    if not alarm.site.three_phase or (spans := alarm.move.spans(alarm.log)) is None:
        return None
    size = alarm.size.real * alarm.signs[name]
    shares = alarm.log.phase_shares[:, [signal.id for signal in alarm.site.signals].index(name)]
    moved = np.median(shares[spans[1]], 0) - np.median(shares[spans[0]], 0)
    misses = np.abs(moved - size * (3 * np.eye(3) - 1)).max(1)
    return int(misses.argmin()) if misses.min() < abs(size) * _ONE_PHASE else None
