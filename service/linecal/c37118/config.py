"""A stream's configuration, whichever frame carried it, and the names of its channels."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from linecal.c37118.frames import MIN_BYTES, Kind

POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
"""The bits of FORMAT."""
ALL_FLOAT = FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY
NAME_BYTES = 16
"""Of a name in CFG-1 and CFG-2."""
CALIBRATED = 0x0180
"""PHSCALE's flags for a magnitude or an angle that the PMU has already corrected."""


@dataclass(frozen=True)
class Phasor:
    """Its value is the number on the wire × `scale` × exp(−j `angle_rad`)."""

    name: str
    kind: Literal["v", "i"] | None = "v"
    """None where the unit's type is one that the standard does not list."""
    scale: float = 1.0
    angle_rad: float = 0.0
    flags: int = 0


@dataclass(frozen=True)
class Analog:
    """Its value is the number on the wire × `scale` + `offset`. Only CFG-3 defines these two."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Pmu:
    station: str
    idcode: int
    phasors: tuple[Phasor, ...]
    format: int = ALL_FLOAT
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[str, ...] = ()
    """Sixteen names a word."""
    nominal_hz: int = 60
    change_count: int = 0

    @property
    def phasor_bytes(self) -> int:
        return 8 if self.format & FLOAT_PHASORS else 4

    @property
    def frequency_bytes(self) -> int:
        return 4 if self.format & FLOAT_FREQUENCY else 2

    @property
    def analog_bytes(self) -> int:
        return 4 if self.format & FLOAT_ANALOGS else 2

    @property
    def data_bytes(self) -> int:
        """STAT, the phasors, FREQ and DFREQ, the analogs, the digitals."""
        numbers = len(self.phasors) * self.phasor_bytes + len(self.analogs) * self.analog_bytes
        return 2 + numbers + 2 * self.frequency_bytes + len(self.digitals) // 8


@dataclass(frozen=True)
class Config:
    idcode: int
    pmus: tuple[Pmu, ...]
    data_rate: int
    """Frames a second; if negative, seconds a frame."""
    time_base: int = 1_000_000
    kind: Kind = Kind.CFG2

    @property
    def rate(self) -> float:
        return float(self.data_rate) if self.data_rate > 0 else -1 / self.data_rate

    @cached_property
    def frame_bytes(self) -> int:
        """The size of a data frame."""
        return MIN_BYTES + sum(pmu.data_bytes for pmu in self.pmus)

    @cached_property
    def stations(self) -> tuple[str, ...]:
        """Each PMU's name. A blank one, or one that makes a channel ambiguous, gains `#IDCODE`."""
        uses = Counter((pmu.station, name) for pmu in self.pmus for name in {p.name for p in pmu.phasors})
        names = [
            pmu.station
            if pmu.station and all(uses[pmu.station, phasor.name] == 1 for phasor in pmu.phasors)
            else f"{pmu.station or 'PMU'}#{pmu.idcode}"
            for pmu in self.pmus
        ]
        made = Counter(name for name, pmu in zip(names, self.pmus, strict=True) if name != pmu.station)
        return tuple(f"{name}#{k}" if made[name] > 1 else name for k, name in enumerate(names, 1))

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """`STATION/CHANNEL`, all different. A blank or repeated name gains `#` and its place in its PMU.

        No channel keeps an ambiguous name, which would pass to another if the first were removed.
        """
        names = []
        for station, pmu in zip(self.stations, self.pmus, strict=True):
            uses = Counter(phasor.name for phasor in pmu.phasors)
            for place, phasor in enumerate(pmu.phasors, 1):
                plain = phasor.name and uses[phasor.name] == 1
                own = phasor.name if plain else f"{phasor.name or 'PHASOR'}#{place}"
                names.append(f"{station}/{own}")
        if len(set(names)) < len(names):  # the device's own names look like ours
            return tuple(f"{name}#{place}" for place, name in enumerate(names, 1))
        return tuple(names)

    def says_in_full(self, short: "Config") -> bool:
        """Whether this CFG-3 and that CFG-2 may describe one configuration. Long names may be shortened."""

        def facts(config: Config) -> object:
            pmus = [(p.idcode, p.format, len(p.phasors), p.data_bytes, p.change_count) for p in config.pmus]
            return config.data_rate, config.time_base, pmus

        return facts(self) == facts(short) and all(
            full == brief or len(full.encode()) > NAME_BYTES
            for full, brief in zip(self.names, short.names, strict=True)
        )

    @property
    def names(self) -> list[str]:
        """Of the stations and the phasors, as the device gives them."""
        return [name for pmu in self.pmus for name in (pmu.station, *(phasor.name for phasor in pmu.phasors))]
