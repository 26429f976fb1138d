"""Round trips, any way of cutting the stream, any damage."""

from binascii import crc_hqx

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linecal.c37118.checksum import after_zeros, count_good
from linecal.c37118.config import ALL_FLOAT, FLOAT_PHASORS, POLAR, Analog, Config, Phasor, Pmu
from linecal.c37118.config_frames import decode_config, encode_config
from linecal.c37118.events import Junk
from linecal.c37118.frames import Kind, sealed, split_frames
from linecal.c37118.layout import Layout
from linecal.c37118.reader import Reader
from tests.support.c37118 import (
    concentrator,
    config,
    cut,
    data,
    frames_in,
    phasors,
    read,
    rejected_in,
    stamps,
    stream,
)

NAMES = st.text("ABC xyz_-/#é", max_size=8).map(str.strip)
PHASORS = st.builds(
    Phasor,
    NAMES,
    st.sampled_from("vi"),
    st.sampled_from([1.0, 0.5, 8.0]),
    st.sampled_from([0.0, -0.5]),
    st.integers(0, 0xFFFF),
)
PMUS = st.builds(
    Pmu,
    NAMES,
    st.integers(0, 0xFFFF),
    st.lists(PHASORS, max_size=4).map(tuple),
    st.integers(0, 15),
    st.lists(st.builds(Analog, NAMES), max_size=2).map(tuple),
    st.sampled_from([(), ("D",) * 16]),
    st.sampled_from([50, 60]),
)
CONFIGS = st.builds(
    Config,
    st.integers(1, 0xFFFF),
    st.lists(PMUS, min_size=1, max_size=4).map(tuple),
    st.sampled_from([-60, -2, 1, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 240]),
    st.sampled_from([1_000_000, 0xFFFFFF]),
    st.just(Kind.CFG3),
)
PLACES = st.lists(st.integers(0, 10**6), max_size=30)
JUNK = st.lists(
    st.binary(max_size=9) | st.sampled_from([b"\xaa", b"\xaa\x01\xff\xff", b"\xaa\x31\x00"]), max_size=6
)


@given(CONFIGS, st.integers(19, 400))
def test_a_configuration_survives_a_round_trip_and_its_channels_differ(own, most):
    assert decode_config(encode_config(own, max_bytes=most)) == own
    assert len(set(own.channels)) == sum(len(pmu.phasors) for pmu in own.pmus)


@given(CONFIGS, st.integers(0, 2**32))
def test_data_survive_a_round_trip_to_the_formats_precision(own, seed):
    random, layout = np.random.default_rng(seed), Layout(own)
    values = random.uniform(-9000, 9000, (5, len(own.channels), 2)).view(complex)[..., 0]
    values[random.random(values.shape) < 0.2] = np.nan
    hz = layout.nominal_hz + random.uniform(-2, 2, (5, len(own.pmus)))
    rows = layout.rows(data(own, 5, values=values, frequency_hz=hz))
    steps = [0.01 if pmu.format & FLOAT_PHASORS else p.scale + 1 for pmu in own.pmus for p in pmu.phasors]
    np.testing.assert_array_equal(np.isnan(layout.phasors(rows)), np.isnan(values))
    assert not (np.abs(layout.phasors(rows) - values) > steps).any()
    np.testing.assert_allclose(layout.frequency_hz(rows), hz, atol=0.00051)
    np.testing.assert_array_equal(layout.time_us(rows), stamps(5, own.rate))


@given(CONFIGS, st.lists(JUNK.map(b"".join), min_size=7, max_size=7), PLACES)
def test_junk_between_frames_costs_none_however_the_stream_is_cut(own, junk, places):
    frames = list(split_frames(stream(own, 6)))
    whole = b"".join(map(bytes.__add__, junk, frames))
    reader = Reader()
    events = [event for piece in cut(whole, places) for event in reader.feed(piece)]  # and no end is needed
    assert [frame for _, frame in frames_in(events)] == frames[1:]
    assert sum(event.size for event in events if isinstance(event, Junk)) == sum(map(len, junk))


@given(
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 50), st.binary(max_size=4)), max_size=5), PLACES
)
def test_damage_costs_only_the_frames_that_it_touches_however_the_stream_is_cut(edits, places):
    frames = list(split_frames(data(config(), 20)))
    damaged = b"".join(frames)
    for place, removed, inserted in edits:
        at = place % len(damaged)
        damaged = damaged[:at] + inserted + damaged[at + removed :]
    whole = encode_config(config()) + damaged
    events, in_pieces = read(whole), read(*cut(whole, places))
    assert [frame for _, frame in frames_in(events)] == [frame for frame in frames if frame in damaged]
    assert (frames_in(in_pieces), rejected_in(in_pieces)) == (frames_in(events), rejected_in(events))


def test_a_stream_fed_one_byte_at_a_time_is_read():
    whole = stream(config(), 5)
    assert len(frames_in(read(*cut(whole, range(len(whole)))))) == 5


def test_every_single_bit_error_is_counted_as_one_frame():
    head, (first, second, third) = encode_config(config()), split_frames(data(config(), 3))
    for bit in range(8 * len(second)):
        events = read(head + first + (int.from_bytes(second) ^ 1 << bit).to_bytes(len(second)) + third)
        assert (len(frames_in(events)), rejected_in(events)) == (2, {"checksum": 1})


@given(st.integers(0, 0xFFFF), st.integers(0, 0xFFFF))
def test_the_checksum_of_zeros_is_had_without_reading_them(checksum, size):
    assert after_zeros(checksum, size) == crc_hqx(bytes(size), checksum)


@given(st.integers(2400, 0xFFFF), st.integers(0, 2**32))
def test_folded_checksums_agree_with_plain_ones(size, seed):
    random = np.random.default_rng(seed)
    frames = bytearray(b"".join(sealed(random.bytes(size - 2)) for _ in range(16)))
    assert count_good(memoryview(frames), size) == 16
    at = int(random.integers(len(frames)))
    frames[at] ^= int(random.integers(1, 256))
    assert count_good(memoryview(frames), size) == at // size


@pytest.mark.parametrize("form", [ALL_FLOAT, ALL_FLOAT | POLAR])
def test_large_frames_decode_as_small_ones_do_whether_alone_or_in_a_batch(form):
    large, small = Layout(concentrator(format=form)), Layout(concentrator(1, format=form))
    values = phasors(stamps(20, 60), 1200)
    values[7, 3] = np.nan
    rows = large.rows(data(large.config, 20, values=values))
    found = large.phasors(rows)
    np.testing.assert_array_equal(found, np.vstack([large.phasors(row[None]) for row in rows]))
    np.testing.assert_allclose(found, values, rtol=3e-7)
    exact = small.phasors(small.rows(data(small.config, 20, values=values[:, :12])))
    np.testing.assert_allclose(np.abs(found[:, :12]), np.abs(exact), rtol=1e-12)
