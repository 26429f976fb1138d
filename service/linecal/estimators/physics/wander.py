"""How the two ends' VTs move against each other: they wander, and they follow the frequency unequally."""

from collections.abc import Iterable

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.numerics.choices import Options
from linecal.estimators.physics.element import Choice, Conditions, Element, Estimates, Unknown, Values
from linecal.estimators.physics.pi import Pi

_LASTING = 0.5
"""Of the usual difference by frequency. The rows allow for the whole of it anew in each hour; this part does
not average away."""
_BY_DETUNING = "ratio_by_detuning", "angle_by_detuning"
_ODD_ODDS = 0.05


class Wander(Element):
    position = 100

    def unknowns(self) -> Iterable[Unknown]:
        each = np.ones(len(self.branches.each))
        hourly, over_days = world.VT_WANDER * each, world.VT_WANDER_OVER_DAYS * each
        for part in ("ratio", "angle"):
            yield Unknown(f"{part}_wander", hourly, past=True, remembered=over_days)
        for name in _BY_DETUNING:
            yield Unknown(name, world.ODD_FACTOR_PER_DETUNING * each, rigid=True)

    def apply(self, pi: Pi, v: Values, at: Conditions) -> Pi:
        by_detuning = (v["ratio_by_detuning"] + v["angle_by_detuning"] * 1j) * at.detuning
        return pi._replace(vt_gain=pi.vt_gain + v["ratio_wander"] + v["angle_wander"] * 1j + by_detuning)

    def choices(self, found: Estimates) -> Iterable[Choice]:
        """Left to a prior's tails, an odd VT's response would first be taken for a capacitor's."""
        sigma = np.array([[[_LASTING * world.FACTOR_PER_DETUNING] * 2, [world.ODD_FACTOR_PER_DETUNING] * 2]])
        yield Choice(_BY_DETUNING, Options(np.zeros_like(sigma), sigma, np.array([[1, _ODD_ODDS]])))
