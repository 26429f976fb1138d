"""A line as its own instruments see it: two slopes, and the noise about them at each time scale.

Nothing here needs a factor or a parameter. With bars for means over the state, and
u = (V₁/V̄₁ + V₂/V̄₂)/2, the departures

    a = V₁/V̄₁ − V₂/V̄₂,    y₁ = I₁ − Ī₁ u,    y₂ = I₂ − Ī₂ u

are three views of one quantity, the change x in the through current: y₁ = x, y₂ = −κ x, a = ζ x.
Each current is in units of its rms. What is left of y₂ + κ y₁ and of a − ζ x, once whatever follows
the frequency or the time is taken out too, is noise.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import RESOLUTION, UNKNOWN_NOISE
from linecal.estimators.numerics import bands
from linecal.estimators.numerics.arrays import TINY, applied, blend, energy, inner, power
from linecal.estimators.reduce.columns import CURVE_TERMS, Line, Term, log_current
from linecal.model.arrays import Bools, Complexes, Floats

LEAST_BY_VOLTAGES = 0.1
"""Of the drop's noise. The voltages' share is what the currents leave of it, which by chance may be none."""
_LEFT_IN = 1e-4  # of a trend, or a load that follows the frequency or the clock exactly would vanish too
_ROUNDS = 3


class View(IntEnum):
    A = 0
    Y_FROM = 1
    Y_TO = 2
    U_BY_DETUNING = 3
    Y_BY_DETUNING = 4
    I_BY_TIME = 5
    CURVE = 6
    """I (ln I − ln Ī)², which only a wide swing of the load moves."""


_ONLY = np.eye(len(View), dtype=complex)


class OwnFit(NamedTuple):
    """Variances are (sites, bands + 1); the last is that of the mean."""

    kappa: Complexes
    zeta: Complexes
    drop: Floats
    """The noise of a − ζ x."""
    balance: Floats
    """The noise of y₂ + κ y₁."""
    voltage: Floats
    """The noise of a."""
    current: Floats
    """The noise of x."""
    residuals: tuple[Complexes, Complexes]
    """The drop's and the balance's, as combinations of the views."""


def views_of(level: Complexes, size: Floats) -> Complexes:
    """(sites, signals × terms, views) The map from a widened frame to its views."""
    sites = len(level)
    u = np.zeros((sites, len(Line)), complex)
    for voltage in (Line.V_FROM, Line.V_TO):
        u[:, voltage] = 0.5 / (level[:, voltage, Term.PLAIN] + 1e-30)
    own = np.eye(len(Line)) / size[:, None]
    load = level[:, Line.I_FROM, Term.PLAIN] / size[:, Line.I_FROM]
    views = np.zeros((sites, len(Line), len(Term), len(View)), complex)
    views[:, :, Term.PLAIN, View.A] = 2 * u * [1, 0, -1, 0]
    views[:, :, Term.PLAIN, View.Y_FROM] = views[:, :, Term.TIME, View.I_BY_TIME] = own[:, Line.I_FROM]
    views[:, :, Term.PLAIN, View.Y_TO] = own[:, Line.I_TO]
    views[:, :, Term.DETUNING, View.U_BY_DETUNING] = u
    views[:, :, Term.DETUNING, View.Y_BY_DETUNING] = own[:, Line.I_FROM] - u * load[:, None]
    log = log_current(size[:, Line.I_FROM])
    square = np.stack([log**2, -2 * log, np.ones(sites)], 1)
    views[:, Line.I_FROM, :CURVE_TERMS, View.CURVE] = square / size[:, Line.I_FROM, None]
    flat = views.reshape(sites, -1, len(View))
    views[:, :, Term.PLAIN] -= u[..., None] * (level.reshape(sites, 1, -1) @ flat)
    return flat


def through_current(kappa: Complexes) -> Complexes:
    """x, as a combination of the views."""
    return np.asarray((_ONLY[View.Y_FROM] - _ONLY[View.Y_TO] / kappa[:, None]) / 2)


def own_fit(scatters: Complexes, terms: Floats, load: Complexes) -> OwnFit:
    """From each band's scatter of the views, and its number of terms.

    The slopes need the bands' weights, and the weights need the noise about the slopes; so each is
    refined in turn.
    """
    moving = scatters[:, :, : View.U_BY_DETUNING, : View.U_BY_DETUNING].real.trace(axis1=2, axis2=3)
    for_balance = for_drop = 1 / np.maximum(terms, 1)
    terms = terms * (moving.sum(1, keepdims=True) > 1e-20)  # frozen values show nothing of their errors
    for _ in range(_ROUNDS):
        of_balance = _Regression(scatters, terms, for_balance, View.Y_BY_DETUNING)
        kappa, jitter = _kappa(of_balance)
        x = through_current(kappa)
        balance_residual = of_balance.detrended(_ONLY[View.Y_TO] + kappa[:, None] * _ONLY[View.Y_FROM])
        balance = of_balance.noise(balance_residual, x)

        of_drop = _Regression(scatters, terms, for_drop, View.I_BY_TIME)
        zeta = np.where(jitter, 0, of_drop.slope(View.A, x))
        drop_residual = of_drop.detrended(_ONLY[View.A] - zeta[:, None] * x)
        drop = of_drop.noise(drop_residual, x)

        from_currents = balance / (4 * power(kappa))[:, None]
        voltage = np.maximum(drop - power(zeta)[:, None] * from_currents, LEAST_BY_VOLTAGES * drop)
        current = from_currents + voltage * power(load)[:, None] / 4
        # A band of many terms and little signal would drag the slope towards 0.
        dilution = 1 + terms**2 * current[:, :-1] / (energy(scatters, x) + terms * current[:, :-1] + TINY)
        for_balance, for_drop = (1 / (noise[:, :-1] * dilution) for noise in (balance, drop))
    return OwnFit(kappa, zeta, drop, balance, voltage, current, (drop_residual, balance_residual))


class _Regression:
    """The bands pooled by their weights, with the views from `U_BY_DETUNING` to `last` as trends."""

    def __init__(self, scatters: Complexes, terms: Floats, weights: Floats, last: View) -> None:
        self._scatters, self._terms = scatters, terms
        self._weights = weights / weights.max(1, keepdims=True)
        self.pooled = blend(scatters, self._weights)
        trends, identity = slice(View.U_BY_DETUNING, last + 1), np.eye(last + 1 - View.U_BY_DETUNING)
        moments = self.pooled[:, trends, trends] * (1 + _LEFT_IN * identity) + 1e-24 * identity
        self._inverse = np.zeros_like(self.pooled)
        self._inverse[:, trends, trends] = np.linalg.inv(moments)
        self.detrend = _ONLY - self._inverse @ self.pooled

    def detrended(self, combination: Complexes) -> Complexes:
        return applied(self.detrend, combination)

    def slope(self, view: View, regressor: Complexes) -> Complexes:
        own = self.detrended(regressor).conj()
        size = np.abs((own * applied(self.pooled, regressor)).sum(1))
        return np.asarray((own * self.pooled[:, :, view]).sum(1) / (size + 1e-24))

    def noise(self, residual: Complexes, regressor: Complexes) -> Floats:
        """Each band's freedom is its terms, less what the fit has used up of them."""
        own = self.detrended(regressor)
        size = energy(self.pooled[:, None], own)[..., None] + 1e-30
        hat = self._inverse + own[:, :, None] * own[:, None].conj() / size
        freedom = self._terms - self._weights * inner(self._scatters, hat)
        return bands.spectrum(energy(self._scatters, residual), freedom, RESOLUTION**2, UNKNOWN_NOISE**2)


def _kappa(regression: _Regression) -> tuple[Complexes, Bools]:
    """κ; and whether what looks like a varying load is the jitter of one end's angle, or of one VT.

    Such jitter moves a, y₁ and y₂ together as a load would, but with |ζ| = 2, and no line drops more
    than its whole voltage.
    """
    moments = regression.pooled @ regression.detrend
    near, far = (np.abs(moments[:, view, view]) + 1e-24 for view in (View.Y_FROM, View.Y_TO))
    jitter = np.abs(moments[:, View.Y_FROM, View.A]) > near
    # The geometric mean of the two regressions: it holds for either end's unit.
    kappa = np.clip(np.sqrt(far / near), 1e-3, 1e3) * np.exp(
        1j * np.angle(-moments[:, View.Y_FROM, View.Y_TO])
    )
    return np.where(jitter, 1, kappa), jitter
