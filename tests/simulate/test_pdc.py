"""The PDC, read by the receiver."""

import socket
import time
from dataclasses import replace

import numpy as np
import pytest

from linecal.c37118.frames import Command, encode_command
from linecal.c37118.layout import layout_of
from linecal.c37118.measure import measurements_of
from linecal.model.errors import InputError
from linecal.model.measurements import Measurements
from linecal.simulate.pdc import Pdc
from tests.support.c37118 import frames_in, phasors, read, stamps
from tests.support.devices import Receiver, wait_for


def block(channels, count=5, first=0, stream="s", rate=30, **more):
    time_us = stamps(count, rate, first)
    return Measurements(stream, rate, time_us, tuple(channels), phasors(time_us, len(channels)), **more)


def served(blocks, **options):
    with Pdc(blocks, **options) as pdc, Receiver(pdc.url) as receiver:
        wait_for(
            lambda: pdc.finished.is_set() and receiver.idle_marks and not receiver.metric("source_connected")
        )
    layouts = [(batch, layout_of(batch.config)) for batch in receiver.batches if batch.frames]
    return [measurements_of(b.stream.partition("#")[2], own, own.rows(b.frames)) for b, own in layouts]


def test_names_values_stamps_and_frequencies_arrive_as_they_were():
    names = ["A station with a long name/Ia", "Süd/x/y", "A station with a long name/U", "Süd/V9"]
    sent = block(names, frequency_hz={"Süd": np.full(5, 49.5)}, kinds={"Süd/V9": "i"})
    sent.time_us[2] += 123
    sent.values[:, 2] *= 100
    sent.values[1, 0] = sent.values[3, 1::2] = np.nan
    (got,) = served([sent], idcode=9, frequency_hz=50)
    assert (got.stream, got.rate, got.time_us.tolist()) == ("9", 30, sent.time_us.tolist())
    np.testing.assert_allclose(
        got.values[:, [got.channels.index(name) for name in names]], sent.values, rtol=1e-7
    )
    assert [got.kinds[name] for name in names] == ["i", "i", "v", "i"]
    np.testing.assert_equal(got.frequency_hz["Süd"], [49.5, 49.5, 49.5, np.nan, 49.5])
    assert got.frequency_hz["A station with a long name"].tolist() == [50] * 5


def test_each_stream_has_an_idcode_and_may_change_its_channels():
    blocks = [block(["A/V"]), block(["B/V"], stream="t", rate=0.5), block(["A/I"], first=5)]
    found = {(got.stream, got.channels, got.rate) for got in served(blocks)}
    assert found == {("1", ("A/V",), 30), ("2", ("B/V",), 0.5), ("1", ("A/I",), 30)}


def test_more_channels_than_a_frame_holds_go_under_further_idcodes():
    names = [f"S{k // 9}/V{k % 9}" for k in range(9000)]
    got = served([block(names, 2)])
    assert len({each.stream for each in got}) == 2
    assert {name for each in got for name in each.channels} == set(names)


def test_the_pace_is_kept_and_a_client_that_reconnects_gets_the_rest():
    def listen(size):
        with socket.create_connection(("127.0.0.1", pdc.port), 60) as client, client.makefile("rb") as file:
            client.sendall(encode_command(Command.START, 1))
            return [frame for _, frame in frames_in(read(file.read(size)))]

    sent = block(["A/V"], 4, rate=0.2)
    with Pdc([sent], speed=10) as pdc:
        first = listen(74 + 34)  # the configuration and one frame
        began = time.monotonic()
        rest = listen(-1)
        assert time.monotonic() - began > 0.95
        assert pdc.finished.wait(60)
    assert [int.from_bytes(frame[6:10]) for frame in first + rest] == (sent.time_us // 10**6).tolist()


def test_a_rate_that_the_protocol_cannot_carry_is_refused():
    with pytest.raises(InputError, match=r"2\.5 frames a second"), Pdc([replace(block(["A/V"]), rate=2.5)]):
        pass


def test_a_fault_in_reading_the_blocks_reaches_the_caller():
    def blocks():
        yield block(["A/V"])
        raise InputError("row 6 is bad")

    with pytest.raises(InputError, match="row 6"), Pdc(blocks()) as pdc, Receiver(pdc.url):
        assert pdc.finished.wait(60)
