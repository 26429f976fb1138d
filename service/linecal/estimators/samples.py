"""One window of one site, its sources joined on the frame slot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.sites import Site

_A = np.exp(2j * np.pi / 3)
TO_SEQUENCE: Complexes = np.array([[1, 1, 1], [1, _A, _A**2], [1, _A**2, _A]]) / 3
"""Phases A, B, C to zero, positive and negative sequence."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Any value may be NaN, a whole column too. `scale` and `rotate_deg` are already applied."""

    site: Site
    start_us: int
    rate: float
    """Frames a second of the slowest source."""
    time_us: Ints
    """(frames,) Slot instants, rising, perhaps with gaps."""
    values: Complexes
    """(frames, site.channels)"""
    zero: Bools
    """(frames, site.channels) Where the value is NaN because it came as exactly 0."""
    frequency_hz: Floats
    """(frames,) Never NaN: nominal where unknown."""

    @cached_property
    def positive(self) -> Complexes:
        """(frames, site.signals) Positive sequence; NaN where any phase is missing."""
        signals = self.site.signals
        if len(signals) == self.values.shape[1]:
            return self.values
        positive = np.empty((len(self.time_us), len(signals)), np.complex128)
        column = 0
        for k, signal in enumerate(signals):
            block = self.values[:, column : column + len(signal.channels)]
            positive[:, k] = block @ TO_SEQUENCE[1] if signal.three_phase else block[:, 0]
            column += len(signal.channels)
        return positive

    @cached_property
    def whole(self) -> Bools:
        """(frames,) Where no value is missing."""
        return np.asarray(~np.isnan(self.values).any(axis=1))
