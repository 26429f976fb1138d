"""What a part of a branch tells the solver: its unknowns, what is believed of them, and its equation.

A branch may have been in several states. Most unknowns hold for all of them. One that is `past` stands
once for each state but the present one, where it is 0; so it is a change from the present.

An element is built for all branches at once, and every array here has an entry for each branch.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linecal.estimators.assumptions import USUAL_R_OVER_X
from linecal.estimators.numerics.choices import Options
from linecal.estimators.numerics.jets import Jet
from linecal.estimators.physics.pi import Pi
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Branch, Network, Parameter, Transformer

Values = Mapping[str, Jet]
"""Unknowns and constants by name, with an entry for each state. One that a branch lacks is 0.
The constant "past" is 1 in a past state."""

_LEAST_DROP = 1e-3  # of the voltage, so that a size is never 0; ratio errors alone give as much
_LEAST_LEAK = 1e-3  # of the current, likewise


@dataclass(frozen=True, eq=False)
class Branches:
    """The branches, and the sizes that their data show at a glance. Those are only for priors."""

    network: Network
    each: Sequence[Branch]
    twin: Bools
    """Another line joins the same buses."""
    twin_out: Bools
    """One of those has been open in the horizon, or has no data."""
    phasors: Complexes
    """(branches, 4) The means of V₁, I₁, V₂ and I₂, referred to the to side."""
    amperes: Floats
    """The larger rms current."""
    _keys: dict[str, Floats] = field(default_factory=dict)

    def of(self, read: Callable[[Any], float | None]) -> Floats:
        """0 where it gives None."""
        return np.array([read(branch) or 0.0 for branch in self.each], float)

    def key(self, name: str) -> Floats:
        """A key of the network file; 0 where it is absent."""
        if name not in self._keys:
            self._keys[name] = self.of(lambda branch: getattr(branch, name, None))
            self._keys[name].flags.writeable = False
        return self._keys[name]

    def nameplate(self, name: Parameter, otherwise: Floats) -> tuple[Floats, Floats]:
        """Centres and sigmas. Without a nameplate only the order of size is believed, about 0."""
        centre = self.key(name)
        return centre, np.where(centre != 0, np.abs(centre) * self.tolerance / np.sqrt(3), otherwise)

    @cached_property
    def tolerance(self) -> Floats:
        return self.key("tolerance_percent") / 100

    @cached_property
    def transformer(self) -> Bools:
        return np.array([isinstance(branch, Transformer) for branch in self.each])

    @cached_property
    def load_ohm(self) -> Floats:
        """The voltage over the current."""
        return np.asarray(np.abs(self.phasors[:, 2]) / self.amperes)

    @cached_property
    def series_ohm(self) -> Floats:
        """The size of X."""
        drop = np.maximum(np.abs(self.phasors[:, 0] / self.phasors[:, 2] - 1), _LEAST_DROP)
        return np.where(self.key("x_ohm") != 0, np.abs(self.key("x_ohm")), self.load_ohm * drop)

    @cached_property
    def resistance_ohm(self) -> Floats:
        """The size of R."""
        return np.where(self.key("r_ohm") != 0, np.abs(self.key("r_ohm")), USUAL_R_OVER_X * self.series_ohm)

    @cached_property
    def reactors_us(self) -> Floats:
        """(2, branches) The declared ones, referred to the to side."""
        of_end = self.network.reactor_us
        return np.array(
            [(of_end(each.from_end) * each.turns**2, of_end(each.to_end)) for each in self.each]
        ).T

    @cached_property
    def charging_us(self) -> Floats:
        """The size of B. A nameplate that is far too small is not believed, and a line without charging
        gets what a CT's error could pass for."""
        v_from, i_from, v_to, i_to = self.phasors.T
        seen = np.abs((2e6 * (i_from + i_to) / (v_from + v_to)).imag + self.reactors_us.sum(0))
        plate = np.abs(self.key("b_us"))
        return np.asarray(
            np.where(plate != 0, np.maximum(plate, seen / 2), seen) + 1e6 * _LEAST_LEAK / self.load_ohm
        )


class Conditions(NamedTuple):
    speed: Floats
    """The frequency over the nominal one."""
    detuning: Floats
    """That, less its mean in the state."""
    hours: Floats
    """From the middle of the state."""
    heat: Floats
    """The lagged square of the current in kA, less its mean in the state."""


@dataclass(frozen=True, eq=False)
class Unknown:
    name: str
    sigma: NDArray[Any]
    """0 where the branch does not have it."""
    centre: Floats | float = 0.0
    shared: Floats | None = None
    """The sigma of a further part, which all the branches of an island have in common."""
    peers: str = ""
    """Unknowns with the same name here have their common size learned from the data."""
    past: bool = False
    remembered: Floats | None = None
    """In place of `sigma`, for a state that comes from the memory."""
    rigid: bool = False
    """Its prior has no heavy tails."""


class Choice(NamedTuple):
    names: tuple[str, ...]
    """Unknowns that take one of a few values together: all of them `past`, or none."""
    options: Options
    minor_odds: Floats | None = None
    """In place of the options' odds, for a remembered state that is not the branch's longest."""


@dataclass(frozen=True, eq=False)
class Estimates:
    values: Mapping[str, Floats]
    """For each branch; or if the unknown is `past`, for each past state."""
    sigmas: Mapping[str, Floats]
    """The same way. Only `choices` gets them."""
    owner: Ints
    """The branch of each past state."""
    branches: int

    def __getitem__(self, name: str) -> Floats:
        return self.values[name]

    def extremes(self, changes: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest in each branch, of a value for each past state; the present's is 0."""
        low, high = np.zeros((2, self.branches))
        np.minimum.at(low, self.owner, changes)
        np.maximum.at(high, self.owner, changes)
        return low, high


class Element(ABC):
    position: ClassVar[int]
    """Elements are applied in this order: the conductor is 0, and the CTs are at 100."""

    def __init__(self, branches: Branches) -> None:
        self.branches = branches

    @abstractmethod
    def unknowns(self) -> Iterable[Unknown]:
        """An element of which no branch has an unknown is left out."""

    def constants(self) -> Mapping[str, Floats]:
        return {}

    @abstractmethod
    def apply(self, pi: Pi, v: Values, at: Conditions) -> Pi:
        """The pi with this element in it."""

    def outputs(self, v: Values) -> Mapping[str, Jet]:
        """What it adds to the published values, by their names. NaN stands for none."""
        return {}

    def choices(self, found: Estimates) -> Iterable[Choice]:
        return ()

    def revised(self, found: Estimates) -> Mapping[str, Floats]:
        """Sigmas in place of the stated ones, where the estimates give grounds for that; else NaN."""
        return {}


def only_where(present: Bools) -> Floats:
    """A constant that, added to an output, leaves it to the branches that have it."""
    return np.where(present, 0.0, np.nan)
