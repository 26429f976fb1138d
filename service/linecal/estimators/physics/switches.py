"""What is believed of declared equipment that is either in or out. Its unknown is 0 for in, and 1 for out."""

import numpy as np

from linecal.estimators.numerics.choices import Options
from linecal.estimators.physics.element import Estimates
from linecal.model.arrays import Floats

_CLEAR = 4.0  # sigmas by which a whole change must fit better than none, to rule a position out
SWITCH_CENTRE, SWITCH_SIGMA = 0.25, 0.6
"""The wide prior under which it is first solved for."""

CHANGE = Options(np.array([[[-1.0], [0.0], [1.0]]]), np.zeros(1), np.array([[0.5, 1, 0.5]]))
"""Of its change from the present state."""


def possible(found: Estimates, change: str) -> Floats:
    """(branches, 2) Whether it can be in now, and out: what has since been taken out cannot be in."""
    value, whole = found[change], np.rint(found[change])
    clear = value**2 - (value - whole) ** 2 > (_CLEAR * found.sigmas[change]) ** 2
    low, high = found.extremes(whole * clear)
    return np.stack([low >= 0, high <= 0], 1).astype(float)
