"""What phasors and SCADA have in common: meters' readings over snapshots, their noise, bad data.

A meter is a phasor signal or a SCADA point. A bus's current balance counts as one that reads 0.

The constant unknowns θ are each branch's parameters, as departures from the nameplate over
`PerUnitGrid.size`, then two for each meter: its error in ratio and in angle. For a balance, those two are
a load that the network file does not declare.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from linecal.estimators.numerics.arrays import medians
from linecal.estimators.suspects.gain import Gain, Numbers, largest_normalised_residuals
from linecal.estimators.suspects.grid import WIDTH, PerUnitGrid
from linecal.estimators.suspects.noise import MeterNoise
from linecal.estimators.suspects.posterior import Entries, LinearProblem
from linecal.model.arrays import Bools, Complexes, Floats, Ints

ABSENT = 1e4
"""A missing value's sigma is multiplied by this: it then holds only states that nothing else does."""

_LEAST_FOR_OUTLIERS = 3  # snapshots, whose median outvotes one; with fewer it is a meter's lasting error
_OUTLIER_MARGIN = 1.2  # over what Gaussian noise of the learnt size reaches; real noise has another shape
_WORTH_A_TEST = 0.8  # of the threshold, since a residual's own scatter only roughly normalises it
_SPOILT = 0.03  # of a snapshot's values; with more outliers it is left out whole
_MEDIAN_EFFICIENCY = 0.37  # of a scatter taken from the median (Rousseeuw and Croux 1993)
_OUTLIERS_AT_ONCE = 100
_BEYOND_DOUBT = 10  # sigmas
_NOISE_COLUMNS = 200_000  # meters × snapshots


@dataclass(frozen=True, eq=False)
class Meters:
    """A meter is a voltage at `bus`, or the sum of some branch ends' currents there."""

    names: list[str]
    bus: Ints
    voltage: Bools
    exact: Bools
    """The bus's balance: it is known to be 0."""
    ends: sparse.csr_array
    """(meters, branch ends)"""
    error_sigma: Floats
    """(meters, 2) What is known beforehand of its error in ratio and angle."""
    values: Numbers
    """(meters, snapshots) In per unit; NaN where absent."""

    def take(self, kept: Bools) -> Self:
        at = np.flatnonzero(kept)
        arrays = {each.name: getattr(self, each.name)[at] for each in fields(self)[1:]}
        return replace(self, names=[self.names[k] for k in at], **arrays)


def well_covered(present: Bools) -> tuple[Bools, Bools]:
    """The meters and the snapshots worth keeping: the fuller snapshots, and the meters that most have."""
    count = present.sum(axis=0)
    if not count.any():
        return np.zeros(len(present), bool), np.zeros(len(count), bool)
    enough = np.sort(count)[-min(len(count), max(8, len(count) // 5))]
    snapshots = count >= max(0.9 * enough, 0.5 * count.max())
    return present[:, snapshots].mean(axis=1) >= 0.5, snapshots


class StateEstimator(ABC):
    fitted: Numbers
    """(meters, snapshots) What the last `estimate` makes of each value."""
    state_bus: Ints

    def __init__(self, grid: PerUnitGrid, meters: Meters, time_us: Ints, touches: sparse.csr_array) -> None:
        """`touches` is (meters, buses), not 0 where a meter depends on a bus's states."""
        self.grid, self.meters, self.time_us, self.touches = grid, meters, time_us, touches
        self.present = ~np.isnan(meters.values)
        self.values = np.where(self.present, meters.values, 0)
        self.outlier = np.zeros_like(self.present)
        self.dropped = np.zeros(len(meters.names), bool)
        """Meters that are wrong throughout."""
        self.used = np.ones(len(time_us), bool)
        """False for snapshots that are wrong in too many meters."""
        self._squares = np.abs(self.values) ** 2
        ranked = np.sort(np.abs(meters.values), axis=1)
        self.size = ranked[np.arange(len(ranked)), self.present.sum(axis=1) // 2]
        """Each meter's median reading."""
        flows = self.size[~meters.voltage & (self.size > 0)]
        self.typical = float(np.median(flows)) if len(flows) else 1.0
        admittance = meters.ends @ np.repeat(1 / np.hypot(*grid.nameplate[:, :2].T), 2)
        self.noise = MeterNoise(meters.voltage, meters.exact, grid.kv[meters.bus], admittance, self.typical)
        self.unknowns = np.zeros(grid.nameplate.size + 2 * len(meters.names))

    @abstractmethod
    def estimate(self) -> None:
        """Estimate every snapshot's states at the present `unknowns`, and set `fitted`."""

    @abstractmethod
    def jacobian(self, snapshot: int) -> sparse.csr_array: ...

    @abstractmethod
    def basis(self, most: int, meters: Bools) -> Numbers:
        """(snapshots, at most `most`) Orthonormal blends of the snapshots that keep most of these meters."""

    @abstractmethod
    def linearise(self, basis: Numbers, meters: Bools) -> LinearProblem: ...

    @property
    def parameters(self) -> Floats:
        departures = self.unknowns[: self.grid.size.size].reshape(-1, WIDTH)
        return np.asarray(self.grid.nameplate + self.grid.size * departures)

    @property
    def errors(self) -> Complexes:
        """measured = true × (1 + error)"""
        return np.asarray(self.by_meter(self.unknowns) @ np.array([1, 1j]))

    def by_meter(self, of_unknowns: Numbers) -> Numbers:
        """(meters, 2) The meters' part of an array over the unknowns."""
        return of_unknowns[self.grid.size.size :].reshape(-1, 2)

    @property
    def known(self) -> Bools:
        return self.present & ~self.outlier & ~self.dropped[:, None]

    @property
    def residual(self) -> Numbers:
        return np.where(self.known & self.used, self.values - self.fitted, 0)

    @property
    def coverage(self) -> Floats:
        """Each meter's share of usable values."""
        return np.asarray(np.maximum(self.known[:, self.used].mean(axis=1), 1 / len(self.used)))

    def sigma(self, reading: Floats) -> Floats:
        """For readings' sizes, as (meters, columns)."""
        return self.noise.sigma(reading) * np.where(self.dropped, ABSENT, 1)[:, None]

    def snapshot_sigma(self, snapshots: Ints) -> Floats:
        known = self.known[:, snapshots]
        reading = np.where(known, np.abs(self.values[:, snapshots]), self.size[:, None])
        return self.sigma(reading) * np.where(known | self.dropped[:, None], 1, ABSENT)

    def rms(self) -> Floats:
        squares = np.where(self.known, self._squares, self.size[:, None] ** 2)
        return np.asarray(np.sqrt(squares @ self.used / self.used.sum()))

    def parameter_entries(self, sensitivity: Complexes) -> tuple[Ints, Ints, Complexes]:
        """Meter, unknown and value of the meters' currents derived by the branches' parameters."""
        meter, end = self.meters.ends.nonzero()
        column = (end[:, None] // 2 * WIDTH + np.arange(WIDTH)).ravel()
        return np.repeat(meter, WIDTH), column, sensitivity[end].reshape(len(column), -1)

    def whitened(self, entries: Entries, sigma: Floats, meters: Bools) -> Entries:
        entries = entries.where(meters[entries.row])
        return entries._replace(value=entries.value / sigma[entries.row])

    def learn_noise(self, basis: Numbers | None) -> float:
        """Returns how far the sigmas moved, as the root mean square of their logarithms' change.

        Errors in θ leave residuals that follow the load, so the `basis` is projected off them.
        Without one, outliers may remain, and the scatter is taken about each meter's median.
        """
        reading, used = self.rms(), np.flatnonzero(self.used)
        before = self.sigma(reading[:, None])[:, 0]
        gain = Gain(self.jacobian(int(used[0])), before)
        residual, parts = self.residual, 1 + np.iscomplexobj(self.values)
        lost = 0
        if len(used) > 1 and basis is not None:
            residual, lost = residual - residual @ basis @ basis.conj().T, basis.shape[1]
        elif len(used) > 1:
            residual, lost = residual - self._medians(residual), 1
        some = used[: max(16, _NOISE_COLUMNS // len(reading))]
        whitened = gain.leftover(residual[:, some] / gain.sigma)
        power = np.abs(whitened) ** 2
        observed, freedom = power.mean(axis=1), parts * len(some) * (1 - lost / len(used))
        if basis is None and len(used) >= _LEAST_FOR_OUTLIERS:
            observed = medians(power.T) * parts / special.chdtri(parts, 0.5)
            freedom *= _MEDIAN_EFFICIENCY
        observed = observed / (1 - lost / len(used)) / self.coverage
        self.noise.learn(gain, reading, observed, max(freedom, 1), ~self.dropped)
        if len(used) == 1:  # a meter's large residual may as well be a wrong parameter's
            self.noise.excess[:] = 1
        after = self.sigma(reading[:, None])[:, 0]
        if basis is not None:
            self.noise.learn_shape(whitened * (before / after)[:, None], self.values[:, some], lost)
        return float(np.sqrt(np.mean(np.log(after / before) ** 2)))

    def reject_outliers(self) -> bool:
        """Remove values by their normalised residuals, and say whether there were any.

        A wrong parameter or ratio shows in every snapshot, so each residual is taken about its
        meter's median, and must stand out from that meter's own scatter too.
        """
        count, circular = int(self.used.sum()), np.iscomplexobj(self.values)
        if count < _LEAST_FOR_OUTLIERS:
            return False
        known = self.known & self.used
        chance = 1e-3 / known.sum()
        threshold = _OUTLIER_MARGIN * (np.sqrt(-np.log(chance)) if circular else -special.ndtri(chance / 2))
        residual = self.residual
        centred = np.where(known, residual - self._medians(residual), 0)
        size = np.abs(centred)
        scatter = np.sort(size[:, self.used], axis=1)[:, int(0.7 * (count - 1))]
        expected = self.sigma(self.rms()[:, None])[:, 0] * np.sqrt(self.noise.redundancy)
        excess = size / np.maximum(scatter, expected)[:, None]
        flagged = (excess > _WORTH_A_TEST * threshold) & ~self.meters.exact[:, None]
        found = False
        for snapshot in np.flatnonzero(flagged.any(axis=0)).tolist():
            among = np.flatnonzero(flagged[:, snapshot])
            among = among[np.argsort(-excess[among, snapshot])[:_OUTLIERS_AT_ONCE]]
            gain = Gain(self.jacobian(snapshot), self.snapshot_sigma(np.array([snapshot]))[:, 0])
            bad = largest_normalised_residuals(gain, centred[:, snapshot], among, threshold)
            self.outlier[bad, snapshot] = True
            found |= len(bad) > 0
        # A fault or a switching leaves few values to trust, and in a small network so does one outlier.
        spoilt = self.outlier.sum(axis=0) > _SPOILT * len(self.dropped)
        if 2 * (self.used & ~spoilt).sum() >= len(self.used):
            self.used &= ~spoilt
        return found

    def readmit(self) -> bool:
        """Judge the outliers anew, since a wrong parameter makes an unusual load look like one.

        Returns whether any may now pass; if not, all stay as they are.
        """
        meter, snapshot = np.nonzero(self.outlier)
        apart = np.abs(self.values[meter, snapshot] - self.fitted[meter, snapshot])
        if not (
            apart
            < _BEYOND_DOUBT * self.sigma(self.rms()[:, None])[meter, 0] / self.noise.redundancy[meter] ** 0.5
        ).any():
            return False
        self.used |= self.outlier.any(axis=0)
        self.outlier[:] = False
        return True

    def _medians(self, residual: Numbers) -> Numbers:
        used = residual[:, self.used]
        middle = medians(used.real.T)[:, None]
        if np.iscomplexobj(used):
            return np.asarray(middle + 1j * medians(used.imag.T)[:, None])
        return np.asarray(middle)
