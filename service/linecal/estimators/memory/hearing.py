"""What the branches' drops say of each VT. It is worked out region by region, and only where it is asked."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from linecal.estimators.memory.drops import LIKE_A_TAP
from linecal.estimators.memory.pools import Change
from linecal.estimators.memory.region import Contrast, Heard, Region, Shapes, shapes_between
from linecal.estimators.memory.watch import Testimony, Watch
from linecal.estimators.reduce.columns import Line
from linecal.model.network import Transformer
from linecal.model.sites import Site
from linecal.model.time import HOUR_US

_REGION = 16  # branches: enough thermometers, and near enough to share the weather
_WIDEST_MOVE = 0.02  # the sigma of a size of which nothing is heard
_KEPT_TABLES = 8


class Hearing:
    def __init__(self, watches: Mapping[str, Watch], reach_us: int, stirred: Iterable[str]) -> None:
        """The present is heard around the `stirred` VTs, and around the lone ones that may just have stepped.
        Elsewhere the closed hours serve, which the last solve has worked through."""
        self._branches = {
            key: each for key, each in watches.items() if each.site.branch and len(each.closed.log)
        }
        self._reach_us = reach_us
        self.ends: dict[str, Contrast] = {}
        for key, each in self._branches.items():
            for name, sign in signs_of(each.site).items():
                self.ends[name] = (*self.ends.get(name, ()), (key, sign))
        self.paired = {
            name: moved for each in watches.values() for name, moved in each.closed.charges.paired.items()
        }
        self.lone = {name: ends for name, ends in self.ends.items() if name not in self.paired}
        left = (
            ends for ends in self.lone.values() if any(self._branches[key].drop_has_left() for key, _ in ends)
        )
        live = (*left, *(self.ends.get(name, ()) for name in stirred))
        self._live = {self._regions[key][0] for ends in live for key, _ in ends}
        self._changes: dict[str, tuple[Change, ...]] = defaultdict(tuple)
        self._tables: dict[tuple[str, ...], dict[Contrast, Heard]] = {}
        self._last: tuple[object, Region] | None = None

    @cached_property
    def _regions(self) -> dict[str, tuple[tuple[str, ...], Shapes]]:
        """Each branch's. An island's regions have the same shapes, so that what they hear adds up."""
        found: dict[str, tuple[tuple[str, ...], Shapes]] = {}
        for island in _islands({key: each.site for key, each in self._branches.items()}):
            own = [self._branches[key] for region in island for key in region]
            now = max(each.summary.end_us for each in own) // HOUR_US
            first = min(int(each.closed.log.start_us[0]) for each in own) // HOUR_US
            shapes = shapes_between(
                min(max(first, now - self._reach_us // HOUR_US), now), now, self._reach_us
            )
            found |= {key: (region, shapes) for region in island for key in region}
        return found

    def shapes(self, name: str) -> Shapes:
        return self._regions[self.ends[name][0][0]][1]

    def testimony(self, key: str) -> Testimony:
        watch = self._branches[key]
        return watch.with_present if self._regions[key][0] in self._live else watch.closed

    def allow(self, keys: Iterable[str], change: Change) -> None:
        """From now on, these sites' drops are free to move at that time."""
        for key in keys:
            if key in self._branches and change[:2] not in (each[:2] for each in self._changes[key]):
                self._changes[key] += (change,)
                self._tables.pop(self._regions[key][0], None)

    def of_vt(self, name: str) -> Heard:
        """A move that is large enough to pass for a tap is heard by the lines alone."""
        every = self.ends[name]
        lines = self._lines(every)
        heard = self.of(every)
        if not lines or lines == every:
            return heard
        alone = self.of(lines)
        return Heard(*np.where(np.abs(alone.size) > LIKE_A_TAP, alone, heard))

    def of(self, contrast: Contrast) -> Heard:
        regions = dict(self._regions[key] for key, _ in contrast)
        score, information = np.sum([self._in(*each, contrast) for each in regions.items()], 0)
        return Heard(score, np.maximum(information, 0) + _WIDEST_MOVE**-2)

    def _lines(self, contrast: Contrast) -> Contrast:
        return tuple(
            each for each in contrast if not isinstance(self._branches[each[0]].site.branch, Transformer)
        )

    def has_lines(self, name: str) -> bool:
        return bool(self._lines(self.ends[name]))

    def _in(self, keys: tuple[str, ...], shapes: Shapes, contrast: Contrast) -> Heard:
        """A region's matrices are too large to keep, so it answers for all its lone VTs at once."""
        if contrast in self._tables.get(keys, ()):
            return self._tables[keys][contrast]
        drops = [drop for key in keys if (drop := self.testimony(key).drop)]
        if not drops:
            return Heard(*np.zeros((2, len(shapes.start))))
        inputs = tuple(drops), tuple(self._changes[key] for key in keys), shapes.marks.tobytes()
        kept: dict[object, dict[Contrast, Heard]]
        kept = (
            self._branches[keys[0]].memory.worked_out.setdefault("heard", {})
            if keys not in self._live
            else {}
        )
        if inputs not in kept and len(kept) >= _KEPT_TABLES:
            kept.clear()
        table = self._tables[keys] = kept.setdefault(inputs, {})
        if contrast not in table:
            if self._last is None or self._last[0] != inputs:
                self._last = inputs, Region(drops, self._changes, shapes)
            names = (name for key in keys for name in signs_of(self._branches[key].site))
            lone = [self.lone[name] for name in names if name in self.lone and not table]
            for each in {contrast, *lone, *map(self._lines, lone)} - {()}:
                table[each] = self._last[1].heard(each)
        return table[contrast]


def signs_of(site: Site) -> dict[str, int]:
    """By which a move of each of a branch's VTs shows in its drop."""
    return {site.signals[Line.V_FROM].id: 1, site.signals[Line.V_TO].id: -1}


def _islands(branches: Mapping[str, Site]) -> Iterator[list[tuple[str, ...]]]:
    """Each as its regions. They grow outwards, each from the edge of another, which takes in a remnant."""
    at_bus = defaultdict(list)
    for key, site in branches.items():
        for bus in _buses(site):
            at_bus[bus].append(key)
    taken: set[str] = set()
    for start in (key for key in branches if key not in taken):
        seeds, island = deque([(start, list[str]())]), []
        while seeds:
            seed, beside = seeds.popleft()
            near, region = deque([seed]), list[str]()
            while near and len(region) < _REGION:
                if (key := near.popleft()) not in taken:
                    taken.add(key)
                    region.append(key)
                    near.extend(other for bus in _buses(branches[key]) for other in at_bus[bus])
            if beside and 2 * len(region) < _REGION:
                beside += region
            else:
                island.append(region)
                seeds.extend((key, region) for key in near if key not in taken)
        yield [tuple(region) for region in island]


def _buses(site: Site) -> tuple[str, str]:
    return site.signals[Line.V_FROM].bus, site.signals[Line.V_TO].bus
