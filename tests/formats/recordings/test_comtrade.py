import struct

import comtrade
import numpy as np
import pytest

from linecal.model.errors import InputError
from tests.support import historians as h
from tests.support.historians import assert_same, read, sample

FORMS = {
    "ASCII": ("", 99999),
    "BINARY": ("h", -(2**15)),
    "BINARY32": ("i", -(2**31)),
    "FLOAT32": ("f", np.nan),
}


def write(folder, s, form="ASCII", spoil=False, secondary=False, tail="0,0\n0,0\n", stamps=None):
    code, missing = FORMS[form]
    lines, steps = ["PDC,1,2013", "15,13A,2D"], []
    for k, name in enumerate(h.NAMES):
        steps += [5.0 if k < 3 else 0.02, 1e-4]
        unit, step = ("kV", 0.005) if k < 3 else ("A", 0.02)
        ratio = "1000,1,S" if secondary else "1,1,P"
        step /= 1000 if secondary else 1
        lines.append(f"{2 * k + 1},NORTH:{name},{name[1]}m,,{unit},{step},0,0,-32767,32767,{ratio}")
        lines.append(f"{2 * k + 2},NORTH:{name},{name[1]}a,,radians,0.0001,0,0,-32767,32767,{ratio}")
    lines += ["13,NORTH:Frequency,F,,Hz,0.001,60,0,-32767,32767,1,1,P", "1,Breaker,,,0", "2,NORTH:DTVLD,,,0"]
    lines += ["60", "1", f"{s.rate},{len(s.seconds)}", *["03/05/2016,03:54:22.000000"] * 2, form, "1"]
    config = "\r\n".join(lines) + "\r\n" + tail
    records = []
    for k, (_, row, hz) in enumerate(h.frames(s)):
        raw = [round(float(cell) / step) for cell, step in zip(h.pairs(row, angle=float), steps, strict=True)]
        raw.append(round((hz - 60) * 1000))
        raw[0] = missing if spoil and k == 3 else raw[0]
        invalid = int(spoil and k == 5)
        stamp = int(s.seconds[k] * 1e6) if stamps is None else stamps[k]
        text = ",".join(map(str, [k + 1, stamp, *raw, 1, invalid])) + "\r\n"
        records.append(
            struct.pack(f"<II13{code}H", k + 1, stamp, *raw, 1 + 2 * invalid) if code else text.encode()
        )
    data = b"".join(records)
    (folder / "x.cfg").write_text(config)
    (folder / "x.dat").write_bytes(data)
    mark = f"--- file type: DAT {form}{f': {len(data)}' * bool(code)} ---\r\n"
    (folder / "y.cff").write_bytes(
        f"--- file type: CFG ---\r\n{config}--- file type: INF ---\r\n{mark}".encode() + data
    )
    return folder / "x.cfg"


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_comtrade_package_reads_it(tmp_path, form):
    s = sample()
    path = write(tmp_path, s, form)
    got = read(path)
    assert got.channels == tuple(f"NORTH/{name}" for name in h.NAMES)
    assert_same(got, s, rtol=1e-4)
    other = np.array(comtrade.load(str(path), use_double_precision=True).analog)
    np.testing.assert_allclose(got.values[:, 0], 1000 * other[0] * np.exp(1j * other[1]))
    np.testing.assert_allclose(got.hz["NORTH"], other[12])
    for name in ("x.dat", "y.cff"):
        np.testing.assert_array_equal(read(tmp_path / name).values, got.values)


@pytest.mark.parametrize("form", FORMS)
def test_missing_marks_and_status_bits_leave_values_out(tmp_path, form):
    got = read(write(tmp_path, sample(), form, spoil=True))
    assert np.argwhere(np.isnan(got.values)).tolist() == [[3, 0], *([5, k] for k in range(6))]


def test_secondary_magnitudes_are_brought_to_the_primary_and_angles_are_not(tmp_path):
    assert_same(read(write(tmp_path, sample(), secondary=True)), sample(), rtol=1e-4)


def test_the_time_code_is_taken_off(tmp_path):
    got = read(write(tmp_path, sample(), tail="-5h30,x\n0,0\n"))
    assert got.time_us[0] - sample().time_us[0] == 5.5 * 3600e6


def test_stamps_show_a_gap_and_may_wrap(tmp_path):
    seconds = 4294 + np.r_[0:40, 50:100] / 30
    got = read(write(tmp_path, sample(), "BINARY", stamps=(seconds * 1e6).astype(np.int64) % 2**32))
    np.testing.assert_allclose(got.time_us - sample().time_us[0], seconds * 1e6, atol=1, rtol=0)


def test_without_stamps_the_rate_gives_the_time(tmp_path):
    assert_same(read(write(tmp_path, sample(), stamps=[""] * 90)), sample(), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("m,,", ",,").replace("a,,radians", ",,V"), "waveforms"),
        (lambda text: text.replace("13A", "14A"), "line 16"),
        (lambda text: text.replace("BINARY", "FLOAT32"), "belong together"),
    ],
)
def test_a_configuration_that_does_not_fit_is_refused(tmp_path, change, message):
    path = write(tmp_path, sample(), "BINARY")
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_missing_data_file_is_named(tmp_path):
    write(tmp_path, sample())
    (tmp_path / "x.dat").unlink()
    with pytest.raises(InputError, match=r"x\.dat is not beside it"):
        read(tmp_path / "x.cfg")
