"""The measurements' noise, learnt from the residuals.

A meter's variance is a sum of parts: a share of a voltage, a share of a current or power, a constant
in per unit, and a constant in amperes. Random noise of each part is passed through the state
estimator, and the parts are fitted so that together they give the residuals' variances. A meter
whose residuals are still too large has an excess of its own.
"""

import numpy as np
from scipy import optimize, special

from linecal.estimators.numerics.arrays import power
from linecal.estimators.suspects.gain import Gain, Numbers
from linecal.model.arrays import Bools, Floats

_FIRST_GUESS = 1e-3
_LEAST_SHARE = 2e-5  # of a reading; exact data would have infinite weights
_LEAST_OF_VOLTAGE = 0.1  # the flows' share over the voltages'; one that barely shows may be fitted as 0
_LEAST_REDUNDANCY = 0.02  # a residual that shows less of its noise is not divided by it
_SMALL_READING = 0.03  # of a typical one; no reading is trusted more than one of this size


class MeterNoise:
    """Variances are of the whole value: for a phasor, of both parts together."""

    def __init__(self, voltage: Bools, exact: Bools, kv: Floats, admittance: Floats, typical: float) -> None:
        """`exact` meters are constraints, `admittance` is each meter's largest, `typical` is a usual flow."""
        self._voltage = voltage
        self._flow = ~voltage & ~exact
        self._per_ampere = (np.median(kv) / kv) ** -2.0
        self._admittance = np.where(voltage, 0, admittance)
        self._typical = typical
        self._parts = np.array([_FIRST_GUESS**2, _FIRST_GUESS**2, 0, 0])
        self.excess = np.ones(len(voltage))
        self.redundancy = np.ones(len(voltage))
        """The share of each meter's noise that shows in its residual."""
        self.freedom = 1.0
        """The degrees of freedom behind the estimate."""
        self.inflation = 1.0
        """How much more the noise harms a sum over snapshots than white, circular noise would."""

    def sigma(self, reading: Floats) -> Floats:
        """For readings' sizes, as (meters, columns)."""
        of_voltage, of_flow = np.maximum(self._parts[:2], _LEAST_SHARE**2)
        of_flow = max(of_flow, _LEAST_OF_VOLTAGE**2 * of_voltage)
        constant, amperes = self._parts[2:]
        share = of_voltage * self._voltage + of_flow * self._flow
        fixed = self._flow * (constant + amperes * self._per_ampere)
        # The second floor keeps the normal equations within reach of double precision.
        least = ~self._voltage * np.maximum(
            of_flow * (_SMALL_READING * self._typical) ** 2,
            self._admittance**2 * max(1e-8 * of_voltage, 1e-14),
        )
        variance = np.maximum(share[:, None] * reading**2 + fixed[:, None], least[:, None])
        return np.asarray(np.sqrt(variance * self.excess[:, None]))

    def learn(self, gain: Gain, reading: Floats, observed: Floats, freedom: float, usable: Bools) -> None:
        """`observed` is each meter's residual variance over `gain`'s, on `freedom` degrees of freedom."""
        meters = len(reading)
        parts = np.array(
            [self._voltage * reading**2, self._flow * reading**2, self._flow, self._flow * self._per_ampere]
        )
        parts = np.vstack([parts * self.excess / gain.sigma.T**2, np.ones(meters)]) * usable
        count = int(np.clip(60_000 // meters, 8, 48))
        probes = _probes(meters, count, gain.circular)
        shown = np.array(
            [power(gain.leftover(np.sqrt(part)[:, None] * probes)).mean(axis=1) for part in parts]
        )
        self.redundancy = np.maximum(shown[-1], 1e-9)
        telling = usable & (self.redundancy > _LEAST_REDUNDANCY) & (shown[:-1].sum(axis=0) > 0)
        if not telling.any():
            return
        design, observed, redundancy = shown[:-1, telling].T, observed[telling], self.redundancy[telling]
        # What chance allows one meter.
        usual = special.chdtri(freedom, 0.5) / freedom
        limit = special.chdtri(freedom, 1e-4) / freedom
        norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        expected = redundancy
        for _ in range(4):
            expected = expected * max(np.median(observed / expected) / usual, 1e-12)
            weight = np.sqrt(redundancy) / expected * (observed < limit * expected)
            if not weight.any():
                break
            self._parts = optimize.nnls(design / norms * weight[:, None], observed * weight)[0] / norms
            fitted = design @ self._parts
            expected = np.maximum(fitted, 1e-2 * redundancy * max(np.median(fitted / redundancy), 1e-12))
        self.freedom = max(float(redundancy.sum()) * freedom, 1.0)
        assumed = redundancy * (self.sigma(reading[:, None]) / gain.sigma)[telling, 0] ** 2
        excess = self.excess[telling] * observed / np.maximum(expected, assumed)
        self.excess[telling] = np.where(excess > limit, excess, 1)

    def learn_shape(self, whitened: Numbers, readings: Numbers, lost: int) -> None:
        """Allow for noise that is correlated in time, or larger in one of magnitude and angle.

        `whitened` are residuals in order of time, from which `lost` components have been projected.
        """
        snapshots = whitened.shape[1]
        total = float(power(whitened).sum())
        if not total or snapshots < 2:
            return
        self.inflation, batch = 1.0, 2
        while (batches := snapshots // batch) >= max(4, 2 * lost):
            sums = whitened[:, : batches * batch].reshape(-1, batches, batch).sum(axis=2)
            excess = float(power(sums).sum()) / total * snapshots / (batches * batch)
            if excess > 1:
                # What was projected off followed the load, and so took the slowest errors with it.
                self.inflation = max(self.inflation, excess / (1 - lost / batches))
            batch *= 2
        if np.iscomplexobj(whitened):
            aligned = (whitened * np.exp(-1j * np.angle(readings))) ** 2
            flatness = max(
                abs(aligned[kind].sum()) / (np.abs(aligned[kind]).sum() + 1e-2 * total)
                for kind in (self._voltage, self._flow)
            )
            chance = 3 / np.sqrt(self.freedom)
            self.inflation *= 1 + flatness * (flatness > 2 * chance)


def _probes(meters: int, count: int, circular: bool) -> Numbers:
    values = np.array([1, -1, 1j, -1j]) if circular else np.array([1.0, -1.0])
    return values[np.random.default_rng(0).integers(len(values), size=(meters, count))]
