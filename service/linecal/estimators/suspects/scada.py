"""Nonlinear state estimation on SCADA values, by Gauss-Newton on angles and logarithms of magnitudes.

A power meter reads the real or imaginary part of S = V_b conj(Σ_j Y_j V_j), so with s_j = V_b conj(Y_j V_j)

    ∂S/∂angle_j = −j s_j        ∂S/∂ln|V_j| = s_j

and bus b's own states add jS and S. Snapshots at like loads have like Jacobians, so for the
parameters' step they are averaged in clusters; the residuals stay those of the exact estimates.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from linecal.estimators.assumptions import LIVE_VOLTAGE_PU
from linecal.estimators.suspects.gain import Gain, Numbers, null_vector, touching
from linecal.estimators.suspects.grid import BASE_MVA, PerUnitGrid
from linecal.estimators.suspects.metering import Meters, StateEstimator, well_covered
from linecal.estimators.suspects.posterior import Entries, LinearProblem
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Network
from linecal.model.scada import ScadaPoint, ScadaSnapshots

_MOST_SNAPSHOTS = 240
_MOST_VALUES = 1_500_000
_STATES_A_SOLVE = 20_000
_ITERATIONS = 25
_LONGEST_STEP = 0.2  # in a magnitude's logarithm; a longer one is damped
_SETTLED = 3e-4  # a step of this size leaves an error of its square


def meter_scada(network: Network, snapshots: ScadaSnapshots) -> "PerUnitGrid | ScadaEstimator":
    """Only the grid, if nothing is observable."""
    by_id = {point.id: point for point in network.scada}
    points = [by_id[name] for name in snapshots.points]
    values = snapshots.values * np.array([point.scale / _base(network, point) for point in points])[:, None]
    voltage = np.array([point.kind == "v" for point in points], bool)
    values[voltage[:, None] & (values < LIVE_VOLTAGE_PU)] = np.nan
    idle, switched = _idle_branches(points, values)
    grid = PerUnitGrid(network, dict.fromkeys(idle, "it carried no power, so it may be open"))
    covered, kept = well_covered(~np.isnan(values) & ~switched)
    if not covered.any() or not grid.branches:
        return grid
    chosen = np.flatnonzero(kept)
    most = min(_MOST_SNAPSHOTS, max(20, _MOST_VALUES // len(points)), len(chosen))
    chosen = chosen[np.linspace(0, len(chosen) - 1, most).round().astype(int)]
    covered &= ~np.isnan(values[:, chosen]).all(axis=1)
    have = [(point, values[k, chosen]) for k, point in enumerate(points) if covered[k]]
    meters, sources = _meters(grid, have, len(chosen))
    seen = _observable(grid, meters, np.array([point.kind == "p" for point in sources], bool))
    if not (seen & ~meters.voltage).any():
        return grid
    sources = [point for point, kept in zip(sources, seen, strict=True) if kept]
    return ScadaEstimator(grid, meters.take(seen), snapshots.time_us[chosen], sources)


def _base(network: Network, point: ScadaPoint) -> float:
    return network.bus[point.bus].kv if point.kind == "v" else BASE_MVA


def _idle_branches(points: list[ScadaPoint], values: Floats) -> tuple[list[str], Bools]:
    """The branches whose flows often all read 0, and the snapshots in which another's do."""
    flows: dict[str, list[int]] = defaultdict(list)
    for k, point in enumerate(points):
        if point.branch is not None:
            flows[point.branch].append(k)
    idle, switched = [], np.zeros(values.shape[1], bool)
    flowing, zero = np.abs(values) > 1e-6, np.abs(values) <= 1e-6
    for branch, own in flows.items():
        still = zero[own].any(axis=0) & ~flowing[own].any(axis=0)
        if still.mean() > 0.1:
            idle.append(branch)
        else:
            switched |= still
    return idle, switched


def _meters(
    grid: PerUnitGrid, have: list[tuple[ScadaPoint, Floats]], snapshots: int
) -> tuple[Meters, list[ScadaPoint]]:
    network = grid.network
    ends_at: dict[int, list[int]] = defaultdict(list)
    for end, bus in enumerate(grid.end_bus.ravel().tolist()):
        ends_at[bus].append(end)
    unbalanced = {end.bus for name in grid.left_out for end in network.branch[name].ends}
    unbalanced |= {bus.id for k, bus in enumerate(network.buses) if k not in ends_at}
    fed = {point.bus for point in network.scada if point.kind != "v" and point.branch is None}
    fed |= {injection.bus for injection in network.injections}
    listed = [
        (point, values)
        for point, values in have
        if point.kind == "v" or (point.branch in grid.number if point.branch else point.bus not in unbalanced)
    ]
    metered = len(listed)
    for empty in (bus.id for bus in network.buses if bus.complete and bus.id not in fed | unbalanced):
        listed += [(ScadaPoint(id=empty, kind=kind, bus=empty), np.zeros(snapshots)) for kind in ("p", "q")]
    points = [point for point, _ in listed]
    ends = [
        (meter, end)
        for meter, point in enumerate(points)
        if point.kind != "v"
        for end in (
            [grid.end_number(point.branch, point.bus)]
            if point.branch
            else ends_at[grid.bus_number[point.bus]]
        )
    ]
    vt, ct = network.instruments.vt.resolve("v"), network.instruments.ct.resolve("i")
    of_voltage = vt[0] / 300, 0.0
    of_power = math.hypot(vt[0], ct[0]) / 300, math.radians(math.hypot(vt[1], ct[1])) / 3
    voltage, exact = (
        np.array([point.kind == "v" for point in points], bool),
        np.arange(len(points)) >= metered,
    )
    meters = Meters(
        names=[point.id for point in points],
        bus=np.array([grid.bus_number[point.bus] for point in points], np.int64),
        voltage=voltage,
        exact=exact,
        ends=sparse.csr_array(
            (np.ones(len(ends)), np.array(ends, np.int64).reshape(-1, 2).T), (len(points), grid.end_bus.size)
        ),
        error_sigma=np.where(voltage[:, None], of_voltage, of_power) * ~exact[:, None],
        values=np.array([values for _, values in listed]).reshape(len(points), snapshots),
    )
    return meters, points


def _across(grid: PerUnitGrid) -> sparse.csr_array:
    """(ends, buses) The difference from each end's bus to the far one."""
    columns = np.column_stack([grid.end_bus, grid.end_bus[:, ::-1]]).ravel()
    signs, starts = np.tile([1.0, -1.0], grid.end_bus.size), np.arange(0, len(columns) + 1, 2)
    return sparse.csr_array((signs, columns, starts), (grid.end_bus.size, len(grid.kv)))


def _at_bus(meters: Meters, buses: int, weight: Numbers) -> sparse.csr_array:
    return sparse.csr_array((weight, meters.bus, np.arange(len(meters.bus) + 1)), (len(meters.bus), buses))


def _observable(grid: PerUnitGrid, meters: Meters, active: Bools) -> Bools:
    """The meters whose states are observable: angles from active power, magnitudes from the rest."""
    across = _across(grid)
    generic = np.random.default_rng(0).uniform(1, 2, len(grid.branches)).repeat(2)
    decoupled = meters.ends @ sparse.diags_array(generic) @ across + _at_bus(
        meters, len(grid.kv), 1.0 * meters.voltage
    )
    kept = np.ones(len(active), bool)
    while True:
        loose = np.abs(across @ null_vector(decoupled[np.flatnonzero(kept & active)])) > 1e-5
        unlevelled = np.abs(null_vector(decoupled[np.flatnonzero(kept & ~active)])) > 1e-4
        lost = kept & (touching(meters.ends, loose) | touching(decoupled, unlevelled))
        if not lost.any():
            joined = (kept @ meters.ends) @ abs(across) > 0
            return np.asarray(kept & joined[meters.bus])
        kept &= ~lost


class ScadaEstimator(StateEstimator):
    def __init__(self, grid: PerUnitGrid, meters: Meters, time_us: Ints, points: list[ScadaPoint]) -> None:
        buses = len(grid.kv)
        touches = meters.ends @ abs(_across(grid)) + _at_bus(meters, buses, np.ones(len(points)))
        super().__init__(grid, meters, time_us, touches)
        self._part = np.array([-1j if point.kind == "q" else 1 for point in points], complex)
        injection = np.array([point.kind != "v" and point.branch is None for point in points])
        self._shunts = _at_bus(meters, buses, grid.shunt[meters.bus] * injection)
        self._least = np.array([point.sigma / _base(grid.network, point) for point in points])[:, None]
        self._least_share = np.array([point.sigma_percent / 100 for point in points])[:, None]
        seen = touches.sum(axis=0) > 0
        island = connected_components(touches.T @ touches, directed=False)[1]
        turning = seen.copy()
        turning[np.unique(island, return_index=True)[1]] = False  # each island's reference of angle
        self._free = np.column_stack([turning, seen]).ravel()
        self._column = np.where(self._free, np.cumsum(self._free) - 1, -1)
        self.state_bus = np.flatnonzero(self._free) // 2
        self._states = np.zeros((2 * buses, len(time_us)))
        if grid.shift.any():
            shifts = np.column_stack([grid.shift, -grid.shift]).reshape(-1, 1)
            self._states[::2] = Gain(_across(grid), np.ones(len(shifts)), 1e-9).states(shifts)
        self._model()
        # One snapshot from a flat start, where equal weights converge more surely; the rest from it.
        first = np.array([self.present.sum(axis=0).argmax()])
        self._settle(first, np.where(self.present[:, first], np.where(meters.voltage, 0.1, 1)[:, None], 1e4))
        self._states[:] = self._states[:, first]

    def sigma(self, reading: Floats) -> Floats:
        declared = np.hypot(self._least, self._least_share * reading)
        return np.asarray(np.maximum(super().sigma(reading), declared))

    def estimate(self) -> None:
        self._model()
        used = np.flatnonzero(self.used)
        for snapshots in np.array_split(
            used, min(len(used), 1 + self._free.sum() * len(used) // _STATES_A_SOLVE)
        ):
            self.used[self._settle(snapshots, self.snapshot_sigma(snapshots))] = False
        if not self.used.any():
            raise ArithmeticError("the state estimate converged in no snapshot")
        self.fitted = self._predict(self._voltages(np.arange(len(self.used))))

    def jacobian(self, snapshot: int) -> sparse.csr_array:
        return self._stacked(self._by_state(self._voltages(np.array([snapshot]))))

    def basis(self, most: int, meters: Bools) -> Numbers:
        """The means of clusters, made by halving the widest along its principal direction."""
        fitted = (self.fitted / self.sigma(self.rms()[:, None]))[meters]
        gram = fitted.T @ fitted

        def widest(cluster: Ints) -> tuple[float, Ints, Ints]:
            own = gram[np.ix_(cluster, cluster)]
            power, vectors = np.linalg.eigh(own - own.mean(axis=0) - own.mean(axis=1)[:, None] + own.mean())
            return float(power[-1]), cluster, cluster[vectors[:, -1] > 0]

        clusters = [widest(np.flatnonzero(self.used))]
        edge = (math.sqrt(len(fitted)) + math.sqrt(len(gram))) ** 2
        while len(clusters) < most:
            clusters.sort(key=lambda cluster: cluster[0])
            power, cluster, half = clusters[-1]
            if power < edge or len(half) in (0, len(cluster)):
                break
            clusters[-1:] = widest(half), widest(np.setdiff1d(cluster, half))
        basis = np.zeros((len(gram), len(clusters)))
        for k, (_, cluster, _) in enumerate(clusters):
            basis[cluster, k] = len(cluster) ** -0.5
        return basis

    def linearise(self, basis: Numbers, meters: Bools) -> LinearProblem:
        voltages = self._voltages(np.arange(len(self.used)))
        exact, near = self.meters.exact[:, None], voltages[self.meters.bus]
        meter, column, value = self.parameter_entries(self.grid.end_sensitivity(self.parameters, voltages))
        by_parameter = (self._turned[meter, None] * near[meter] * value.conj()).real
        by_error = np.where(exact, self.typical, self._part[:, None] * self._power(voltages))
        each = np.arange(len(exact))
        error_column = self.grid.size.size + 2 * each
        by_unknown = Entries(
            np.concatenate([meter, each, each]),
            np.concatenate([column, error_column, error_column + 1]),
            np.vstack([by_parameter @ basis, by_error.real @ basis, -by_error.imag @ basis]),
        )
        by_state = self._by_state(voltages)
        variance = self.sigma(np.abs(self.fitted)) ** 2 @ basis**2
        sigma = np.sqrt(variance * self.noise.inflation / self.coverage[:, None])
        return LinearProblem(
            self.whitened(by_state._replace(value=by_state.value @ basis), sigma, meters),
            self.whitened(by_unknown, sigma, meters & ~self.dropped),
            self.residual @ basis / sigma,
            self.state_bus,
        )

    def _model(self) -> None:
        self._admittance = self.meters.ends @ self.grid.end_admittance(self.parameters) + self._shunts
        self._turned = self._part * np.where(self.meters.exact, 1, 1 + self.errors)
        self._load = self.typical * self.errors.real * self.meters.exact

    def _voltages(self, snapshots: Ints) -> Complexes:
        states = self._states[:, snapshots]
        return np.asarray(np.exp(states[1::2] + 1j * states[::2]))

    def _power(self, voltages: Complexes) -> Complexes:
        """For a voltage meter, its magnitude."""
        near = voltages[self.meters.bus]
        return np.where(
            self.meters.voltage[:, None], np.abs(near), near * (self._admittance @ voltages).conj()
        )

    def _predict(self, voltages: Complexes) -> Floats:
        return np.asarray((self._turned[:, None] * self._power(voltages)).real + self._load[:, None])

    def _by_state(self, voltages: Complexes) -> Entries:
        terms, bus = self._admittance.tocoo(), self.meters.bus
        far = (self._turned[terms.row] * terms.data.conj())[:, None] * voltages[bus[terms.row]]
        far *= voltages[terms.col].conj()
        own, each = self._turned[:, None] * self._power(voltages), np.arange(len(bus))
        entries = Entries(
            np.concatenate([terms.row, terms.row, each, each]),
            self._column[np.concatenate([2 * terms.col, 2 * terms.col + 1, 2 * bus, 2 * bus + 1])],
            np.vstack([far.imag, far.real, -own.imag * ~self.meters.voltage[:, None], own.real]),
        )
        return entries.where(entries.column >= 0)

    def _stacked(self, entries: Entries) -> sparse.csr_array:
        """The snapshots' Jacobians down the diagonal."""
        meters, states, count = len(self.dropped), len(self.state_bus), entries.value.shape[1]
        each = np.arange(count)[:, None]
        places = (entries.row + meters * each).ravel(), (entries.column + states * each).ravel()
        return sparse.csr_array((entries.value.T.ravel(), places), (meters * count, states * count))

    def _settle(self, snapshots: Ints, sigma: Floats) -> Ints:
        """The inner iteration. Returns the snapshots in which it did not converge, put back as they were."""
        before, known = self._states.copy(), self.known
        for _ in range(_ITERATIONS):
            voltages = self._voltages(snapshots)
            residual = known[:, snapshots] * (self.values[:, snapshots] - self._predict(voltages))
            gain = Gain(self._stacked(self._by_state(voltages)), sigma.T.ravel())
            step = np.nan_to_num(gain.states(residual.T.reshape(-1, 1)).reshape(len(snapshots), -1).T, nan=1)
            magnitudes = np.abs(step[np.flatnonzero(self._free) % 2 == 1]).max(axis=0)
            self._states[np.ix_(self._free, snapshots)] += step / np.maximum(1, magnitudes / _LONGEST_STEP)
            moving = np.abs(step).max(axis=0) > _SETTLED
            snapshots, sigma = snapshots[moving], sigma[:, moving]
            if not len(snapshots):
                break
        self._states[:, snapshots] = before[:, snapshots]
        return snapshots
