import pickle
import zlib
from dataclasses import fields, replace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linecal.pipeline import wire
from linecal.pipeline.records import FrameBatch, SiteEstimate, StreamReport, WindowPiece

random = np.random.default_rng(1)
PIECE = WindowPiece(
    "line/A-B",
    60_000_000,
    "pdc#7",
    30.0,
    60_000_000 + np.arange(30) * 33_333,
    ("A/V", "Å/I"),
    np.where(
        random.random((30, 2)) < 0.1, np.nan, random.normal(size=(30, 2)) + 1j * random.normal(size=(30, 2))
    ),
    np.full(30, np.nan),
    ("A/V",),
)
SUMMARY = {
    "root": np.asfortranarray(random.normal(size=(3, 4)) * 1j),
    "empty": np.empty((0, 3), np.int32),
    "flags": np.array([True, False]),
    "nested": (1, (2.5, None, "x"), (), (np.eye(2),)),
    "scalars": (
        1 - 2j,
        np.complex128(3j),
        np.float64(0.1),
        np.float32(2),
        np.int64(-5),
        np.bool_(True),
        True,
    ),
    "zero_dimensions": np.array(4.0),
}
ESTIMATE = SiteEstimate(
    "bus/A",
    "f",
    0,
    1,
    2,
    np.array([[30.0, 5, 30]]),
    {"s@1": SUMMARY},
    ("A/V",),
    wiring={"unmended": {"s@1": SUMMARY}},
)
RECORDS = [
    FrameBatch("pdc#7", b"config", b"frames"),
    PIECE,
    StreamReport("pdc#7", 30, ("A/V",), 5, 1800, {"late": 2}, 0.5),
    ESTIMATE,
]


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_identical(tuple(found.values()), tuple(expected.values()))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, np.ndarray):
        assert (found.dtype, found.shape, found.tobytes()) == (
            expected.dtype,
            expected.shape,
            expected.tobytes(),
        )
        assert found.flags.writeable and found.flags.aligned
    else:
        assert found == expected


def sealed(data, body):
    """Another body under a record's header, with a good checksum."""
    return data[:12] + zlib.crc32(data[:12] + body).to_bytes(4, "big") + body


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: type(record).__name__)
def test_a_record_comes_back_bit_for_bit_and_type_for_type(record):
    found, stamp = wire.decode(wire.encode(record, 2**64 - 1), type(record))
    assert stamp == 2**64 - 1
    for field in fields(record):
        assert_identical(getattr(found, field.name), getattr(record, field.name))


@given(st.sampled_from(RECORDS), st.integers(0), st.integers(1, 255))
def test_a_changed_byte_is_refused(record, place, flip):
    data = bytearray(wire.encode(record))
    data[place % len(data)] ^= flip
    with pytest.raises(ValueError):
        wire.decode(bytes(data), type(record))


@given(st.sampled_from(RECORDS), st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=3)), max_size=4))
def test_a_forged_body_is_read_or_refused_but_raises_nothing_else(record, edits):
    data = wire.encode(record)
    body = bytearray(data[16:])
    for place, new in edits:
        body[place : place + 1] = new
    try:
        found, _ = wire.decode(sealed(data, bytes(body)), type(record))
    except ValueError:
        assert edits
    else:
        assert type(found) is type(record)


@pytest.mark.parametrize(
    ("record", "field"),
    [
        (replace(PIECE, values=PIECE.values[:, :1]), "values"),
        (replace(PIECE, values=PIECE.values.astype(np.complex64)), "values"),
        (replace(PIECE, time_us=PIECE.time_us[::-1]), "time_us"),
        (replace(PIECE, frequency_hz=np.zeros(2)), "frequency_hz"),
        (replace(PIECE, rate=float("nan")), "rate"),
        (replace(PIECE, start_us=2**62), "start_us"),
        (replace(ESTIMATE, instants=np.zeros((1, 2))), "instants"),
        (replace(ESTIMATE, summaries={"s@1": 3}), "summaries"),
    ],
)
def test_a_wrong_shape_or_range_is_refused_by_name(record, field):
    with pytest.raises(ValueError, match=f"its field {field} "):
        wire.decode(wire.encode(record), type(record))


@pytest.mark.parametrize("data", [None, b"", b"{}", pickle.dumps(PIECE), wire.encode(ESTIMATE)])
def test_what_is_not_a_piece_is_refused(data):
    with pytest.raises(ValueError, match="it is not a"):
        wire.decode(data, WindowPiece)


def test_a_newer_version_is_refused_and_a_newer_field_ignored():
    data = wire.encode(RECORDS[0])
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        wire.decode(data[:2] + b"\x02" + data[3:], FrameBatch)
    body = msgpack.packb(msgpack.unpackb(data[16:]) | {"later": 1})
    assert wire.decode(sealed(data, body), FrameBatch)[0] == RECORDS[0]


def test_large_records_are_split_between_frames_and_lose_nothing():
    frame = b"\xaa\x01" + (60_000).to_bytes(2, "big") + bytes(59_996)
    parts = wire.split_batch(FrameBatch("s", bytes(100_000), frame * 40))
    assert [part.frames for part, _ in parts] == [frame * count for _, count in parts]
    assert sum(count for _, count in parts) == 40
    assert wire.split_batch(FrameBatch("s", b"", b"")) == [(FrameBatch("s", b"", b""), 0)]

    time_us = PIECE.start_us + np.arange(50_000)
    long = replace(PIECE, time_us=time_us, values=np.outer(time_us, [1, 1j]), frequency_hz=time_us * 1.0)
    pieces = wire.split_piece(long)
    np.testing.assert_array_equal(np.concatenate([piece.values for piece in pieces]), long.values)
    assert all(len(wire.encode(each)) < wire.MAX_BYTES + 1000 for each in [*pieces, *dict(parts)])
