import gzip

import numpy as np
import pytest

from linecal.formats.recordings import ReadOptions
from linecal.formats.scada import holds_scada, read_scada
from linecal.model.errors import InputError
from linecal.model.time import from_iso

POINTS = ["N/V", "N/P", "S/Q"]
PLAIN = "time,N/V,N/P\n2025-03-14T10:00:00Z,231.5,-40.25\n2025-03-14T10:01:00Z,230.5,\n"
LONG = (
    "Timestamp,Tag,Value\n2025-03-14 10:01:00,N/V,230.5\n2025-03-14 10:00:00,N/V,231.5\n"
    "2025-03-14 10:00:00,N/P,-40.25\n2025-03-14 10:00:00,OTHER,7\n"
)


def read(tmp_path, *contents, notes=None):
    paths = [tmp_path / f"{k}.csv" for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_scada(paths, POINTS, ReadOptions(), ([] if notes is None else notes).append)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        LONG,
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(PLAIN.encode()),
        "EMS export\n\n" + PLAIN.replace(",", ";").replace(".", ",").replace("N/P", " n/p "),
        "Date,Time,N/V,N/P\n14/03/2025,10:00:00,231.5,-40.25\n14/03/2025,10:01:00,230.5,NaN\n",
    ],
    ids=["plain", "long", "utf-16", "gzip", "spreadsheet", "date and time"],
)
def test_forms_of_one_table_read_alike(tmp_path, content):
    found = read(tmp_path, content)
    assert found.points == ("N/V", "N/P")
    assert found.time_us.tolist() == [from_iso("2025-03-14T10:00:00"), from_iso("2025-03-14T10:01:00")]
    np.testing.assert_array_equal(found.values, [[231.5, 230.5], [-40.25, np.nan]])


def test_files_are_joined_on_time(tmp_path):
    found = read(tmp_path, PLAIN, "time,S/Q\n2025-03-14T10:01:00Z,3.5\n")
    np.testing.assert_array_equal(found.values[:, 1], [230.5, np.nan, 3.5])


def test_a_spreadsheets_serial_dates_meet_another_files_stamps(tmp_path):
    found = read(tmp_path, PLAIN, "time,S/Q\n45730.4166666667,2.5\n45730.4173611111,3.5\n")
    np.testing.assert_array_equal(found.values[2], [2.5, 3.5])


def test_a_cell_that_is_no_number_is_left_out_with_a_note(tmp_path):
    notes = []
    found = read(tmp_path, PLAIN.replace("230.5", "2x0.5"), notes=notes)
    assert found.values.shape == (2, 1)
    assert "line 3, column N/V" in notes[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,A,B\n2025-03-14T10:00:00Z,1,2\n", "no header names"),
        (PLAIN.replace("N/P", "N/V"), "two columns are named N/V"),
        ("time,N/V,N/P\n", "no row"),
        ("N/V,N/P\n231.5,4.5\n", "no time column"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_a_phasor_recording_is_not_taken_for_scada(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,N/V.mag,N/V.deg\n2025-03-14T10:00:00Z,1.0,2.0\n")
    assert not holds_scada(path, POINTS, ReadOptions())
    path.write_text(PLAIN)
    assert holds_scada(path, POINTS, ReadOptions())
