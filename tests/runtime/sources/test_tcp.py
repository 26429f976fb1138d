"""The receiver as a TCP client, against scripted devices and against synchrophasor's PMU."""

import logging
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from linecal.c37118.config_frames import encode_config
from linecal.c37118.frames import Command
from linecal.c37118.status import CONFIG_CHANGE
from linecal.model.errors import InputError
from linecal.runtime.sources import sample, transports
from tests.support.c37118 import cfg3, concentrator, config, data, pmu, stamps
from tests.support.commands import free_port
from tests.support.data import ROOT
from tests.support.devices import Device, Receiver, hang_up, wait_for

CFG2, CFG3, START = Command.SEND_CFG2, Command.SEND_CFG3, Command.START
FRAMES = data(config())
PLAIN = {CFG3: cfg3(config()), START: FRAMES}


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_frames_are_batched_under_a_stable_name_and_silence_is_marked_once():
    with Device(PLAIN) as device, Receiver({"url": device.url, "idcode": 9}) as receiver:
        wait_for(lambda: receiver.frames)
        assert receiver.metric("frames_total") == 10
        assert receiver.metric("source_clock_offset_seconds") == pytest.approx(
            stamps(10)[-1] / 1e6 - time.time(), abs=100
        )
        wait_for(lambda: receiver.metric("source_connected") == 0)
    assert [(b.stream, b.frames) for b in receiver.batches] == [
        (f"{device.url}/9#7", FRAMES),
        (f"{device.url}/9#7", b""),
    ]
    assert device.idcodes == {9}


def test_frames_in_hand_are_given_out_on_stopping():
    with Device(PLAIN) as device, Receiver(device.url) as receiver:
        wait_for(lambda: receiver.metric("source_connected"))
    assert (receiver.frames, receiver.idle_marks) == (FRAMES, 1)


def test_a_burst_is_split_into_small_batches():
    frames = data(concentrator(), 200)
    with Device({CFG3: cfg3(concentrator()), START: frames}) as device, Receiver(device.url) as receiver:
        wait_for(lambda: len(receiver.frames) == len(frames))
    assert receiver.frames == frames
    assert max(len(batch.frames) + len(batch.config) for batch in receiver.batches) < 2**19


def test_an_unreachable_pdc_is_retried_and_logged_once_and_holds_up_no_other(caplog, monkeypatch):
    port, tries, back_off = free_port(), [], transports._back_off
    monkeypatch.setattr(transports, "_back_off", lambda delay: tries.append(delay) or back_off(delay))
    with (
        Device(PLAIN) as other,
        Receiver(f"tcp://127.0.0.1:{port}", {"url": other.url, "timeout_s": 300}) as receiver,
    ):
        wait_for(lambda: len(tries) >= 3 and receiver.frames)
        assert receiver.metric("source_connected") == 0
        with Device(PLAIN, port):
            wait_for(lambda: receiver.frames == 2 * FRAMES)
            (message,) = warnings(caplog)
    assert f"127.0.0.1:{port}: cannot be reached (connection refused)" in message
    assert tries[:3] == [0.25, 0.5, 1]


def test_a_connection_that_falls_silent_is_made_anew(caplog):
    with Device(PLAIN) as device, Receiver({"url": device.url, "timeout_s": 1}) as receiver:
        wait_for(lambda: len(receiver.frames) >= 2 * len(FRAMES))
    assert len(device.connections) >= 2
    assert "the stream stopped, and no data frame came in 1 s" in warnings(caplog)[0]


def test_a_new_connection_takes_nothing_from_the_old_ones_configuration():
    swapped = config(pmu(names=("I", "V")))
    with Device(dict(PLAIN)) as device, Receiver(device.url) as receiver:
        wait_for(lambda: receiver.frames)
        device.answers[CFG3] = FRAMES + cfg3(swapped)
        hang_up(device.connections[0])
        wait_for(lambda: len(receiver.configs()) >= 20)
    assert [own.channels[0] for own in receiver.configs()[:20]] == ["A/V"] * 10 + ["A/I"] * 10


def test_a_change_in_mid_stream_is_fetched_and_loses_no_frame():
    old, new = config(), config(pmu(names=("I", "V"), change_count=1))

    def change(connection):
        device.answers[CFG2] = encode_config(new)
        connection.sendall(data(old, 3, stat=CONFIG_CHANGE) + data(new, 4, 3))

    with Device({CFG2: encode_config(old), START: change}) as device, Receiver(device.url) as receiver:
        wait_for(lambda: len(receiver.configs()) == 7)
    assert receiver.configs() == [old] * 3 + [new] * 4


def test_damaged_frames_and_frames_from_the_future_are_refused_and_counted(caplog):
    now_us = round(time.time() * 1e6)
    soon, far = (data(config(), time_us=[now_us + seconds * 10**6] * 2) for seconds in (1800, 90_000))
    damaged = FRAMES[:20] + b"!" + FRAMES[21:42]
    with Device(PLAIN | {START: far + damaged * 3 + soon}) as device, Receiver(device.url) as receiver:
        wait_for(lambda: receiver.frames == soon)
        counts = [receiver.metric("frames_rejected_total", cause=cause) for cause in ("future", "checksum")]
        assert counts == [2, 3]
        assert len(warnings(caplog)) == 2


def test_a_sample_that_gets_nothing_says_why():
    with pytest.raises(InputError, match="connection refused"):
        sample(f"tcp://127.0.0.1:{free_port()}", 1)


def test_synchrophasors_pmu_is_read_though_it_hangs_up_on_cfg3():
    port = free_port()
    command = [sys.executable, "-m", "tests.support.synchrophasor_peer", str(port)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, start_new_session=True) as peer:
        try:
            assert b"ready\n" in iter(peer.stdout.readline, b"")
            (block,) = sample(f"tcp://127.0.0.1:{port}", 0.5, idcode=7734)
        finally:
            os.killpg(peer.pid, signal.SIGKILL)  # it starts a process for each client
    assert block.channels == tuple(f"Station A/{name}" for name in ("VA", "VB", "VC", "I1"))
    np.testing.assert_allclose(
        np.abs(block.values[-1]), [133987.376, 134003.289, 133995.36, 499.874], atol=1e-3
    )
    np.testing.assert_allclose(np.angle(block.values[-1], deg=True), [0, -119.998, 120, 0], atol=1e-3)
    assert block.frequency_hz["Station A"][-1] == 62.5
