"""What passes between the stages. Each record is keyed by what it describes, so a repeat is harmless."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from linecal.model.arrays import Complexes, Floats, Ints


@dataclass(frozen=True)
class FrameBatch:
    """receive → window: about a second of one stream, raw, decodable without earlier records."""

    stream: str
    """The source's name and the IDCODE. The key: one stream's batches stay in order."""
    config: bytes
    """The configuration frame, or CFG-3 fragments, by which these frames are laid out."""
    frames: bytes
    """Whole data frames with good checksums, in order of arrival. Empty: the stream ended or fell silent.

    The mark travels with the data so that a replay closes the same windows at the same place.
    """
    refused_us: int | None = None
    """With no frames: the stream is sending, but its stamps, of which this is one, are too far ahead."""


@dataclass(eq=False, slots=True)  # never changed; but a frozen one takes four times as long to make
class WindowPiece:
    """window → estimate: what one stream has of one site in one window. Keyed by `site`.

    Pieces of one site and window are merged on the frame slot, so they may overlap or repeat.
    """

    site: str
    start_us: int
    stream: str
    rate: float
    time_us: Ints
    """(frames,) Slot instants, rising, with `time_offset_s` applied."""
    channels: tuple[str, ...]
    values: Complexes
    """(frames, channels) As measured, zeros included; NaN where bad, absent or held."""
    frequency_hz: Floats
    """(frames,) The mean over these channels' stations; NaN where none reports it.

    Where none ever does, and their configuration contradicts the network file, it is their nominal.
    """
    held: tuple[str, ...] = ()
    """Channels that had held values left out."""
    run: int = 0
    """The same for as long as the stream's windows follow each other in rising time."""


@dataclass(frozen=True)
class StreamReport:
    """window → propagate and serve: what a stream holds and how good it is. Keyed by `stream`."""

    stream: str
    rate: float
    channels: tuple[str, ...]
    last_us: int
    """PMU time of the newest frame."""
    frames: int
    """Frames taken in since the stage started."""
    left_out: Mapping[str, int] = field(default_factory=dict)
    """Since the stage started, by cause."""
    completeness: float = 1.0
    """The share of the last closed window's expected values that were usable."""
    first_us: int | None = None
    """The start of the first window since the stream's clock last stepped back."""
    jump_us: tuple[int, ...] = ()
    """From when to when the clock last jumped, if it has. An outage is a jump ahead too."""
    refused_us: int | None = None
    """Where the stream's clock stands, while the receiver refuses its frames as too far ahead."""
    lost: Mapping[str, int] = field(default_factory=dict)
    """The stations that have stopped giving usable data, and since when."""


@dataclass(frozen=True, eq=False)
class SiteEstimate:
    """estimate → propagate: one site's summaries over its horizon. Keyed by `site`; the latest wins."""

    site: str
    fingerprint: str
    """Of the site and the window settings. A record made under others is ignored."""
    start_us: int
    """The start of the first window with data."""
    end_us: int
    """The end of the last window with data; equal to `start_us` where there is none."""
    seen_us: int
    """The end of the newest window of which any piece came."""
    instants: Floats
    """(runs, 3) The instants used, as runs of slots: rate, first slot, count."""
    summaries: Mapping[str, Mapping[str, Any]]
    """Each summary's fields, by the statistic's `name@version`."""
    dead: tuple[str, ...] = ()
    """Channels that read exactly zero in the horizon."""
    held: tuple[str, ...] = ()
    """Channels whose values were held in the horizon."""
    wiring: Mapping[str, Any] = field(default_factory=dict)
    """The site's wiring survey; after a step, also the summaries as they were before it was mended."""
    wrong_frequency: bool = False
    """Windows were left out since they ran at the other nominal frequency than the network file's."""
    silent: Mapping[str, int | None] = field(default_factory=dict)
    """For the channels whose own data end before `end_us`: when; None if the horizon has none of them."""
    failure: str = ""
    """Why an estimator could not use some of its data."""
    provisional_memory: bytes = b""
    """After a gap, in place of the stored memory until the new time is believed."""


@dataclass(frozen=True, eq=False)
class MemoryRecord:
    """estimate → itself and propagate: what lasts of one site's closed hours. Keyed by `site`."""

    site: str
    version: int
    content: Mapping[str, Any]


@dataclass(frozen=True)
class ResultRecord:
    """propagate → serve and the EMS: one entry of the results topic."""

    key: str
    """`{type}/{method}/{id}`"""
    value: bytes | None
    """JSON; None is a tombstone."""
