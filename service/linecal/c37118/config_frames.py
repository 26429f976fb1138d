"""CFG-1, CFG-2 and CFG-3 frames, read and written. No count is believed beyond the bytes that follow it."""

import math
import struct
from collections.abc import Sequence
from typing import Any, Literal

from linecal.c37118.config import FLOAT_PHASORS, NAME_BYTES, Analog, Config, Phasor, Pmu
from linecal.c37118.frames import (
    LOW_24_BITS,
    MAX_BYTES,
    MIN_BYTES,
    FrameError,
    Kind,
    body_of,
    encode_frame,
    idcode_of,
    kind_of,
    split_frames,
    text_of,
)

ALONE, FIRST, LAST = 0, 1, 0xFFFF
"""Values of CONT_IDX."""
_PHUNIT_STEP = 1e-5
_UNIT_KINDS: dict[int, Literal["v", "i"]] = {0: "v", 1: "i"}
_CFG3_CURRENT = 0x08
_CFG3_POSITIVE_SEQUENCE = 0x01
_CFG3_SITE = struct.Struct(">fffcii")  # latitude, longitude, elevation, class, window, group delay


class _Fields:
    def __init__(self, body: bytes, long_names: bool) -> None:
        self._body = body
        self._at = 0
        self.long_names = long_names

    def take(self, size: int) -> bytes:
        if self._at + size > len(self._body):
            raise FrameError("the configuration is shorter than its own counts say")
        self._at += size
        return self._body[self._at - size : self._at]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def names(self, count: int) -> list[str]:
        return [text_of(self.take(self.take(1)[0] if self.long_names else NAME_BYTES)) for _ in range(count)]


def fragment_index(frame: bytes) -> int:
    return int.from_bytes(body_of(frame)[:2])


def decode_config(frames: bytes) -> Config:
    """One configuration frame, or all the fragments of a CFG-3 in order."""
    parts = list(split_frames(frames))
    if not parts or kind_of(parts[0]) not in (Kind.CFG1, Kind.CFG2, Kind.CFG3):
        raise FrameError("this is no configuration frame")
    kind = Kind(kind_of(parts[0]))
    long_names = kind == Kind.CFG3
    fields = _Fields(b"".join(body_of(part)[2 * long_names :] for part in parts), long_names)
    time_base, count = fields.numbers(">IH")
    pmus = []
    size = MIN_BYTES
    for _ in range(count):
        pmus.append(_decode_pmu(fields))
        size += pmus[-1].data_bytes
        if size > MAX_BYTES and kind != Kind.CFG1:
            raise FrameError(f"the configuration describes data frames of over {MAX_BYTES} bytes")
    (data_rate,) = fields.numbers(">h")
    for name, value in (("TIME_BASE", time_base & LOW_24_BITS), ("NUM_PMU", count), ("DATA_RATE", data_rate)):
        if not value:
            raise FrameError(f"the configuration's {name} is 0")
    return Config(idcode_of(parts[0]), tuple(pmus), data_rate, time_base & LOW_24_BITS, kind)


def _decode_pmu(fields: _Fields) -> Pmu:
    (station,) = fields.names(1)
    (idcode,) = fields.numbers(">H16x" if fields.long_names else ">H")
    form, phasor_count, analog_count, words = fields.numbers(">4H")
    phasor_names, analog_names = fields.names(phasor_count), fields.names(analog_count)
    digitals = fields.names(16 * words)
    if fields.long_names:
        phasors = [_scaled_phasor(name, *fields.numbers(">HBxff")) for name in phasor_names]
        analogs = [Analog(name, *_finite(fields.numbers(">ff"), (1.0, 0.0))) for name in analog_names]
        fields.take(4 * words + _CFG3_SITE.size)
    else:
        phasors = [_unit_phasor(name, form, *fields.numbers(">I")) for name in phasor_names]
        analogs = [Analog(name) for name in analog_names]
        fields.take(4 * (analog_count + words))
    fnom, change_count = fields.numbers(">HH")
    hz = 50 if fnom & 1 else 60
    return Pmu(station, idcode, tuple(phasors), form & 0xF, tuple(analogs), tuple(digitals), hz, change_count)


def _unit_phasor(name: str, form: int, unit: int) -> Phasor:
    scale = 1.0 if form & FLOAT_PHASORS else (unit & LOW_24_BITS) * _PHUNIT_STEP
    return Phasor(name, _UNIT_KINDS.get(unit >> 24), scale)


def _scaled_phasor(name: str, flags: int, kind: int, scale: float, angle_rad: float) -> Phasor:
    if not math.isfinite(scale + angle_rad):  # the channel then reads zero, and is reported as dead
        scale = angle_rad = 0.0
    return Phasor(name, "i" if kind & _CFG3_CURRENT else "v", scale, angle_rad, flags)


def _finite(numbers: Sequence[float], otherwise: Sequence[float]) -> Sequence[float]:
    return numbers if all(map(math.isfinite, numbers)) else otherwise


def encode_config(config: Config, *, soc: int = 0, version: int = 2, max_bytes: int = MAX_BYTES) -> bytes:
    """The frame of `config.kind`. A CFG-3 over `max_bytes` comes as fragments; the others cut long names."""
    long_names = config.kind == Kind.CFG3
    body = struct.pack(">IH", config.time_base, len(config.pmus))
    body += b"".join(_encode_pmu(pmu, long_names) for pmu in config.pmus)
    body += struct.pack(">h", config.data_rate)
    bodies = fragment_bodies(body, max_bytes) if long_names else [body]
    return b"".join(encode_frame(config.kind, config.idcode, b, soc=soc, version=version) for b in bodies)


def fragment_bodies(content: bytes, max_bytes: int = MAX_BYTES) -> list[bytes]:
    """A CFG-3's content in as many parts as it needs, each behind its CONT_IDX."""
    room = max_bytes - MIN_BYTES - 2
    parts = [content[at : at + room] for at in range(0, len(content), room)]
    indices = [*range(FIRST, len(parts)), LAST] if len(parts) > 1 else [ALONE]
    return [index.to_bytes(2) + part for index, part in zip(indices, parts, strict=True)]


def _encode_pmu(pmu: Pmu, long_names: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()[: 255 if long_names else NAME_BYTES].decode(errors="ignore").encode()
        return bytes([len(raw)]) + raw if long_names else raw.ljust(NAME_BYTES)

    words = len(pmu.digitals) // 16
    parts = [name(pmu.station), struct.pack(">H16x" if long_names else ">H", pmu.idcode)]
    parts.append(struct.pack(">4H", pmu.format, len(pmu.phasors), len(pmu.analogs), words))
    parts += map(name, [*(p.name for p in pmu.phasors), *(a.name for a in pmu.analogs), *pmu.digitals])
    for phasor in pmu.phasors:
        current = phasor.kind == "i"
        if long_names:
            kind = _CFG3_CURRENT * current | _CFG3_POSITIVE_SEQUENCE
            parts.append(struct.pack(">HBxff", phasor.flags, kind, phasor.scale, phasor.angle_rad))
        else:
            parts.append(bytes([current]) + round(phasor.scale / _PHUNIT_STEP).to_bytes(3))
    parts += [struct.pack(">ff", a.scale, a.offset) if long_names else b"\0\0\0\1" for a in pmu.analogs]
    parts.append(b"\0\0\xff\xff" * words)  # every input valid, and normally 0
    if long_names:
        parts.append(_CFG3_SITE.pack(math.inf, math.inf, math.inf, b"M", 0, 0))  # infinity: no location
    parts.append(struct.pack(">HH", pmu.nominal_hz == 50, pmu.change_count))
    return b"".join(parts)
