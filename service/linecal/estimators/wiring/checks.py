"""How badly a line or bus fits what is physically possible, given gross corrections to its signals.

Each check gives a χ²-like cost for many trial corrections at once. The instruments may be off by
their class and some more, a line may be anything that lines are, and whatever fits within the
data's own scatter is free. So only a gross fault costs much.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes, Floats
from linecal.model.instruments import Signal
from linecal.model.network import Branch, Network
from linecal.model.sites import Site

# Healthy VTs have been seen 3.5% apart, whatever their class; that is for the estimator to find.
_STRAY_RATIO = 0.015
_STRAY_ANGLE = np.radians(1.0)
# Block means' errors are correlated, so the whole horizon counts as this many independent rows.
_ROWS = 12.0
_NAMEPLATE_WRONG = 16.0  # the most that a nameplate can cost: less than a fault does
_REACTOR_UNDECLARED = 5.0
_SIGMAS = np.arange(-4, 4.1, 0.5)


def _spread(signal: Signal) -> Floats:
    return np.hypot([signal.ratio_sigma, signal.angle_sigma], [_STRAY_RATIO, _STRAY_ANGLE])


def _shapes(
    centres: Complexes, real: Floats | float, imaginary: Floats | float, cost: Floats | float
) -> Floats:
    """Rows of a prior that is a mixture: centre (two columns), its two sigmas, and a fixed cost."""
    return np.column_stack(np.broadcast_arrays(centres.real, centres.imag, real, imaginary, cost))


_X = 0.05 * 1.4 ** np.arange(28)  # to 440 ohms
_B = 2e-6 * 2.0 ** np.arange(13)  # to 8 millisiemens
_ANY_IMPEDANCE = np.vstack(
    [_shapes((0.12 + 1j) * _X, 0.15 * _X, 0.15 * _X, 0), _shapes((0.8 + 1j) * _X, 0.5 * _X, 0.15 * _X, 4)]
)
_ANY_SHUNT = np.vstack(
    [_shapes(1j * _B, 0.15 * _B, 0.35 * _B, 0), _shapes(-1j * _B, 0.15 * _B, 0.35 * _B, 4)]
)


class Check(ABC):
    site: Site
    signals: tuple[str, ...]

    @abstractmethod
    def cost(self, factors: Complexes) -> Floats:
        """(trials,) from the corrections (trials, signals)."""

    def passes_as_it_is(self, limit: float) -> bool:
        return bool(self.cost(np.ones((1, len(self.signals)), np.complex128))[0] < limit)


def _unexplained(root: Complexes, rows: int) -> Floats:
    """For each column, the variance that the others leave of it."""
    width = root.shape[1]
    size = np.linalg.norm(root, axis=0)
    if rows < width + 4:
        return np.asarray((0.003 * size) ** 2)
    scaled = root / size
    inverse = np.linalg.inv(scaled.conj().T @ scaled + 1e-14 * np.eye(width))
    return np.asarray(size**2 / np.abs(inverse.diagonal()) * rows / (rows - width + 1))


def _least_cost(
    columns: Complexes, target: Complexes, variance: Floats, centre: Floats, sigma: Floats
) -> Floats:
    """min over complex θ of rows·|target + columns θ|² / variance + Σ ((θ − centre) / sigma)².

    columns is (trials, rows, n); centre and sigma are (shapes, 2n), real parts first. Gives (trials, shapes).
    """
    weight = np.sqrt(_ROWS / variance)[:, None]
    real = np.block([[columns.real, -columns.imag], [columns.imag, columns.real]]) * weight[..., None]
    left = (np.hstack([target.real, target.imag]) * weight)[:, None] + centre @ real.transpose(0, 2, 1)
    scaled = real[:, None] * sigma[:, None]
    adjoint = scaled.swapaxes(-1, -2)
    step = np.linalg.solve(adjoint @ scaled + np.eye(sigma.shape[1]), adjoint @ left[..., None])
    misfit = ((left - (scaled @ step)[..., 0]) ** 2).sum(axis=-1)
    return np.asarray(np.maximum(misfit - _ROWS, 0) + (step**2).sum(axis=(-1, -2)))


class LineCheck(Check):
    """One of a line's two equations, with V and I the means of its ends' voltages and through currents:

    voltage drop: V_from − V_to + ε V − Z I = 0;  current sum: I_from + I_to + ε I − Y V = 0.

    ε is the difference of the two instruments' errors.
    """

    def __init__(self, network: Network, site: Site, survey: Survey, drop: bool) -> None:
        assert site.branch is not None
        self.site, self.signals, self._drop = site, tuple(signal.id for signal in site.signals), drop
        self._network, self._branch, self._rows = network, site.branch, survey.rows
        self._root = survey.root * (1 / site.branch.turns, site.branch.turns, 1, 1)

    @cached_property
    def _noise(self) -> tuple[Floats, Floats]:
        """Variances of the two voltages and the two currents, each as if it were to blame for all."""
        size = np.linalg.norm(self._root, axis=0)
        voltage = _unexplained(self._root[:, [0, 2, 1]], self._rows)[:2] + (1e-4 * size[::2]) ** 2
        return voltage, _unexplained(self._root[:, [1, 3, 0]], self._rows)[:2] + (5e-4 * size[1::2]) ** 2

    def cost(self, factors: Complexes) -> Floats:
        own = self._nameplate(_SIGMAS)
        extra = 0 if not len(own) else _NAMEPLATE_WRONG if self._drop else _REACTOR_UNDECLARED
        general = (_ANY_IMPEDANCE if self._drop else _ANY_SHUNT) + np.array([0, 0, 0, 0, extra])
        return self._cost(factors, np.vstack([own, general]))

    def passes_as_it_is(self, limit: float) -> bool:
        own = self._nameplate(np.zeros(1), width=1)
        return bool(len(own) and self._cost(np.ones((1, 4)), own)[0] < limit) or super().passes_as_it_is(
            limit
        )

    def _cost(self, factors: Complexes | Floats, shapes: Floats) -> Floats:
        near_v, near_i, far_v, far_i = (self._root * factors[:, None]).transpose(2, 0, 1)
        voltage, current = (near_v + far_v) / 2, (near_i - far_i) / 2
        gains = np.abs(factors) ** 2
        voltage_noise = (gains[:, ::2] * self._noise[0]).sum(axis=1)
        current_noise = (gains[:, 1::2] * self._noise[1]).sum(axis=1)
        first = 0 if self._drop else 1
        ratio, angle = np.hypot(_spread(self.site.signals[first]), _spread(self.site.signals[first + 2]))
        if self._drop:
            # Noise in the current is no information on Z. The drop is at most half of the voltage.
            most = np.linalg.norm(voltage, axis=1) / 2 / (np.linalg.norm(current, axis=1) + 1e-9)
            ohms = np.minimum(most, abs(self._branch.x_ohm or 50))
            columns, target, variance = (
                (voltage, -current),
                near_v - far_v,
                voltage_noise + ohms**2 * current_noise,
            )
        else:
            columns, target, variance = (
                (current, -voltage),
                near_i + far_i,
                current_noise + 1e-6 * voltage_noise,
            )
        centre, sigma = np.zeros((len(shapes), 4)), np.empty((len(shapes), 4))
        centre[:, 1::2], sigma[:, 1::2], sigma[:, ::2] = shapes[:, :2], shapes[:, 2:4], (ratio, angle)
        costs = _least_cost(np.stack(columns, axis=-1), target, variance, centre, sigma)
        return np.asarray((costs + shapes[:, 4]).min(axis=1))

    def _nameplate(self, sigmas: Floats, width: float = 0.25) -> Floats:
        """The nameplate's prior, on a scale of ratios: 30% high is as likely as 23% low."""
        branch: Branch = self._branch
        spread = np.hypot(min(branch.tolerance_percent, 100) / 100 / np.sqrt(3), 0.02)
        scales = np.exp(spread * sigmas)
        if self._drop and branch.x_ohm:
            z = (
                complex(0.1 * abs(branch.x_ohm) if branch.r_ohm is None else branch.r_ohm, branch.x_ohm)
                * scales
            )
            return _shapes(z, 0.1 * np.abs(z) + 0.2 * np.abs(z.real), width * spread * np.abs(z), sigmas**2)
        if not self._drop and branch.b_us is not None:
            reactors = sum(map(self._network.reactor_us, branch.ends))
            size = (abs(branch.b_us) + reactors + 5) * 1e-6
            centres = 1j * (branch.b_us * scales - reactors) * 1e-6
            return _shapes(centres, 0.1 * size, max(width, 0.5) * spread * size, sigmas**2)
        return np.empty((0, 5))


class CurrentSum(Check):
    def __init__(self, site: Site, survey: Survey) -> None:
        currents = [site.signals[k] for k in site.currents]
        self.site, self.signals, self._root = site, tuple(signal.id for signal in currents), survey.root
        self._sigma = np.array([_spread(signal) for signal in currents]).T.reshape(1, -1)
        self._size = np.linalg.norm(survey.root, axis=0)
        self._noise = _unexplained(survey.root, survey.rows)

    def cost(self, factors: Complexes) -> Floats:
        columns, gains = self._root * factors[:, None], np.abs(factors) ** 2
        total = (gains * self._size**2).sum(axis=1)
        # Scatter beyond what a PMU has is a current that is not listed, and no factor can explain that.
        variance = np.minimum(2 * (gains * self._noise).max(axis=1), 0.003**2 * total) + 3e-4**2 * total
        return _least_cost(columns, columns.sum(axis=2), variance, 0 * self._sigma, self._sigma)[:, 0]


class EqualVoltages(Check):
    def __init__(self, site: Site, voltages: Mapping[Signal, complex]) -> None:
        self.site, self.signals = site, tuple(signal.id for signal in voltages)
        self._values = np.array(list(voltages.values()))
        self._spread = np.array([_spread(signal) for signal in voltages])

    def cost(self, factors: Complexes) -> Floats:
        values = self._values * factors
        logs = np.log(values / values[:, :1])
        logs -= logs.mean(axis=1, keepdims=True)
        return np.asarray(
            ((logs.real / self._spread[:, 0]) ** 2 + (logs.imag / self._spread[:, 1]) ** 2).sum(axis=1)
        )


class NominalVoltage(Check):
    """Grids run within about 10% of nominal."""

    def __init__(self, site: Site, signal: Signal, per_unit: float) -> None:
        self.site, self.signals, self.per_unit = site, (signal.id,), per_unit
        self._sigma = np.hypot(0.05, signal.ratio_sigma)

    def cost(self, factors: Complexes) -> Floats:
        return np.asarray((np.log(self.per_unit * np.abs(factors[:, 0]) / 1.02) / self._sigma) ** 2)

    def passes_as_it_is(self, limit: float) -> bool:
        return 0.9 < self.per_unit < 1.15 or super().passes_as_it_is(limit)


def checks_of(network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey]) -> Iterator[Check]:
    """An open line's VTs may read anything, so they are in no check."""
    per_unit: dict[str, float] = {}
    for key, site in sites.items():
        survey = surveys.get(key)
        if site.kind == "line" and survey and survey.rows:
            sizes = np.linalg.norm(survey.root, axis=0)
            ends = {site.signals[k].id: sizes[k] / _nominal_volts(network, site.signals[k]) for k in (0, 2)}
            # Both ends far down is a dead line with induced voltage, unless it is kilovolts read as volts.
            if max(ends.values()) > 0.4 or all(0.85e-3 < size < 2e-3 for size in ends.values()):
                yield from (LineCheck(network, site, survey, drop) for drop in (False, True))
                per_unit |= ends
    on_lines = {signal.id for site in sites.values() if site.kind == "line" for signal in site.signals}
    for key, site in sites.items():
        survey = surveys.get(key)
        if site.kind == "bus" and survey:
            voltages = {}
            for signal, value in zip(site.signals, survey.typical.tolist(), strict=False):
                size = abs(value) / _nominal_volts(network, signal)
                if signal.id in per_unit or (signal.id not in on_lines and size > 0.4):
                    yield NominalVoltage(site, signal, per_unit.get(signal.id, size))
                    if (
                        0.7 < size / per_unit.get(signal.id, size) < 1.4
                    ):  # else it has since been switched off
                        voltages[signal] = value
            if len(voltages) > 1:
                yield EqualVoltages(site, voltages)
            if survey.rows:
                yield CurrentSum(site, survey)


def _nominal_volts(network: Network, signal: Signal) -> float:
    return float(network.bus[signal.bus].kv * 1e3 / np.sqrt(3))
