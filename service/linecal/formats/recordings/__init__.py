"""Recordings: historians' exports, spreadsheets, COMTRADE and captures, as blocks of measurements."""

import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from linecal.formats.recordings.options import Note, Progress, ReadOptions
from linecal.model.measurements import Measurements

__all__ = ["Note", "Progress", "ReadOptions", "read_recording"]


def read_recording(
    path: Path | str,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
    note: Note | None = None,
) -> Iterator[Measurements]:
    path, options = Path(path), options or ReadOptions()
    if path.suffix in (".c37", ".pcap", ".pcapng"):
        yield from import_module("linecal.formats.captures").read_capture(path)
        return
    table = pyarrow.csv.read_csv(path)
    stamps = table.column(0)
    if pa.types.is_timestamp(stamps.type):
        time_us = stamps.cast(pa.timestamp("us", stamps.type.tz), safe=False).cast(pa.int64()).to_numpy()
    else:
        time_us = np.rint(stamps.to_numpy() * 1e6).astype(np.int64)
    parts, frequency, good = {}, {}, np.ones(len(time_us))
    if "Faltante" in table.column_names:
        good[[cell == "*" for cell in table["Faltante"].to_pylist()]] = np.nan
    for header in table.column_names[1:]:
        name = header if "/" in header else f"{options.station(path)}/{header}"
        if match := re.fullmatch(r"(.*)[._](mag|mod|deg|ang|rad|re|im)(_\(.*\))?", name):
            part = {"mod": "mag", "ang": "deg"}.get(match[2], match[2])
            parts.setdefault(match[1], {})[part] = table[header].cast(pa.float64()).to_numpy() * good
        elif name.partition("/")[2].upper().startswith("FREQ"):
            frequency[name.partition("/")[0]] = table[header].cast(pa.float64()).to_numpy() * good
    columns = [
        p["re"] + 1j * p["im"]
        if "re" in p
        else p["mag"] * np.exp(1j * (p["rad"] if "rad" in p else np.radians(p["deg"])))
        for p in parts.values()
    ]
    rate = 1e6 / float(np.median(np.diff(time_us)))
    rate = float(round(rate)) if rate > 0.9 else rate
    yield Measurements(str(path), rate, time_us, tuple(parts), np.stack(columns, 1), frequency)
