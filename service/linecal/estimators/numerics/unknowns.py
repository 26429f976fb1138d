"""Named unknowns, laid out in one vector, with what is believed of each before the data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linecal.model.arrays import Bools, Floats, Ints

ABSENT = -1
"""The place of an unknown that its owner does not have. Its value is 0."""

EXACT = 1e-10
"""The sigma of what is known for certain."""


@dataclass
class Priors:
    """An entry for each unknown: x = centre + gain × x[parent], give or take sigma."""

    centre: Floats
    sigma: Floats
    parent: Ints
    gain: Floats
    family: Ints
    """A number shared by unknowns whose stated sigmas are all wrong if most are; else `ABSENT`."""
    peers: Ints
    """A number shared by unknowns whose common size is learned from the data; else `ABSENT`."""
    rigid: Bools
    """Never widened."""
    widest: Floats
    """The most that its stated sigma may be multiplied by."""
    longest_step: Floats
    """How far the unknown may move before the linearisation must be renewed."""

    def copy(self) -> "Priors":
        return replace(self, centre=self.centre.copy(), sigma=self.sigma.copy())

    def departure(self, x: Floats) -> Floats:
        return x - self.centre - self.gain * x[self.parent]

    def likeliest(self) -> Floats:
        return self.centre + self.gain * self.centre[self.parent]


Names = dict[str, tuple[Sequence[str], Ints]]
"""For each name, its owners and their places."""


class Layout:
    def __init__(self) -> None:
        self.size = 0
        self.names: Names = {}
        self._parts: list[Priors] = []
        self._groups: dict[str, int] = {}

    def add(
        self,
        name: str,
        owners: Sequence[str],
        sigma: ArrayLike,
        centre: ArrayLike = 0.0,
        *,
        parent: ArrayLike = ABSENT,
        gain: ArrayLike = 1.0,
        family: ArrayLike = ABSENT,
        peers: ArrayLike = ABSENT,
        rigid: bool = False,
        widest: float = np.inf,
        longest_step: float = np.inf,
    ) -> Ints:
        """One unknown for each owner whose sigma is not 0. Gives every owner's place."""
        present = np.broadcast_to(np.asarray(sigma) > 0, len(owners))
        places = np.where(present, self.size + np.cumsum(present) - 1, ABSENT)
        gain = np.where(np.asarray(parent) == ABSENT, 0.0, gain)
        given = centre, sigma, parent, gain, family, peers, rigid, widest, longest_step
        self._parts.append(Priors(*(_where(each, present) for each in given)))
        self.size += int(present.sum())
        self.names[name] = owners, places
        return places

    def group(self, name: str, numbers: Ints) -> Ints:
        """Numbers for `family` or `peers`: equal where both the name and the given numbers are."""
        return np.asarray(numbers * 64 + self._groups.setdefault(name, len(self._groups)))

    def priors(self) -> Priors:
        columns = ([getattr(part, field.name) for part in self._parts] for field in fields(Priors))
        return Priors(*map(np.concatenate, columns))


def _where(values: ArrayLike, present: Bools) -> NDArray[Any]:
    values = np.asarray(values)
    return values[present] if values.ndim else values.repeat(np.count_nonzero(present))


def carried_over(x: Floats, old: Names, new: Names, flat: Floats) -> Floats:
    """A vector of one layout in another. What is new takes its value from `flat`."""
    carried = flat.copy()
    for name, (owners, places) in new.items():
        old_owners, old_places = old.get(name, ((), places[:0]))
        if old_owners != owners:
            known = dict(zip(old_owners, old_places.tolist(), strict=True))
            old_places = np.array([known.get(owner, ABSENT) for owner in owners], np.int64)
        both = (places != ABSENT) & (old_places != ABSENT)
        carried[places[both]] = x[old_places[both]]
    return carried


def at(x: Floats, places: Ints) -> Floats:
    if 4 * places.size > len(x):
        return np.append(x, 0.0).take(places)
    return np.where(places == ABSENT, 0.0, x[places])
