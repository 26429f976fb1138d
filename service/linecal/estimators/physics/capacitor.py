"""A declared series capacitor, which may be bypassed.

The file does not say where it stands. At one end of a long line it makes the pi lopsided by Xc B, which
is several percent, so its place is an unknown too.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from linecal.estimators.assumptions import OUT_ODDS
from linecal.estimators.numerics.choices import Options
from linecal.estimators.numerics.jets import Jet
from linecal.estimators.physics.element import (
    Choice,
    Conditions,
    Element,
    Estimates,
    Unknown,
    Values,
    only_where,
)
from linecal.estimators.physics.pi import Pi, behind_impedance
from linecal.estimators.physics.switches import CHANGE, SWITCH_CENTRE, SWITCH_SIGMA, possible
from linecal.model.arrays import Floats

_SIDE = 0.8  # one sigma; it is 1, 0 or −1


def with_capacitor(pi: Pi, z: Jet, inserted: Jet, side: Jet, outer: Jet, middle: Jet) -> Pi:
    """An impedance z, of which the share o = s² + (i − s²) w stands outside the shunts, and the rest inside.

    i is 1 if it is in. The side s is 1 at the from end, −1 at the to end, and 0 while it is bypassed. With
    s = 0, w is 1 for a half at each end. What is inside adds z (1 + m Z Y₁ / 2) to Z: m is 1 for the middle
    of a distributed line, and 0 for a model that lumps it with X.
    """
    outside = side * side * (1 - outer) + outer * inserted
    pi = pi.plus(z * (inserted - outside) * (1 + middle * pi.series * pi.shunt_from * 0.5))
    pi = behind_impedance(pi, z * (outside + side) * 0.5)
    return behind_impedance(pi.reversed(), z * (outside - side) * 0.5).reversed()


class Capacitor(Element):
    """Each state has a side of its own until the switch is settled, which keeps the first solve near
    linear."""

    position = 30

    def unknowns(self) -> Iterable[Unknown]:
        ohms = self.branches.key("series_capacitor_ohm")
        has = (ohms > 0).astype(float)
        tolerance = np.maximum(self.branches.key("series_capacitor_tolerance_percent") / 100, 1e-6)
        yield Unknown("xc", ohms * tolerance / np.sqrt(3), ohms)
        yield Unknown("bypassed", SWITCH_SIGMA * has, SWITCH_CENTRE, rigid=True)
        yield Unknown("bypassed_change", has, past=True, rigid=True)
        yield Unknown("side", _SIDE * has, rigid=True)
        yield Unknown("side_change", _SIDE * has, past=True, rigid=True)
        yield Unknown("outer", 0.45 * has, 0.3, rigid=True)
        yield Unknown("middle", 0.5 * has, 0.5, rigid=True)

    def constants(self) -> Mapping[str, Floats]:
        return {"has_capacitor": only_where(self.branches.key("series_capacitor_ohm") > 0)}

    def apply(self, pi: Pi, v: Values, at: Conditions) -> Pi:
        side = v["side"] * (1 - v["bypassed_change"]) + v["side_change"]
        return with_capacitor(pi, v["xc"] * (-1j / at.speed), _inserted(v), side, v["outer"], v["middle"])

    def outputs(self, v: Values) -> Mapping[str, Jet]:
        return {"xc_ohm": v["xc"] + v["has_capacitor"], "capacitor_in": _inserted(v) + v["has_capacitor"]}

    def choices(self, found: Estimates) -> Iterable[Choice]:
        was_in = np.array([[[0, _SIDE], [0, 0], [0, 0]]])
        yield Choice(("bypassed_change", "side_change"), Options(CHANGE.centre * [1, 0], was_in, CHANGE.odds))
        odds = possible(found, "bypassed_change") * [1, OUT_ODDS]
        yield Choice(("bypassed", "side"), Options(np.array([[[0.0, 0], [1, 0]]]), was_in[:, :2], odds))


def _inserted(v: Values) -> Jet:
    return 1 - v["bypassed"] - v["bypassed_change"]
