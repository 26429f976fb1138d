"""The elements' unknowns laid out for all branches, and their equations put together. No element is named."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from linecal.estimators.numerics.choices import Options
from linecal.estimators.numerics.jets import Jet
from linecal.estimators.numerics.unknowns import ABSENT, Layout, at
from linecal.estimators.physics.element import Branches, Conditions, Element, Estimates, Unknown, Values
from linecal.estimators.physics.pi import Pi, relations
from linecal.estimators.reduce.columns import Line
from linecal.model.arrays import Bools, Complexes, Floats, Ints

_RUN = 700  # states that are worked out together; their arrays stay in the cache
_NUDGE = 1e-4
_NUDGES = np.concatenate([np.zeros((1, 3)), _NUDGE * np.eye(3)]).T[..., None]
"""(conditions, 4, 1) The mean conditions, then each nudged in turn: the differences give the slopes."""


class BranchModel:
    """States are numbered with the present ones first, in the branches' order, and then the past ones."""

    def __init__(
        self,
        layout: Layout,
        kinds: Sequence[type[Element]],
        branches: Branches,
        island: Ints,
        past_owner: Ints,
        remembered: Bools,
    ) -> None:
        """A branch's `remembered` states stand together, the longest first."""
        self.branches = branches
        self._layout, self._island = layout, island
        self._past_owner, self._remembered = past_owner, remembered
        self._minor = np.zeros_like(remembered)
        self._minor[remembered] = np.diff(past_owner[remembered], prepend=-1) == 0
        count = len(branches.each)
        self.owner = np.append(np.arange(count), past_owner)
        """The branch of each state."""
        self.places: dict[str, Ints] = {}
        """By unknown, its place in each state."""
        self.constants = {"past": (np.arange(len(self.owner)) >= count).astype(float)}
        self.elements: list[Element] = []
        self._past: set[str] = set()
        self.detuning = np.zeros(len(self.owner))
        """Each state's mean."""
        self._last: Floats | None = None
        self._names: list[list[str]] = []
        """Each element's unknowns."""
        for element in (kind(branches) for kind in kinds):
            before, unknowns = layout.size, list(element.unknowns())
            for unknown in unknowns:
                self._lay_out(unknown)
            if layout.size > before:
                self.elements.append(element)
                self._names.append([unknown.name for unknown in unknowns])
                self.constants |= {name: each[self.owner] for name, each in element.constants().items()}

        used = (name for name, places in self.places.items() if (places != ABSENT).any())
        self.names = sorted(used, key=self._past.__contains__)
        """The unknowns that some state has; those of past states come last."""
        self.table_places = np.stack([self.places[name] for name in self.names], 1)
        self._table = np.zeros((len(self.owner), 2, 1 + len(self.names), len(Line), len(_NUDGES[0])), complex)

    @cached_property
    def _owners(self) -> tuple[list[str], list[str]]:
        """Names for the branches, and for their past states."""
        ids = [branch.id for branch in self.branches.each]
        seen: dict[int, int] = defaultdict(int)
        past = []
        for k in self._past_owner.tolist():
            seen[k] += 1
            past.append(f"{ids[k]}#{seen[k]}")
        return ids, past

    def _lay_out(self, unknown: Unknown) -> None:
        layout, count = self._layout, len(self._island)
        branch = self._past_owner if unknown.past else np.arange(count)
        sigma, island = unknown.sigma[branch], self._island[branch]
        if unknown.remembered is not None:
            sigma = np.where(self._remembered, unknown.remembered[branch], sigma)
        parent, gain = np.full(len(branch), ABSENT), np.zeros(len(branch))
        if unknown.shared is not None:
            numbers, within = np.unique(island, return_inverse=True)
            gain = unknown.shared[branch] * (sigma > 0)
            peers = layout.group(unknown.peers, numbers) if unknown.peers else ABSENT
            names, used = [str(number) for number in numbers], np.bincount(within, gain) > 0
            parent = np.where(
                gain > 0,
                layout.add(f"shared {unknown.name}", names, used, peers=peers, rigid=True)[within],
                ABSENT,
            )
        places = layout.add(
            unknown.name,
            self._owners[unknown.past],
            sigma,
            np.broadcast_to(unknown.centre, count)[branch],
            parent=parent,
            gain=gain,
            peers=layout.group(unknown.peers, island) if unknown.peers else ABSENT,
            rigid=unknown.rigid,
        )
        if unknown.past:
            self._past.add(unknown.name)
        self.places[unknown.name] = (
            np.append(np.full(count, ABSENT), places) if unknown.past else places[self.owner]
        )

    def _own(self, name: str) -> slice:
        """The states in which each of the unknown's places stands once."""
        count = len(self._island)
        return slice(count, None) if name in self._past else slice(count)

    @cached_property
    def _runs(self) -> list[tuple[Ints, list[Element]]]:
        """States with the same elements stand together, so that a rare one costs the others nothing."""
        has = np.array([np.any([self.places[name] != ABSENT for name in own], 0) for own in self._names])
        runs = np.array_split(np.lexsort(has), len(self.owner) // _RUN + 1)
        return [(run, list(compress(self.elements, has[:, run].sum(1)))) for run in runs]

    def values(self, x: Floats, states: Ints | slice) -> Values:
        places = self.table_places[states].T
        values = dict.fromkeys(self.places, Jet(0.0))
        values |= {name: Jet(each[states]) for name, each in self.constants.items()}
        for name, own, used in zip(self.names, at(x, places), (places != ABSENT).any(1), strict=True):
            if used:
                values[name] = Jet(own, {name: 1.0})
        return values

    def coefficients(self, x: Floats) -> Complexes:
        """(states, relations, 1 + unknowns, signals, 4) Of the true phasors, and their derivatives.

        The last axis holds the value, then its slopes by the detuning, the time and the heat. Another `x`
        overwrites them.
        """
        if self._last is None or not np.array_equal(x, self._last):
            self._last = x.copy()
            for states, elements in self._runs:
                self._tabulate(states, elements, self.values(x, states))
        return self._table

    def _tabulate(self, states: Ints, elements: list[Element], values: Values) -> None:
        speed, hours, heat = _NUDGES
        pi, conditions = Pi.empty(), Conditions(1 + self.detuning[states] + speed, speed, hours, heat)
        for element in elements:
            pi = element.apply(pi, values, conditions)
        column = {name: 1 + k for k, name in enumerate(self.names)}
        targets, entries = [], []
        for relation, jets in enumerate(relations(pi)):
            for signal, jet in enumerate(jets):
                first = relation * (1 + len(column)) * len(jets) + signal
                targets += [first, *(first + column[name] * len(jets) for name in jet.slopes)]
                entries += [jet.value, *jet.slopes.values()]
        nudged = np.empty((len(entries), len(speed), len(states)), complex)
        for k, entry in enumerate(entries):
            nudged[k] = entry
        nudged[:, 1:] -= nudged[:, :1]
        nudged[:, 1:] *= 1 / _NUDGE
        self._table.reshape(len(self.owner), -1, len(speed))[states[:, None], targets] = nudged.transpose(
            2, 0, 1
        )

    def _estimates(self, x: Floats, sigma: Floats | None = None) -> Estimates:
        def by_name(vector: Floats) -> dict[str, Floats]:
            return {name: at(vector, places[self._own(name)]) for name, places in self.places.items()}

        sigmas = {} if sigma is None else by_name(sigma)
        return Estimates(by_name(x), sigmas, self._past_owner, len(self._island))

    def choices(self, x: Floats, sigma: Floats) -> Iterator[tuple[Ints, Options]]:
        found = self._estimates(x, sigma)
        for names, options, minor_odds in (
            choice for element in self.elements for choice in element.choices(found)
        ):
            own = self._own(names[0])
            places = np.stack([self.places[name][own] for name in names], 1)
            members = (places != ABSENT).any(1)
            if members.any():
                owner = self.owner[own][members]
                centre, spread, odds = (each[owner] if len(each) > 1 else each for each in options)
                if minor_odds is not None:
                    odds = np.where(self._minor[members, None], minor_odds[owner], odds)
                yield places[members], Options(centre, spread, odds)

    def revised(self, x: Floats) -> Iterator[tuple[Ints, Floats]]:
        found = self._estimates(x)
        for element in self.elements:
            for name, sigma in element.revised(found).items():
                places = self.places[name][self._own(name)]
                yield places[places != ABSENT], sigma[places != ABSENT]


class States:
    """A run of the model's states, with their mean detunings."""

    def __init__(self, model: BranchModel, first: int, detuning: Floats) -> None:
        self._model, self._own = model, slice(first, first + len(detuning))
        self.numbers, self.detuning = first + np.arange(len(detuning)), detuning
        places = model.table_places[self._own]
        width = 1 + np.flatnonzero((places != ABSENT).any(0))[-1]
        self.names, self.places = model.names[:width], places[:, :width]
        model.detuning[self._own] = detuning

    def coefficients(self, x: Floats) -> tuple[Complexes, Complexes]:
        """Of the true phasors, (states, relations, signals, 4), then with the unknowns before the signals."""
        table = self._model.coefficients(x)[self._own]
        return table[:, :, 0], table[:, :, 1 : 1 + len(self.names)]

    def outputs(self, x: Floats) -> dict[str, Jet]:
        values, outputs = self._model.values(x, self._own), dict[str, Jet]()
        for element in self._model.elements:
            for name, part in element.outputs(values).items():
                outputs[name] = outputs[name] + part if name in outputs else part
        return outputs
