"""Equipment that the network file does not name: reactors, a series capacitor, a coupled circuit.

While such a thing stays as it is, X and B hold it. It still shows, by making the pi lopsided and by
following the frequency the other way. When it is switched, X, B or the lopsidedness change.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.numerics.choices import Options
from linecal.estimators.numerics.jets import Jet
from linecal.estimators.physics.element import (
    Branches,
    Choice,
    Conditions,
    Element,
    Estimates,
    Unknown,
    Values,
)
from linecal.estimators.physics.pi import Pi
from linecal.model.arrays import Floats

_NIL = 1e-4  # of X or B: in effect none, until the estimate falls short of its nameplate
_NEVER_ZERO = 1e-3  # of X, added to a Z that is divided by; before the first step it may be 0
_CHANGES = ("x_change", "b_change", "lopsided_change", "skew_change")
_REACTOR, _CAPACITOR = world.UNDECLARED_REACTOR, world.UNDECLARED_CAPACITOR
_CAUSES = {
    # One sigma of each change over X, B, B and X B; the odds with no twin, with one in, and with one out.
    "nothing": ((0, 0, 0, 0), (1, 1, 1)),
    "coupling": ((world.COUPLING, world.COUPLING / 4, 0, 0), (0.01, 0.1, 3)),
    "reactor": ((0, _REACTOR, _REACTOR, 0), (0.05, 0.05, 0.05)),
    "capacitor": ((_CAPACITOR, world.B_BY_CAPACITOR, 0, _CAPACITOR), (0.02, 0.02, 0.02)),
    "several": ((_CAPACITOR, _REACTOR, _REACTOR, _CAPACITOR), (0.005, 0.005, 0.1)),
}


def skewed(pi: Pi, skew: Jet, floor_ohm: Jet) -> Pi:
    """Y₁,₂ ± s / 2Z. The two-port's D − A is then s, as with a capacitor Xc at one end, where |s| = Xc B."""
    moved = skew * 0.5 / (pi.series + floor_ohm)
    return pi.plus(0, moved, -moved)


def reversed_frequency(size: Jet, speed: Floats) -> Jet:
    """j s (f − 1/f): what to add to j (a − s) f, so that its part s follows 1/f. It is 0 at nominal."""
    return size * (1j * (speed - 1 / speed))


def shortfall(value: Floats, nameplate: Floats, branches: Branches) -> Floats:
    """How far a value is under its nameplate, if that is beyond the tolerance."""
    beyond = (nameplate > 0) & (value < (1 - branches.tolerance) * nameplate) & ~branches.transformer
    return np.asarray((nameplate - value) * beyond)


class Undeclared(Element):
    position = 20

    def unknowns(self) -> Iterable[Unknown]:
        branches = self.branches
        x, b = (size * ~branches.transformer for size in (branches.series_ohm, branches.charging_us))
        yield Unknown("hidden_reactors", world.UNDECLARED_REACTOR * b)
        yield Unknown("hidden_capacitor", _NIL * x * (branches.key("x_ohm") > 0), rigid=True)
        yield Unknown("lopsided", _NIL * b, rigid=True)
        yield Unknown("skew", _NIL * 1e-6 * x * b * (branches.key("x_ohm") > 0), rigid=True)
        # What is declared explains its own changes.
        reactors, capacitor = branches.reactors_us.any(0), branches.key("series_capacitor_ohm") > 0
        sigmas = (
            x * np.where(capacitor, world.COUPLING * branches.twin, 1),
            b * np.where(reactors, world.B_BY_CAPACITOR, 1),
            b * ~reactors,
            1e-6 * x * b * ~capacitor * ~branches.reactors_us.all(0),
        )
        for name, sigma in zip(_CHANGES, sigmas, strict=True):
            yield Unknown(name, sigma, past=True, rigid=True)

    def constants(self) -> Mapping[str, Floats]:
        return {"floor_ohm": _NEVER_ZERO * self.branches.series_ohm}

    def apply(self, pi: Pi, v: Values, at: Conditions) -> Pi:
        series = reversed_frequency(v["hidden_capacitor"], at.speed) + v["x_change"] * (1j * at.speed)
        both = (reversed_frequency(v["hidden_reactors"], at.speed) + v["b_change"] * (1j / at.speed)) * 0.5e-6
        one_end = (v["lopsided"] + v["lopsided_change"]) * (0.5e-6j / at.speed)
        return skewed(
            pi.plus(series, both - one_end, both + one_end), v["skew"] + v["skew_change"], v["floor_ohm"]
        )

    def outputs(self, v: Values) -> Mapping[str, Jet]:
        x, b = v["x_change"], v["b_change"]
        return {"x_ohm": x, "b_us": b, "x_change": x, "b_change": b, "skew": v["skew"] + v["skew_change"]}

    def choices(self, found: Estimates) -> Iterable[Choice]:
        x, b = self.branches.series_ohm, self.branches.charging_us
        shares, odds = (np.array(each) for each in zip(*_CAUSES.values(), strict=True))
        sigma = np.stack([x, b, b, 1e-6 * x * b], 1)[:, None] * shares
        twin, zero = self.branches.twin.astype(int), np.zeros_like(sigma)
        # What sets a rarer state of a twin circuit apart is most likely the other's outage.
        yield Choice(_CHANGES, Options(zero, sigma, odds.T[twin + self.branches.twin_out]), odds.T[2 * twin])

    def revised(self, found: Estimates) -> Mapping[str, Floats]:
        """A B under its tolerance means reactors, and such an X a capacitor. Either may be all at one end,
        which would pass for opposite errors of the VT and the CT there."""
        branches = self.branches
        reactors = shortfall(found["b"], branches.key("b_us"), branches)
        capacitor = shortfall(found["x"], branches.key("x_ohm"), branches) + _NIL * branches.series_ohm
        return {
            "hidden_capacitor": capacitor,
            "lopsided": reactors + _NIL * branches.charging_us,
            "skew": 1e-6 * capacitor * branches.charging_us,
        }
