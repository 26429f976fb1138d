"""No input may crash the reader, stall it or grow its memory."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from linecal.c37118 import reader as limits
from linecal.c37118.config_frames import encode_config
from linecal.c37118.frames import MAX_BYTES, Kind, encode_frame
from linecal.c37118.reader import Reader
from linecal.c37118.series import MAX_SERIES_BYTES
from linecal.c37118.status import CONFIG_CHANGE
from tests.support import fuzz_c37118
from tests.support.c37118 import (
    cfg3,
    concentrator,
    config,
    data,
    frames_in,
    patched,
    read,
    rejected_in,
    stream,
)


@pytest.mark.parametrize(
    "false_start", [b"\xaa\x01\xff\xff\x00\x07", b"\xaa\x31\xea\x60", b"\xaa\x52\xff\xff"]
)
def test_a_false_length_delays_no_frame(false_start):
    reader = Reader()
    reader.feed(stream(config(), 1) + false_start)
    assert len(frames_in(reader.feed(data(config(), 1, 1)))) == 1


def test_false_long_frames_cost_no_more_than_false_short_ones():
    def seconds(size):
        began = time.process_time()
        read((b"\xaa\x01" + size.to_bytes(2)) * 30_000)
        return time.process_time() - began

    assert seconds(0xFFFF) < 8 * seconds(0x20)  # a checksum of each would make it thirty times


def test_waiting_frames_that_announce_change_after_change_take_linear_time():
    def seconds(pairs):
        frames = data(config(), 2, stat=[[CONFIG_CHANGE], [0]]) * pairs
        began = time.process_time()
        assert len(frames_in(read(frames + encode_config(config())))) == 1
        return time.process_time() - began

    assert seconds(8000) < 24 * seconds(1000)


def test_endless_junk_is_not_kept():
    reader, random = Reader(), np.random.default_rng(1)
    for _ in range(40):
        reader.feed(random.bytes(50_000))
        assert reader.buffered <= MAX_BYTES + 6
    assert len(frames_in(reader.feed(stream(config())))) == 10


def test_frames_that_never_get_a_configuration_are_given_up_and_counted():
    reader, frames = Reader(), data(concentrator(), 100)
    events = [event for _ in range(20) for event in reader.feed(frames)]
    assert reader.buffered <= limits.MAX_WAITING_BYTES
    assert rejected_in(events + reader.end()) == {"no_config": 2000}


def test_an_endless_series_of_fragments_is_given_up():
    reader = Reader()
    for index in range(1, 100):
        events = reader.feed(encode_frame(Kind.CFG3, 7, index.to_bytes(2) + bytes(60_000)))
        assert reader.buffered <= MAX_SERIES_BYTES + MAX_BYTES
    assert rejected_in(events) == {"bad_config": 1}


def test_a_flood_of_idcodes_is_bounded_and_leaves_a_live_stream_alone():
    reader, events = Reader(), []
    reader.feed(encode_config(config()))
    for idcode in range(100, 400):
        events += reader.feed(data(replace(config(), idcode=idcode), 1) + data(config(), 1))
    assert len(reader.wanting_config) < limits.MAX_STREAMS
    assert len(frames_in(events)) == 300


@pytest.mark.parametrize(
    ("frame", "at"),
    [(encode_config(config()), at) for at in (18, 40, 42, 44)]
    + [(cfg3(config()), at) for at in (20, 44, 46, 48)],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_count_never_sizes_an_allocation_beyond_the_frame(frame, at):
    hostile = patched(frame, at, b"\xff\xff")
    tracemalloc.start()
    events = read(hostile)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rejected_in(events) == {"bad_config": 1}
    assert peak < 60_000


def test_the_fuzzers_seeds_and_seeded_changes_to_them_pass():
    random = np.random.default_rng(4)
    for seed in fuzz_c37118.seeds():
        fuzz_c37118.exercise(seed)
        for _ in range(3):
            changed = np.frombuffer(seed, np.uint8).copy()
            changed[random.integers(2, len(seed), 3)] = random.choice([0, 1, 0x7F, 0x80, 0xFF], 3)
            fuzz_c37118.exercise(changed.tobytes())
