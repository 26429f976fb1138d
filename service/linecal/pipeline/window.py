"""The window stage: frames in, each site's share of each window out.

Every stream has its own watermark, the newest instant that it has sent. A window of a stream closes
when that watermark passes its end by `lateness_s`, so no stream's clock acts on another's windows.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from linecal.model.arrays import Ints
from linecal.model.measurements import Measurements, station_of
from linecal.model.network import Network
from linecal.model.sites import sites_of
from linecal.model.time import SECOND_US, snap
from linecal.model.windowing import WindowSettings
from linecal.pipeline.records import StreamReport, WindowPiece

Output = list[WindowPiece | StreamReport]


@dataclass
class _Stream:
    layout: tuple[tuple[str, ...], float]
    frames: int = 0
    last_us: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    watermark_us: dict[int, int] = field(default_factory=dict)
    open: dict[tuple[int, int], list[tuple[Ints, Measurements]]] = field(default_factory=dict)


class WindowStage:
    def __init__(self, network: Network, settings: WindowSettings) -> None:
        self._settings = settings
        self._offset_us = {
            name: round(network.channel(name).time_offset_s * SECOND_US) for name in network.channels
        }
        self._sites_of: dict[str, list[str]] = defaultdict(list)
        for site in sites_of(network).values():
            for name in site.channels:
                self._sites_of[name].append(site.key)
        self._streams: dict[str, _Stream] = {}

    def accept_measurements(self, block: Measurements) -> Output:
        """Take decoded frames; give the pieces of the windows that they close."""
        if not len(block):
            return []
        output: Output = []
        stream = self._streams.setdefault(block.stream, _Stream((block.channels, block.rate)))
        if stream.layout != (block.channels, block.rate):
            output += self.close(block.stream)
            stream.layout = (block.channels, block.rate)
        stream.frames += len(block)
        stream.last_us = max(stream.last_us, int(block.time_us.max()))
        stream.left_out.update(block.left_out)
        settings = self._settings
        wait_us = settings.length_us + settings.lateness_us
        for offset in {self._offset_us.get(name, 0) for name in block.channels}:
            instants = snap(block.time_us - offset, block.rate)
            marks = np.maximum(np.maximum.accumulate(instants), stream.watermark_us.get(offset, instants[0]))
            stream.watermark_us[offset] = int(marks[-1])
            starts = instants - instants % settings.every_us
            selected = settings.selects(instants)
            late = selected & (starts + wait_us < marks)
            stream.left_out["late"] += int(late.sum())
            for start in np.unique(starts[selected & ~late]).tolist():
                rows = selected & ~late & (starts == start)
                stream.open.setdefault((start, offset), []).append((instants[rows], block.take(rows)))
        due = [key for key in sorted(stream.open) if key[0] + wait_us < stream.watermark_us[key[1]]]
        return output + (self._emit(block.stream, due) if due else [])

    def close(self, stream: str | None = None) -> Output:
        """Give what the open windows hold, because a stream (or all) ended or fell silent."""
        names = list(self._streams) if stream is None else [stream] * (stream in self._streams)
        return [record for name in names for record in self._emit(name, sorted(self._streams[name].open))]

    def oldest_open_us(self) -> int | None:
        """The start of the oldest window of which a piece is still to come."""
        return min((start for stream in self._streams.values() for start, _ in stream.open), default=None)

    def _emit(self, name: str, keys: list[tuple[int, int]]) -> Output:
        stream = self._streams[name]
        channels, rate = stream.layout
        output: Output = []
        for start, offset in keys:
            parts = stream.open.pop((start, offset))
            arrived = np.concatenate([instants for instants, _ in parts])
            instants, rows = np.unique(arrived, return_index=True)
            stream.left_out["duplicate"] += len(arrived) - len(rows)
            values = np.concatenate([block.values for _, block in parts])[rows]
            frequency = {
                station: np.concatenate([block.frequency_hz[station] for _, block in parts])[rows]
                for station in parts[0][1].frequency_hz
            }
            columns: dict[str, list[int]] = defaultdict(list)
            for column, channel in enumerate(channels):
                if self._offset_us.get(channel) == offset:
                    for site in self._sites_of[channel]:
                        columns[site].append(column)
            for site, taken in columns.items():
                names = tuple(channels[column] for column in taken)
                known = [frequency[s] for s in dict.fromkeys(map(station_of, names)) if s in frequency]
                hz = np.ma.masked_invalid(known).mean(axis=0).filled(np.nan) if known else instants * np.nan
                output.append(WindowPiece(site, start, name, rate, instants, names, values[:, taken], hz))
        return [*output, StreamReport(name, rate, channels, stream.last_us, stream.frames, +stream.left_out)]
