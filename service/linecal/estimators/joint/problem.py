"""The unknowns of a joint fit, their priors, and the relations among them.

The unknowns are each signal's log ratio and angle, then each line's parameters, then the voltage of
each bus whose VTs are compared.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from linecal.estimators.joint.admission import Admitted
from linecal.estimators.joint.loops import loop_relations
from linecal.estimators.joint.priors import EXACT, Priors, line_beliefs
from linecal.estimators.joint.relations import (
    LINE_UNKNOWNS,
    LineRelations,
    Relations,
    SumRelations,
    VoltageRelations,
    factor_unknowns,
)
from linecal.estimators.joint.topology import topology_of
from linecal.model.arrays import Bools, Floats, Ints
from linecal.model.instruments import Signal
from linecal.model.network import Network, Transformer


class Problem:
    def __init__(self, network: Network, admitted: Admitted) -> None:
        self.network = network
        self.admitted = admitted
        used = {signal.id for site, _ in admitted.lines for signal in site.signals}
        used.update(site.signals[k].id for site, _ in admitted.sums for k in site.currents)
        used.update(site.signals[k].id for site, _, agreeing in admitted.voltages for k in agreeing)
        self.signals: list[Signal] = [signal for signal in network.signals.values() if signal.id in used]
        self.place = {signal.id: 2 * k for k, signal in enumerate(self.signals)}
        """Of each signal's log ratio; its angle follows."""
        self.branches = [site.branch for site, _ in admitted.lines if site.branch]
        self.factor_count = 2 * len(self.signals)
        self._first_bus = self.factor_count + LINE_UNKNOWNS * len(self.branches)
        self.size = self._first_bus + 2 * len(admitted.voltages)
        self.parameters: Ints = np.arange(self.factor_count, self._first_bus).reshape(-1, LINE_UNKNOWNS)
        self.line_unknowns: Ints = np.zeros((0, 8 + LINE_UNKNOWNS), np.int64)
        self.relations: list[Relations] = [*self._lines(), *self._sums(), *self._voltages()]

    @cached_property
    def names(self) -> list[tuple[str, str, int]]:
        """For each group of unknowns in turn: what it is, whose it is, and how many it has."""
        return [
            *(("signal", signal.id, 2) for signal in self.signals),
            *(("line", branch.id, LINE_UNKNOWNS) for branch in self.branches),
            *(("bus", site.id, 2) for site, _, _ in self.admitted.voltages),
        ]

    @cached_property
    def island(self) -> Ints:
        """For each unknown, a number that it shares with all that relations tie it to."""
        first = np.concatenate(
            [np.repeat(each.unknowns[:, 0], each.unknowns.shape[1]) for each in self.relations]
        )
        others = np.concatenate([each.unknowns.ravel() for each in self.relations])
        links = sparse.coo_matrix((np.ones(len(first), bool), (first, others)), (self.size, self.size))
        return np.asarray(connected_components(links, directed=False)[1], np.int64)

    def by_island(self, values: Floats) -> Floats:
        """The largest of the values in each island."""
        largest = np.full(self.island.max() + 1, -np.inf)
        np.maximum.at(largest, self.island, values)
        return largest

    def anywhere(self, marks: Bools) -> Bools:
        """The islands in which any unknown is marked."""
        return np.bincount(self.island[marks], minlength=self.island.max() + 1) > 0

    def priors(self) -> Priors:
        centre, sigma, family = np.zeros(self.size), np.ones(self.size), np.full(self.size, -1)
        factors = slice(self.factor_count)
        centre[: self.factor_count : 2] = [each.log_ratio_centre for each in self.signals]
        sigma[factors] = np.maximum(
            [s for each in self.signals for s in (each.ratio_sigma, each.angle_sigma)], EXACT
        )
        kinds = factor_unknowns(np.array([[2 * (signal.kind == "i") for signal in self.signals]]))[0]
        family[factors] = 4 * self.island[factors] + kinds
        if self.branches:
            summaries = (summary for _, summary in self.admitted.lines)
            beliefs = np.array(
                [line_beliefs(self.network, *pair) for pair in zip(self.branches, summaries, strict=True)]
            )
            centre[self.parameters], sigma[self.parameters] = beliefs[..., 0], beliefs[..., 1]
        sigma[self._first_bus :] = 100  # free; finite only so that a bus may lose all its VTs
        lines = np.array([not isinstance(branch, Transformer) for branch in self.branches], bool)
        return Priors(centre, sigma, family, self.parameters[lines])

    def _lines(self) -> list[Relations]:
        if not self.branches:
            return []
        first = np.array(
            [[self.place[signal.id] for signal in site.signals] for site, _ in self.admitted.lines]
        )
        self.line_unknowns = np.concatenate([factor_unknowns(first), self.parameters], 1)
        summaries = [summary for _, summary in self.admitted.lines]
        lines = LineRelations(self.network, self.branches, summaries, self.line_unknowns)
        return [lines, *loop_relations(topology_of(self.network).loops, lines, summaries)]

    def _sums(self) -> list[Relations]:
        by_size = defaultdict(list)
        for site, summary in self.admitted.sums:
            by_size[len(site.currents)].append((site, summary))
        return [
            SumRelations(
                [site.id for site, _ in group],
                [summary for _, summary in group],
                factor_unknowns(
                    np.array([[self.place[site.signals[k].id] for k in site.currents] for site, _ in group])
                ),
            )
            for group in by_size.values()
        ]

    def _voltages(self) -> list[Relations]:
        ids, readings, variance, first = [], [], [], []
        for number, (site, summary, agreeing) in enumerate(self.admitted.voltages):
            level, noise = summary.level.tolist(), summary.noise.tolist()
            for k in agreeing:
                ids.append(site.signals[k].id)
                readings.append(level[k] / level[agreeing[0]])
                variance.append(noise[k] / abs(level[k]) ** 2)
                first.append((self.place[ids[-1]], self._first_bus + 2 * number))
        if not ids:
            return []
        return [
            VoltageRelations(ids, np.array(readings), np.array(variance), factor_unknowns(np.array(first)))
        ]
