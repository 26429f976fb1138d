"""VTs and CTs: true = measured × k, with

    ln k = base + slope × u + bend × u (u + w)

Each of the three is complex: a log ratio, and an angle in radians. A VT has only the base. For a CT,
u = ln(I / I₀). With a rating, I₀ is that and w = ln 5, so that the bend is 0 at 100% and at 20% of it.
Without one the class is taken to hold at the present load: I₀ is that, and w = 0.

The magnetising current gives every CT's error the same sign, so a part of each term is shared.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.numerics.arrays import summed
from linecal.estimators.numerics.unknowns import ABSENT, EXACT, Layout, at
from linecal.estimators.reduce.columns import Term, log_current
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.instruments import Signal

BASE, SLOPE, BEND = range(3)
_PARTS = (("ratio", np.real), ("angle", np.imag))
_LONGEST_STEP = 0.3
_FORMER_SIGMA = 0.01  # of an instrument's error before it changed, about its present one
_WORST_CURVE = 3.0  # times the usual: a protection CT that is listed as a metering one
_USUAL_GROWTH = 2.0  # of a class's limit from 100% to 5% of the rating, over the limit
_LEAST_GROWTH = 0.4  # of that; even a class whose limit is flat has a core
_SHARES = (0.01, 0.05, 0.2, 1)  # of the rating, at which a class has its limits
_LOG_SHARES = np.log(_SHARES)


class Curves(NamedTuple):
    """Signals as some relations see them."""

    places: Ints
    """(..., signals, 3, 2) The base, slope and bend; their ratio and angle."""
    shapes: Floats
    """(..., signals, 3) What each is multiplied by at the relation's mean load: 1, u and u (u + w)."""

    def terms(self, x: Floats) -> Complexes:
        """(..., signals, 3)"""
        return at(x, self.places).view(complex)[..., 0]

    def log_factors(self, x: Floats) -> Complexes:
        return summed(self.terms(x) * self.shapes)


class Instruments:
    """The unknowns of some signals, and of the `former` selves of those that have changed."""

    def __init__(
        self,
        layout: Layout,
        signals: Sequence[Signal],
        island: Ints,
        amperes: Floats,
        former: Sequence[tuple[int, int]],
    ) -> None:
        """`former` has a signal's number and a generation; they are numbered after the signals."""
        self.signals = signals
        self.number = {signal.id: k for k, signal in enumerate(signals)}
        rated = np.array([signal.rated_a or 0.0 for signal in signals])
        anchor = log_current(np.where(rated > 0, rated, amperes))
        places = np.full((len(signals), 3, 2), ABSENT)
        beliefs = np.array([_beliefs(signal) for signal in signals]).T
        for k, (name, part) in enumerate(_PARTS):
            places[..., k] = _lay_out(layout, list(self.number), part(beliefs), island, rated > 0, name, part)
        owner = np.array([number for number, _ in former], np.int64)
        earlier, names = (
            places[owner],
            [f"{signals[number].id}@{generation}" for number, generation in former],
        )
        for k, (name, _) in enumerate(_PARTS):
            earlier[:, BASE, k] = layout.add(
                f"former {name}", names, _FORMER_SIGMA, parent=places[owner, BASE, k]
            )
        self.places = np.concatenate([places, earlier])
        self._anchor, self._bow = (
            np.append(each, each[owner]) for each in (anchor, -np.log(world.USUAL_CT_LOAD) * (rated > 0))
        )

    def shaped(self, numbers: Ints, wide: Complexes) -> Complexes:
        """Widened frames, (..., signals, terms), with the curve's two shapes in place of the logarithms."""
        anchor, bow = self._anchor[numbers], self._bow[numbers]
        shaped = wide.astype(complex)
        plain, log, squared = (wide[..., term] for term in (Term.PLAIN, Term.LOG, Term.LOG_SQUARED))
        shaped[..., SLOPE] = log - anchor * plain
        shaped[..., BEND] = squared - anchor * log + (bow - anchor) * shaped[..., SLOPE]
        return shaped

    def at_load(self, numbers: Ints, amperes: Floats) -> Curves:
        u = log_current(amperes) - self._anchor[numbers]
        return Curves(self.places[numbers], np.stack([np.ones_like(u), u, u * (u + self._bow[numbers])], -1))


def limit_growth(signal: Signal, amperes: float) -> float:
    """The class's limit at this current, over that at the rated one."""
    if not signal.rated_a:
        return 1.0
    at_20, at_5 = signal.wider_at_low_current
    share = math.log(max(amperes / signal.rated_a, _SHARES[0]))
    return float(np.interp(share, _LOG_SHARES, [2 * at_5, at_5, at_20, 1]))


def _beliefs(signal: Signal) -> tuple[complex, ...]:
    """The base's centre and sigma, the class's limit and its growth; whether it is a CT, and tested."""
    growth = max((signal.wider_at_low_current[1] - 1) / _USUAL_GROWTH, _LEAST_GROWTH)
    centre = cmath.log(signal.certified) if signal.certificates else signal.log_ratio_centre
    sigma, both = complex(signal.ratio_sigma, signal.angle_sigma), 1 + 1j
    return (
        centre,
        sigma,
        signal.limit,
        growth * both,
        (signal.kind == "i") * both,
        any(signal.certificates) * both,
    )


def _lay_out(
    layout: Layout,
    ids: list[str],
    beliefs: Floats,
    island: Ints,
    rated: Bools,
    name: str,
    part: Callable[[Any], Any],
) -> Ints:
    """(signals, 3) The places of one part: the ratio or the angle."""
    (centre, sigma, limit, growth), (is_ct, tested) = beliefs[:4], beliefs[4:] > 0
    curved = np.minimum(limit, part(world.WIDEST_CT_CURVE)) * growth * is_ct
    numbers, within = np.unique(island, return_inverse=True)
    islands = [str(number) for number in numbers]
    # Where the file gives ratings, the shared curve is believed whatever the CTs' own parts turn out to be.
    peers = layout.group("curves", numbers)
    of_shared = np.where(np.bincount(within, rated) > 0, ABSENT, peers)
    any_curved = np.bincount(within, curved) > 0

    places, shared = np.empty((len(ids), 3), np.int64), {}
    for term, title, (common, own) in ((SLOPE, "slope", world.CT_SLOPE), (BEND, "bend", world.CT_BEND)):
        shared[term] = layout.add(
            f"shared {name} {title}", islands, part(common) * any_curved, peers=of_shared, rigid=True
        )
        places[:, term] = layout.add(
            f"{name} {title}",
            ids,
            part(own) * curved,
            parent=shared[term][within],
            gain=curved,
            peers=peers[within],
            widest=_WORST_CURVE,
        )
    of_cts = layout.add(
        f"shared CT {name}",
        islands,
        part(world.CT_SHARED) * any_curved,
        parent=shared[SLOPE],
        gain=part(world.CT_SHARED_BY_SLOPE),
        rigid=True,
        peers=of_shared,
    )
    of_vts = layout.add(
        f"shared VT {name}", islands, world.VT_SHARED * (np.bincount(within, sigma * ~is_ct) > 0), rigid=True
    )
    known = (sigma == 0) | (is_ct & tested)
    places[:, BASE] = layout.add(
        name,
        ids,
        np.maximum(sigma, EXACT),
        centre,
        parent=np.where(known, ABSENT, np.where(is_ct, of_cts[within], of_vts[within])),
        gain=np.where(is_ct, curved, 1),
        family=np.where(is_ct, layout.group(f"CT {name}", island), layout.group(f"VT {name}", island)),
        longest_step=_LONGEST_STEP,
    )
    return places
