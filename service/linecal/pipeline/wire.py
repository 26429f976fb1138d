"""The stages' records as bytes, for Kafka, the spool and SQLite.

    "LC" | version, 1 byte | kind, 1 byte | stamp, 8 bytes | CRC-32 of all else | a msgpack map of the fields

Arrays travel as raw little-endian bytes, so numbers come back exactly. Reading runs no code that a
record names, and checks types and shapes: whatever `decode` returns is safe to give to a stage. A field
that this release does not know is ignored, so adding one needs no new version.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any, TypeVar

import msgpack
import numpy as np

from linecal.pipeline.records import FrameBatch, MemoryRecord, SiteEstimate, StreamReport, WindowPiece

VERSION = 1
MAX_BYTES = 512 * 1024
"""The size to which records are split. Kafka's default limit is 1 MiB."""

Record = FrameBatch | WindowPiece | StreamReport | SiteEstimate | MemoryRecord
R = TypeVar("R", FrameBatch, WindowPiece, StreamReport, SiteEstimate, MemoryRecord)

_MAGIC = b"LC"
_HEAD = struct.Struct(">2sBBQ")
_BODY_AT = _HEAD.size + 4
_KINDS: dict[type, int] = {FrameBatch: 1, WindowPiece: 2, StreamReport: 3, SiteEstimate: 4, MemoryRecord: 5}
_FIELDS = {kind: tuple(field.name for field in fields(kind)) for kind in _KINDS}
_ARRAY, _SCALAR, _COMPLEX = 1, 2, 3
_LATEST_US = 253_402_300_800_000_000  # the year 10000, beyond which a time cannot be written


def encode(record: Record, stamp: int = 0) -> bytes:
    """`stamp` is the driver's own: a batch's number, or the settings under which a piece was cut."""
    head = _HEAD.pack(_MAGIC, VERSION, _KINDS[type(record)], stamp)
    content = {name: getattr(record, name) for name in _FIELDS[type(record)]}
    body: bytes = msgpack.packb(content, default=_pack, strict_types=True)
    return head + zlib.crc32(body, zlib.crc32(head)).to_bytes(4, "big") + body


def decode(data: bytes | None, kind: type[R]) -> tuple[R, int]:
    """The record and its stamp. Raises ValueError, with the reason, if it cannot be read."""
    if data is None or len(data) < _BODY_AT or not data.startswith(_MAGIC):
        raise ValueError("it is not a linecal record")
    _, version, code, stamp = _HEAD.unpack_from(data)
    if version > VERSION:
        raise ValueError(f"it has version {version}, and this release reads {VERSION}; upgrade linecal")
    body = memoryview(data)[_BODY_AT:]
    if zlib.crc32(body, zlib.crc32(data[: _HEAD.size])).to_bytes(4, "big") != data[_HEAD.size : _BODY_AT]:
        raise ValueError("its checksum is wrong")
    if code != _KINDS[kind]:
        raise ValueError(f"it is not a {kind.__name__}")
    try:
        content = msgpack.unpackb(body, ext_hook=_unpack, use_list=False, strict_map_key=False)
        record = kind(**{name: content[name] for name in _FIELDS[kind] if name in content})
        fault = next((name for name, good in _CHECKS[kind](record) if not good), None)
    except (ValueError, TypeError, LookupError, struct.error, msgpack.UnpackException) as error:
        raise ValueError(f"its fields cannot be read ({error})") from None
    if fault:
        raise ValueError(f"its field {fault} has the wrong type, shape or range")
    return record, stamp


def split_batch(batch: FrameBatch) -> list[tuple[FrameBatch, int]]:
    """Batches that each fit a record, cut between frames, and how many frames each holds."""
    frames, room = batch.frames, max(MAX_BYTES - len(batch.config), MAX_BYTES // 4)
    parts = []
    start = at = count = 0
    while at < len(frames):
        size = int.from_bytes(frames[at + 2 : at + 4], "big") or len(frames)  # FRAMESIZE
        if count and at + size - start > room:
            parts.append((replace(batch, frames=frames[start:at]), count))
            start, count = at, 0
        at += size
        count += 1
    return [*parts, (replace(batch, frames=frames[start:]), count)]


def split_piece(piece: WindowPiece) -> list[WindowPiece]:
    """Pieces that each fit a record. The estimate stage merges them again, on the frame slot."""
    step = max(1, MAX_BYTES // (16 * len(piece.channels) + 16))
    if len(piece.time_us) <= step:
        return [piece]
    cuts = (slice(at, at + step) for at in range(0, len(piece.time_us), step))
    return [
        replace(piece, time_us=piece.time_us[c], values=piece.values[c], frequency_hz=piece.frequency_hz[c])
        for c in cuts
    ]


def _pack(value: Any) -> Any:
    if type(value) is np.ndarray and (head := _array_head(value.dtype, value.shape)):
        return tuple.__new__(msgpack.ExtType, (_ARRAY, head + value.tobytes()))  # without its slow checks
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcU":
        array = np.asarray(value, value.dtype.newbyteorder("<"))
        code = _ARRAY if isinstance(value, np.ndarray) else _SCALAR
        return msgpack.ExtType(code, _array_head(array.dtype, array.shape) + array.tobytes())
    if isinstance(value, complex):
        return msgpack.ExtType(_COMPLEX, struct.pack("<2d", value.real, value.imag))
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"a record cannot hold a {type(value).__name__}")


@lru_cache(maxsize=4096)
def _array_head(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """Empty for a type that cannot travel as it is."""
    if dtype.kind not in "biufcU" or dtype.str[0] == ">":
        return b""
    name = dtype.str.encode()
    return struct.pack(f"<BB{len(shape)}I", len(name), len(shape), *shape) + name


@lru_cache(maxsize=4096)
def _read_head(head: bytes) -> tuple[np.dtype[Any], tuple[int, ...], int]:
    name = head[2 + 4 * head[1] :].decode()
    if name[1] not in "biufcU" or not name[2:].isdigit():
        raise ValueError(f"unknown array type {name!r}")
    dtype, shape = np.dtype(name), struct.unpack_from(f"<{head[1]}I", head, 2)
    return dtype, shape, dtype.itemsize * math.prod(shape)


def _unpack(code: int, data: bytes) -> Any:
    if code == _COMPLEX:
        return complex(*struct.unpack("<2d", data))
    if code not in (_ARRAY, _SCALAR):
        raise ValueError(f"unknown extension {code}")
    length = 2 + 4 * data[1] + data[0]
    dtype, shape, size = _read_head(data[:length])
    if len(data) != length + size:
        raise ValueError(f"an array of shape {shape} has {len(data) - length} bytes")
    array = np.ndarray(shape, dtype, data, length).copy()
    return array if code == _ARRAY else array[()]


def _array(value: Any, dtype: type, *shape: int) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == dtype and value.shape == shape


def _names(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(name, str) for name in value)


def _time(value: Any) -> bool:
    return isinstance(value, int | np.integer) and bool(-_LATEST_US // 100 < value < _LATEST_US)


def _number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and bool(0 <= value < math.inf)


def _rate(value: Any) -> bool:
    return _number(value) and bool(1e-6 < value <= 1e6)


def _check_batch(batch: FrameBatch) -> Iterator[tuple[str, bool]]:
    yield "stream", isinstance(batch.stream, str)
    yield "config", isinstance(batch.config, bytes)
    yield "frames", isinstance(batch.frames, bytes)
    yield "refused_us", batch.refused_us is None or _time(batch.refused_us)


def _check_piece(piece: WindowPiece) -> Iterator[tuple[str, bool]]:
    yield "site", isinstance(piece.site, str)
    yield "stream", isinstance(piece.stream, str)
    yield "start_us", _time(piece.start_us)
    yield "rate", _rate(piece.rate)
    yield "channels", _names(piece.channels)
    yield "held", _names(piece.held)
    yield "run", isinstance(piece.run, int)
    time_us, count = piece.time_us, len(piece.time_us)
    yield "time_us", _array(time_us, np.int64, count) and bool((time_us[1:] > time_us[:-1]).all())
    yield "time_us", not count or (piece.start_us <= time_us[0] and _time(time_us[-1]))
    yield "values", _array(piece.values, np.complex128, count, len(piece.channels))
    yield "frequency_hz", _array(piece.frequency_hz, np.float64, count)


def _check_report(report: StreamReport) -> Iterator[tuple[str, bool]]:
    yield "stream", isinstance(report.stream, str)
    yield "rate", _number(report.rate)
    yield "channels", _names(report.channels)
    yield "last_us", _time(report.last_us)
    yield "frames", _number(report.frames)
    yield "completeness", _number(report.completeness)
    yield "left_out", isinstance(report.left_out, dict) and _names(tuple(report.left_out))
    yield "left_out", all(map(_number, report.left_out.values()))
    yield "first_us", report.first_us is None or _time(report.first_us)
    yield "jump_us", len(report.jump_us) in (0, 2) and all(map(_time, report.jump_us))
    yield "refused_us", report.refused_us is None or _time(report.refused_us)
    yield "lost", isinstance(report.lost, dict) and _names(tuple(report.lost))
    yield "lost", all(map(_time, report.lost.values()))


def _check_estimate(estimate: SiteEstimate) -> Iterator[tuple[str, bool]]:
    yield "site", isinstance(estimate.site, str)
    yield "fingerprint", isinstance(estimate.fingerprint, str)
    for name in ("start_us", "end_us", "seen_us"):
        yield name, _time(getattr(estimate, name))
    runs = estimate.instants
    yield "instants", _array(runs, np.float64, len(runs), 3) and bool(np.isfinite(runs).all())
    yield "instants", bool((runs[:, 0] > 0).all())
    yield "summaries", isinstance(estimate.summaries, dict)
    yield "summaries", all(isinstance(summary, dict) for summary in estimate.summaries.values())
    yield "dead", _names(estimate.dead)
    yield "held", _names(estimate.held)
    yield "wiring", isinstance(estimate.wiring, dict)
    yield "wrong_frequency", isinstance(estimate.wrong_frequency, bool)
    yield "silent", isinstance(estimate.silent, dict) and _names(tuple(estimate.silent))
    yield "silent", all(end_us is None or _time(end_us) for end_us in estimate.silent.values())
    yield "failure", isinstance(estimate.failure, str)
    yield "provisional_memory", isinstance(estimate.provisional_memory, bytes)


def _check_memory(memory: MemoryRecord) -> Iterator[tuple[str, bool]]:
    yield "site", isinstance(memory.site, str)
    yield "version", isinstance(memory.version, int)
    yield "content", isinstance(memory.content, dict)


_CHECKS: dict[type, Callable[[Any], Iterator[tuple[str, bool]]]] = {
    FrameBatch: _check_batch,
    WindowPiece: _check_piece,
    StreamReport: _check_report,
    SiteEstimate: _check_estimate,
    MemoryRecord: _check_memory,
}
