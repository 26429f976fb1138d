"""VTs with no other at their node, which only their branches' drops can accuse.

A move that is too small to name is still allowed for: the likelier it is, the less the past says of the VT's
present error, and the wider is R's sigma.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from linecal.estimators.assumptions import USUAL_VT_MOVE
from linecal.estimators.memory.alarms import DAY_US, MOST_MOVES, Alarm, Move, step_after
from linecal.estimators.memory.drops import Drop
from linecal.estimators.memory.hearing import Hearing, signs_of
from linecal.estimators.memory.pools import Change
from linecal.estimators.memory.region import Heard, Shapes
from linecal.model.arrays import Floats, Ints
from linecal.model.time import HOUR_US

DECISIVE = 3.0
"""The log of a likelihood ratio."""

_EVEN_ODDS_H = 120
"""In so long a move is taken to be as likely as not. It is far rarer, but doubt costs little."""
_MARGIN = 1 / 8  # of a ramp, at each end, in which the other witnesses have hardly moved yet, or any more


def alarms(hearing: Hearing, sigmas: float) -> Iterator[tuple[Alarm, dict[str, float]]]:
    """The clearest first, each with the drops' support for its two VTs. What the caller allows for is heard
    no more."""
    suspects, moves = list(hearing.lone), Counter[str]()
    while True:
        odds = {
            name: hearing.of_vt(name).odds.max(initial=0) for name in suspects if moves[name] < MOST_MOVES
        }
        if not (suspects := [name for name in odds if odds[name] > sigmas**2 / 2]):
            return
        name = max(suspects, key=odds.__getitem__)
        moves[name] += 1
        yield from _alarm(hearing, name)


def doubts(hearing: Hearing) -> dict[str, float]:
    """For each VT, the rms of how far it may have moved unnamed, from its mean over the memory."""
    return {name: _doubt(hearing.of_vt(name), hearing.shapes(name)) for name in hearing.lone}


def _alarm(hearing: Hearing, name: str) -> Iterator[tuple[Alarm, dict[str, float]]]:
    heard = hearing.of_vt(name)
    k = int(heard.odds.argmax())
    alone, key, sign = max((hearing.of((end,)).odds[k], *end) for end in hearing.ends[name])
    branch, size = hearing.testimony(key), sign * heard.size[k]
    if branch.drop is None:
        return
    move, signs = _move(branch.drop, size, hearing.shapes(name), heard.odds), signs_of(branch.site)
    # Against the odds that it is this one branch that changed.
    support = {each: hearing.of_vt(each).odds[k] - alone for each in signs}
    yield Alarm(branch.site, branch.log, signs, move, complex(size), heard.information[k] ** -0.5), support
    hearing.allow([key], move.change)


def _move(drop: Drop, size: float, shapes: Shapes, odds: Floats) -> Move:
    """`odds` are the log of each shape's. It is a step unless that is ruled out, since between old points a
    quick drift looks the same. The change takes in all the shapes of its kind that are not."""
    best, possible = int(odds.argmax()), odds > odds.max() - DECISIVE
    steps = possible & (shapes.start == shapes.end)
    if steps.any():
        return _step(drop, size, shapes.marks, *shapes.start[steps][[0, -1]])
    since_us, until_us = int(shapes.start[best]) * HOUR_US, int(shapes.end[best]) * HOUR_US
    margin_us = min(int(_MARGIN * (until_us - since_us)), DAY_US // 2)
    spans = (since_us - DAY_US, since_us + margin_us), (until_us - margin_us, until_us + DAY_US)
    change = Change(int(shapes.start[possible].min()) * HOUR_US, int(shapes.end[possible].max()) * HOUR_US)
    return Move(False, since_us, *spans, change)


def _step(drop: Drop, size: float, marks: Ints, earliest: int, latest: int) -> Move:
    """The drop's largest jump of that sign, between the marks around the earliest and latest hour."""
    first, last = np.searchsorted(marks, [earliest, latest])
    hours = drop.end_us // HOUR_US
    early, late = np.searchsorted(hours, marks.take([first - 1, last + 1], mode="clip")).clip(
        0, len(hours) - 1
    )
    among = (hours[1:] >= hours[early]) & (hours[1:] <= hours[late])
    k = int(np.where(among, np.diff(drop.series) / size, -np.inf).argmax())
    early, late = (k, k + 1) if first == last else (early, late)
    change = Change(int(min(drop.start_us[early], drop.start_us[late] - 1)), int(drop.start_us[late]))
    return step_after(drop.start_us, drop.end_us, k)._replace(change=change)


def _doubt(heard: Heard, shapes: Shapes) -> float:
    """By Bayes's rule, over all shapes and none."""
    if not len(shapes.start):
        return 0.0
    hours, variance = np.ptp(shapes.marks) + 1, 1 / (heard.information + USUAL_VT_MOVE**-2)
    before = min(hours / _EVEN_ODDS_H, 1) / len(variance)
    odds = heard.score**2 * variance / 2 + np.log(before * np.sqrt(variance) / USUAL_VT_MOVE)
    chances = np.exp(odds - np.logaddexp.reduce(odds, initial=0))
    earlier = ((shapes.start + shapes.end) / 2 - shapes.marks[0]) / hours
    return float(np.sqrt(chances @ (earlier**2 * ((heard.score * variance) ** 2 + variance))))
