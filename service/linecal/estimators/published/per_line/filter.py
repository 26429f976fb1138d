"""The two-stage Kalman filter (after Tauro 2017, chapter 3), for positive-sequence phasors.

The first stage is the current sum, and the second the voltage drop. Each absorbs the far
instrument's ratio, so both run on raw measurements. They are in information form, which starts from
no knowledge at all and subtracts no large covariances. They are rerun over the horizon, so a restart
gives the same answer.

The sum's coefficients do not drift, so its information only adds: that is `TwoPort`'s own fit. In the
drop, R walks at random as the conductor heats, about a steady trend. The trend is a state too, or
heating that goes with a rising load would be taken for the VTs' ratio. A rate that follows a hot
afternoon would waste most of a calm night's data, so a bank of filters runs, one for each rate, and
they are weighed by the likelihood of their innovations (Magill 1965). With A = [[J, h], [hᵀ, c]] and
g its column for R:

    time update, for a variance q     A ← A − g gᵀ q/(1 + q J_RR)
    measurement update                A ← A + Σ [x, y]ᵀ [x, y] / σ²
    −2 log likelihood                 c − hᵀ J⁻¹ h + log det J + Σ log(1 + q J_RR)
"""

import numpy as np

from linecal.estimators.assumptions import RESOLUTION
from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.drift import Drift
from linecal.estimators.published.per_line.noise import long_run
from linecal.estimators.published.per_line.report import LineFit, Stage, circular, real_form, report
from linecal.estimators.published.per_line.two_port import LinePoints, TwoPort, ages, resistive_axis
from linecal.model.arrays import Complexes, Floats

_RATES = np.array([0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2])
"""How far R walks in an hour, as a fraction of |Z|. R is about a tenth of |Z|, and gains 0.4% a kelvin."""
_TRENDS: Floats = np.where(_RATES > 0, 0.015, 0.0)
"""The prior sigma of the trend, likewise. The first filter has a constant R."""
_HEATING_S = 300  # in less time, a drift in the residuals is an instrument's, and no change in R
_R, _TREND = 2, 4


def filtered(lines: LinePoints, port: TwoPort, drift: Drift) -> LineFit:
    """The state at the last point. `port` is fitted to the points that passed the gate."""
    total = circular(port.coefficients[..., 1], port.inverse * port.noise[:, 1, None, None])
    return report(port, _drop(lines, port).widened(drift.drop), total.widened(drift.total))


def _drop(lines: LinePoints, port: TwoPort) -> Stage:
    count = len(port.kept)
    series = port.coefficients[:, 1, 0]
    # In these units the regressors have an rms of 1, and the third real state is R.
    unit = np.column_stack([np.ones(count), resistive_axis(series)]) / (np.sqrt(port.mean_square) + 1e-30)
    x, y = port.regressors * unit[:, None], port.residuals[..., 0]
    age_s = ages(lines, port)
    trend = x[..., 1] * np.abs(series / unit[:, 1])[:, None] * age_s / -3600
    columns = np.stack([x[..., 0], 1j * x[..., 0], x[..., 1], 1j * x[..., 1], trend, y]) * port.kept
    # By the real states: (columns, real and imaginary part of each point of a step, steps, lines)
    parts = np.ascontiguousarray(
        columns.view(float).reshape(6, count, -1, 2 * lines.step).transpose(0, 3, 2, 1)
    )
    steps = np.einsum("ikts,jkts->tijs", parts, parts, order="C")
    hours = -np.diff(age_s[:, :: lines.step], axis=1, prepend=age_s[:, :1]).T / 3600
    walk: Floats = hours[..., None] * (power(series / unit[:, 1])[:, None] * _RATES**2)
    heats = age_s[:, 0] >= _HEATING_S

    state = np.zeros((count, 2), np.complex128)
    # Heating misleads the static fit, whose residuals then overstate the noise. A rough pass mends that.
    for rates in (slice(1, None, 2), slice(None)):
        residual = y - np.einsum("lck,lk->lc", x, state)
        noise = (
            np.where(heats, _noise_beside_heating(lines, port, x[..., 1], residual), port.noise[:, 0]) + 1e-30
        )
        state, covariance = _run_bank(steps * (2 / noise), walk[..., rates], _TRENDS[rates])
    back = real_form(unit[:, :, None] * np.eye(2))
    return Stage(port.coefficients[..., 0] + state * unit, back @ covariance @ back.swapaxes(1, 2))


def _run_bank(steps: Floats, walk: Floats, trends: Floats) -> tuple[Complexes, Floats]:
    """`steps` is (steps, 6, 6, lines), and `walk` (steps, lines, rates). Gives the mixture's moments."""
    information = np.zeros((6, 6, *walk.shape[:0:-1]))
    cost = np.zeros(walk.shape[:0:-1])
    for step, variance in zip(steps, walk.swapaxes(1, 2).copy(), strict=True):
        growth = 1 + variance * information[_R, _R]
        information -= information[_R][:, None] * (information[_R] * (variance / growth))
        information += step[:, :, None]
        cost += np.log(growth)
    final = information.transpose(3, 2, 0, 1)
    # The trend in units of its prior sigma.
    final[..., _TREND, :] *= trends[:, None]
    final[..., _TREND] *= trends[:, None]
    final[..., _TREND, _TREND] += 1
    known, evidence = final[..., :5, :5], final[..., :5, 5]
    # A constant load leaves J singular.
    known = known + (1e-12 * known[..., :1, :1] + 1e-30) * np.diag([1, 1, 1, 1, 0])
    covariances = np.linalg.inv(known)
    means = np.einsum("lrij,lrj->lri", covariances, evidence)
    cost = cost.T + final[..., 5, 5] - (means * evidence).sum(axis=2) + np.linalg.slogdet(known)[1]
    weights = np.exp((cost.min(axis=1, keepdims=True) - cost) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.einsum("lr,lri->li", weights, means)
    apart = means - mean[:, None]
    covariance = np.einsum("lr,lrij->lij", weights, covariances + apart[..., None] * apart[..., None, :])
    return mean[:, 0:4:2] + 1j * mean[:, 1:4:2], covariance[:, :4, :4]


def _noise_beside_heating(
    lines: LinePoints, port: TwoPort, current: Complexes, residual: Complexes
) -> Floats:
    """The drop's long-run variance, from the parts of the residual that a smooth change in R leaves alone.

    Those are the part in quadrature with the current, and the second differences of the part in phase.
    """
    kept, stretches = port.kept, port.stretches
    turned = residual * np.exp(-1j * np.angle(current)) * kept
    across = turned.imag[..., None]
    white = (across**2).sum(axis=1) / np.maximum(stretches.points - 2, 1)[:, None]
    quadrature = long_run(white, stretches.sums(across), stretches.count - 2)[:, 0]
    size = np.abs(current) * kept
    weight, moment = (
        each.reshape(len(kept), -1, lines.step).sum(axis=2) for each in (size**2, size * turned.real)
    )
    spread = 1 / np.maximum(weight, 1e-30)
    bend = np.diff(moment * spread, 2, axis=1) ** 2 / (spread[:, 2:] + 4 * spread[:, 1:-1] + spread[:, :-2])
    whole = (weight[:, 2:] > 0) & (weight[:, 1:-1] > 0) & (weight[:, :-2] > 0)
    in_phase = (bend * whole).sum(axis=1) / np.maximum(whole.sum(axis=1), 1)
    return np.asarray(2 * np.maximum(quadrature, in_phase) + RESOLUTION**2 * port.mean_square[:, 0])
