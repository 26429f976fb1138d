"""The PMUs' random errors, from repeated frames of one load (Pegoraro et al. 2023, equations 12 to 17).

Phasors here are (frames, signals), each signal per unit of its own rms, and all turned so that the
first voltage is real.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.published.three_phase.rows import NOISE_FLOOR
from linecal.model.arrays import Bools, Complexes, Floats, Ints

_STEP = 5  # times the lower quartile of the squared changes from frame to frame
_LONGEST_CASE = 10  # frames; a load that drifts has no steps to part it
_MOST_COMMON = 0.98  # of an angle's variance, or a PMU's angles would pass for exact against each other


@dataclass(frozen=True, eq=False)
class RepeatNoise:
    """Variances, per unit."""

    magnitude: Floats
    angle: Floats
    """Of the part that is a signal's own."""
    common: Floats
    """Of the angle that a signal shares with the rest of its PMU."""
    pmu: Ints

    def times(self, factors: Floats) -> "RepeatNoise":
        return RepeatNoise(self.magnitude * factors, self.angle * factors, self.common * factors, self.pmu)

    def covariance(self, phasors: Complexes) -> Floats:
        """Of a frame's real and imaginary parts, interleaved; the mean over these frames."""
        count = len(self.pmu)
        turned = (1j * phasors * np.sqrt(self.common)).view(np.float64)
        pmu = self.pmu.repeat(2)
        covariance = turned.T @ turned / len(phasors) * (pmu[:, None] == pmu)
        twice = (phasors / phasors.conj()).mean(axis=0)  # the mean direction, at twice its angle
        mean, half = (self.magnitude + self.angle) / 2, (self.magnitude - self.angle) / 2
        own = np.array(
            [[mean + half * twice.real, half * twice.imag], [half * twice.imag, mean - half * twice.real]]
        )
        covariance.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count)] += own.transpose(
            2, 0, 1
        )
        return np.asarray(covariance)


def plain_noise(pmu: Ints) -> RepeatNoise:
    """Alike in every signal and direction, for data without repeats; its size is yet to be set."""
    variance = np.full(len(pmu), 1e-8)
    return RepeatNoise(variance, variance, 0 * variance, pmu)


def find_cases(phasors: Complexes) -> Ints:
    """The first frame of each load case: a run of frames that differ by no more than noise."""
    squares = np.abs(np.diff(phasors, axis=0)) ** 2
    if not len(squares):
        return np.zeros(1, np.int64)
    change = (squares / (np.median(squares, axis=0) + NOISE_FLOOR**2)).mean(axis=1)
    starts = np.concatenate([[True], change > _STEP * np.quantile(change, 0.25)])
    frame = np.arange(len(phasors))
    return np.flatnonzero((frame - np.maximum.accumulate(frame * starts)) % _LONGEST_CASE == 0)


def noise_of_repeats(
    phasors: Complexes, cases: Ints, pmu: Ints, voltage: Bools, common: bool
) -> RepeatNoise | None:
    """None where there are no repeats. Without `common`, all angle errors count as independent."""
    freedom = len(phasors) - len(cases)
    if not freedom:
        return None
    sizes = np.diff(cases, append=len(phasors))
    means = (np.add.reduceat(phasors, cases) / sizes[:, None]).repeat(sizes, axis=0)
    reach = np.maximum(np.abs(means), 1e-12)
    errors = (phasors - means) * means.conj() / reach  # equations 14 and 15
    angles = _angle_covariance(errors.imag, reach, pmu, voltage) / freedom
    magnitude = _pooled((errors.real**2).sum(axis=0) / freedom, freedom, voltage)
    total = np.maximum(np.diag(angles), NOISE_FLOOR**2)
    pooled = _pooled(total, freedom, voltage)
    shared = np.zeros(len(pmu))
    for number in range(pmu.max() + 1 if common else 0):
        own = np.flatnonzero(pmu == number)
        pairs = ~np.eye(len(own), dtype=bool)
        if pairs.any():
            correlation = (angles[np.ix_(own, own)] / np.sqrt(np.outer(total[own], total[own])))[
                pairs
            ].mean()  # 16, 17
            variance = correlation * np.sqrt(np.outer(pooled[own], pooled[own]))[pairs].mean()
            shared[own] = np.clip(variance, 0, _MOST_COMMON * pooled[own].min())
    return RepeatNoise(magnitude, pooled - shared, shared, pmu)


def _angle_covariance(angles: Floats, reach: Floats, pmu: Ints, voltage: Bools) -> Floats:
    """The scatter of the angle errors within each PMU, free of the turn that the whole network shares.

    Off nominal frequency every phasor turns between repeats, which would pass for a common error. So
    each PMU is seen against the mean voltage angle of the others, whose own variance `v` is then taken
    off. For P PMUs, one's departure from the mean of all has variance `vₚ (1 − 2/P) + Σv / P²`.
    """
    clocks = np.unique(pmu[voltage])
    count = len(clocks)
    if count < 2:
        return angles.T @ angles
    member = (pmu[:, None] == clocks) & voltage[:, None]
    clock = angles @ (member / member.sum(axis=0))
    seen = ((clock - clock.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
    total = seen.sum() / (1 - 1 / count)
    own = np.full(2, total / 2) if count == 2 else np.maximum((seen - total / count**2) / (1 - 2 / count), 0)
    others = pmu[:, None] != clocks
    weights = others / others.sum(axis=1, keepdims=True)
    against = angles - reach * (clock @ weights.T)
    return np.asarray(against.T @ against - (weights * own) @ weights.T * (reach.T @ reach) / len(reach))


def _pooled(variances: Floats, freedom: int, voltage: Bools) -> Floats:
    """Each variance drawn towards the mean of its kind, as far as their differences are chance."""
    logs = np.log(variances + NOISE_FLOOR**2 / 4)
    for kind in (voltage, ~voltage):
        departures = logs[kind] - logs[kind].mean()
        logs[kind] -= departures * min(1, 2 / freedom / max(float((departures**2).mean()), 1e-12))
    return np.exp(logs)
