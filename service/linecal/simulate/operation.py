"""A grid in operation: its true voltages and currents at any instant.

Loads, generators, setpoints and the frequency wander as sums of sinusoids, so the state is a pure
function of time, and blocks may be asked for in any order. Voltages answer the loads as the power
flow's Jacobian says. Currents then follow from those voltages, so the line equations and the
current sums hold exactly, and it is the loads that are off their course, in the second order.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.time import SECOND_US, from_iso
from linecal.simulate.power_flow import Circuit, PowerFlow

START_US = from_iso("2025-06-02T07:00:00Z")
"""Where a simulation starts unless told otherwise. The common load rises fastest half an hour on."""

_PERIODS_S = np.geomspace(1.7, 7000, 48)
_COMMON_PERIOD_S = 6 * 3600
_FREQUENCY_PERIODS_S = np.array([13.0, 47.0, 171.0, 613.0, 2210.0])
_SETTLED = 1e-13
_SWEEPS = 20


@dataclass(frozen=True)
class Variation:
    common: float = 0.12
    """The amplitude of the swing that all loads share, as a fraction; it takes six hours."""
    own: float = 0.06
    """The rms of each load's and generator's own wander, as a fraction; like Brownian motion."""
    setpoint: float = 0.002
    """The same for each generator's voltage."""
    frequency_hz: float = 0.02
    """The rms departure from nominal frequency."""
    heating_per_hour: float = 0.0
    """The fraction by which every resistance grows in an hour, from `START_US`."""


ORDINARY = Variation()
STEADY = Variation(0, 0, 0, 0)


@dataclass(frozen=True, eq=False)
class State:
    voltages: Complexes
    """(frames, buses)"""
    from_currents: Complexes
    """(frames, branches in service)"""
    to_currents: Complexes
    frequency_hz: Floats


class Operation:
    def __init__(self, circuit: Circuit, nominal_hz: float, variation: Variation, seed: int) -> None:
        self._circuit, self._nominal_hz, self._variation = circuit, nominal_hz, variation
        self._flow = flow = PowerFlow(circuit)
        random = np.random.default_rng([seed, 1])
        weights = np.tile(np.sqrt(_PERIODS_S / _PERIODS_S.sum()), 2)

        def wander(rms: float) -> Floats:
            return np.asarray(rms * weights * random.standard_normal((len(flow.load), len(weights))))

        size = wander(variation.own)
        load = flow.load[:, None] * size + 0.3j * np.abs(flow.load[:, None]) * wander(variation.own)
        own = flow.generation.real[:, None] * wander(variation.own) - load
        power = np.column_stack([own, -variation.common * flow.load])
        output = np.abs(flow.generation.real)
        power -= np.outer(output / (output.sum() or 1), power.real.sum(axis=0))
        setpoints = np.column_stack([wander(variation.setpoint), np.zeros(len(power))])
        self._response = flow.response(power, setpoints)
        self._frequency_phases = random.uniform(0, 2 * np.pi, len(_FREQUENCY_PERIODS_S))
        self.passive = (flow.load == 0) & (flow.generation == 0) & ~flow.held
        """(buses,) Where no current leaves but through branches and fixed shunts."""
        if self.passive.any():
            self._passive_factors = splu(circuit.admittance()[self.passive][:, self.passive].tocsc())

    def at(self, time_us: Ints) -> State:
        seconds = ((time_us - START_US) / SECOND_US)[:, None]
        turns = 2 * np.pi * seconds / _PERIODS_S
        common = np.sin(2 * np.pi * (seconds - 1800) / _COMMON_PERIOD_S)
        angle, magnitude = np.hsplit(np.hstack([np.sin(turns), np.cos(turns), common]) @ self._response.T, 2)
        deviation_hz, rotation = self._frequency(seconds)
        voltages = (self._flow.magnitude + magnitude) * np.exp(1j * (self._flow.angle + angle + rotation))
        voltages *= self._circuit.base_v
        speed = 1 + deviation_hz / self._nominal_hz
        heat = 1 + self._variation.heating_per_hour * seconds / 3600
        currents = self._settle(voltages, speed, heat)
        return State(voltages, *currents, self._nominal_hz + deviation_hz[:, 0])

    def _frequency(self, seconds: Floats) -> tuple[Floats, Floats]:
        """The departure from nominal, and the angle by which it has turned every phasor."""
        periods = _FREQUENCY_PERIODS_S
        amplitude = self._variation.frequency_hz * math.sqrt(2 / len(periods))
        phases = 2 * np.pi * seconds / periods + self._frequency_phases
        return (
            amplitude * np.cos(phases).sum(axis=1, keepdims=True),
            amplitude * (periods * np.sin(phases)).sum(axis=1, keepdims=True),
        )

    def _settle(self, voltages: Complexes, speed: Floats, heat: Floats) -> tuple[Complexes, Complexes]:
        """Move the passive buses' voltages, in place, until their currents sum to zero."""
        circuit, passive = self._circuit, self.passive
        from_matrix, to_matrix = circuit.from_matrix[:, passive], circuit.to_matrix[:, passive]
        near, far = circuit.currents(voltages, speed, heat)
        for _ in range(_SWEEPS if passive.any() and len(voltages) else 0):
            left = near @ from_matrix + far @ to_matrix + voltages[:, passive] * circuit.shunt[passive]
            step = self._passive_factors.solve(left.T).T
            if np.abs(step / circuit.base_v[passive]).max() < _SETTLED:
                break
            voltages[:, passive] -= step
            near, far = circuit.currents(voltages, speed, heat)
        return near, far
