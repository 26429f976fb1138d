"""What instruments and PMUs do to true phasors (Wang, Centeno, Jones and Yang 2019, section II-B).

Each phase has its own constant ratio error, then noise, then a step to which the real and the
imaginary part are rounded. A positive-sequence channel is the mean of three such phases of a
balanced set, so its errors are a phase's over √3.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.measurements import Measurements
from linecal.model.network import PARAMETERS, Network
from linecal.model.network_file import parse_network
from linecal.model.time import SECOND_US

Seed = int | np.random.Generator
Parameters = Mapping[str, Mapping[str, float]]
"""By branch id: `r_ohm`, `x_ohm` and `b_us`."""

_PHASES = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True)
class ErrorModel:
    """Every figure is for one phase. The defaults give ratio errors within class, and nothing else."""

    limits: tuple[float, float] | None = None
    """The largest ratio error in percent and degrees; None for each channel's own in the network."""
    voltage_step_v: float = 0.0
    current_step_a: float = 0.0
    voltage_noise: float = 0.0
    """The rms of the complex Gaussian error, as a fraction of the value."""
    current_noise: float = 0.0
    current_floor_a: float = 0.0
    """The rms of a further Gaussian error that does not fall with the current."""
    correlation_s: float = 0.0
    """The time over which the Gaussian errors' correlation falls to 1/e; 0 for white noise."""


WANG = ErrorModel(limits=(5, 5), voltage_step_v=12, current_step_a=0.65)
WITHIN_CLASS = ErrorModel()
TYPICAL = ErrorModel(voltage_noise=5e-5, current_noise=2e-4, current_floor_a=0.1)
"""Errors within class, and noise of about the size that recordings of real lines show."""


class Meters:
    """One draw of a network's instruments. It measures any number of blocks, in order of time."""

    def __init__(self, network: Network, model: ErrorModel = WANG, seed: Seed = 0) -> None:
        self._model = model
        self._random = np.random.default_rng(seed)
        self._errors: dict[str, Complexes] = {}
        self._voltages: set[str] = set()
        self._memory: dict[tuple[str, bool], tuple[int, Complexes]] = {}
        for signal in network.signals.values():
            sigmas = zip(signal.phase_ratio_sigma, signal.phase_angle_sigma, strict=True)
            for name, (ratio_sigma, angle_sigma) in zip(signal.channels, sigmas, strict=True):
                ratio, angle = ratio_sigma * math.sqrt(3), angle_sigma * math.sqrt(3)
                if model.limits is not None and ratio:
                    ratio, angle = model.limits[0] / 100, math.radians(model.limits[1])
                draws = self._random.uniform(-1, 1, (2, 1 if signal.three_phase else 3))
                self._errors[name] = (1 + ratio * draws[0]) * np.exp(1j * angle * draws[1])
                if signal.kind == "v":
                    self._voltages.add(name)

    @property
    def factors(self) -> dict[str, complex]:
        """By channel: true = measured × factor."""
        return {name: complex(1 / errors.mean()) for name, errors in self._errors.items()}

    def spoil(self, channel: str, error: complex) -> None:
        """From now on the channel reads `error` times what it would have."""
        self._errors[channel] = self._errors[channel] * error

    def measure(self, true: Measurements) -> Measurements:
        """Channels that the network does not name pass unchanged."""
        values = true.values.copy()
        for phases in (1, 3):
            columns = [k for k, name in enumerate(true.channels) if len(self._errors.get(name, ())) == phases]
            if columns and len(true):
                values[:, columns] = self._measure(true, columns)
        return replace(true, values=values)

    def _measure(self, true: Measurements, columns: list[int]) -> Complexes:
        model = self._model
        names = [true.channels[k] for k in columns]
        errors = np.array([self._errors[name] for name in names])
        phases = errors.shape[1]
        voltage = np.array([name in self._voltages for name in names])
        exact = true.values[:, columns]
        relative = np.where(voltage, model.voltage_noise, model.current_noise)
        floor = np.where(voltage, 0, model.current_floor_a)
        noise: Complexes | float = 0.0
        if relative.any() or floor.any():
            # The mean of three phases' Gaussian errors is drawn as one, and shared by the three.
            unit = self._unit_noise((true.stream, phases == 1), true.time_us, len(columns))
            size = np.hypot(relative * np.abs(exact), floor) / math.sqrt(phases)
            noise = size * unit * np.exp(1j * np.angle(exact))
        step = np.where(voltage, model.voltage_step_v, model.current_step_a)
        if not step.any():
            return np.asarray(exact * errors.mean(axis=1) + noise)
        total = sum(
            quantise((exact * errors[:, k] + noise) * _PHASES[k], step) / _PHASES[k] for k in range(phases)
        )
        return np.asarray(total / phases)

    def _unit_noise(self, key: tuple[str, bool], time_us: Ints, count: int) -> Complexes:
        parts = self._random.normal(0, math.sqrt(0.5), (len(time_us), count, 2))
        noise: Complexes = parts.view(np.complex128)[..., 0]
        if self._model.correlation_s:
            last_us, last = self._memory.get(key, (int(time_us[0]), noise[0]))
            steps_s = np.abs(np.diff(time_us, prepend=last_us)) / SECOND_US
            for row, kept in zip(noise, np.exp(-steps_s / self._model.correlation_s), strict=True):
                row[:] = kept * last + math.sqrt(1 - kept**2) * row
                last = row
            self._memory[key] = int(time_us[-1]), last.copy()
        return noise


def quantise(values: Complexes, step: Floats | float) -> Complexes:
    """Round the real and imaginary parts to multiples of `step`; a step of 0 leaves them."""
    safe = np.where(step, step, 1)
    return np.asarray(np.where(step, np.round(values / safe) * safe, values))


def measure(
    network: Network, true: Measurements, model: ErrorModel = WANG, seed: Seed = 0
) -> tuple[Measurements, dict[str, complex]]:
    """The measured phasors, and each channel's true correction factor."""
    meters = Meters(network, model, seed)
    return meters.measure(true), meters.factors


def wrong_nameplates(network: Network, truth: Parameters, percent: float = 10, seed: Seed = 0) -> Network:
    """The network with nameplates that are off the truth by up to `percent`, uniformly."""
    random = np.random.default_rng(seed)
    document = network.to_document()
    for branch in (*document.get("line", ()), *document.get("transformer", ())):
        for name, error in zip(PARAMETERS, random.uniform(-percent, percent, 3), strict=True):
            branch[name] = float(f"{truth[branch['id']][name] * (1 + error / 100):.6g}")
    return parse_network(document)
