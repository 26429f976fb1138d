"""One site's windows over the sliding horizon, and what a jump of a source's clock does to them.

A jump either way is believed once it is sustained for `sustained_windows`:
- Ahead, it cannot be told from an outage, so the horizon moves at once. But the windows that leave it are
  only set aside, and return if the clock does.
- Back, the pieces wait. Then the windows that the source gave from there on are given up.
"""

import hashlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise, takewhile
from typing import Any

import numpy as np

from linecal.estimators.wiring.glance import Glance
from linecal.model.arrays import Floats
from linecal.model.network import Network
from linecal.model.sites import Site
from linecal.model.windowing import WindowSettings
from linecal.pipeline import instants
from linecal.pipeline.feeds import Feed, Feeds
from linecal.pipeline.join import Joined, Joiner, join
from linecal.pipeline.pieces import compact, is_among
from linecal.pipeline.records import WindowPiece

# Mending a step or a lag takes the frames themselves, so the newest are kept: the whole default
# horizon, or two minutes of every frame, but fewer in a network so wide that they would pass 64 MB.
_MOST_FRAMES_KEPT = 7500
_LEAST_FRAMES_KEPT = 360
_VALUES_KEPT = 4_000_000
NO_CHANNELS: frozenset[str] = frozenset()


def fingerprint(site: Site, settings: WindowSettings) -> str:
    facts = (site.fingerprint, settings.every_us, settings.length_us, settings.horizon_us)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@dataclass(slots=True, eq=False)
class Window:
    start_us: int
    pieces: tuple[WindowPiece, ...] = ()
    """Kept while a late piece could still add to them, or while the window is among the newest."""
    frames: int = 0
    final: bool = False
    """No piece can add to it."""
    feeds: int = 0
    """The bits of the feeds that have given a piece."""
    disowned: int = 0
    """The bits of those whose clocks have since stepped back to before it."""
    successors: tuple[WindowPiece, ...] = ()
    """What these have given for it anew. They take its place once all its feeds have stepped back."""
    changed: bool = True
    """The digests are out of date."""
    channels_heard: int = 0
    """How many of the site's channels any piece has had, usable or not."""
    instants: Floats = field(default_factory=lambda: instants.NONE)
    dead: frozenset[str] = NO_CHANNELS
    held: frozenset[str] = NO_CHANNELS
    absent: frozenset[str] = NO_CHANNELS
    """The channels without one usable value."""
    wrong_frequency: bool = False
    blocks: bytes = b""
    """The digest that most statistics share."""
    glance: Glance | None = None
    digests: dict[str, Any] | None = None
    """Those of the others."""
    failure: str = ""
    """Why an estimator could not reduce it."""


class Horizon:
    """The horizon ends at the newest window that every source of the site has reached.

    So one source whose clock runs ahead evicts nothing of the others'. Its own windows wait beyond
    the end, two horizons' worth at most.
    """

    def __init__(self, network: Network, site: Site, settings: WindowSettings) -> None:
        self.site = site
        self.windows: dict[int, Window] = {}
        self.aside: dict[int, Window] = {}
        """The windows that a jump ahead has pushed out, until it is sustained."""
        self.settled_us: int | None = None
        """As of the last `slide`: the start of the newest window whose time is believed."""
        self.stepped_back = False
        """Set when windows up to `settled_us` are given up, as stamped by a clock that was ahead."""
        self.with_frames: list[Window] = []
        """The windows that may have pieces, so that no step need look at all of them."""
        self._in_order = True
        self._settings = settings
        self._every_us, self._follows_back = settings.every_us, not settings.endless
        self._jump_us = settings.sustained_windows * settings.every_us
        self.joiner = Joiner(network, site)
        self._feeds = Feeds(site)
        self._frames_kept = min(
            max(_VALUES_KEPT // len(network.channels), _LEAST_FRAMES_KEPT), _MOST_FRAMES_KEPT
        )

    def add(self, piece: WindowPiece) -> bool:
        """Whether the piece brought anything new."""
        feed = self._feeds.of(piece)
        if piece.start_us > feed.newest_us:
            if feed.behind:  # no step: strays, or the rest of a window that a restart cut in two
                for rest in feed.behind:
                    if rest.start_us == feed.newest_us and rest.run == piece.run:
                        self._put(rest, feed)
                feed.behind = []
            if piece.start_us - feed.newest_us >= self._jump_us:
                feed.unbroken_us = piece.start_us
            feed.run, feed.newest_us = piece.run, piece.start_us
        elif piece.run != feed.run and self._follows_back:
            return self._add_behind(piece, feed)
        return self._put(piece, feed)

    def starts_us(self) -> list[int]:
        """The windows that the state rests on. A restart needs only their pieces, in order of arrival."""
        behind = (piece.start_us for feed in self._feeds for piece in feed.behind)
        return sorted({*self.windows, *self.aside, *behind})

    def expects(self, start_us: int) -> bool:
        """Whether that window still lacks channels that the one before it had."""
        before, now = self.windows.get(start_us - self._every_us), self.windows.get(start_us)
        return before is not None and before.channels_heard > (now.channels_heard if now else 0)

    def slide(self) -> list[Window]:
        """Put the windows in order. Gives those that have left the horizon."""
        windows, newest = self.windows, list(islice(reversed(self.windows), self._settings.sustained_windows))
        if (
            not (self._in_order and newest)
            or self.aside
            or self._settled(newest[::-1]) != newest[0]
            or windows[newest[0]].channels_heard < len(self.site.channels)
        ):
            return self._rearrange()
        self.settled_us = newest[0]
        oldest_us = self.settled_us - self._settings.horizon_us
        return [windows.pop(start) for start in list(takewhile(lambda start: start <= oldest_us, windows))]

    def _rearrange(self) -> list[Window]:
        windows, self._in_order = self.windows | self.aside, True
        starts, span_us = sorted(windows), self._settings.horizon_us
        recent = starts if self.site.kind == "line" else starts[bisect_right(starts, starts[-1] - span_us) :]
        end = starts[-1]
        if windows[end].channels_heard < len(self.site.channels):
            end = max(reversed(recent), key=lambda start: windows[start].channels_heard)
        first, beyond = bisect_right(starts, end - span_us), bisect_right(starts, end)
        self.settled_us = self._settled(starts[:beyond])
        joined = self.site.kind == "bus" or windows[end].channels_heard == len(self.site.channels)
        kept = starts[first:beyond]
        if unjoined := starts[beyond:] if joined else starts:
            waiting: dict[int, list[int]] = defaultdict(list)
            for start in unjoined:
                waiting[windows[start].feeds].append(start)
            room = 2 * span_us // self._every_us
            kept = sorted({*kept, *(start for own in waiting.values() for start in own[-room:])})
        self.windows = {start: windows[start] for start in kept}
        pushed_out = starts[bisect_right(starts, self.settled_us - span_us) : first]
        self.aside = {start: windows[start] for start in pushed_out if start not in self.windows}
        return [windows[start] for start in starts if start not in self.windows and start not in self.aside]

    def unreduced(self, held: Mapping[int, Window], before_us: float) -> tuple[list[Window], list[Window]]:
        """The windows whose digests are out of date: its own, and those that are `held` for the memory."""
        having = [each for each in self.with_frames if each.pieces]
        own, others = (
            [each for each in having if windows.get(each.start_us) is each]
            for windows in (self.windows | self.aside if self.aside else self.windows, held)
        )
        self.with_frames = own + others
        staying, leaving = (
            [each for each in windows if each.changed and each.start_us < before_us]
            for windows in (own, others)
        )
        return staying, leaving

    def release(self, final_before_us: int | None = None) -> None:
        """Free the frames of the windows that are final; of the newest, keep what mending needs."""
        newest, before_us = set(self._newest()), -np.inf if final_before_us is None else final_before_us
        for window in self.with_frames:
            window.final |= window.start_us < before_us
            if window.final and not window.changed and window.start_us in self.windows:
                window.pieces = compact(window.pieces) if window in newest else ()

    def newest(self) -> list[Joined]:
        """The windows whose frames are kept. All are rounded alike, so that a restart sees the same."""
        kept = [compact(window.pieces) for window in self._newest() if window.pieces]
        return list(join([self.joiner] * len(kept), kept))

    def silent_channels(self) -> dict[str, int | None]:
        """Those that the newest window with data lacks, and the end of the last that has them, if any."""
        newest = next((window for window in reversed(self.windows.values()) if len(window.instants)), None)
        if newest is None or not newest.absent:
            return {}
        used = [window for window in reversed(self.windows.values()) if len(window.instants)]
        length_us = self._settings.length_us
        return {
            name: next((window.start_us + length_us for window in used if name not in window.absent), None)
            for name in sorted(newest.absent)
        }

    def _find(self, start_us: int) -> Window | None:
        return self.windows.get(start_us) or self.aside.get(start_us)

    def _put(self, piece: WindowPiece, feed: Feed) -> bool:
        window = self._find(piece.start_us)
        if window is None:
            self._in_order &= piece.start_us > next(reversed(self.windows), -1)
            window = self.windows[piece.start_us] = Window(piece.start_us)
            self.with_frames.append(window)
        elif window.disowned & feed.bit:
            if not is_among(piece, window.successors):
                window.successors += (piece,)
            return False
        elif not window.pieces or is_among(piece, window.pieces):
            return False
        window.pieces += (piece,)
        window.feeds |= feed.bit
        window.channels_heard = self._feeds.channels_heard(window.feeds)
        window.changed = True
        return True

    def _add_behind(self, piece: WindowPiece, feed: Feed) -> bool:
        """The piece is from a later run of its stream than the feed's newest, and yet not later in time."""
        window = self._find(piece.start_us)
        if is_among(piece, [*feed.behind, *(window.pieces if window else ())]):
            return False
        feed.behind = [*(other for other in feed.behind if other.run == piece.run), piece]
        starts = {other.start_us for other in feed.behind}
        landing = min(starts)
        windows = (self.windows | self.aside).values()
        overrun = [own for own in windows if own.start_us >= landing and own.feeds & ~own.disowned & feed.bit]
        # A clock that returns from a short excursion has less to outweigh.
        if landing == feed.newest_us or len(starts) < min(self._settings.sustained_windows, len(overrun)):
            return False
        for each in overrun:
            each.disowned |= feed.bit
        # A window stands while another source's clock vouches for it.
        gone = [each for each in overrun if each.disowned == each.feeds]
        level = self._feeds.overtaken(feed, max(starts), self._every_us)
        if level and not any(each.disowned & level for each in overrun):
            # It was ahead of those sources all along, so what they shared was not of one instant.
            since_us = (
                min(feed.unbroken_us, landing) if feed.newest_us - landing >= self._jump_us else landing
            )
            shared = (each for each in windows if each.feeds & feed.bit and each.feeds != feed.bit)
            gone = [*overrun, *(each for each in shared if since_us <= each.start_us < landing)]
        pieces = [*self._give_up(gone, feed), *feed.behind]
        feed.run, feed.unbroken_us, feed.newest_us, feed.behind = piece.run, landing, max(starts), []
        for own in pieces:
            self._put(own, self._feeds.of(own))
        return True

    def _give_up(self, windows: list[Window], feed: Feed) -> list[WindowPiece]:
        """Gives those of their pieces that no abandoned clock has stamped."""
        if self.settled_us is not None and any(window.start_us <= self.settled_us for window in windows):
            self.stepped_back = True
        sound, self._in_order = [], False
        for window in windows:
            (self.windows if window.start_us in self.windows else self.aside).pop(window.start_us)
            wrong = window.disowned | feed.bit
            sound += [piece for piece in window.pieces if not self._feeds.of(piece).bit & wrong]
            sound += window.successors
        return sound

    def _settled(self, starts: list[int]) -> int:
        """The last of the starts; or the last before a jump that is not yet sustained."""
        for before, after in pairwise(starts[-self._settings.sustained_windows :]):
            if after - before >= self._jump_us:
                return before
        return starts[-1]

    def _newest(self) -> list[Window]:
        newest: list[Window] = []
        frames, needed = 0, 0 if self.site.kind == "bus" else len(self.site.channels)
        for window in reversed(self.windows.values()):
            if window.frames and window.channels_heard >= needed:
                frames += window.frames
                if newest and frames > self._frames_kept:
                    break
                newest.append(window)
        return newest[::-1]
