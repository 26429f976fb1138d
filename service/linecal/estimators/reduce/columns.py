"""The named columns of a frame.

A relation's coefficients change a little with the conditions: the frequency, the time, the heat of the
conductor, the size of a current. To first order each change is linear in a phasor times a condition.
So a frame is widened to those products, its *terms*, and any linear combination of widened frames
obeys the relation as a frame does. Arrays end in the axes (signal, term).
"""

from enum import IntEnum

import numpy as np

from linecal.estimators.assumptions import CT_LEVELS_OFF_A
from linecal.estimators.numerics.arrays import power
from linecal.model.arrays import Complexes, Floats

LOG_UNIT_A = 500.0
"""The current whose logarithm is 0. It is part of the stored format."""


class Term(IntEnum):
    """What the phasor is multiplied by."""

    PLAIN = 0
    LOG = 1
    """The logarithm of its own size, if it is a current."""
    LOG_SQUARED = 2
    DETUNING = 3
    """The frequency over the nominal one, less the mean of that."""
    TIME = 4
    """Hours from the mean time."""
    HEAT = 5
    """The square of the current in kA as the conductor's temperature follows it, less its mean."""


CURVE_TERMS = Term.LOG_SQUARED + 1
"""How many terms a current sum has."""


class Line(IntEnum):
    """A line's signals. Both currents enter it."""

    V_FROM = 0
    I_FROM = 1
    V_TO = 2
    I_TO = 3


VOLTAGES, CURRENTS = slice(Line.V_FROM, None, 2), slice(Line.I_FROM, None, 2)
DROP, BALANCE = range(2)
"""A line's two relations."""


def log_current(currents: Complexes | Floats) -> Floats:
    return np.asarray(np.log((power(currents) + CT_LEVELS_OFF_A**2) / LOG_UNIT_A**2) / 2)


def widened_currents(currents: Complexes) -> Complexes:
    """(..., currents) to (..., currents, `CURVE_TERMS`)"""
    log = log_current(currents)
    return np.stack([currents, currents * log, currents * log**2], -1)


def widened_changes(changes: Complexes, mean_currents: Complexes) -> Complexes:
    """The same for small changes of size about a mean, since d(I ln I) = (ln I + 1) dI."""
    log = log_current(mean_currents)
    return np.stack([changes, changes * (log + 1), changes * log * (log + 2)], -1)


def widened_line(phasors: Complexes, conditions: Floats, about: Complexes | None = None) -> Complexes:
    """(..., 4) phasors and (..., 3) detuning, time and heat, to (..., 4, terms).

    With `about`, the phasors are small changes about those.
    """
    wide = np.zeros((*phasors.shape, len(Term)), complex)
    wide[..., Term.PLAIN] = phasors
    currents = phasors[..., CURRENTS]
    wide[..., CURRENTS, :CURVE_TERMS] = (
        widened_currents(currents) if about is None else widened_changes(currents, about[..., CURRENTS])
    )
    wide[..., Term.DETUNING :] = phasors[..., None] * conditions[..., None, :]
    return wide


def mean_widened_line(phasors: Complexes, conditions: Floats, share: Floats) -> Complexes:
    """The mean over the second axis of what `widened_line` gives, without making all that."""
    wide, weighed = np.zeros((len(phasors), len(Line), len(Term)), complex), phasors * share[..., None]
    wide[..., Term.PLAIN], wide[..., Term.DETUNING :] = weighed.sum(1), weighed.swapaxes(1, 2) @ conditions
    log = log_current(phasors[..., CURRENTS])
    by_log = weighed[..., CURRENTS] * log
    wide[:, CURRENTS, Term.LOG], wide[:, CURRENTS, Term.LOG_SQUARED] = by_log.sum(1), (by_log * log).sum(1)
    return wide


def rescaled(wide: Complexes, factors: Complexes, currents: slice = CURRENTS) -> Complexes:
    """What widening would have given with each signal multiplied by its factor."""
    wide = wide * factors[:, None]
    shift = np.log(np.abs(factors[currents]))
    plain, log = (wide[..., currents, term].copy() for term in (Term.PLAIN, Term.LOG))
    wide[..., currents, Term.LOG] += shift * plain
    wide[..., currents, Term.LOG_SQUARED] += shift * (2 * log + shift * plain)
    return wide
