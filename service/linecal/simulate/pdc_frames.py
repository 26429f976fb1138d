"""Measurements as the frames of a concentrator."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from linecal.c37118 import status
from linecal.c37118.config import NAME_BYTES, Config, Phasor, Pmu
from linecal.c37118.config_frames import encode_config
from linecal.c37118.encode import encode_data
from linecal.c37118.frames import MAX_BYTES, MIN_BYTES, Kind
from linecal.c37118.layout import Layout
from linecal.model.errors import InputError
from linecal.model.measurements import Measurements, station_of

_PHASORS_A_PMU = 2000
_LEAST_VOLTS = 10_000  # more than any line's amperes, and less than any transmission voltage


class Output:
    """The channels that go out under one IDCODE."""

    def __init__(self, config: Config, columns: list[int]) -> None:
        self.layout = Layout(config)
        self._columns = columns
        self._firsts = np.cumsum([0, *(len(pmu.phasors) for pmu in config.pmus[:-1])])

    @cached_property
    def cfg2(self) -> bytes:
        """Empty where it is too long for a frame."""
        try:
            return encode_config(self.layout.config)
        except ValueError:
            return b""

    @cached_property
    def cfg3(self) -> bytes:
        return encode_config(replace(self.layout.config, kind=Kind.CFG3))

    @cached_property
    def announcement(self) -> bytes:
        """What is sent unasked: CFG-2, which every client reads, unless it would cut a name."""
        names = self.layout.config.names
        return (all(len(name.encode()) <= NAME_BYTES for name in names) and self.cfg2) or self.cfg3

    def encode(self, block: Measurements) -> bytes:
        values = block.values[:, self._columns]
        hz = np.empty((len(block), len(self._firsts)))
        for place, pmu in enumerate(self.layout.config.pmus):
            hz[:, place] = block.frequency_hz.get(pmu.station, pmu.nominal_hz)
        unheard = np.logical_and.reduceat(np.isnan(values), self._firsts, axis=1)
        return encode_data(self.layout, block.time_us, values, frequency_hz=hz, stat=unheard * status.ABSENT)


def outputs_for(
    block: Measurements, idcodes: Iterator[int], nominal_hz: int, changes: int = 0
) -> list[Output]:
    """One PMU a station, and as many IDCODEs as it takes to keep a frame within 65,535 bytes."""
    stations: dict[str, list[int]] = defaultdict(list)
    for column, name in enumerate(block.channels):
        stations[station_of(name)].append(column)
    groups: list[tuple[list[Pmu], list[int]]] = []
    size, number = MAX_BYTES, 0
    for station, own in stations.items():
        for first in range(0, len(own), _PHASORS_A_PMU):
            columns, number = own[first : first + _PHASORS_A_PMU], number + 1
            phasors = tuple(_phasor(block, column) for column in columns)
            pmu = Pmu(station, number, phasors, nominal_hz=nominal_hz, change_count=changes % 0x10000)
            if size + pmu.data_bytes > MAX_BYTES:
                groups.append(([], []))
                size = MIN_BYTES
            groups[-1][0].append(pmu)
            groups[-1][1].extend(columns)
            size += pmu.data_bytes
    return [
        Output(Config(next(idcodes), tuple(pmus), _data_rate(block)), columns) for pmus, columns in groups
    ]


def _phasor(block: Measurements, column: int) -> Phasor:
    name = block.channels[column].partition("/")[2]
    kind = block.kinds.get(block.channels[column]) or name[:1].lower()
    if kind not in ("v", "i"):
        kind = "v" if (np.abs(block.values[:, column]) > _LEAST_VOLTS).any() else "i"
    return Phasor(name, "v" if kind == "v" else "i")


def _data_rate(block: Measurements) -> int:
    wanted = block.rate if block.rate >= 1 else -1 / block.rate
    if abs(wanted - round(wanted)) > 1e-6 or abs(wanted) > 0x7FFF:
        raise InputError(
            f"{block.stream}: C37.118 cannot carry {block.rate:g} frames a second. "
            "It takes whole frames a second, or whole seconds a frame."
        )
    return round(wanted)
