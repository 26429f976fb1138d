"""Which of a stream's columns go to which site, worked out once for a layout."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, compress, product
from typing import NamedTuple

import numpy as np

from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Network
from linecal.model.sites import sites_of
from linecal.model.time import SECOND_US
from linecal.pipeline.records import WindowPiece
from linecal.pipeline.window.input import Shape


class Cut(NamedTuple):
    """A window, among frames that are routed together."""

    start_us: int
    run: int
    frames: slice | Ints
    held: Bools | None
    """(columns,) Which had held values left out."""


class Routes:
    """For the channels that share one `time_offset_s`."""

    def __init__(
        self, shape: Shape, columns: list[int], sites: Mapping[str, Sequence[str]], nominal_hz: float | None
    ) -> None:
        self.columns = np.array(columns, np.int64)
        """The stream's columns that the network uses."""
        self.pmus = shape.pmu_of[self.columns]
        self._rate = shape.rate
        stations = [shape.stations[pmu] for pmu in self.pmus.tolist()]
        self.stations = tuple(dict.fromkeys(stations))
        numbers = {station: k for k, station in enumerate(self.stations)}
        self.station_of = np.array([numbers[station] for station in stations], np.int64)
        """For each of `columns`, its place in `stations`."""
        places: dict[str, list[int]] = defaultdict(list)
        for place, column in enumerate(columns):
            for site in sites.get(shape.channels[column], ()):
                places[site].append(place)
        self._sites = [
            (site, tuple(shape.channels[columns[place]] for place in own), np.array(own))
            for site, own in places.items()
        ]
        pmus = [list(dict.fromkeys(shape.pmus[columns[place]] for place in own)) for own in places.values()]
        self._site_pmus = np.array([pmu for own in pmus for pmu in own], np.int64)
        self._site_starts = np.array([0, *accumulate(map(len, pmus))][:-1], np.int64)
        self._stated_otherwise = [
            (place, shape.nominal_hz[own[0]])
            for place, own in enumerate(pmus if shape.nominal_hz else ())
            if all(shape.nominal_hz[pmu] != nominal_hz for pmu in own)
        ]

    def pieces(
        self, stream: str, cuts: Sequence[Cut], time_us: Ints, values: Complexes, hz: Floats
    ) -> list[WindowPiece]:
        """Window by window. `values` are by `columns`, and `hz` by PMU."""
        if not (self._sites and cuts):
            return []
        reported = hz.T[self._site_pmus]
        known = np.isfinite(reported)
        total = np.add.reduceat(np.where(known, reported, 0), self._site_starts)
        count = np.add.reduceat(known, self._site_starts, dtype=np.int64)
        means = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
        # With no FREQ, only the configuration can show that the network file's frequency is wrong.
        for (place, stated_hz), (_, _, frames, _) in product(self._stated_otherwise, cuts):
            if (
                not count[place, frames].any()
                and not np.isnan(values[frames][:, self._sites[place][2]]).all()
            ):
                means[place, frames] = stated_hz
        # Copies, so that a piece that is kept does not keep the other sites' frames.
        shares = [
            (site, names, places, values.take(places, axis=1), mean.copy())
            for (site, names, places), mean in zip(self._sites, means, strict=True)
        ]
        rate, pieces = self._rate, []
        for start_us, run, frames, held in cuts:
            own_us = time_us[frames]
            for site, names, places, own, mean in shares:
                stale = () if held is None else tuple(compress(names, held[places]))
                pieces.append(
                    WindowPiece(
                        site, start_us, stream, rate, own_us, names, own[frames], mean[frames], stale, run
                    )
                )
        return pieces


class Router:
    def __init__(self, network: Network | None) -> None:
        self._takes_all = network is None
        self._nominal_hz = None if network is None else network.frequency_hz
        self.offset_us: dict[str, int] = {}
        self._sites: dict[str, list[str]] = defaultdict(list)
        if network is not None:
            for name in network.channels:
                self.offset_us[name] = round(network.channel(name).time_offset_s * SECOND_US)
            for site in sites_of(network).values():
                for name in site.channels:
                    self._sites[name].append(site.key)

    def routes(self, shape: Shape) -> dict[int, Routes]:
        """By offset in microseconds, the commonest first. There is always one."""
        columns: dict[int, list[int]] = defaultdict(list)
        for column, name in enumerate(shape.channels):
            if self._takes_all or name in self.offset_us:
                columns[self.offset_us.get(name, 0)].append(column)
        groups = sorted(columns.items(), key=lambda group: -len(group[1])) or [(0, [])]
        return {offset: Routes(shape, own, self._sites, self._nominal_hz) for offset, own in groups}
