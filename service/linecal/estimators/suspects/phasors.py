"""Linear state estimation on phasors: z = (1 + error) H(parameters, frequency) x.

The states are the buses' voltages, and the measured currents that leave a complete bus by other
ways than a modelled branch. H is the same in every snapshot, so any blend of snapshots is a
snapshot too, and a few principal components carry what thousands of frames say.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from linecal.estimators.assumptions import LIVE_VOLTAGE_PU, NO_CURRENT_A
from linecal.estimators.suspects.gain import Gain, Numbers, null_vector, touching
from linecal.estimators.suspects.grid import BASE_MVA, PerUnitGrid
from linecal.estimators.suspects.metering import ABSENT, Meters, StateEstimator, well_covered
from linecal.estimators.suspects.posterior import Entries, LinearProblem
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Network

_VALUES_WITH_GAPS = 150_000


@dataclass(frozen=True, eq=False)
class PhasorSnapshots:
    """Positive-sequence volts and amperes, with `scale` and `rotate_deg` applied."""

    time_us: Ints
    signals: tuple[str, ...]
    values: Complexes
    """(signals, snapshots) NaN where absent; 0 where the channel read exactly that."""
    frequency_hz: Floats


def meter_phasors(
    network: Network, snapshots: PhasorSnapshots, error_sigma: Mapping[str, tuple[float, float]]
) -> "PerUnitGrid | PhasorEstimator":
    """Only the grid, if nothing is observable. `error_sigma` replaces the class, by signal id."""
    values, idle, switched = _live_values(network, snapshots)
    grid = PerUnitGrid(network, dict.fromkeys(idle, "it carried no current, so it may be open"))
    covered, kept = well_covered(~np.isnan(values) & ~switched)
    if not covered.any():
        return grid
    # Each pattern of gaps costs a factorisation, so snapshots with gaps only make up the numbers.
    gaps = np.where(kept, np.isnan(values[covered]).sum(axis=0), len(values))
    enough = np.clip(_VALUES_WITH_GAPS // len(values), 16, 120)
    kept[np.argsort(gaps, kind="stable")[max(enough, (gaps == 0).sum()) :]] = False
    covered &= ~np.isnan(values[:, kept]).all(axis=1)
    have = {name: values[k, kept] for k, name in enumerate(snapshots.signals) if covered[k]}
    meters, direct, state_bus = _meters(grid, have, error_sigma)
    while len(meters.names):
        jacobian = _jacobian(grid, meters, direct, grid.nameplate, 1.0)
        island = connected_components(abs(jacobian).T @ abs(jacobian), directed=False)[1]
        free = (np.abs(null_vector(jacobian)) > 1e-4) | ~np.isin(island, island[meters.bus[meters.voltage]])
        lost = touching(jacobian, free)
        if not lost.any():
            if not meters.ends.nnz:
                break
            frequency = snapshots.frequency_hz[kept] / network.frequency_hz
            return PhasorEstimator(grid, meters, snapshots.time_us[kept], direct, state_bus, ~free, frequency)
        meters, direct = meters.take(~lost), direct[np.flatnonzero(~lost)]
    return grid


def _live_values(network: Network, snapshots: PhasorSnapshots) -> tuple[Complexes, list[str], Bools]:
    """Per-unit values without dead ones; the idle branches; the snapshots in which others were idle."""
    signals = [network.signals[name] for name in snapshots.signals]
    kv = np.array([network.bus[signal.bus].kv for signal in signals])
    voltage = np.array([signal.kind == "v" for signal in signals], bool)
    base = np.where(voltage, kv, BASE_MVA / kv) * 1e3 / math.sqrt(3)
    values = snapshots.values / base[:, None]
    values[~np.isfinite(values) | (voltage[:, None] & (np.abs(values) < LIVE_VOLTAGE_PU))] = np.nan
    flowing, absent = np.abs(snapshots.values) > NO_CURRENT_A, np.isnan(values)
    quiet = np.asarray((~flowing & ~absent).any(axis=1))
    number = {name: k for k, name in enumerate(snapshots.signals)}
    idle, switched = [], np.zeros(values.shape[1], bool)
    for branch in network.branch.values():
        ends = [number[name] for end in branch.ends if (name := "+".join(end.i)) in number]
        if any(quiet[k] for k in ends):
            still = ~flowing[ends].any(axis=0) & ~absent[ends].all(axis=0)
            if still.mean() > 0.1:
                idle.append(branch.id)
            else:
                switched |= still
                values[ends] = np.where(values[ends] == 0, np.nan, values[ends])
    return values, idle, switched


def _meters(
    grid: PerUnitGrid, have: Mapping[str, Complexes], error_sigma: Mapping[str, tuple[float, float]]
) -> tuple[Meters, sparse.csr_array, Ints]:
    """The meters, how they depend on the states other than through branches, and each state's bus."""
    network = grid.network
    end_of: dict[str, int] = {}
    ends_at: dict[str, list[int]] = defaultdict(list)
    others_at: dict[str, list[str]] = defaultdict(list)
    for branch in network.branch.values():
        for side, end in enumerate(branch.ends):
            if branch.id in grid.number:
                ends_at[end.bus].append(2 * grid.number[branch.id] + side)
                end_of["+".join(end.i)] = ends_at[end.bus][-1]
            else:
                others_at[end.bus].append("+".join(end.i))
    for injection in network.injections:
        others_at[injection.bus].append("+".join(injection.i))
    balanced = [
        bus.id
        for bus in network.buses
        if bus.complete and ends_at[bus.id] and all(name in have for name in others_at[bus.id])
    ]
    leaving = [(name, bus) for bus in balanced for name in others_at[bus]]
    state_of = {name: len(grid.kv) + k for k, (name, _) in enumerate(leaving)}
    signals = [
        signal
        for name, signal in network.signals.items()
        if name in have and (signal.kind == "v" or name in end_of or name in state_of)
    ]
    ends: list[tuple[int, int]] = []
    direct: list[tuple[int, int, complex]] = []
    for meter, signal in enumerate(signals):
        if signal.id in end_of:
            ends.append((meter, end_of[signal.id]))
        else:
            direct.append((meter, state_of.get(signal.id, grid.bus_number[signal.bus]), 1))
    for meter, bus in enumerate(balanced, len(signals)):
        ends += [(meter, end) for end in ends_at[bus]]
        direct += [(meter, state_of[name], 1) for name in others_at[bus]]
        direct.append((meter, grid.bus_number[bus], grid.shunt[grid.bus_number[bus]]))
    count, snapshots = len(signals) + len(balanced), len(next(iter(have.values()), ()))
    sigmas = [error_sigma.get(s.id) or (s.class_sigma.real, s.class_sigma.imag) for s in signals]
    meters = Meters(
        names=[signal.id for signal in signals] + balanced,
        bus=np.array([grid.bus_number[bus] for bus in (*(s.bus for s in signals), *balanced)], np.int64),
        voltage=np.array([signal.kind == "v" for signal in signals] + [False] * len(balanced), bool),
        exact=np.arange(count) >= len(signals),
        ends=sparse.csr_array(
            (np.ones(len(ends)), np.array(ends, np.int64).reshape(-1, 2).T), shape=(count, grid.end_bus.size)
        ),
        error_sigma=np.array(sigmas + [(0.0, 0.0)] * len(balanced)).reshape(-1, 2),
        values=np.vstack([*(have[s.id] for s in signals), np.zeros((len(balanced), snapshots), complex)]),
    )
    state_bus = np.array([*range(len(grid.kv)), *(grid.bus_number[bus] for _, bus in leaving)], np.int64)
    table = np.array(direct, complex).reshape(-1, 3).T
    matrix = sparse.csr_array((table[2], table[:2].real.astype(np.int64)), shape=(count, len(state_bus)))
    return meters, matrix, state_bus


def _jacobian(
    grid: PerUnitGrid, meters: Meters, direct: sparse.csr_array, parameters: Floats, frequency: float
) -> sparse.csr_array:
    through = meters.ends @ grid.end_admittance(parameters, frequency)
    through.resize(direct.shape)
    if frequency != 1:  # only a bus's shunt is imaginary: a capacitor grows with frequency, a reactor falls
        direct = direct.copy()
        susceptance = direct.data.imag
        direct.data = direct.data.real + 1j * susceptance * np.where(
            susceptance > 0, frequency, 1 / frequency
        )
    return through + direct


class PhasorEstimator(StateEstimator):
    def __init__(
        self,
        grid: PerUnitGrid,
        meters: Meters,
        time_us: Ints,
        direct: sparse.csr_array,
        state_bus: Ints,
        observable: Bools,
        frequency: Floats,
    ) -> None:
        self._direct, self._observable = direct, np.flatnonzero(observable)
        self._all_states = len(state_bus)
        self.state_bus = state_bus[observable]
        touches = abs(_jacobian(grid, meters, direct, grid.nameplate, 1.0)).tocoo()
        shape = len(meters.names), len(grid.kv)
        super().__init__(
            grid,
            meters,
            time_us,
            sparse.csr_array((touches.data, (touches.row, state_bus[touches.col])), shape),
        )
        self._frequency = float(frequency.mean())
        self._departure = frequency - self._frequency
        # Turning each snapshot to a common angle changes nothing in the model, and lets medians work.
        fullest = self.values[:, self.present.sum(axis=0).argmax()]
        self.values = self.values * np.exp(-1j * np.angle((fullest.conj() * meters.voltage) @ self.values))
        usual = self.values.sum(axis=1) / self.present.sum(axis=1)
        self._model()
        gain = Gain(self._jacobian, self.sigma(self.size[:, None])[:, 0])
        self._states = gain.states(np.where(self.present, self.values, usual[:, None]))

    def estimate(self) -> None:
        self._model()
        sigma, known = self.sigma(self.rms()[:, None])[:, 0], self.known
        alike: dict[bytes, list[int]] = defaultdict(list)
        for snapshot, pattern in enumerate(np.packbits(known, axis=0).T):
            alike[pattern.tobytes()].append(snapshot)
        self.fitted = np.empty_like(self.values)
        for snapshots in alike.values():
            have = known[:, snapshots[0]]
            gain = Gain(self._jacobian, sigma * np.where(have | self.dropped, 1, ABSENT))
            states, values = self._states[:, snapshots], self.values[:, snapshots]
            for _ in range(1 + len(self._slopes)):  # the slopes are not in the gain matrix
                states += gain.states(have[:, None] * (values - self._predict(states, snapshots)))
            self._states[:, snapshots], self.fitted[:, snapshots] = states, self._predict(states, snapshots)

    def jacobian(self, snapshot: int) -> sparse.csr_array:
        return self._jacobian

    def basis(self, most: int, meters: Bools) -> Numbers:
        """The principal components of the fitted values, which share no noise with the residuals."""
        fitted = (self.fitted / self.sigma(self.rms()[:, None]))[meters][:, self.used]
        if len(fitted) >= fitted.shape[1]:
            power, vectors = np.linalg.eigh(fitted.conj().T @ fitted)
        else:
            power, left = np.linalg.eigh(fitted @ fitted.conj().T)
            vectors = fitted.conj().T @ left[:, -most:]
        # A component that holds only noise would pass for information.
        states = min(len(self.state_bus), len(fitted))
        edge = self.noise.inflation * (math.sqrt(states) + math.sqrt(fitted.shape[1])) ** 2
        count = max(1, min(most, int((power > max(edge, 1e-13 * power[-1])).sum())))
        basis = np.zeros((len(self.used), count), complex)
        basis[self.used] = np.linalg.qr(vectors[:, ::-1][:, :count])[0]
        return basis

    def linearise(self, basis: Numbers, meters: Bools) -> LinearProblem:
        states = np.zeros((self._all_states, basis.shape[1]), complex)
        states[self._observable] = self._states @ basis
        exact = self.meters.exact
        sensitivity = self.grid.end_sensitivity(self.parameters, states, self._frequency)
        meter, column, value = self.parameter_entries(sensitivity)
        by_error = np.where(exact[:, None], self.typical * states[self.meters.bus], self._true @ states)
        each = np.arange(len(exact))
        error_column = self.grid.size.size + 2 * each
        by_unknown = _split(
            np.concatenate([meter, each, each]),
            np.concatenate([column, error_column, error_column + 1]),
            np.vstack([value * self._factor[meter, None], by_error, 1j * by_error]),
        )
        matrix = self._jacobian.tocoo()
        by_state = _split(
            np.tile(matrix.row, 2).astype(np.int64),
            np.concatenate([2 * matrix.col, 2 * matrix.col + 1]).astype(np.int64),
            np.concatenate([matrix.data, 1j * matrix.data])[:, None].repeat(basis.shape[1], axis=1),
        )
        sigma = self.sigma(self.rms()[:, None]) * np.sqrt(self.noise.inflation / self.coverage / 2)[:, None]
        residual = self.residual @ basis / sigma
        sigma, meters = sigma.repeat(2, axis=0), meters.repeat(2)
        return LinearProblem(
            self.whitened(by_state, sigma, meters),
            self.whitened(by_unknown, sigma, meters & ~self.dropped.repeat(2)),
            np.stack([residual.real, residual.imag], 1).reshape(len(meters), -1),
            self.state_bus.repeat(2),
        )

    def _model(self) -> None:
        meters, errors, parameters = self.meters, self.errors, self.parameters
        self._factor = np.where(meters.exact, 1, 1 + errors)

        def at(frequency: float) -> sparse.csr_array:
            return _jacobian(self.grid, meters, self._direct, parameters, frequency)

        def measured(matrix: sparse.csr_array) -> sparse.csr_array:
            return (sparse.diags_array(self._factor) @ matrix).tocsr()

        self._true = at(self._frequency)
        where = np.flatnonzero(meters.exact)
        load = sparse.csr_array((self.typical * errors[where], (where, meters.bus[where])), self._true.shape)
        self._jacobian = (measured(self._true) + load)[:, self._observable]
        self._slopes = []
        if (step := float(np.abs(self._departure).max())) > 1e-6:
            above, below = at(self._frequency + step), at(self._frequency - step)
            slopes = (above - below) / (2 * step), (above + below - 2 * self._true) / (2 * step**2)
            self._slopes = [measured(slope)[:, self._observable] for slope in slopes[: 1 + (step > 1e-3)]]

    def _predict(self, states: Complexes, snapshots: list[int]) -> Complexes:
        values = self._jacobian @ states
        for order, slope in enumerate(self._slopes, 1):
            values += slope @ (states * self._departure[snapshots] ** order)
        return np.asarray(values)


def _split(row: Ints, column: Ints, value: Complexes) -> Entries:
    """Row k becomes the rows 2k and 2k + 1: its real and imaginary parts."""
    return Entries(
        np.concatenate([2 * row, 2 * row + 1]), np.tile(column, 2), np.vstack([value.real, value.imag])
    )
