"""Phasors as a stream or a recording gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from linecal.model.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Measurements:
    """Consecutive frames of one stream, with no `scale` or `rotate_deg` applied yet.

    Values are line-to-neutral RMS volts and RMS amperes. A value that is absent, or that its
    device marks as bad, is NaN. Zeros and repeats stay as they came: the window stage judges them.
    """

    stream: str
    """Names one clock and one order of arrival: a source and IDCODE, or a file."""
    rate: float
    """Frames a second; under 1 for slower streams."""
    time_us: Ints
    """(frames,) The frames' own stamps, in order of arrival."""
    channels: tuple[str, ...]
    """`STATION/CHANNEL`, one a column."""
    values: Complexes
    """(frames, channels)"""
    frequency_hz: Mapping[str, Floats] = field(default_factory=dict)
    """(frames,) for each station that reports it; NaN where unknown."""
    kinds: Mapping[str, str] = field(default_factory=dict)
    """"v" or "i" for each channel whose source says which it is."""
    left_out: Mapping[str, int] = field(default_factory=dict)
    """How many values the reader set to NaN, by cause."""

    def __len__(self) -> int:
        return len(self.time_us)

    def take(self, rows: slice | Ints | Bools) -> "Measurements":
        """Some of the frames. Counts of left-out values stay with the whole."""
        return replace(
            self,
            time_us=self.time_us[rows],
            values=self.values[rows],
            frequency_hz={station: hz[rows] for station, hz in self.frequency_hz.items()},
            left_out={},
        )


def station_of(channel: str) -> str:
    return channel.partition("/")[0]
