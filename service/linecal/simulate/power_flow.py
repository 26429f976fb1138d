"""A grid model's branch equations, and its power flow by Newton's method.

Voltages are line-to-neutral volts and currents amperes, as everywhere; only the Newton solve
works in per unit.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from linecal.model.arrays import Complexes, Floats
from linecal.model.errors import InputError
from linecal.model.grid import GridModel

_ITERATIONS = 30
_MISMATCH_PU = 1e-9
_LEAST_OHM = 1e-4  # a model's bus tie may have no impedance at all


class Circuit:
    """The branches in service and the fixed shunts. Reactances follow the frequency."""

    def __init__(self, model: GridModel) -> None:
        self.model = model
        self.index = {bus.id: k for k, bus in enumerate(model.buses)}
        self.branches = branches = [branch for branch in model.branches if branch.in_service]
        kv = np.array([bus.kv for bus in model.buses])
        self.base_v: Floats = kv * 1e3 / math.sqrt(3)
        self.at_from = np.array([self.index[branch.from_bus] for branch in branches])
        self.at_to = np.array([self.index[branch.to_bus] for branch in branches])
        self._r = np.array([branch.r_ohm for branch in branches])
        self._x = np.array([branch.x_ohm or _LEAST_OHM for branch in branches])
        self._b = np.array([branch.b_us for branch in branches]) * 1e-6
        self._turns = np.array([b.ratio * np.exp(1j * math.radians(b.shift_deg)) for b in branches])
        self._from_reactor = np.array([b.from_reactor_mvar for b in branches]) / kv[self.at_from] ** 2
        self._to_reactor = np.array([b.to_reactor_mvar for b in branches]) / kv[self.at_to] ** 2
        self.shunt: Complexes = np.array([bus.shunt_mw + 1j * bus.shunt_mvar for bus in model.buses]) / kv**2
        ones, rows, shape = np.ones(len(branches)), np.arange(len(branches)), (len(branches), len(kv))
        self.from_matrix = sparse.csr_array((ones, (rows, self.at_from)), shape)
        self.to_matrix = sparse.csr_array((ones, (rows, self.at_to)), shape)

    def currents(
        self, voltages: Complexes, speed: Floats, heat: Floats | float = 1.0
    ) -> tuple[Complexes, Complexes]:
        """(frames, branches) into each from end and each to end.

        `voltages` is (frames, buses). `speed` and `heat` are (frames, 1): the frequency over the
        nominal, and what every resistance is multiplied by.
        """
        near, far = voltages[:, self.at_from], voltages[:, self.at_to]
        inner = near / self._turns
        series = (inner - far) / (self._r * heat + 1j * self._x * speed)
        half_shunt = 0.5j * self._b * speed
        return (
            (series + half_shunt * inner) / self._turns.conj() - 1j * self._from_reactor / speed * near,
            (half_shunt - 1j * self._to_reactor / speed) * far - series,
        )

    def admittance(self) -> sparse.csr_array:
        """The bus admittance matrix at nominal frequency, in siemens."""
        series = 1 / (self._r + 1j * self._x)
        own = series + 0.5j * self._b
        f, t = self.from_matrix, self.to_matrix
        return sparse.csr_array(
            f.T @ sparse.diags_array(own / np.abs(self._turns) ** 2 - 1j * self._from_reactor) @ f
            + t.T @ sparse.diags_array(own - 1j * self._to_reactor) @ t
            - f.T @ sparse.diags_array(series / self._turns.conj()) @ t
            - t.T @ sparse.diags_array(series / self._turns) @ f
            + sparse.diags_array(self.shunt)
        )


class PowerFlow:
    """The model's own operating point, and how it answers small changes.

    Generators hold their voltage without limit. An island with no slack bus gets one.
    """

    def __init__(self, circuit: Circuit) -> None:
        model = circuit.model
        count = len(model.buses)
        self.load: Complexes = np.array([b.load_mw + 1j * b.load_mvar for b in model.buses]) / model.base_mva
        self.generation: Complexes = np.zeros(count, np.complex128)
        self.magnitude: Floats = np.array([bus.voltage_pu or 1.0 for bus in model.buses])
        self.angle: Floats = np.radians([bus.angle_deg for bus in model.buses])
        slack = np.array([bus.kind == "slack" for bus in model.buses])
        self.held = slack.copy()
        for generator in model.generators:
            at = circuit.index[generator.bus]
            self.generation[at] += (generator.mw + 1j * generator.mvar) / model.base_mva
            if model.buses[at].kind != "pq":
                self.held[at], self.magnitude[at] = True, generator.voltage_pu
        _, island = connected_components(circuit.from_matrix.T @ circuit.to_matrix, directed=False)
        for number in set(island) - set(island[slack]):
            first = np.argmax(np.where(island == number, np.abs(self.generation), -1))
            slack[first] = self.held[first] = True
        self.slack = slack
        scale = sparse.diags_array(circuit.base_v * math.sqrt(3 / (model.base_mva * 1e6)))
        self._admittance = sparse.csr_array(scale @ circuit.admittance() @ scale)
        self._free = np.concatenate([~slack, ~self.held])
        self._solve()

    def response(self, power: Complexes, setpoints: Floats) -> Floats:
        """(2 × buses, changes) Angles, then magnitudes, for each column of injected power and setpoints."""
        change = np.concatenate([np.zeros(power.shape), setpoints * self.held[:, None]])
        wanted = np.concatenate([power.real, power.imag]) - self._jacobian @ change
        change[self._free] = self._factors.solve(wanted[self._free])
        return change

    def _solve(self) -> None:
        count = len(self.angle)
        for _ in range(_ITERATIONS):
            direction = np.exp(1j * self.angle)
            voltage = self.magnitude * direction
            current = self._admittance @ voltage
            v, i, unit = (sparse.diags_array(each) for each in (voltage, current, direction))
            by_angle = 1j * v @ (i - self._admittance @ v).conj()
            by_magnitude = v @ (self._admittance @ unit).conj() + i.conj() @ unit
            self._jacobian = sparse.block_array(
                [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], format="csr"
            )
            try:
                self._factors = splu(self._jacobian[self._free][:, self._free].tocsc())
            except RuntimeError:
                break
            missing = self.generation - self.load - voltage * current.conj()
            mismatch = np.concatenate([missing.real, missing.imag])[self._free]
            if np.abs(mismatch).max(initial=0) < _MISMATCH_PU * max(1, abs(self._admittance).max() * 1e-4):
                self.generation[self.slack] -= missing[self.slack]
                return
            step = np.zeros(2 * count)
            step[self._free] = self._factors.solve(mismatch)
            self.angle, self.magnitude = self.angle + step[:count], self.magnitude + step[count:]
        raise InputError("the model's power flow does not converge; save it as a solved case and try again")
