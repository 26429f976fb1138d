"""Declared shunt reactors on the line's side of the CTs. Each may be in or out.

How much is out shows plainly in the charging current, and at which end only faintly. So the unknowns
are that sum and that difference, as shares of both reactors together.
"""

from collections.abc import Iterable, Mapping
from itertools import product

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
from linecal.estimators.physics.pi import Pi
from linecal.estimators.physics.switches import CHANGE, SWITCH_CENTRE, SWITCH_SIGMA, possible
from linecal.model.arrays import Floats

_ENDS = ("from", "to")


def reactor_admittance(size_us: Jet, inserted: Jet, speed: Floats) -> Jet:
    """Y = −j b s / f, in siemens, for a reactor of b microsiemens at nominal frequency. s is 1 if it is
    in."""
    return size_us * inserted * (-1e-6j / speed)


class Reactors(Element):
    position = 40

    def unknowns(self) -> Iterable[Unknown]:
        sizes = self.branches.reactors_us
        for k, end in enumerate(_ENDS):
            percent = np.array([branch.ends[k].reactor_tolerance_percent for branch in self.branches.each])
            yield Unknown(f"{end}_reactor", sizes[k] * np.maximum(percent / 100, 1e-6) / np.sqrt(3), sizes[k])
            yield Unknown(f"{end}_reactor_change", (sizes[k] > 0).astype(float), past=True, rigid=True)
        yield Unknown("reactors_out", SWITCH_SIGMA * (sizes > 0).sum(0).clip(0, 1), SWITCH_CENTRE, rigid=True)
        yield Unknown("reactors_out_apart", SWITCH_SIGMA * (sizes.min(0) > 0), rigid=True)

    def constants(self) -> Mapping[str, Floats]:
        sizes = self.branches.reactors_us
        per_share = sizes.sum(0) / np.where(sizes > 0, sizes, np.inf) / np.where(sizes.all(0), 2, 1)
        constants = {f"{end}_per_share": per_share[k] for k, end in enumerate(_ENDS)}
        return constants | {f"has_{end}_reactor": only_where(sizes[k] > 0) for k, end in enumerate(_ENDS)}

    def apply(self, pi: Pi, v: Values, at: Conditions) -> Pi:
        near, far = (reactor_admittance(v[f"{end}_reactor"], _inserted(v, end), at.speed) for end in _ENDS)
        return pi.plus(0, near, far)

    def outputs(self, v: Values) -> Mapping[str, Jet]:
        return {f"{end}_reactor_in": _inserted(v, end) + v[f"has_{end}_reactor"] for end in _ENDS}

    def choices(self, found: Estimates) -> Iterable[Choice]:
        near, far = np.array(list(product(range(3), repeat=2))).T
        changes = np.stack([CHANGE.centre[:, near, 0], CHANGE.centre[:, far, 0]], -1)
        names = "from_reactor_change", "to_reactor_change"
        yield Choice(names, Options(changes, np.zeros(1), CHANGE.odds[:, near] * CHANGE.odds[:, far]))

        sizes = self.branches.reactors_us
        near, far = np.array(list(product(range(2), repeat=2))).T
        shares = sizes / (sizes.sum(0) + 1e-30)
        out_near, out_far = shares[..., None] * np.array([near, far])[:, None]
        near_odds, far_odds = (
            possible(found, name) * np.where(size[:, None] > 0, [1, OUT_ODDS], [1, 0])
            for name, size in zip(names, sizes, strict=True)
        )
        # Whichever end it was, no past state had fewer than none out, or more than all.
        low, high = found.extremes((shares[:, found.owner] * [found[name] for name in names]).sum(0))
        out, slack = out_near + out_far, np.where(shares > 0, shares, 1).min(0) / 2
        within = (out > -(low + slack)[:, None]) & (out < (1 - high + slack)[:, None])
        centres = np.stack([out, out_near - out_far], -1)
        options = Options(centres, np.zeros(1), near_odds[:, near] * far_odds[:, far] * within)
        yield Choice(("reactors_out", "reactors_out_apart"), options)


def _inserted(v: Values, end: str) -> Jet:
    apart = v["reactors_out_apart"] if end == "from" else -v["reactors_out_apart"]
    return 1 - (v["reactors_out"] + apart) * v[f"{end}_per_share"] - v[f"{end}_reactor_change"]
