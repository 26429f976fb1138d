"""One site's windows over the sliding horizon."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linecal.estimators.samples import Samples
from linecal.estimators.wiring.phases import mend_phases
from linecal.estimators.wiring.survey import Glance, glance_at
from linecal.model.arrays import Floats
from linecal.model.network import Network
from linecal.model.sites import Site
from linecal.model.windowing import WindowSettings
from linecal.pipeline import instants
from linecal.pipeline.join import Joiner
from linecal.pipeline.records import WindowPiece

# Mending a step or a lag takes the frames themselves, so the newest are kept: the whole default
# horizon, or two minutes of every frame, but fewer in a network so wide that they would pass 256 MB.
_MOST_FRAMES_KEPT = 7500
_LEAST_FRAMES_KEPT = 600
_VALUES_KEPT = 8_000_000


def fingerprint(site: Site, settings: WindowSettings) -> str:
    facts = (site.fingerprint, settings.every_us, settings.length_us, settings.horizon_us)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@dataclass
class Window:
    start_us: int
    pieces: list[WindowPiece] = field(default_factory=list)
    """Kept while a late piece could still add to them, or while the window is among the newest."""
    frames: int = 0
    final: bool = False
    """No piece can add to it."""
    streams: set[str] = field(default_factory=set)
    changed: bool = True
    """The digests are out of date."""
    channels_heard: int = 0
    """How many of the site's channels any piece has had, usable or not."""
    instants: Floats = field(default_factory=lambda: instants.NONE)
    dead: frozenset[str] = frozenset()
    held: frozenset[str] = frozenset()
    wrong_frequency: bool = False
    glance: Glance | None = None
    digests: dict[str, Any] = field(default_factory=dict)


class Horizon:
    """The horizon ends at the newest window that every source of the site has reached.

    So one source whose clock runs ahead evicts nothing of the others'. Its own windows wait beyond
    the end, two horizons' worth at most.
    """

    def __init__(self, network: Network, site: Site, settings: WindowSettings) -> None:
        self.site = site
        self.windows: dict[int, Window] = {}
        self._settings = settings
        self._joiner = Joiner(network, site)
        self._channels = frozenset(site.channels)
        self._frames_kept = min(
            max(_VALUES_KEPT // len(network.channels), _LEAST_FRAMES_KEPT), _MOST_FRAMES_KEPT
        )

    def add(self, piece: WindowPiece) -> bool:
        """Whether the piece brought anything new."""
        window = self.windows.get(piece.start_us)
        if window is None:
            window = self.windows[piece.start_us] = Window(piece.start_us)
        elif not window.pieces or any(_same(piece, other) for other in window.pieces):
            return False
        window.pieces.append(piece)
        window.streams.add(piece.stream)
        heard = {name for other in window.pieces for name in other.channels}
        window.channels_heard = len(heard & self._channels)
        window.changed = True
        return True

    def expects(self, start_us: int) -> bool:
        """Whether that window still lacks channels that the one before it had."""
        before, now = self.windows.get(start_us - self._settings.every_us), self.windows.get(start_us)
        return before is not None and before.channels_heard > (now.channels_heard if now else 0)

    def slide(self) -> None:
        """Put the windows in order, and drop those that have left the horizon."""
        starts, span_us = sorted(self.windows), self._settings.horizon_us
        recent = starts if self.site.kind == "line" else [s for s in starts if s > starts[-1] - span_us]
        end = max(recent, key=lambda start: (self.windows[start].channels_heard, start))
        joined = self.site.kind == "bus" or self.windows[end].channels_heard == len(self._channels)
        kept = [start for start in starts if end - span_us < start <= end]
        waiting: dict[str, list[int]] = defaultdict(list)
        for start in starts:
            if start > end or not joined:
                for stream in self.windows[start].streams:
                    waiting[stream].append(start)
        room = 2 * span_us // self._settings.every_us
        kept += [start for own in waiting.values() for start in own[-room:]]
        self.windows = {start: self.windows[start] for start in sorted(set(kept))}

    def join(self, window: Window) -> Samples:
        """The window's samples. Notes on the window what they hold."""
        samples = self._joiner.join(window.pieces)
        site = self.site
        window.frames = len(samples.time_us)
        window.final = int(samples.whole.sum()) >= samples.rate * self._settings.length_s
        gaps = ~samples.whole
        usable = samples.time_us
        window.dead = window.held = frozenset()
        window.wrong_frequency = False
        if gaps.any():
            window.wrong_frequency = self._joiner.wrong_frequency(window.pieces)
            present = ~np.isnan(samples.positive)
            usable = usable[present.all(axis=1) if site.kind == "line" else present.any(axis=1)]
            window.dead = _dead_channels(samples)
            missing = {site.channels[k] for k in np.flatnonzero(np.isnan(samples.values).any(axis=0))}
            window.held = frozenset(name for piece in window.pieces for name in piece.held) & missing
        window.instants = instants.to_runs(usable, samples.rate)
        window.changed = False
        samples, patterns = mend_phases(samples)
        window.glance = glance_at(samples, patterns)
        return samples

    def release(self) -> None:
        """Free the frames of the windows that are final and not among the newest."""
        newest = {window.start_us for window in self._newest()}
        for window in self.windows.values():
            if window.final and window.pieces and not window.changed and window.start_us not in newest:
                window.pieces = []

    def newest_samples(self) -> list[Samples]:
        return [
            mend_phases(self._joiner.join(window.pieces))[0] for window in self._newest() if window.pieces
        ]

    def _newest(self) -> list[Window]:
        newest: list[Window] = []
        frames = 0
        for window in reversed(self.windows.values()):
            if window.frames and (self.site.kind == "bus" or window.channels_heard == len(self._channels)):
                frames += window.frames
                if newest and frames > self._frames_kept:
                    break
                newest.append(window)
        return newest[::-1]


def _same(one: WindowPiece, other: WindowPiece) -> bool:
    return (
        one.stream == other.stream
        and one.channels == other.channels
        and np.array_equal(one.time_us, other.time_us)
        and np.array_equal(one.values, other.values, equal_nan=True)
    )


def _dead_channels(samples: Samples) -> frozenset[str]:
    """Channels that read zero for most of the window, but for an open line's currents."""
    site = samples.site
    dead = 2 * samples.zero.sum(axis=0) > (samples.zero | ~np.isnan(samples.values)).sum(axis=0)
    names = {name for name, is_dead in zip(site.channels, dead, strict=True) if is_dead}
    currents = {name for k in site.currents for name in site.signals[k].channels}
    if site.kind == "line" and currents <= names and not set(site.channels) <= names:
        names -= currents
    return frozenset(names)
