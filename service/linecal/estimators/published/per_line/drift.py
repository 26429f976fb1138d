"""The harm of the two ends' voltage factors drifting apart, as a warming VT or a wandering clock makes them.

A drift d adds d t v̄ to the drop. As far as the load ramps too, the fit takes that for Z. The rest
stays in the residuals and measures d, so the allowance shrinks where they show that there is none.

If the drift of angle is a clock's, it turns the current too: j Im(d) t ī in the sum is taken for Y.
"""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import DRIFT_PER_HOUR
from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.noise import long_run
from linecal.estimators.published.per_line.two_port import LinePoints, TwoPort, ages, resistive_axis
from linecal.model.arrays import Complexes, Floats


class Drift(NamedTuple):
    """(lines, 4, 4) What is to be added to each stage's covariance."""

    drop: Floats
    total: Floats


def drift_of(lines: LinePoints, port: TwoPort) -> Drift:
    age_s = ages(lines, port)
    mean_s = (age_s * port.kept).sum(axis=1) / np.maximum(port.stretches.points, 1)
    ramp = DRIFT_PER_HOUR * (age_s - mean_s[:, None]) / np.maximum(age_s[:, :1], 3600)
    x = port.regressors * port.kept[..., None]
    trends = x * ramp[..., None]
    absorbed = port.inverse @ (x.conj().swapaxes(1, 2) @ trends)
    seen, unknown = _measured(port, trends[..., :1] - x @ absorbed[..., :1])
    # A drift in this direction is also a trend in R. If it shows, each method allows for it as that.
    heating = np.exp(1j * np.angle(port.gram[:, 0, 1] * resistive_axis(port.coefficients[:, 1, 0])))
    across = np.maximum(unknown, (seen / heating).imag ** 2)
    of_angle = unknown * heating.imag**2 + across * heating.real**2
    shift = absorbed[..., 0] * heating[:, None]
    return Drift(_along(shift, unknown) + _along(1j * shift, across), _along(1j * absorbed[..., 1], of_angle))


def _measured(port: TwoPort, trend: Complexes) -> tuple[Complexes, Floats]:
    """The posterior mean of d, and the variance of each of its parts, in units of its prior sigma."""
    drop = port.residuals[..., :1] * port.kept[..., None]
    energy = power(trend).sum(axis=1) + 1e-30
    rate = (trend.conj() * drop).sum(axis=1) / energy
    rest = drop - rate[:, None] * trend
    white = power(rest).sum(axis=1) / np.maximum(port.stretches.points - 3, 1)[:, None]
    noise = long_run(white, port.stretches.sums(rest), port.stretches.count - 3) / 2 + 1e-30
    unknown = noise / (noise + energy)
    return ((1 - unknown) * rate)[:, 0], unknown[:, 0]


def _along(shift: Complexes, variance: Floats) -> Floats:
    parts = np.ascontiguousarray(shift).view(np.float64)
    return np.asarray(variance[:, None, None] * parts[:, :, None] * parts[:, None])
