"""A site's stretches, merged into the few pools that the solver takes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import VT_WANDER
from linecal.estimators.memory.rows import condensed, loosened
from linecal.estimators.memory.store import SiteMemory, Stretch, joined
from linecal.estimators.reduce.columns import Term
from linecal.model.arrays import Bools, Complexes, Floats, Ints

_MOST_POOLS = 4
_LEAST_SHARE = 0.03  # of the hours; a rarer state adds unknowns and next to nothing else


class Change(NamedTuple):
    """An instrument is not the same after this stretch of time as it was before it."""

    start_us: int
    end_us: int
    drift: complex = 0
    """The size of a slow one. The hours within it still tell all but that instrument's error."""

    def overlaps(self, start_us: int, end_us: int) -> bool:
        return start_us < self.end_us and self.start_us < end_us


class Pool(NamedTuple):
    """The remembered hours of one state, under one set of instruments."""

    state: int
    generations: tuple[int, ...]
    """For each signal, how often it has changed since."""
    start_us: int
    hours: float
    rows: Complexes
    size: Floats
    doubt: float = 0.0
    """The sigma of how far the ratios may since have moved unnamed."""


def generations_at(start_us: Ints, end_us: Ints, changes: Sequence[Sequence[Change]]) -> tuple[Ints, Bools]:
    """(times, signals) How often each has changed since; and the times within which none did."""
    generations, steady = np.zeros((len(start_us), len(changes)), np.int64), np.ones(len(start_us), bool)
    for k, own in enumerate(changes):
        for change in own:
            generations[:, k] += change.start_us >= end_us
            steady &= (change.start_us >= end_us) | (change.end_us <= start_us)
    return generations, steady


def pools_of(
    memory: SiteMemory,
    since_us: int,
    until_us: int,
    changes: Sequence[Sequence[Change]],
    doubts: Sequence[float],
) -> list[Pool]:
    """From the stretches that lie wholly between the two times, so that no minute counts twice.

    Each signal has its changes, and the sigma of how far its ratio may have moved besides.
    """
    within = [each for each in memory.stretches if since_us <= each.start_us and each.end_us <= until_us]
    key = within, tuple(map(tuple, changes))
    known = memory.worked_out.get("pools")
    if known is None or known[0] != key:
        groups = _grouped(within, changes)
        hours = {label: sum(each.hours for each in group) for label, group in groups.items()}
        labels = sorted(groups, key=lambda label: -hours[label])[:_MOST_POOLS]
        useful = (label for label in labels if hours[label] > _LEAST_SHARE * sum(hours.values()))
        known = key, [_pool(groups[each], each[1], memory.scales) for each in useful]
        memory.worked_out["pools"] = known
    if max(doubts, default=0) < VT_WANDER / 2:  # lost in what the solver allows any pool
        return list(known[1])
    return [
        each._replace(rows=loosened(each.rows, each.size, doubts), doubt=math.hypot(*doubts))
        for each in known[1]
    ]


def _grouped(
    stretches: Sequence[Stretch], changes: Sequence[Sequence[Change]]
) -> dict[tuple[int, tuple[int, ...]], list[Stretch]]:
    groups = defaultdict(list)
    for each in stretches:
        generations = (0,) * len(changes)
        if any(changes):
            during = [[one for one in own if one.overlaps(each.start_us, each.end_us)] for own in changes]
            if not all(one.drift for own in during for one in own):
                continue
            if any(during):
                drifts = [sum(one.drift for one in own) for own in during]
                each = replace(each, rows=loosened(each.rows.astype(complex), each.size, drifts))
            generations = tuple(sum(one.start_us >= each.end_us for one in own) for own in changes)
        groups[each.state, generations].append(each)
    return groups


def _pool(stretches: list[Stretch], generations: tuple[int, ...], scales: Floats) -> Pool:
    whole = joined(stretches)
    rows = condensed(whole.rows, scales)
    if rows.shape[-1] > Term.HEAT:
        rows[..., Term.HEAT] -= whole.heat * rows[..., Term.PLAIN]
    return Pool(whole.state, generations, whole.start_us, whole.hours, rows, whole.size)
