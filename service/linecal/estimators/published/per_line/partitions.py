"""Wang's partitioned least squares (Wang, Centeno, Jones and Yang 2019, equations 16 and 17).

The two-port is fitted to each partition, and the fits are averaged. The paper's partition k holds
the k-th frame of each second; here it holds the k-th point, so that a window need not be kept frame
by frame and the regressors are less noisy. Where a window is one point, there is one partition.
"""

import numpy as np

from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.drift import Drift
from linecal.estimators.published.per_line.noise import long_run
from linecal.estimators.published.per_line.report import LineFit, circular, report
from linecal.estimators.published.per_line.two_port import LinePoints, TwoPort, ages, inverted, resistive_axis
from linecal.model.arrays import Complexes, Floats

_SURE = 3  # sigmas of a trend; one that noise gives would cost R some of its weight
_MOST_LOSS = 4  # in variance against one fit of all; beyond it, some partition has too little variation


def partitioned(lines: LinePoints, port: TwoPort, drift: Drift) -> LineFit:
    count = len(port.kept)
    kept = port.kept.reshape(count, -1, lines.step).swapaxes(1, 2)
    x, residuals = (
        each.reshape(count, -1, lines.step, 2).swapaxes(1, 2) for each in (port.regressors, port.residuals)
    )
    adjoint = (x.conj() * kept[..., None]).swapaxes(2, 3)
    inverses = inverted(adjoint @ x)
    # Fitting the common fit's residuals gives the same sum as fitting the data, and loses no digits.
    departure = (inverses @ (adjoint @ residuals)).mean(axis=1)
    spread = inverses.mean(axis=1) / lines.step
    divisible = (spread[:, 1, 1].real < _MOST_LOSS * port.inverse[:, 1, 1].real)[:, None, None]
    mean = port.coefficients + np.where(divisible, departure, 0)
    chosen: Complexes = np.where(divisible, spread, port.inverse)
    drop, total = (circular(mean[..., k], np.asarray(chosen * port.noise[:, k, None, None])) for k in (0, 1))
    return report(port, drop.widened(_heating(lines, port) + drift.drop), total.widened(drift.total))


def _heating(lines: LinePoints, port: TwoPort) -> Floats:
    """(lines, 4, 4) R is taken for constant. This is the harm of a trend that the residuals show."""
    axis = resistive_axis(port.coefficients[:, 1, 0])[:, None]
    x = port.regressors * port.kept[..., None]
    trend = (x[..., 1] * axis * ages(lines, port))[..., None]
    absorbed = port.inverse @ (x.conj().swapaxes(1, 2) @ trend)
    trend = trend - x @ absorbed
    drop = port.residuals[..., :1] * port.kept[..., None]
    energy = power(trend).sum(axis=1) + 1e-30
    rate = (trend.conj() * drop).real.sum(axis=1) / energy
    rest = drop - rate[:, None] * trend
    white = power(rest).sum(axis=1) / np.maximum(port.stretches.points - 3, 1)[:, None]
    noise = long_run(white, port.stretches.sums(rest), np.asarray(port.stretches.count - 2.5))
    shown = 2 * rate**2 * energy > _SURE**2 * noise
    shift = np.ascontiguousarray(absorbed[..., 0] * rate * shown).view(np.float64)
    return np.asarray(shift[:, :, None] * shift[:, None])
