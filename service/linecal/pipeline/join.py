"""Joining the pieces of each site and window on the frame slot."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from linecal.estimators.samples import Stack
from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.network import Network
from linecal.model.sites import Site
from linecal.pipeline import frequency
from linecal.pipeline.records import WindowPiece

_VALUES_A_STACK = 40_000  # so that it stays in the processor's cache until it is reduced
_MOST_LAYOUTS = 8
_SOURCE, _ARRAYS = attrgetter("stream", "channels"), attrgetter("time_us", "values", "frequency_hz", "rate")


class _Layout(NamedTuple):
    """Of a site's pieces that hold each of its channels just once."""

    ranks: tuple[int, ...]
    """The pieces in the order of their streams' names."""
    widths: tuple[int, ...]
    order: tuple[int, ...]
    """Where the site's channels then stand."""


class _Parts(NamedTuple):
    """A window's arrays, all at the same instants."""

    time_us: Ints
    values: Sequence[Complexes]
    reported_hz: Sequence[Floats]
    rate: float
    layout: _Layout


class Joiner:
    """One site's."""

    def __init__(self, network: Network, site: Site) -> None:
        self.site = site
        self.nominal_hz = network.frequency_hz
        self._column = {name: k for k, name in enumerate(site.channels)}
        wiring = np.array([network.channel(name).wiring for name in site.channels])
        self.wiring = wiring[:, None] if (wiring != 1).any() else None
        self._layouts: dict[object, _Layout | None] = {}

    def parts(self, pieces: Sequence[WindowPiece]) -> _Parts:
        """Where pieces overlap, the first stream by name wins, so that order of arrival is no matter."""
        first, key = pieces[0], tuple(map(_SOURCE, pieces))
        if (layout := self._layouts.get(key)) is None:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            layout = self._layouts[key] = self._layout_of(pieces)
        if layout and len(pieces) == 1:
            return _Parts(first.time_us, (first.values,), (first.frequency_hz,), first.rate, layout)
        if layout:
            times, values, reported, rates = zip(*[_ARRAYS(pieces[k]) for k in layout.ranks], strict=True)
            if len({each.tobytes() for each in times}) == 1:
                return _Parts(first.time_us, values, reported, min(rates), layout)
        return self._merged(sorted(pieces, key=attrgetter("stream")))

    def _layout_of(self, pieces: Sequence[WindowPiece]) -> _Layout | None:
        ranks = sorted(range(len(pieces)), key=lambda k: pieces[k].stream)
        names = [name for k in ranks for name in pieces[k].channels]
        if sorted(names) != sorted(self._column):
            return None
        widths = tuple(len(pieces[k].channels) for k in ranks)
        return _Layout(tuple(ranks), widths, tuple(map(names.index, self._column)))

    def _merged(self, pieces: Sequence[WindowPiece]) -> _Parts:
        time_us = np.unique(np.concatenate([piece.time_us for piece in pieces]))
        values = np.full((len(time_us), len(self._column)), np.nan, np.complex128)
        reported: dict[tuple[str, ...], Floats] = {}
        for piece in pieces:
            frames = np.searchsorted(time_us, piece.time_us)
            known = [k for k, name in enumerate(piece.channels) if name in self._column]
            at = np.ix_(frames, np.array([self._column[piece.channels[k]] for k in known], np.intp))
            old, new = values[at], piece.values[:, known]
            values[at] = np.where(np.isfinite(new) & (np.isnan(old) | (old == 0)), new, old)
            hz = reported.setdefault(tuple(sorted(piece.channels)), np.full(len(time_us), np.nan))
            hz[frames] = np.where(np.isnan(hz[frames]), piece.frequency_hz, hz[frames])
        layout = _Layout((0,), (len(self._column),), tuple(self._column.values()))
        return _Parts(time_us, (values,), list(reported.values()), min(each.rate for each in pieces), layout)


class Joined(NamedTuple):
    members: list[int]
    """Which of the windows are in the stack."""
    stack: Stack
    wrong_frequency: list[int]
    """Those of the stack that were left out for it. X and B would be referred to it, and look sound."""


def join(joiners: Sequence[Joiner], windows: Sequence[Sequence[WindowPiece]]) -> Iterator[Joined]:
    """Each window's pieces, by the joiner of its site."""
    parts = list(map(Joiner.parts, joiners, windows))
    alike: dict[object, list[int]] = defaultdict(list)
    for k, (joiner, (time_us, _, reported, _, layout)) in enumerate(zip(joiners, parts, strict=True)):
        alike[joiner.site.shape, len(time_us), len(reported), layout.widths].append(k)
    for group in alike.values():
        size = len(parts[group[0]].time_us) * len(joiners[group[0]].site.channels)
        step = max(_VALUES_A_STACK // size, 1)
        for members in (group[first : first + step] for first in range(0, len(group), step)):
            starts_us = [windows[k][0].start_us for k in members]
            yield Joined(
                members, *_stacked([joiners[k] for k in members], [parts[k] for k in members], starts_us)
            )


def _stacked(joiners: list[Joiner], parts: list[_Parts], starts_us: list[int]) -> tuple[Stack, list[int]]:
    times, arrays, reports, rates, layouts = zip(*parts, strict=True)
    count, frames = len(parts), len(times[0])
    time_us = np.concatenate(times).reshape(count, frames)
    by_source = [
        np.concatenate(own).reshape(count, frames, -1).swapaxes(1, 2) for own in zip(*arrays, strict=True)
    ]
    values = np.empty((count, len(layouts[0].order), frames), complex)
    np.concatenate(by_source, 1, out=values)
    if {each.order for each in set(layouts)} != {tuple(range(values.shape[1]))}:
        values = values[np.arange(count)[:, None], np.array([each.order for each in layouts])]
    zero = values == 0
    np.copyto(values, np.nan, where=zero | ~np.isfinite(values))
    if rewired := [k for k, each in enumerate(joiners) if each.wiring is not None]:
        values[rewired] *= np.array([joiners[k].wiring for k in rewired])
    reported = np.concatenate(list(chain.from_iterable(reports))).reshape(count, -1, frames)
    hz, wrong = frequency.of_windows(reported, time_us, values, joiners[0].nominal_hz)
    values[wrong] = np.nan
    return Stack([each.site for each in joiners], starts_us, rates, time_us, values, zero, hz), wrong
