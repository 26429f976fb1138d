"""A group's equations, weighted by the inverse of `E Σₑ Eᵀ` (Pegoraro et al. 2023, equations 6, 7 and 11).

The equations are linear in the phasors, so the frames are replaced by their principal components,
and `Σₑ` by its mean over the frames. Components that hold only noise get no weight. The derivatives
are taken at phasors adjusted to fit the equations; at the measured ones, the noise in them would
draw every factor towards zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from linecal.estimators.numerics.arrays import diagonal
from linecal.estimators.published.three_phase.filter import PhaseFit
from linecal.estimators.published.three_phase.frames import Frames
from linecal.estimators.published.three_phase.model import coefficients, layout_of, linearise
from linecal.estimators.published.three_phase.rows import row_weights
from linecal.estimators.published.wls.repeats import RepeatNoise, find_cases, noise_of_repeats, plain_noise
from linecal.estimators.reduce.line_noise import LEAST_BY_VOLTAGES
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.measurements import station_of

_LAYOUT = layout_of(1)
_AGREEMENT = 2  # a variance within this factor of another is the same
_CHANCE_EXCESS = 3  # of slow variance over fast, which white noise shows on some branch of any network


@dataclass(frozen=True, eq=False)
class _Rows:
    phasors: Complexes
    """(rows, 2, signals) `m` and `δ m`, weighted."""
    covariance: Floats
    """Of a row's real and imaginary parts, interleaved."""


class Equations:
    def __init__(self, fit: PhaseFit, frames: Sequence[Frames], instants: Ints, common_angle: bool) -> None:
        """`fit` is each branch's own, and gives the size of its residuals."""
        lines = fit.lines
        self._reactors = lines.reactors
        signals = list({signal.id: signal for site in lines.sites for signal in site.signals}.values())
        index = {signal.id: k for k, signal in enumerate(signals)}
        self._columns = np.array([[index[signal.id] for signal in site.signals] for site in lines.sites])
        self._voltage = np.array([signal.kind == "v" for signal in signals])
        devices = [f"{signal.bus}/{station_of(signal.channels[0])}" for signal in signals]
        pmu = np.unique(devices, return_inverse=True)[1]

        phasors = np.empty((len(instants), len(signals)), np.complex128)
        deviation = np.zeros(len(instants))
        for columns, own in zip(self._columns, frames, strict=True):
            at = slice(None) if len(own.time_us) == len(instants) else np.searchsorted(own.time_us, instants)
            phasors[:, columns] = own.values[at]
            deviation += own.deviation[at] / len(frames)
        rms = np.sqrt((np.abs(phasors) ** 2).mean(axis=0))
        phasors *= np.abs(phasors[:, :1]) / phasors[:, :1] / rms
        self._units = lines.units * rms[self._columns]
        self._deviation = deviation.mean()

        cases = find_cases(phasors)
        noise = noise_of_repeats(phasors, cases, pmu, self._voltage, common_angle)
        noise, repeated = self._checked(noise, pmu, fit)
        excess = np.where(lines.rows.excess > _CHANCE_EXCESS, lines.rows.excess, 1) * fit.misfit[:, None]
        slow = np.ones(len(signals))
        np.maximum.at(slow, self._columns, excess[:, [1, 0, 1, 0]])
        self._rows = _principal_rows(phasors, deviation, cases if repeated else None, noise, slow)

    @property
    def count(self) -> int:
        """Of real equations."""
        return 4 * len(self._columns) * len(self._rows.phasors)

    def information(self, unknowns: Floats, place: Ints, adjust: bool) -> Floats:
        """`AᵀA` of the weighted derivatives and residuals. `place` gives each branch's unknowns' columns."""
        phasors, size = self._rows.phasors, int(place.max()) + 1
        table = self._coefficients(unknowns)
        residuals = np.einsum("bepc,rpbc->rbe", table, phasors[:, :, self._columns])
        residuals = np.ascontiguousarray(residuals).view(np.float64).reshape(len(phasors), -1)
        mixing = self._mixing(table)
        spread = self._rows.covariance @ mixing.T
        root = np.linalg.cholesky(mixing @ spread)
        whitener = solve_triangular(root, np.eye(len(root)), lower=True)
        if adjust:
            phasors = phasors.copy()
            errors = (residuals @ whitener.T @ whitener @ spread.T).view(np.complex128)
            phasors -= errors[:, None] * np.array([1, self._deviation])[:, None]
        measured = phasors[:, :, self._columns].transpose(2, 0, 1, 3) * self._units[:, None, None]
        local = linearise(_LAYOUT, unknowns, self._reactors, measured)[:, :-1].view(np.float64)
        white = np.zeros((size + 1, len(phasors), len(root)))
        for branch, columns in enumerate(place):
            white[columns] += local[branch] @ whitener[:, 4 * branch : 4 * branch + 4].T
        white[-1] = residuals @ whitener.T
        flat = white.reshape(size + 1, -1)
        return flat @ flat.T

    def _coefficients(self, unknowns: Floats) -> Complexes:
        """(branches, 2, 2, 4) The equations in the measured phasors."""
        scale = _LAYOUT.factor(unknowns) * self._units
        return np.asarray(coefficients(_LAYOUT, unknowns, self._reactors) * scale[:, None, None])

    def _mixing(self, table: Complexes) -> Floats:
        """The paper's `E`: how the signals' errors enter the equations, all in real and imaginary parts."""
        count = len(table)
        full = np.zeros((count, len(self._voltage), 2), np.complex128)
        full[np.arange(count)[:, None], self._columns] = (
            table[:, :, 0] + self._deviation * table[:, :, 1]
        ).swapaxes(1, 2)
        flat = full.swapaxes(1, 2).reshape(2 * count, -1)
        return np.asarray(np.kron(flat.real, np.eye(2)) + np.kron(flat.imag, [[0, -1], [1, 0]]))

    def _checked(self, noise: RepeatNoise | None, pmu: Ints, fit: PhaseFit) -> tuple[RepeatNoise, bool]:
        """The noise made to agree with the branches' residuals, and whether the repeats gave it unaided.

        Frames that only seem to be repeats show too much noise; a PMU's filter makes them show too little.
        """
        squares = np.abs(self._coefficients(fit.unknowns)[:, :, 0]) ** 2
        seen = diagonal(fit.lines.rows.noise)

        def by_kind(noise: RepeatNoise) -> tuple[Floats, Floats]:
            parts = squares * (noise.magnitude + noise.angle + noise.common)[self._columns][:, None]
            return parts[:, :, ::2].sum(axis=2), parts[:, :, 1::2].sum(axis=2)

        if noise is not None:
            ratio = seen / np.add(*by_kind(noise))
            if (np.abs(np.log(ratio)) < np.log(_AGREEMENT)).all():
                return noise, True
        if noise is None or np.median(ratio, axis=0).min() < 1 / _AGREEMENT:
            noise = plain_noise(pmu)
        of_voltages, of_currents = by_kind(noise)
        currents = seen[:, 0] / of_currents[:, 0]
        left = np.maximum(seen[:, 1] - currents * of_currents[:, 1], LEAST_BY_VOLTAGES * seen[:, 1])
        voltages = left / of_voltages[:, 1]
        factors = np.zeros(len(pmu))
        np.maximum.at(factors, self._columns, np.stack([voltages, currents] * 2, axis=1))
        return noise.times(factors), False


def _principal_rows(
    phasors: Complexes, deviation: Floats, cases: Ints | None, noise: RepeatNoise, slow: Floats
) -> _Rows:
    """`cases` is given where the noise is known from them. `slow` is each signal's excess variance."""
    table = np.stack([phasors, phasors * deviation[:, None]], axis=1)
    if cases is not None:
        sizes = np.diff(cases, append=len(table))[:, None, None]
        table = np.add.reduceat(table, cases) / np.sqrt(sizes)
    sample = phasors[:: max(1, len(phasors) // 200)]
    covariance = noise.covariance(sample)
    real = np.ascontiguousarray(table[:, 0]).view(np.float64)
    white = solve_triangular(np.linalg.cholesky(covariance), real.T, lower=True)
    power, axes = np.linalg.eigh(white @ white.T)
    ratio = power.clip(min=1e-9) / len(table)
    excess = float(np.median(slow))
    weights = excess * row_weights(ratio, len(table), len(white), excess, known=cases is not None)
    kept = weights > 0
    combinations = (axes[:, kept] * np.sqrt(weights[kept] / power[kept])).T @ white
    rows = combinations @ table.reshape(len(table), -1).view(np.float64)
    scale = np.sqrt(slow).repeat(2)
    return _Rows(rows.view(np.complex128).reshape(-1, *table.shape[1:]), covariance * np.outer(scale, scale))
