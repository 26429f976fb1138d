"""The network file: buses, branches, and which channel measures what."""

import hashlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from linecal.model.instruments import Channel, Instruments, Kind, Signal
from linecal.model.scada import ScadaPoint
from linecal.model.tomlfile import Table

FORMAT = 1

Parameter = Literal["r_ohm", "x_ohm", "b_us"]
PARAMETERS: tuple[Parameter, ...] = ("r_ohm", "x_ohm", "b_us")


def _channel_names(value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or len(names) not in (0, 1, 3):
        raise ValueError("give one positive-sequence channel, or a list of the three phases")
    for name in names:
        if not isinstance(name, str) or "/" not in name:
            raise ValueError(f'{name!r} is no channel name; write "STATION/CHANNEL"')
    if len(set(names)) != len(names):
        raise ValueError("names one channel for two phases; list phases A, B and C")
    return tuple(names)


ChannelNames = Annotated[tuple[str, ...], BeforeValidator(_channel_names)]
Id = Annotated[str, Field(min_length=1)]


class Bus(Table):
    id: Id
    kv: float = Field(gt=0)
    complete: bool = False
    v: ChannelNames = ()
    """A voltage that no branch end names."""
    shunt_mw: float = 0.0
    """What an unmeasured shunt consumes at `kv`."""
    shunt_mvar: float = 0.0
    """What it supplies at `kv`: positive for a capacitor, negative for a reactor."""

    @property
    def has_shunt(self) -> bool:
        return bool(self.shunt_mw or self.shunt_mvar)


class End(Table):
    """A branch's end. `v` and `i` are empty where it is not measured."""

    bus: Id
    v: ChannelNames = ()
    i: ChannelNames = ()
    reactor_mvar: float = Field(0.0, ge=0)
    """A shunt reactor on the line's side of the CT, rated at the bus's `kv`."""
    reactor_tolerance_percent: float = Field(2.5, ge=0)
    """How far the reactor may be from that rating."""


class Branch(Table):
    id: Id
    r_ohm: float | None = None
    x_ohm: float | None = None
    b_us: float | None = None
    tolerance_percent: float = Field(15.0, gt=0)
    from_end: End = Field(alias="from")
    to_end: End = Field(alias="to")

    @property
    def ends(self) -> tuple[End, End]:
        return self.from_end, self.to_end

    @property
    def measured(self) -> bool:
        """Whether both ends have a voltage and a current, and no phase shift lies between them."""
        return all(end.v and end.i for end in self.ends) and not self.shift_rad

    @property
    def turns(self) -> float:
        """The from side's no-load voltage over the to side's."""
        return 1.0

    @property
    def shift_rad(self) -> float:
        """How far the from side's no-load voltage leads the to side's."""
        return 0.0

    def nameplate(self, parameter: Parameter) -> float | None:
        value: float | None = getattr(self, parameter)
        return value

    def nameplate_sigma(self, parameter: Parameter) -> float | None:
        """None where there is no nameplate, or it is 0: a tolerance in percent then says nothing."""
        value = self.nameplate(parameter)
        return abs(value) * self.tolerance_percent / 100 / math.sqrt(3) if value else None


class Line(Branch):
    pass


class Transformer(Branch):
    """An ideal ratio at the from side, then a pi whose values are referred to the to side."""

    ratio: float = Field(gt=0)
    shift_deg: float = Field(0.0, ge=-360, le=360)

    @property
    def turns(self) -> float:
        return self.ratio

    @property
    def shift_rad(self) -> float:
        return math.radians(self.shift_deg)


class Injection(Table):
    bus: Id
    i: Annotated[ChannelNames, Field(min_length=1)]


class Network(Table):
    """Build one with `load_network` or `parse_network`, which also check it as a whole.

    Derived tables are cached, so `model_copy` would carry stale ones: parse a changed
    `to_document()` instead.
    """

    format: int = FORMAT
    frequency_hz: float
    instruments: Instruments = Instruments()
    channel_settings: dict[str, Channel] = Field(default_factory=dict, alias="channel")
    buses: tuple[Bus, ...] = Field((), alias="bus")
    lines: tuple[Line, ...] = Field((), alias="line")
    transformers: tuple[Transformer, ...] = Field((), alias="transformer")
    injections: tuple[Injection, ...] = Field((), alias="injection")
    scada: tuple[ScadaPoint, ...] = ()

    @field_validator("format")
    @classmethod
    def _readable(cls, number: int) -> int:
        if number != FORMAT:
            raise ValueError(f"this release reads format {FORMAT}, not {number}; upgrade linecal")
        return number

    @field_validator("frequency_hz")
    @classmethod
    def _nominal(cls, hz: float) -> float:
        if hz not in (50, 60):
            raise ValueError("must be the nominal frequency, 50 or 60")
        return hz

    def to_document(self) -> dict[str, Any]:
        """The file's content as plain data."""
        document = self.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        return {"format": self.format, **document}

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]

    @cached_property
    def bus(self) -> dict[str, Bus]:
        return {bus.id: bus for bus in self.buses}

    @cached_property
    def branch(self) -> dict[str, Branch]:
        """Lines, then transformers, by id."""
        return {branch.id: branch for branch in (*self.lines, *self.transformers)}

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """Every measured voltage and current by id. A shared VT stands once."""
        signals = (self._signal(kind, bus, names) for kind, bus, names in self._measured())
        return {signal.id: signal for signal in signals}

    @cached_property
    def channels(self) -> tuple[str, ...]:
        return tuple(name for signal in self.signals.values() for name in signal.channels)

    def signal(self, names: tuple[str, ...]) -> Signal:
        """The signal of an end's `v` or `i`."""
        return self.signals["+".join(names)]

    def channel(self, name: str) -> Channel:
        return self.channel_settings.get(name, _PLAIN_CHANNEL)

    def reactor_us(self, end: End) -> float:
        """The size of the end's reactor at nominal frequency; it takes this much off the net B."""
        return end.reactor_mvar / self.bus[end.bus].kv ** 2 * 1e6

    def reactor_sigma_us(self, end: End) -> float:
        return self.reactor_us(end) * end.reactor_tolerance_percent / 100 / math.sqrt(3)

    def _measured(self) -> Iterator[tuple[Kind, str, tuple[str, ...]]]:
        for branch in self.branch.values():
            for end in branch.ends:
                if end.v:
                    yield "v", end.bus, end.v
                if end.i:
                    yield "i", end.bus, end.i
        for injection in self.injections:
            yield "i", injection.bus, injection.i
        for bus in self.buses:
            if bus.v:
                yield "v", bus.id, bus.v

    def _signal(self, kind: Kind, bus: str, names: tuple[str, ...]) -> Signal:
        default = (self.instruments.vt if kind == "v" else self.instruments.ct).resolve(kind)
        channels = [self.channel(name) for name in names]
        limits = [(0.0, 0.0) if c.reference else c.resolve(kind, default) for c in channels]
        return Signal(
            kind,
            bus,
            names,
            tuple(percent / 100 / math.sqrt(3) for percent, _ in limits),
            tuple(math.radians(degrees) / math.sqrt(3) for _, degrees in limits),
        )


_PLAIN_CHANNEL = Channel()
