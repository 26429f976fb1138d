"""Lines given by their phase matrices, under unbalanced load."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linecal.estimators.samples import TO_SEQUENCE
from linecal.model.arrays import Complexes, Floats
from linecal.model.errors import InputError
from linecal.simulate.errors import Seed

_TO_PHASES = np.linalg.inv(TO_SEQUENCE)
_EPSILON_0 = 8.8541878e-12
_MU_0 = 4e-7 * np.pi


@dataclass(frozen=True, eq=False)
class PhaseLine:
    """Whole-line totals of the equivalent pi at nominal frequency, each 3 × 3."""

    z_ohm: Complexes
    b_us: Floats

    def parameters(self) -> dict[str, float]:
        """The positive and zero sequence, under the names that results give them."""
        z, b = (np.diag(TO_SEQUENCE @ matrix @ _TO_PHASES) for matrix in (self.z_ohm, self.b_us))
        values = z[1].real, z[1].imag, b[1].real, z[0].real, z[0].imag, b[0].real
        return dict(
            zip(("r_ohm", "x_ohm", "b_us", "r0_ohm", "x0_ohm", "b0_us"), map(float, values), strict=True)
        )

    def transposed(self) -> "PhaseLine":
        def mean(matrix: Any) -> Any:
            return sum(np.roll(matrix, k, axis=(0, 1)) for k in range(3)) / 3

        return PhaseLine(mean(self.z_ohm), mean(self.b_us))

    def other_end(
        self, voltage: Complexes, current: Complexes, frequency: Floats | float = 1.0
    ) -> tuple[Complexes, Complexes]:
        """V and I at one end from those at the other, each (frames, 3); `frequency` is per unit.

        Both currents enter the line.
        """
        speed = np.reshape(frequency, (-1, 1))
        half = 0.5e-6j * self.b_us
        series = current - speed * (voltage @ half)
        far = voltage - series @ self.z_ohm.real - 1j * speed * (series @ self.z_ohm.imag)
        return far, speed * (far @ half) - series


def overhead_line(
    length_km: float,
    positions_m: Sequence[tuple[float, float]] = ((-9, 20), (0, 20), (9, 20)),
    *,
    radius_m: float = 0.08,
    ohm_per_km: float = 0.035,
    earth_ohm_m: float = 100,
    frequency_hz: float = 60,
) -> PhaseLine:
    """An untransposed line without shield wires, by the first terms of Carson's series and by images.

    `positions_m` gives each phase's offset and height, and `radius_m` a bundle's equivalent radius.
    """
    place = np.array([complex(*position) for position in positions_m])
    apart = np.abs(place[:, None] - place)
    if len(place) != 3 or min(length_km, radius_m) <= 0 or (place.imag <= radius_m).any():
        raise InputError("an overhead line needs a length, a radius, and three conductors above the ground")
    if (apart + np.eye(3) * 3 * radius_m <= 2 * radius_m).any():
        raise InputError("two conductors of the line touch; move them apart in positions_m")
    omega, metres = 2 * np.pi * frequency_hz, 1000 * length_km
    apart += radius_m * np.eye(3)
    depth = 658.5 * np.sqrt(earth_ohm_m / frequency_hz)
    z = omega * _MU_0 * (1 / 8 + 0.5j / np.pi * np.log(depth / apart)) + ohm_per_km / 1000 * np.eye(3)
    potential = np.log(np.abs(place[:, None] - place.conj()) / apart) / (2 * np.pi * _EPSILON_0)
    return PhaseLine(z * metres, omega * np.linalg.inv(potential) * metres * 1e6)


def unbalanced(positive: Complexes, steady: float, varying: float, seed: Seed = 0) -> Complexes:
    """(frames, 3) Phases with this positive sequence, and a zero and a negative sequence beside it.

    Each is a share of the positive: `steady` at one angle throughout, and `varying` rms, drawn afresh
    for every frame.
    """
    random = np.random.default_rng(seed)
    draws = random.normal(0, varying / np.sqrt(2), (2, len(positive), 3))
    shares = steady * np.exp(2j * np.pi * random.random(3)) + draws[0] + 1j * draws[1]
    shares[:, 1] = 1
    return np.asarray((positive[:, None] * shares) @ _TO_PHASES.T)


def feed_tree(
    lines: Sequence[tuple[int, PhaseLine]], voltage: Complexes, loads: Sequence[Complexes]
) -> list[Complexes]:
    """Each line's (frames, 12) phasors in a radial network: V and I at its from end, then at its to end.

    Line k runs from the bus that `lines[k][0]` names, which is at most k, to bus k + 1. Bus 0 is held
    at `voltage`, and bus k + 1 draws the current `loads[k]`.
    """
    voltages = [voltage] * (len(lines) + 1)
    for _ in range(200):
        drawn = [np.zeros_like(voltage), *(load.copy() for load in loads)]
        sent = {}
        for k, (bus, line) in reversed(list(enumerate(lines))):
            sent[k] = drawn[k + 1] + (voltages[bus] + voltages[k + 1]) @ (0.5e-6j * line.b_us)
            drawn[bus] += sent[k]
        change, phasors = 0.0, []
        for k, (bus, line) in enumerate(lines):
            far, received = line.other_end(voltages[bus], sent[k])
            change = max(change, float(np.abs(far - voltages[k + 1]).max()))
            voltages[k + 1] = far
            phasors.append(np.hstack([voltages[bus], sent[k], far, received]))
        if change < 1e-12 * np.abs(voltage).max():
            return phasors
    raise InputError("the radial network has no steady state; shorten its lines")
