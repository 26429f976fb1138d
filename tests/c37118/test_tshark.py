"""tshark, an independent decoder, reads our frames as we meant them."""

import re
from dataclasses import replace

import numpy as np
import pytest

from linecal.c37118.config import CALIBRATED, FLOAT_PHASORS, Analog, Phasor, Pmu
from linecal.c37118.config_frames import encode_config
from linecal.c37118.frames import Command, Kind, encode_command, encode_frame
from linecal.c37118.layout import Layout
from tests.support.c37118 import T0, config, data
from tests.support.pcaps import tshark

VALUES = [132_000 * np.exp(-2.1j), 640 * np.exp(0.4j)]
CASES = [(kind, form) for kind in (Kind.CFG2, Kind.CFG3) for form in range(16)]
COMMANDS = {
    Command.STOP: "data transmission off",
    Command.START: "data transmission on",
    Command.SEND_HEADER: "send HDR frame",
    Command.SEND_CFG2: "send CFG-2 frame",
    Command.SEND_CFG3: "send CFG-3 frame",
}


def case(kind, form):
    volts, amperes = (1.0, 1.0) if form & FLOAT_PHASORS else (5.0, 0.25)
    turn = 0.25 if kind == Kind.CFG3 and not form & FLOAT_PHASORS else 0.0
    phasors = Phasor("V1", "v", volts, turn, CALIBRATED), Phasor("I1", "i", amperes)
    own = Pmu("North", 3, phasors, form, (Analog("P"),), tuple(f"D{k}" for k in range(16)), 50)
    return config(own, replace(own, station="South", idcode=4), rate=25, kind=kind)


def frame(own):
    return data(own, time_us=[T0 + 40_000], values=[VALUES * 2], frequency_hz=49.98, analogs=-7, digitals=5)


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    frames = {}
    for key in CASES:
        frames[key, "config"], frames[key, "data"] = encode_config(case(*key)), frame(case(*key))
    frames |= {command: encode_command(command, 7) for command in COMMANDS}
    frames["header"] = encode_frame(Kind.HEADER, 7, b"text")
    return dict(zip(frames, tshark(frames.values(), tmp_path_factory.mktemp("tshark")), strict=True))


def test_every_frame_is_well_formed_with_a_good_checksum(decoded):
    for fields in decoded.values():
        assert fields["synphasor.checksum.status"] == ["Checksum Status: Good"]
        assert "_ws.malformed" not in fields


@pytest.mark.parametrize("key", CASES)
def test_every_format_is_read_as_we_read_it(decoded, key):
    fields, layout = decoded[key, "data"], Layout(case(*key))
    pattern = r'"(\w+) *", +([\d.]+)([VA]) ∠ *(-?[\d.]+)°'
    found = [re.search(pattern, line).groups() for line in fields["synphasor.phasor"]]
    assert [(name, unit) for name, _, unit, _ in found] == [("V1", "V"), ("I1", "A")] * 2
    theirs = [float(size) * np.exp(1j * np.radians(float(angle))) for _, size, _, angle in found]
    np.testing.assert_allclose(theirs, layout.phasors(layout.rows(frame(layout.config)))[0], rtol=1e-5)
    np.testing.assert_allclose(theirs, VALUES * 2, rtol=3e-4)
    lines = [line for own in fields.values() for line in own]
    assert sum("49.98" in line for line in lines) == 2
    assert all(re.search(r", -7\b", line) for line in fields["synphasor.analog_value"])
    assert fields["synphasor.digital_status_word"] == ["Digital status word #1: 0x0005"] * 2
    assert "Mar  1, 2024 12:00:00" in fields["synphasor.soc"][0]
    assert fields["synphasor.fracsec_ms"] == ["Fraction of second: 40"]
    assert "25 frame(s)" in decoded[key, "config"]["synphasor.rate_of_transmission"][0]


def test_the_calibration_flags_are_the_standards(decoded):
    fields = decoded[(Kind.CFG3, 0), "config"]
    for part in ("mag", "phase"):
        lines = fields[f"synphasor.conf.phasor_mod.{part}_calibration"]
        assert ["calibration" in line for line in lines] == [True, False] * 2


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_mean_what_we_think(decoded, command):
    assert COMMANDS[command] in decoded[command]["synphasor.command"][0]
