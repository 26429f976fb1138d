"""A line's voltage drop and current sum, against its nameplate or against any line."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from linecal.estimators.assumptions import LOSS_OVER_CHARGING, STRAY_VT, USUAL_R_OVER_X
from linecal.estimators.numerics.arrays import power
from linecal.estimators.wiring.checks import LEAST_NOISE, Check, least_cost, own_variances, spread_of, stacked
from linecal.estimators.wiring.rain import MOST_OVER_USUAL, usual_loss_s
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes, Floats
from linecal.model.network import Line, Network, Transformer
from linecal.model.sites import Site

_TAP = 0.05  # one sigma of a transformer's ratio about the one that is declared
_MISSED_TAP = 0.005  # rms, of steps within the horizon
_NAMEPLATE_WRONG = 16.0  # the most that a nameplate can cost: less than a fault does
_REACTOR_UNDECLARED = 5.0  # the most that a nameplate's B can cost, since reactors often go undeclared
_LEAST_SHUNT_WIDTH = 0.5  # of the spread; narrower shapes would pull a CT's fitted ratio to the nearest one
_R_BY_Z, _R_BY_R = 0.1, 0.2  # one sigma of R about its nameplate: shares of |Z|, and of R itself
_USUAL_OHM, _USUAL_S = 50.0, 1e-3  # a long line's, through which one signal's noise reaches the others
_SIGMAS = [half / 2 for half in range(-8, 9)]


def _shapes(
    centres: Complexes, real: Floats | float, imaginary: Floats | float, cost: Floats | float
) -> Floats:
    """Parts of a prior that is a mixture: centre (two columns), its two sigmas, and a fixed cost."""
    return np.column_stack(np.broadcast_arrays(centres.real, centres.imag, real, imaginary, cost))


_X = 0.05 * 1.4 ** np.arange(28)  # to 440 ohms
_B = 2e-6 * 2.0 ** np.arange(13)  # to 8 millisiemens
_ANY_IMPEDANCE = np.vstack(
    [_shapes((0.12 + 1j) * _X, 0.15 * _X, 0.15 * _X, 0), _shapes((0.8 + 1j) * _X, 0.5 * _X, 0.15 * _X, 4)]
)
_ANY_SHUNT = np.vstack(
    [_shapes(1j * _B, 0.15 * _B, 0.35 * _B, 0), _shapes(-1j * _B, 0.15 * _B, 0.35 * _B, 4)]
)


class LineCheck(Check):
    """One of a line's two equations, with V and I the means of its ends' voltages and through currents:

    voltage drop: V_from − V_to + ε V − Z I = 0;  current sum: I_from + I_to + ε I − Y V = 0.

    ε is the difference of the two instruments' errors.
    """

    def __init__(self, network: Network, site: Site, survey: Survey, drop: bool) -> None:
        assert site.branch is not None
        self.site, self.signals, self._drop = site, tuple(signal.id for signal in site.signals), drop
        self._network, self._branch, self._survey = network, site.branch, survey
        self.kind = "v" if drop else "i"
        self._capacitor_ohm = (isinstance(site.branch, Line) and site.branch.series_capacitor_ohm) or 0.0
        self._has_nameplate = bool(site.branch.x_ohm) if drop else site.branch.b_us is not None

    @property
    def form(self) -> object:
        return self._drop, self._has_nameplate, bool(self._capacitor_ohm)

    @classmethod
    def costs(cls, checks: Sequence[Self], factors: Complexes) -> Floats:
        drop = checks[0]._drop
        shapes = (_ANY_IMPEDANCE if drop else _ANY_SHUNT)[None]
        if checks[0]._has_nameplate:
            other = shapes + np.array([0, 0, 0, 0, _NAMEPLATE_WRONG if drop else _REACTOR_UNDECLARED])
            own = np.array([check._nameplates() for check in checks])
            shapes = np.concatenate([own, other.repeat(len(checks), axis=0)], axis=1)
        return cls._costs(checks, factors, shapes)

    @classmethod
    def upper_bounds(cls, checks: Sequence[Self]) -> Floats:
        if not checks[0]._has_nameplate:
            return super().upper_bounds(checks)
        shapes = np.array([[check._nameplate(0, 1)] for check in checks])
        return cls._costs(checks, np.ones((1, 4), np.complex128), shapes)

    @classmethod
    def _costs(cls, checks: Sequence[Self], factors: Complexes, shapes: Floats) -> Floats:
        roots, spans = stacked([check._survey for check in checks])
        roots *= np.array([[(1 / check._branch.turns, check._branch.turns, 1, 1)] for check in checks])
        near_v, near_i, far_v, far_i = (roots * factors[:, None]).transpose(2, 0, 1)
        voltage, current = (near_v + far_v) / 2, (near_i - far_i) / 2
        of_voltages, of_currents = (cls._noise(checks, roots, spans, factors, kind) for kind in ("v", "i"))
        volts, amperes = np.linalg.norm(voltage, axis=1), np.linalg.norm(current, axis=1)
        if checks[0]._drop:
            columns, target = (voltage, -current), near_v - far_v
            # Noise in the current is no information on Z. The drop is at most half of the voltage.
            stated = [abs(check._branch.x_ohm or _USUAL_OHM) for check in checks]
            variance = of_voltages + np.minimum(stated, volts / 2 / (amperes + 1e-9)) ** 2 * of_currents
        else:
            columns, target = (current, -voltage), near_i + far_i
            # Rain that grows with the load must not pass for a ratio, if the loss is one that rain can make.
            usual_a = np.linalg.norm(roots[..., 0], axis=1) * [usual_loss_s(c._branch) for c in checks]
            lost_a = (voltage.conj() * target).real.sum(axis=1) / volts
            rain = np.abs(lost_a) < MOST_OVER_USUAL * usual_a + STRAY_VT.real * amperes
            rain &= [not check._survey.strays.beyond_a_ratio for check in checks]
            variance = of_currents + _USUAL_S**2 * of_voltages + (usual_a * rain) ** 2
        pairs = np.array([[spread_of(signal) for signal in c.site.signals[not c._drop :: 2]] for c in checks])
        centre, sigma = np.zeros((2, len(checks), shapes.shape[1], 4))
        centre[..., 1::2], sigma[..., 1::2] = shapes[..., :2], shapes[..., 2:4]
        spread = np.linalg.norm(pairs, axis=1)
        spread[:, 0] = np.hypot(spread[:, 0], [_TAP * isinstance(c._branch, Transformer) for c in checks])
        sigma[..., ::2] = spread[:, None]
        costs = least_cost(np.stack(columns, axis=-1), target, variance, centre, sigma)
        return np.asarray((costs + shapes[..., 4]).min(axis=1))

    @classmethod
    def _noise(
        cls, checks: Sequence[Self], roots: Complexes, spans: Floats, factors: Complexes, kind: str
    ) -> Floats:
        """The variance of the two ends' voltages or currents, each taken as to blame for all the scatter."""
        near, far, other = (0, 2, 1) if kind == "v" else (1, 3, 0)
        size = np.linalg.norm(roots[..., [near, far]], axis=1)
        own = own_variances(roots[..., [near, far, other]], spans)[:, :2] + (LEAST_NOISE[kind] * size) ** 2
        taps = _MISSED_TAP * size[:, 0] * [isinstance(check._branch, Transformer) for check in checks]
        return np.asarray((power(factors[:, [near, far]]) * own).sum(axis=1) + taps**2)

    def _nameplates(self) -> list[tuple[float, ...]]:
        shapes = [self._nameplate(sigmas, 0.25) for sigmas in _SIGMAS]
        if self._drop and self._capacitor_ohm:
            shapes += [(r, x - self._capacitor_ohm, *rest) for r, x, *rest in shapes]
        return shapes

    def _nameplate(self, sigmas: float, width: float) -> tuple[float, ...]:
        """A shape so many sigmas from the nameplate, on a scale of ratios: 30% high is as 23% low."""
        branch = self._branch
        spread = min(branch.tolerance_percent, 100) / 100 / math.sqrt(3)
        scale, x, b = math.exp(spread * sigmas), branch.x_ohm or 0, branch.b_us or 0
        if self._drop:
            z = complex(USUAL_R_OVER_X * abs(x) if branch.r_ohm is None else branch.r_ohm, x) * scale
            r_sigma = _R_BY_Z * abs(z) + _R_BY_R * abs(z.real)
            return z.real, z.imag, r_sigma, width * spread * abs(z), sigmas**2
        reactors = sum(map(self._network.reactor_us, branch.ends))
        size = (abs(b) + reactors) * 1e-6
        return (
            0,
            (b * scale - reactors) * 1e-6,
            LOSS_OVER_CHARGING * size,
            max(width, _LEAST_SHUNT_WIDTH) * spread * size,
            sigmas**2,
        )
