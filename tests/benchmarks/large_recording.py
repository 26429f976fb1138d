"""Time and memory of `linecal estimate` on a large CSV file: python -m tests.benchmarks.large_recording"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import tomlkit

from linecal.simulate import errors, grids
from linecal.simulate.scenario import START_US
from tests.support.commands import LINECAL

_BLOCK_S = 300
_DISTINCT_BLOCKS = 4


def write(scenario, path, size):
    """Twenty minutes of data, repeated under later stamps: simulating more would take longer than reading."""
    meters = errors.Meters(scenario.network, errors.TYPICAL)
    tables, rows = [], 0
    with path.open("wb") as file:
        while file.tell() < size:
            number = rows // (30 * _BLOCK_S)
            if number < _DISTINCT_BLOCKS:
                start_us = START_US + number * _BLOCK_S * 10**6
                block = meters.measure(scenario.continuous(_BLOCK_S, 30, start_us))
                tables.append(_columns(block))
            time_us = START_US + np.rint((rows + np.arange(30 * _BLOCK_S)) * 1e6 / 30).astype(np.int64)
            stamps = pa.array(time_us, pa.timestamp("us", "UTC"))
            table = pa.table({"time": stamps, **tables[number % _DISTINCT_BLOCKS]})
            options = pyarrow.csv.WriteOptions(include_header=not rows, quoting_style="none")
            pyarrow.csv.write_csv(table, file, options)
            rows += table.num_rows
    return rows, table.num_columns


def _columns(block):
    columns = {f"{station}/FREQ": hz.round(5) for station, hz in block.frequency_hz.items()}
    for name, values in zip(block.channels, block.values.T, strict=True):
        columns |= {f"{name}.mag": np.abs(values).round(3), f"{name}.deg": np.angle(values, True).round(5)}
    return {name: pa.array(values).cast(pa.string()) for name, values in columns.items()}


def estimate(folder):
    """Wall and CPU seconds, peak resident megabytes, and the frames used."""
    began = time.monotonic()
    with (folder / "results.json").open("w") as out:
        arguments = ["estimate", "network.toml", "recording.csv", "--json"]
        process = subprocess.Popen([*LINECAL, *arguments], cwd=folder, stdout=out)
    peak_kb = 0
    # A child's ru_maxrss starts from its parent's, so the kernel's own mark for the new program is read.
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        peak_kb = max([peak_kb, *(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))])
        time.sleep(0.05)
    assert ended[1] == 0
    frames = json.loads((folder / "results.json").read_text())["frames"]
    return time.monotonic() - began, ended[2].ru_utime + ended[2].ru_stime, peak_kb * 1024 / 1e6, frames


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 MB in place of 1 GB")
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--only", choices=["grid", "line"])
    arguments = parser.parse_args(argv)
    scenarios = {
        "grid": ("Demo grid", grids.demo),
        "line": ("One line, three phases", lambda: grids.one_line(metering=grids.Metering(three_phase=True))),
    }
    print("| File | Size | Rows | Columns | Wall | CPU | Peak memory |\n|---|---|---|---|---|---|---|")
    for title, make in (scenarios[key] for key in scenarios if arguments.only in (None, key)):
        with tempfile.TemporaryDirectory() as name:
            folder, scenario = Path(name), make()
            (folder / "network.toml").write_text(tomlkit.dumps(scenario.network.to_document()))
            rows, columns = write(
                scenario, folder / "recording.csv", 1e9 * (0.1 if arguments.quick else arguments.gigabytes)
            )
            size = (folder / "recording.csv").stat().st_size
            wall, cpu, megabytes, frames = estimate(folder)
        assert frames == rows
        print(
            f"| {title} | {size / 1e9:.2f} GB | {rows:,} | {columns} | {wall:.0f} s | {cpu:.0f} s "
            f"| {megabytes:.0f} MB |"
        )


if __name__ == "__main__":
    main()
