"""How large the errors are, when they may be correlated in time.

A fit over minutes feels the errors' slow part, which single residuals understate by up to a hundred
times on real lines. So the residuals are also summed over a few long stretches. The *long-run variance*
is that of the white noise which would give sums of the same size.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from linecal.estimators.numerics.arrays import power
from linecal.model.arrays import Bools, Complexes, Floats, Ints

LEAST_STRETCHES = 4
"""In fewer distinct seconds, a drift of the errors cannot be told from a drift of the load."""

_MOST_CORRELATION = 0.6  # of neighbouring stretches; a higher one cannot be estimated from so few


class Stretches:
    """Each site's kept points in up to `most` runs of equal size: one at most for each distinct second."""

    def __init__(self, kept: Bools, seconds: Floats, most: int = 10) -> None:
        sites, length = kept.shape
        latest = np.maximum.accumulate(np.where(kept, np.floor(seconds), -1), axis=1)
        self.points: Ints = kept.sum(axis=1)
        self.count: Ints = np.minimum((np.diff(latest, axis=1, prepend=-1) > 0).sum(axis=1), most)
        self._most = most
        rank = np.cumsum(kept, axis=1) - 1
        stretch = rank * self.count[:, None] // np.maximum(self.points, 1)[:, None]
        places = (stretch + most * np.arange(sites)[:, None])[kept]
        sizes = np.bincount(places, minlength=sites * most)
        self._summer = sparse.csr_array(
            (sizes[places] ** -0.5, np.flatnonzero(kept), np.append(0, np.cumsum(sizes))),
            (sites * most, sites * length),
        )

    def sums(self, values: NDArray[Any]) -> Complexes:
        """(sites, stretches, columns) of (sites, points, columns), each over the root of its size."""
        sites, _, columns = values.shape
        return np.asarray(self._summer @ values.reshape(-1, columns)).reshape(sites, self._most, columns)


def long_run(white: Floats, sums: Complexes, free: Floats | Ints) -> Floats:
    """(sites, columns) from the residuals' variance, their sums, and how many of those no fit used up."""
    energy = power(sums).sum(axis=1)
    neighbours = (sums[:, 1:] * sums[:, :-1].conj()).real.sum(axis=1)
    correlation = np.clip(neighbours / np.maximum(energy, 1e-300), 0, _MOST_CORRELATION)
    # One less than the free stretches, as in the variance of Student's t.
    slow = energy / np.maximum(free - 1, 1)[:, None] * (1 + correlation) / (1 - correlation)
    return np.asarray(np.maximum(white, slow))


def least_variation(independent: Floats) -> Floats:
    """How many times its noise a regressor's variance must be, given so many independent errors.

    Noise alone passes this about once in ten thousand times.
    """
    return np.asarray(3 * 1000 ** (1 / np.maximum(independent, 2)))


def median(values: Floats, kept: Bools) -> Floats:
    """(sites, columns) of (sites, points, columns), over the kept points; infinite where there is none."""
    ordered = np.sort(np.where(kept[:, None], values.swapaxes(1, 2), np.inf), axis=2)
    return np.take_along_axis(ordered, kept.sum(axis=1)[:, None, None] // 2, axis=2)[..., 0]
