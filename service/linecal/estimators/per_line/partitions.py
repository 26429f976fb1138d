"""Wang's partitioned least squares (Wang, Centeno, Jones and Yang 2019, equations 16 and 17).

The two-port is fitted to each partition, and the fits are averaged. The paper's partition k holds
the k-th frame of each second; here it holds the k-th cell, so that a window need not be kept frame
by frame and the regressors are less noisy.
"""

import numpy as np

from linecal.estimators.per_line.cells import STEP
from linecal.estimators.per_line.report import Report, circular, report
from linecal.estimators.per_line.two_port import TwoPort, inverted
from linecal.model.arrays import Complexes

_LEAST_CELLS = 4
_MOST_LOSS = 4  # in variance against one fit of all; beyond it, some partition has too little variation


def partitioned(port: TwoPort) -> Report:
    lines = len(port.kept)
    kept = port.kept.reshape(lines, -1, STEP).swapaxes(1, 2)
    x, residuals = (
        each.reshape(lines, -1, STEP, 2).swapaxes(1, 2) for each in (port.regressors, port.residuals)
    )
    adjoint = (x.conj() * kept[..., None]).swapaxes(2, 3)
    inverses = inverted(adjoint @ x)
    # Fitting the common fit's residuals gives the same sum as fitting the data, and loses no digits.
    departure = (inverses @ (adjoint @ residuals)).mean(axis=1)
    spread = inverses.mean(axis=1) / STEP
    filled = (kept.sum(axis=2) >= _LEAST_CELLS).all(axis=1)
    divisible = (filled & (spread[:, 1, 1].real < _MOST_LOSS * port.inverse[:, 1, 1].real))[:, None, None]
    mean = port.coefficients + np.where(divisible, departure, 0)
    chosen: Complexes = np.where(divisible, spread, port.inverse)
    drop, total = (circular(mean[..., k], np.asarray(chosen * port.noise[:, k, None, None])) for k in (0, 1))
    return report(port, drop, total)
