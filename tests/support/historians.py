"""One short three-phase recording, written as each historian and tool exports it."""

import csv
import gzip
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet

from linecal.formats.recordings import ReadOptions, read_recording

START = datetime(2016, 5, 3, 3, 54, 22, tzinfo=UTC)
NAMES = ("VA", "VB", "VC", "IA", "IB", "IC")


def sample(rate=30, count=90):
    seconds = np.arange(count) / rate
    size = np.array([132800.0] * 3 + [412.0] * 3) * (1 + 0.01 * np.sin(seconds[:, None] + np.arange(6)))
    degrees = np.array([20, -100, 140, 5, -115, 125]) + 3 * seconds[:, None]
    values = size * np.exp(1j * np.radians(degrees))
    return SimpleNamespace(
        rate=rate,
        seconds=seconds,
        moments=[START + timedelta(seconds=each) for each in seconds],
        time_us=np.rint((START.timestamp() + seconds) * 1e6).astype(np.int64),
        values=values,
        hz=60 + 0.01 * np.cos(seconds),
    )


def pairs(row, scale=(1,) * 6, angle=np.degrees):
    return [
        f"{part:.7f}" for z, s in zip(row, scale, strict=False) for part in (abs(z) / s, angle(np.angle(z)))
    ]


def iso(moment):
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def plain(s):
    header = ["time", *(f"{name}.{part}" for name in NAMES for part in ("mag", "deg")), "FREQ"]
    return [header, *([iso(t), *pairs(row), f"{hz:.6f}"] for t, row, hz in frames(s))]


def frames(s):
    return zip(s.moments, s.values, s.hz, strict=True)


def medplot(s):
    parts = (f"{n}_{p}" for n in NAMES for p in (f"mod_({'V' if n[0] == 'V' else 'A'})", "ang_(graus)"))
    header = ["Tempo_(SOC)", *parts, "Frequência", "Delta_Freq", "Faltante"]
    return [
        header,
        *([f"{t.timestamp():.4f}", *pairs(row), f"{hz:.6f}", "0.01", ""] for t, row, hz in frames(s)),
    ]


def historian(s):
    tags = [
        f"[{2 * k + n}] GPA_SHELBY-P{p}{k + 1}:ABB{name[0]}{h}"
        for k, name in enumerate(NAMES)
        for n, p, h in ((0, "M", ""), (1, "A", "H"))
    ]
    words = {"V": "Voltage", "I": "Current"}
    labels = [f"Shelby Bus 1 {n[1]} {words[n[0]]} {p}" for n in NAMES for p in ("Magnitude", "Phase Angle")]
    rows = (
        [t.strftime("%d-mag-%Y %H:%M:%S.%f")[:-3], *pairs(row), f"{hz:.6f}", "0"] for t, row, hz in frames(s)
    )
    return [
        ["Timestamp", *tags, "[40] GPA_SHELBY:ABBF", "[41] GPA_SHELBY:ABBS"],
        ["", *labels, "Shelby Frequency", "Shelby Status Flags"],
        *rows,
    ]


def phasorpoint(s):
    header = ["ts", "f", "dfdt", *(f"{n[0].lower()}_{n}_{p}" for n in NAMES for p in "ma"), "locked", "error"]
    rows = (
        [t.strftime("%Y-%m-%d %H:%M:%S.%f")[:-3], f"{hz:.6f}", "0", *pairs(row, angle=float), "True", "False"]
        for t, row, hz in frames(s)
    )
    return [header, *rows]


def jsis(s):
    kilovolts = (1e3,) * 3 + (1,) * 3
    return [
        ["Time", *(f"{n}.{n[0]}P{p}" for n in NAMES for p in "MA"), "Bay.F"],
        ["Type", *(f"{n[0]}P{p}" for n in NAMES for p in "MA"), "F"],
        ["second", *(unit for n in NAMES for unit in ("kV" if n[0] == "V" else "Amp", "DEG")), "Hz"],
        ["Time", *(f"Line 1 {n} {p}" for n in NAMES for p in ("magnitude", "angle")), "Line 1 frequency"],
        *([f"{t.timestamp():.6f}", *pairs(row, kilovolts), f"{hz:.6f}"] for t, row, hz in frames(s)),
    ]


def spreadsheet(s, rounding=50_000):
    names = [f"{kind}{phase} {part}" for kind in "VI" for phase in "RYB" for part in ("Magnitude", "Angle")]
    shown = ((t + timedelta(microseconds=rounding), row, hz) for t, row, hz in frames(s))
    rows = (
        [t.strftime("%d-%b-%Y"), t.strftime("%H:%M:%S.%f")[:-5], *pairs(row, angle=float), f"{hz:.6f}"]
        for t, row, hz in shown
    )
    return [["Date", "Time", *names, "Frequency"], *rows]


def long_form(s):
    """Three terminals, each with one of the phases."""
    header = [
        "Timestamp",
        "TermID",
        "CurrentMag",
        "CurrentAng",
        "VoltageMag",
        "VoltageAng",
        "Frequency",
        "Status",
    ]
    rows = (
        [iso(t), f"{k + 1}", *pairs(row[[k + 3, k]]), f"{hz:.6f}", "0"]
        for k in range(3)
        for t, row, hz in frames(s)
    )
    return [header, *rows]


def write_csv(path, rows, delimiter=",", encoding="utf-8", **dialect):
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter, **dialect).writerows(rows)
    return path


def write_aligned(path, rows, preamble="", encoding="utf-8"):
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = (
        "".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
    path.write_text(preamble + "\n".join(lines) + "\n", encoding=encoding)
    return path


def typed(cell):
    try:
        return float(cell)
    except (ValueError, TypeError):
        return {"True": True, "False": False, "": None}.get(cell, cell)


def write_workbook(path, rows=None, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, own in (sheets or {"Sheet1": rows}).items():
        sheet = book.create_sheet(title)
        for row in own:
            sheet.append([typed(cell) for cell in row])
    book.save(path)
    return path


def write_parquet(path, rows):
    body = [row for row in rows[1:] if row[0][:1].isdigit()]
    columns = [pa.array([typed(cell) for cell in cells]) for cells in zip(*body, strict=True)]
    pyarrow.parquet.write_table(pa.table(columns, names=rows[0]), path)
    return path


def read(path, **options):
    """A whole recording, with its notes."""
    notes = []
    blocks = list(read_recording(path, ReadOptions(**options), note=notes.append))
    first = blocks[0]
    causes = {cause for block in blocks for cause in block.left_out}
    return SimpleNamespace(
        blocks=blocks,
        rate=first.rate,
        channels=first.channels,
        kinds=first.kinds,
        time_us=np.concatenate([block.time_us for block in blocks]),
        values=np.concatenate([block.values for block in blocks]),
        hz={
            name: np.concatenate([block.frequency_hz[name] for block in blocks])
            for name in first.frequency_hz
        },
        left_out={cause: sum(block.left_out.get(cause, 0) for block in blocks) for cause in causes},
        notes="\n".join(notes),
    )


def assert_same(got, s, columns=slice(None), rows=slice(None), rtol=1e-6):
    assert got.rate == s.rate
    np.testing.assert_allclose(got.time_us, s.time_us[rows], rtol=0, atol=1000)
    np.testing.assert_allclose(got.values, s.values[rows][:, columns], rtol=rtol)
