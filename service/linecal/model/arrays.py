"""The array types used throughout."""

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def distinct(values: Ints) -> Ints:
    """Sorted, each once. Stamps nearly always come in order, and numpy's `unique` makes no use of that."""
    steps = np.diff(values)
    if (steps < 0).any():
        return np.unique(values)
    return values if steps.all() else values[np.append(True, steps > 0)]
