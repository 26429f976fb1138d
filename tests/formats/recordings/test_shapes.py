import bz2
import csv
import zipfile
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from linecal.formats.recordings.headings import read_heading
from linecal.model.errors import InputError
from tests.support import historians as h
from tests.support.historians import assert_same, read, sample

PHASES = tuple(f"north/{name}" for name in h.NAMES)
SHAPES = {
    h.plain: PHASES,
    h.medplot: PHASES,
    h.historian: tuple(f"GPA_SHELBY/PHASOR{k}" for k in range(1, 7)),
    h.phasorpoint: tuple(f"north/{name[0].lower()}_{name}" for name in h.NAMES),
    h.jsis: PHASES,
    h.spreadsheet: tuple(f"north/{kind}{phase}" for kind in "VI" for phase in "RYB"),
    h.long_form: tuple(f"{k}/{name}" for k in "123" for name in ("Current", "Voltage")),
}
CONTAINERS = {
    "csv": h.write_csv,
    "csv.gz": lambda path, rows: h.write_csv(path, rows, encoding="utf-8-sig", quoting=csv.QUOTE_ALL),
    "tsv": lambda path, rows: h.write_csv(path, rows, "\t", "utf-16"),
    "txt": h.write_aligned,
    "xlsx": h.write_workbook,
    "parquet": h.write_parquet,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.__name__)
def test_every_shape_reads_alike_from_every_container(tmp_path, shape, container):
    s = sample()
    got = read(CONTAINERS[container](tmp_path / f"north.{container}", shape(s)))
    assert got.channels == SHAPES[shape]
    columns = [3, 0, 4, 1, 5, 2] if shape is h.long_form else list(range(6))
    assert_same(got, s, columns)
    assert [got.kinds[name] for name in got.channels] == ["vvviii"[k] for k in columns]
    assert not got.left_out
    np.testing.assert_allclose(got.hz[got.channels[0].split("/")[0]], s.hz)


@pytest.mark.parametrize("container", ["csv.gz", "xlsx", "parquet"])
def test_a_container_is_told_by_its_content(tmp_path, container):
    written = CONTAINERS[container](tmp_path / f"x.{container}", h.plain(sample()))
    assert_same(read(written.rename(tmp_path / "north.csv")), sample())


def test_zip_and_bzip2_are_unpacked(tmp_path):
    text = h.write_csv(tmp_path / "x.csv", h.plain(sample())).read_bytes()
    (tmp_path / "north.csv.bz2").write_bytes(bz2.compress(text))
    with zipfile.ZipFile(tmp_path / "north.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.csv", text)
    for name in ("north.csv.bz2", "north.zip"):
        assert read(tmp_path / name).channels == PHASES


def test_medplot_text_skips_its_preamble_and_its_marked_frames(tmp_path):
    rows = h.medplot(sample())
    rows[3][-1], rows[5][-1] = "*", "d"
    preamble = (
        "Terminal: NORTH\nTensão base: 230.00 kV\nSOC inicial: 1462247662\nSOC final: 1462247665\n"
        "Taxa: 30 fasores/s\nTotal de frames faltantes: 2\n\n"
    )
    got = read(h.write_aligned(tmp_path / "north.txt", rows, preamble, "cp1252"))
    assert np.flatnonzero(np.isnan(got.values).all(axis=1)).tolist() == [2, 4]
    assert np.isnan(got.hz["north"][2])
    assert got.left_out == {"marked_missing": 12}


def test_field_exports_count_each_marked_row(data):
    got = read(data / "field/line-g-2022/south.csv.gz")
    assert (got.rate, len(got.time_us), got.left_out) == (60, 3600, {"marked_missing": 657 * 6})
    assert got.values[1, 0] == pytest.approx(135121.0 * np.exp(1j * np.radians(87.70298)))


def test_a_capture_is_handed_to_the_protocol_reader(data, tmp_path):
    (tmp_path / "frames.bin").write_bytes((data / "captures/C37.118_1PMU_TCP.c37").read_bytes())
    assert read(tmp_path / "frames.bin").rate == read(data / "captures/C37.118_1PMU_TCP.pcap").rate == 50


def test_a_historians_words_for_no_value_are_missing_values(tmp_path):
    rows = h.historian(sample())
    rows[2][1:-1] = ["Non un numero reale"] * 13
    rows[3][1], rows[4][2] = "NaN", "n. def."
    got = read(h.write_csv(tmp_path / "x.csv", rows))
    assert got.left_out == {"no_value": 8}
    assert np.isnan(got.values).sum() == 8


def test_descriptions_name_the_columns_whose_tags_say_nothing(tmp_path):
    rows = h.historian(sample())
    rows[0][1:] = [f"[{k}] PPA:{k}" for k in range(14)]
    got = read(h.write_csv(tmp_path / "x.csv", rows))
    assert got.channels[0] == "x/Shelby Bus 1 A Voltage"
    assert_same(got, sample())


def test_phasorpoint_flags_spoil_their_rows(tmp_path):
    rows = h.phasorpoint(sample())
    rows[2][-2], rows[4][-1] = "False", "True"
    path = h.write_csv(tmp_path / "x.csv", rows)
    assert read(path).left_out == {"unsynchronised": 6, "bad_status": 6}
    assert_same(read(path, ignore_status=True), sample())


@pytest.mark.parametrize(
    ("good", "also_good", "bad"),
    [
        ("0", "2053", "32768"),
        ("00 00", "08 01", "20 00"),
        ("Good", "OK", "Suspect"),
        ("192", "", "0"),
        ("1", "1", "0"),
    ],
)
def test_a_terminals_bad_status_spoils_only_its_own_values(tmp_path, good, also_good, bad):
    rows = h.long_form(sample())
    for row in rows[1:]:
        row[-1] = good
    rows[2][-1], rows[91 + 7][-1] = also_good, bad
    got = read(h.write_csv(tmp_path / "x.csv", rows))
    assert np.argwhere(np.isnan(got.values)).tolist() == [[7, 2], [7, 3]]


def test_one_value_a_row_is_paired_by_its_tag(tmp_path):
    header, *body = h.plain(sample())
    rows = [[row[0], tag, value] for row in body for tag, value in zip(header[1:], row[1:], strict=True)]
    got = read(h.write_csv(tmp_path / "north.csv", [["Timestamp", "PointTag", "Value"], *rows]))
    assert got.channels == PHASES
    assert_same(got, sample())


def test_sheets_are_stations_and_merged_headings_are_spread(tmp_path):
    s = sample()
    top = ["", *(cell for name in h.NAMES for cell in (name, ""))]
    body = [[t.replace(tzinfo=None), *h.pairs(row)] for t, row, _ in h.frames(s)]
    rows = [["PMU export"], [], top, ["Time", *["Magnitude", "Angle"] * 6], *body]
    path = h.write_workbook(tmp_path / "x.xlsx", notes=[["Read me"]], north=rows, south=rows)
    assert [block.channels[0] for block in read(path).blocks] == ["north/VA", "south/VA"]
    assert_same(read(path, sheet="south"), s)
    with pytest.raises(InputError, match="notes, north, south"):
        read(path, sheet="east")


def test_a_workbooks_own_dates_and_times_are_joined(tmp_path):
    rows = h.spreadsheet(sample())
    for row in rows[1:]:
        row[:2] = datetime(2016, 5, 3), datetime.strptime(row[1], "%H:%M:%S.%f").time()
    assert_same(read(h.write_workbook(tmp_path / "x.xlsx", rows)), sample())


def test_a_data_frames_index_is_its_time(tmp_path):
    s = sample()
    columns = {"BUS 1/V.re": s.values[:, 0].real, "BUS 1/V.im": s.values[:, 0].imag}
    index = pa.array(s.time_us * 1000, pa.timestamp("ns", "Europe/Rome"))
    pyarrow.parquet.write_table(pa.table({**columns, "__index_level_0__": index}), tmp_path / "x.parquet")
    assert_same(read(tmp_path / "x.parquet"), s, [0])


@pytest.mark.parametrize(
    ("cell", "role", "name", "unit"),
    [
        ("A/B.C.mag", "magnitude", "A/B.C", None),
        ("A/STATUS.rad", "angle", "A/STATUS", "rad"),
        ("A/FREQ", "frequency", "A/", None),
        ("VA Magnitude (kV)", "magnitude", "VA", "kV"),
        ("VA_mag_kV", "magnitude", "VA", "kV"),
        ("VA Phase Angle [°]", "angle", "VA", "deg"),
        ("IA (A)", "magnitude", "IA", "A"),
        ("PMU1:VAM", "magnitude", "PMU1/VA", None),
        ("PMU1:VAA", "angle", "PMU1/VA", None),
        ("[7] GPA_SHELBY:BUS1.V1.ANG", "angle", "GPA_SHELBY/BUS1.V1", None),
        ("[8] SHELBY-FQ", "frequency", "SHELBY", None),
        ("v_BUS8/V_9_m", "magnitude", "BUS8/V_9", None),
        ("Delta_Freq", None, "", None),
        ("[9] GPA_SHELBY:ABBDF", None, "", None),
        ("Temperature", None, "", None),
        ("time_ms", "time", "", "ms"),
    ],
)
def test_a_heading_gives_role_name_and_unit(cell, role, name, unit):
    heading = read_heading([cell])
    assert (heading.role, heading.name, heading.unit) == (role, name, unit)
