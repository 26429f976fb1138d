"""PMU errors with an angle error that all of a device's channels share (Pegoraro et al. 2023, section 4.1).

A time base that wanders turns every phasor of a PMU by the same angle. Equation 18 splits the
variance that a data sheet allows into a systematic, a common and an independent part. Magnitudes
have no common part. Every part is uniform.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from linecal.model.errors import InputError
from linecal.model.measurements import Measurements, station_of
from linecal.simulate.errors import Seed


@dataclass(frozen=True)
class PmuErrors:
    magnitude: float = 0.001
    """The data sheet's largest error, as a fraction."""
    angle_rad: float = 0.001
    common: float = 0.0
    """The share of the angle's variance that a PMU's channels have in common."""
    systematic: float = 0.0
    """The share of both variances that is constant in time."""

    def __post_init__(self) -> None:
        if min(self.magnitude, self.angle_rad, self.common, self.systematic) < 0:
            raise InputError("a PMU's errors and their shares cannot be negative")
        if self.common + self.systematic > 1:
            raise InputError("the common and systematic shares add up to over 1; lower one of them")


ACCURACY_A = PmuErrors(0.001, 0.001)
ACCURACY_B = PmuErrors(0.00707, 0.00707)
"""About 1% of total vector error, the standard's limit."""


def add_pmu_errors(block: Measurements, errors: PmuErrors, seed: Seed = 0) -> Measurements:
    """Each station is one PMU. The systematic part is drawn once for the block."""
    random = np.random.default_rng(seed)
    frames, channels = block.values.shape
    stations, pmu = np.unique([station_of(name) for name in block.channels], return_inverse=True)

    def part(share: float, *shape: int) -> np.ndarray:
        return math.sqrt(max(share, 0)) * random.uniform(-1, 1, shape)

    magnitude = part(errors.systematic, channels) + part(1 - errors.systematic, frames, channels)
    angle = (
        part(errors.systematic, channels)
        + part(errors.common, frames, len(stations))[:, pmu]
        + part(1 - errors.systematic - errors.common, frames, channels)
    )
    factors = (1 + errors.magnitude * magnitude) * np.exp(1j * errors.angle_rad * angle)
    return replace(block, values=block.values * factors)
