"""A state's bands, reduced to five rows for each of a line's two relations.

The rows are the mean frame, and the frames' correlations with four probes: the through current, the
frequency, the time, and the bend of a CT's curve. Each band is weighted by its own noise. `line_noise`
has the symbols.
"""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import DRIFT_PER_HOUR, FACTOR_PER_DETUNING
from linecal.estimators.numerics import bands
from linecal.estimators.numerics.arrays import adjoint, applied, diagonal, mean, power, scatter
from linecal.estimators.reduce.columns import BALANCE, Line, Term
from linecal.estimators.reduce.line_noise import OwnFit, View, own_fit, through_current, views_of
from linecal.model.arrays import Bools, Complexes, Floats

_PROBES = _LOAD, _FREQUENCY, _TIME, _CURVE = range(4)
_NOISE_IN_PROBE = 0.04
"""The share of the current's noise variance in the probes of time and curve, which multiply the current by
about 0.2. On a light load the curve's probe is little else, and would pass for a bend."""
_PLAIN = slice(Term.PLAIN, None, len(Term))


class LineRows(NamedTuple):
    """Fields of `LineSummary`, for each state."""

    rows: Complexes
    noise: Floats
    frame_noise: Floats
    through: Complexes
    through_variance: Floats
    by_voltages: Bools
    """Whether the voltages are the noisier part of the drop. Only then can a loop add to the rows."""


def line_rows(
    split: list[Complexes], terms: Floats, level: Complexes, size: Floats, frames: Floats
) -> LineRows:
    """From each band's terms and their number, the mean widened frame, and the rms values."""
    views = views_of(level, size)
    products = np.stack([adjoint(band @ views) @ band for band in split], 1)
    phasors = level[..., Term.PLAIN]
    fit = own_fit(products @ views[:, None], terms, phasors[:, Line.I_FROM] / size[:, Line.I_FROM])
    noise = _signal_noise(fit, phasors, size)
    varying = _Probed(fit, views, products, terms, noise).rows(phasors)
    steady = level.reshape(len(level), 1, 1, -1) * np.sqrt(frames)[:, None, None, None]
    rows = np.concatenate([np.repeat(steady, 2, 1), varying], 2)
    strength = power((varying[:, BALANCE, _LOAD] * views[..., View.Y_TO]).sum(-1)) / fit.balance[:, -1]
    return LineRows(
        rows.reshape(*rows.shape[:3], len(Line), len(Term)),
        noise[:, -1],
        mean(noise, np.append(terms, np.ones((len(terms), 1)), 1)[..., None], 1),
        fit.kappa * size[:, Line.I_TO] / size[:, Line.I_FROM],
        1 / (strength + 0.1),  # finite, even where nothing varied
        fit.voltage[:, -1] > 0.7 * fit.drop[:, -1],
    )


def _signal_noise(fit: OwnFit, phasors: Complexes, size: Floats) -> Floats:
    """(sites, bands + 1, signals) The two ends cannot be told apart, and are taken to be equally noisy."""
    v_from, v_to = (fit.voltage / 2 * power(phasors[:, k, None]) for k in (Line.V_FROM, Line.V_TO))
    i_from = fit.balance / 2 * (size[:, Line.I_FROM] ** 2 / power(fit.kappa))[:, None]
    return np.stack([v_from, i_from, v_to, fit.balance / 2 * size[:, Line.I_TO, None] ** 2], -1)


class _Probed:
    """Each band's correlations with the probes, and how far to trust them."""

    def __init__(
        self, fit: OwnFit, views: Complexes, products: Complexes, terms: Floats, noise: Floats
    ) -> None:
        self._fit, self._views, self._terms = fit, views, terms
        # Where the currents are the noisier, the voltage drop is the better view of x.
        total = (power(fit.zeta)[:, None] * fit.current + fit.voltage)[:, :-1]
        by_drop, by_current = fit.current[:, :-1] / total, fit.voltage[:, :-1] / total
        probes = np.zeros((*terms.shape, len(View), len(_PROBES)), complex)
        probes[..., View.CURVE, _CURVE] = 1
        probes[..., _LOAD] = by_current[..., None] * through_current(fit.kappa)[:, None]
        probes[..., View.A, _LOAD] = by_drop * fit.zeta.conj()[:, None]
        probes[..., View.U_BY_DETUNING, _FREQUENCY] = probes[..., View.I_BY_TIME, _TIME] = 1
        self._moments = adjoint(probes) @ products
        self._spread = self._moments @ views[:, None] @ probes
        # The probe's own noise is in the frames too, and would shrink the slope.
        of_signals = applied(views[:, None, _PLAIN], probes[..., _LOAD])
        self._moments[..., _LOAD, _PLAIN] -= terms[..., None] * of_signals.conj() * noise[:, :-1]

        seen = diagonal(self._spread) / np.maximum(terms, 1)[..., None]
        fastest, next_fastest = seen[:, 1, _FREQUENCY], seen[:, 2, _FREQUENCY]
        jitter = np.broadcast_to(fastest[:, None] + 1e-18, terms.shape)
        # Band 0 cannot see the frequency move within a cell. A ramp there has a twelfth of band 2's energy.
        self._unseen = np.maximum(next_fastest - fastest, 0) * terms[:, 2] / 12
        current = fit.current[:, :-1] + 1e-18
        slight = _NOISE_IN_PROBE * current
        self._own = np.stack([by_current * current, jitter, slight, slight], -1)
        self._gain = bands.worth(seen / self._own, terms[..., None])

    def rows(self, phasors: Complexes) -> Complexes:
        """(sites, relations, probes, signals × terms)"""
        fit = self._fit
        clock = np.zeros((len(phasors), len(Line), len(Term)), complex)
        clock[:, Line.V_FROM, Term.TIME] = 1 / (phasors[:, Line.V_FROM] + 1e-30)
        drop = self._rows(fit.drop, fit.residuals[0], np.abs(fit.zeta), clock.reshape(len(clock), -1))
        by_time = self._views[..., View.I_BY_TIME]
        return np.stack([drop, self._rows(fit.balance, fit.residuals[1], 0.0, by_time)], 1)

    def _rows(
        self, variance: Floats, residual: Complexes, by_detuning: Floats | float, by_time: Complexes
    ) -> Complexes:
        """The line's change with frequency is the solver's to model; the instruments' is allowed for here."""
        views, moments, gain = self._views, self._moments, self._gain
        coherent = bands.coherent(variance)
        coherent[:, 0] += self._unseen * (FACTOR_PER_DETUNING**2 + by_detuning**2) / 4
        weight = gain / coherent[..., None]
        summed = (moments * weight[..., None]).sum(1)
        through = applied(moments, applied(views, through_current(self._fit.kappa))[:, None])
        left = applied(moments[:, :, _LOAD], applied(views, residual))
        apart = bands.slope_scatter(
            left, through[..., _LOAD], coherent * self._spread[..., _LOAD, _LOAD].real, gain[..., _LOAD]
        )
        unmodelled = [
            FACTOR_PER_DETUNING * applied(summed, views[..., View.U_BY_DETUNING])[:, None],
            DRIFT_PER_HOUR * np.sqrt(2) * applied(summed, by_time)[:, None],
            np.sqrt(apart)[:, None, None] * weight * through,
        ]
        covariance = bands.moment_covariance(self._spread, gain, coherent, self._terms, self._own)
        covariance += scatter(np.concatenate(unmodelled, 1).conj())
        return np.asarray(bands.whitened(summed, covariance) * np.sqrt(variance[:, -1])[:, None, None])
