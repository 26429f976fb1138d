"""One site's log and its present, as its witnesses see them.

What the closed hours say is kept with their memory from solve to solve. They are read again, with the present
as a last point, only if that has left them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import LEAST_CT_STEP, LEAST_VT_STEP
from linecal.estimators.memory.alarms import Alarm, alarms_of
from linecal.estimators.memory.drops import Drop, drop_of
from linecal.estimators.memory.fold import present_points
from linecal.estimators.memory.store import Log, SiteMemory
from linecal.estimators.memory.witnesses import Witness, balance, current_sums, in_phase, pairs
from linecal.estimators.reduce.summaries import BusSummary, LineSummary
from linecal.model.sites import Site

Summary = LineSummary | BusSummary
Nodes = Sequence[Sequence[int]]


class Charges(NamedTuple):
    alarms: list[Alarm]
    paired: dict[str, float]
    """The VTs that had another at their node for most of the time, each with how far it may have moved
    unnamed."""


@dataclass(eq=False)
class Testimony:
    """What one log's witnesses say."""

    site: Site
    log: Log
    nodes: Nodes

    def _accusers(self) -> Iterator[Witness]:
        return balance(self.site, self.log) if self.site.branch else pairs(self.site, self.log, self.nodes)

    @cached_property
    def charges(self) -> Charges:
        alarms, moves = [], defaultdict[str, list[float]](list)
        for witness in self._accusers():
            alarms += (own := list(alarms_of(witness)))
            if not self.site.branch and 2 * len(witness.log) > len(self.log):
                for name in witness.signs:
                    moves[name] += [] if own else [witness.departure()]
        # A VT that has moved is in all of its pairs.
        return Charges(alarms, {name: min(each, default=0) for name, each in moves.items()})

    @cached_property
    def witnesses(self) -> list[Witness]:
        return [*self._accusers(), *(() if self.site.branch else current_sums(self.site, self.log))]

    @cached_property
    def drop(self) -> Drop | None:
        return drop_of(self.site, self.log)


class Watch:
    def __init__(
        self,
        site: Site,
        memory: SiteMemory,
        summary: Summary,
        since_us: int,
        nodes: Nodes,
        replaced_us: Sequence[int],
    ) -> None:
        """`nodes` are a bus's groups of VTs. `replaced_us` has a time for each signal, or is empty."""
        self.site, self.memory, self.summary, self._replaced_us = site, memory, summary, replaced_us
        log = memory.log
        within = np.flatnonzero((log.start_us >= since_us) & (log.end_us <= summary.end_us))
        self._points = slice(within[0], within[-1] + 1) if len(within) else slice(0)
        self.in_use = isinstance(summary, BusSummary) or len(summary.frames) > 0
        if isinstance(summary, BusSummary):
            nodes = _with_absent(nodes, summary)
        circumstances = self._points, nodes, replaced_us
        known = memory.worked_out.get("closed")
        if known is None or known[0] != circumstances:
            known = memory.worked_out["closed"] = (
                circumstances,
                Testimony(site, self._without_replaced(self.log), nodes),
            )
        self.closed: Testimony = known[1]

    @property
    def log(self) -> Log:
        """The points within reach."""
        return self.memory.log.take(self._points)

    @cached_property
    def with_present(self) -> Testimony:
        if not self.in_use:
            return self.closed
        log, now = self.log, present_points(self.site, self.summary).take(slice(-1, None))
        if len(log):  # the horizon reaches back into the last hour of the log
            now.start_us[:] = np.clip(now.start_us, min(log.end_us[-1], now.end_us[0]), None)
        return Testimony(self.site, self._without_replaced(log.then(now)), self.closed.nodes)

    @cached_property
    def latest(self) -> Testimony:
        return self.with_present if self._has_left() else self.closed

    def drop_has_left(self) -> bool:
        drop, summary = self.closed.drop, self.summary
        return bool(
            drop and self.in_use and isinstance(summary, LineSummary) and drop.is_left_by(summary.phasors[0])
        )

    def _has_left(self) -> bool:
        log, summary = self.closed.log, self.summary
        if not (len(log) and self.in_use):
            return False
        if isinstance(summary, LineSummary):
            entering, lost = in_phase(np.array([log.values[-1], summary.phasors[0]]))
            then, now = (lost / (entering + 1e-30)).tolist()
            return bool(abs(now - then) > LEAST_CT_STEP)
        moved = np.abs(summary.readings - log.values[-1, : len(summary.readings)])
        return bool((moved > LEAST_VT_STEP).any())

    def _without_replaced(self, log: Log) -> Log:
        if not any(self._replaced_us):
            return log
        before = log.start_us[:, None] < np.array(self._replaced_us)
        return (
            log.take(np.flatnonzero(~before.any(1)))
            if self.site.branch
            else replace(log, values=log.values * ~before)
        )


def _with_absent(nodes: Nodes, summary: BusSummary) -> Nodes:
    """A VT whose line is open has no reading, yet its past stands. Its log shows if it was elsewhere."""
    absent = [k for k, reading in enumerate(summary.readings.tolist()) if not reading]
    return [sorted([*(nodes[0] if nodes else ()), *absent]), *nodes[1:]] if absent else nodes
