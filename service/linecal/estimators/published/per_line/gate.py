"""The innovation gate: which points the Kalman filter takes in.

Both stages run here as complex filters with ample process noise, so that they follow any drift and
are surprised only by a jump. A point whose innovation is too large in either stage is refused. When
refusals go on, it is the line or an instrument that has changed: all that came before is dropped.

The filters are in information form, J θ = h, with θ the departure from the trimmed fit, the
regressors scaled to an rms of 1, and the residuals to a noise of 1.
"""

import numpy as np

from linecal.estimators.assumptions import RESOLUTION
from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.noise import median
from linecal.estimators.published.per_line.two_port import LinePoints, TwoPort
from linecal.model.arrays import Bools

_GATE = 6.0  # standard deviations
_LASTING_STEPS, _LASTING_S = 3, 110.0  # refusals are a change only once they have gone on for both
_DRIFT_PER_STEP = 0.5  # of the variance of a step's mean: R heats, and real errors wander
_IGNORANCE = 1e-9
_MEDIAN_OF_CHANGE = 2 * np.log(2)  # of |difference|² of two unit complex Gaussians


def gate(lines: LinePoints, port: TwoPort) -> Bools:
    """(lines, points) Those that pass, since the last lasting change."""
    count = len(port.kept)
    change = power(port.residuals[:, lines.step :] - port.residuals[:, : -lines.step])
    noise = median(change, lines.usable[:, lines.step :] & lines.usable[:, : -lines.step]) / _MEDIAN_OF_CHANGE
    noise = noise + RESOLUTION**2 * port.mean_square + 1e-30
    size = np.sqrt(port.mean_square) + 1e-30
    # By step, then point, stage and line: each step's work is on adjacent memory.
    x = (port.regressors / size[:, None]).reshape(count, -1, lines.step, 2).transpose(3, 1, 2, 0)
    v, i = np.ascontiguousarray(x)[:, :, :, None]
    y = (
        (port.residuals / np.sqrt(noise)[:, None])
        .reshape(count, -1, lines.step, 2)
        .transpose(1, 2, 3, 0)
        .copy()
    )
    vv, ii, vi = power(v), power(i), v.conj() * i
    usable = lines.usable.T.reshape(-1, lines.step, count)
    seconds = lines.seconds[:, :: lines.step].T
    drift = _DRIFT_PER_STEP / lines.step

    # The trimmed fit starts the filters with one step's weight, or a wild first point would pass.
    j_vv, j_ii = np.full((2, 2, count), lines.step + _IGNORANCE)
    j_vi = np.tile(
        lines.step * port.gram[:, 0, 1] / size.prod(axis=1) / np.maximum(port.stretches.points, 1), (2, 1)
    )
    h_v, h_i = np.zeros((2, 2, count), np.complex128)
    passed = np.zeros(usable.shape, bool)
    refused_steps, refused_since, first = np.zeros(count, int), np.zeros(count), np.zeros(count, int)
    for t, present in enumerate(usable):
        if not present.any():
            continue
        alive = present.any(axis=0)
        gain = alive * drift / (1 + drift * j_ii)
        j_vv, h_v = j_vv - gain * power(j_vi), h_v - gain * j_vi * h_i
        j_vi, j_ii, h_i = (each * (1 - gain * j_ii) for each in (j_vi, j_ii, h_i))
        a, d = j_vv + _IGNORANCE, j_ii + _IGNORANCE
        determinant = a * d - power(j_vi)
        expected = (v[t] * (d * h_v - j_vi * h_i) + i[t] * (a * h_i - j_vi.conj() * h_v)) / determinant
        variance = 1 + (d * vv[t] + a * ii[t] - 2 * (j_vi * vi[t].conj()).real) / determinant
        taken = present & (power(y[t] - expected) < _GATE**2 * variance).all(axis=1)

        refused = 2 * taken.sum(axis=0) < present.sum(axis=0)
        refused_since = np.where(refused_steps == 0, seconds[t], refused_since)
        refused_steps = np.where(refused | ~alive, refused_steps + refused, 0)
        lasting = (refused_steps >= _LASTING_STEPS) & (seconds[t] - refused_since >= _LASTING_S) & alive
        if lasting.any():
            j_vv, j_vi, j_ii, h_v, h_i = (each * ~lasting for each in (j_vv, j_vi, j_ii, h_v, h_i))
            taken[:, lasting], first[lasting], refused_steps[lasting] = present[:, lasting], t, 0

        passed[t] = taken
        weight = taken[:, None]
        j_vv, j_vi, j_ii = (
            j + (weight * new[t]).sum(axis=0) for j, new in ((j_vv, vv), (j_vi, vi), (j_ii, ii))
        )
        h_v, h_i = (h + (weight * new[t].conj() * y[t]).sum(axis=0) for h, new in ((h_v, v), (h_i, i)))
    passed &= (np.arange(len(passed))[:, None] >= first)[:, None]
    return np.ascontiguousarray(passed.reshape(-1, count).T)
