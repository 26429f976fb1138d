"""What the work costs in CPU time, memory and bytes, beside release 99d4212 in the same run.

python -m tests.benchmarks.cost [PART]... [--lines N] [--days N] [--keep FOLDER]

The stages run without a broker, each in a process of its own, with the service's default methods, from the
bytes that they would read to the bytes that they would write. It all takes a quarter of an hour.
"""

import argparse
import io
import json
import os
import pickle
import resource
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

from linecal.model.measurements import station_of
from linecal.model.network_file import parse_network
from linecal.model.time import SECOND_US
from linecal.model.windowing import WindowSettings
from linecal.pipeline import garbage, wire
from linecal.pipeline.records import FrameBatch, WindowPiece
from linecal.pipeline.window import WindowStage
from linecal.pipeline.window.sieve import sifted
from linecal.simulate import errors
from tests.benchmarks import cost_stages, cost_tiles, service_load
from tests.benchmarks.parts import parse_with_parts
from tests.benchmarks.service_load import RATE, START_S, Load
from tests.benchmarks.week_tables import head, row

RELEASE = "99d4212"
ROOT = Path(__file__).parents[2]
# Two thin hours for the memory, a whole horizon, and the timed windows.
MINUTES = (*range(0, 110, 20), *range(119, 179 + cost_stages.TIMED))
_COMMAND = "from importlib.metadata import entry_points as e; e(group='console_scripts')['linecal'].load()()"


class Bench:
    def __init__(self, folder, options):
        self.folder, self.options = folder, options
        self.sources = {"release": folder / RELEASE / "service", "now": ROOT / "service"}
        archive = subprocess.run(["git", "archive", RELEASE, "service"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"this needs the project's history, for release {RELEASE}: {archive.stderr.decode()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / RELEASE, filter="data")

    def run(self, name, *arguments):
        """Python's output and CPU seconds under those sources."""
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, (self.sources[name], ROOT))),
            "OPENBLAS_NUM_THREADS": "1",
        }
        if name == "now" and "propagate" in arguments:  # as the service starts that stage
            environment |= garbage.KEEP_FREED
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, "-P", *map(str, arguments)]
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
        return output, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    def command_s(self, name, *arguments):
        return self.run(name, "-c", _COMMAND, *arguments)[1]


def compare(work, release, now, target="", form=".2f"):
    row(work, f"{release:{form}}", f"{now:{form}}", f"{now / release:.2f}", target)


def write_windows(folder, lines):
    document = service_load.first_lines(lines)
    network = parse_network(document)
    stage, meters = WindowStage(network, WindowSettings()), errors.Meters(network, errors.TYPICAL)
    (folder / "windows").mkdir(parents=True, exist_ok=True)
    for minute in MINUTES:
        true = service_load.texas().continuous(1, RATE, (START_S + 60 * minute) * SECOND_US)
        place = {name: column for column, name in enumerate(true.channels)}
        own = true.values[:, [place[name] for name in network.channels]]
        block = meters.measure(replace(true, channels=tuple(network.channels), values=own))
        records = [*stage.accept_measurements(block), *stage.close()]
        pieces = [wire.encode(each) for each in records if isinstance(each, WindowPiece)]
        (folder / "windows" / f"{minute:03}").write_bytes(pickle.dumps(pieces))
    (folder / "network").write_bytes(pickle.dumps(document))


def stages(bench):
    lines = bench.options.lines
    folder = bench.folder / f"lines-{lines}"
    if not (folder / "network").exists():
        write_windows(folder, lines)

    def measured(name):
        runs = (
            bench.run(name, cost_stages.__file__, stage, folder, name) for stage in ("estimate", "propagate")
        )
        return {key: value for output, _ in runs for key, value in json.loads(output).items()}

    old, new = figures = list(map(measured, bench.sources))
    assert new["remembers"]
    for own in figures:
        own["line_ms"] = 1000 * (58 * own["estimate_s"] + 2 * own["closing_s"]) / 60 / lines
        own["delay_s"] = own["estimate_s"] / 2 + own["joint_s"]
        own["line_kb"] = 1000 * (own["estimate_mb"] - own["empty_mb"]) / lines
        own["estimates_kb"], own["results_kb"] = (
            own[f"{k}_bytes"] / 1000 / lines for k in ("estimates", "results")
        )
    for key, work, *rest in (
        ("line_ms", f"`estimate`, ms a line and window, {lines} lines", "0.25"),
        ("closing_s", "`estimate`, s for each of the two windows at the turn of an hour"),
        (
            "delay_s",
            "Window closed to `joint` published on two cores, s: half `estimate`, and the next",
            "0.33",
        ),
        ("joint_s", "`propagate` until `joint` is published, s"),
        ("recalling_s", "The same when the memory has taken in an hour, s"),
        ("cold_s", "The same after a start, s"),
        ("propagate_s", "`propagate`, all methods, s"),
        ("estimate_mb", "`estimate`, MB", "0.50", ".0f"),
        ("line_kb", "The same less an empty stage, kB a line", "", ".0f"),
        ("propagate_mb", "`propagate`, MB", "", ".0f"),
        ("estimates_kb", "Written to `estimates`, kB a line and window"),
        ("results_kb", "Written to `results`, kB a line and window"),
        ("determined", "Lines whose X is determined", "", "d"),
    ):
        compare(work, old[key], new[key], *rest)


def tiled(bench):
    """`estimate` and `joint` on many copies of the grid. It follows `stages`."""
    folder, tiles = bench.folder / f"lines-{bench.options.lines}", bench.options.tiles
    if not (folder / "estimates-now").exists():
        sys.exit("the part `tiled` needs what the part `stages` leaves: name both")
    lines, found = tiles * bench.options.lines, {}
    for stage in ("estimate", "propagate"):
        found |= json.loads(bench.run("now", cost_tiles.__file__, stage, folder, tiles)[0])
    assert found["remembers"]
    head(f"{lines} lines", "Now")
    for key, work in (
        ("estimate_s", "`estimate`, s a window"),
        ("closing_s", "The same at the turn of an hour"),
        ("estimate_mb", "`estimate`, MB"),
        ("joint_s", "`propagate` until `joint` is published, s"),
        ("recalling_s", "The same when the memory has taken in an hour"),
        ("cold_s", "The same after a start"),
        ("propagate_mb", "`propagate` with `joint` alone, MB at the most"),
        ("determined", "Lines whose X is determined"),
    ):
        row(work, f"{found[key]:.1f}" if key.endswith("_s") else round(found[key]))


def frames(bench):
    """The release forwards every frame, as `forward = "all"` does."""
    load = Load(10, 10, 1, 60)
    load.prepare(3)
    sizes = []
    for forward in ("all", "windows"):
        batches = []
        take = sifted(batches.append, parse_network(load.document), WindowSettings(forward=forward))
        for second, (config, data) in enumerate(load.batches(range(START_S, START_S + 180))):
            if second == 60:  # a stream's first seconds all pass, so that its clock can be judged
                batches.clear()
            take(FrameBatch("pdc/7", config, data))
        sizes.append(sum(len(wire.encode(each)) for each in batches) / 120 * 86_400 * 100 / 1e9)
    compare('GB a day into `frames` for 1,000 PMUs, `forward = "windows"`', *sizes, "0.05", ".0f")


def week(bench):
    days, folder = bench.options.days, bench.folder / f"days-{bench.options.days}"
    if not folder.exists():
        bench.command_s("now", "simulate", "--realistic", "--days", days, "--out", folder)
    plain = folder / "none" / "network.toml"  # the release knows no taps or capacitors
    if not plain.exists():
        options = "--realistic", "--days", 0.01, "--declare", "none", "--out", plain.parent
        bench.command_s("now", "simulate", *options)
    whole = next(folder.glob("recording*"))
    for shape, files in (("one Parquet file", [whole]), ("a CSV file a station", by_station(whole))):
        rest = "--select", "minute", *files
        release = bench.command_s("release", "estimate", plain, *rest)
        now = "estimate", folder / "network.toml", *rest
        work = f"`linecal estimate`, {days} days of 13 branches in {shape}, s"
        compare(work, release, bench.command_s("now", *now), "0.33")
        history = bench.command_s("now", *now, "--history", folder / "history.jsonl")
        compare("The same with `--history`, beside the release without it", release, history, "1.00")


def by_station(recording):
    folder = recording.parent / "stations"
    if not folder.exists():
        folder.mkdir()
        table = pyarrow.parquet.read_table(recording)
        time, *names = table.column_names
        for station in {station_of(name) for name in names}:
            own = table.select([time, *(name for name in names if station_of(name) == station)])
            pyarrow.csv.write_csv(own, folder / f"{station}.csv")
    return sorted(folder.iterdir())


def start(bench):
    compare(
        "`linecal --help`, s",
        *(min(bench.command_s(k, "--help") for _ in range(3)) for k in bench.sources),
        "0.3 s",
    )


PARTS = {part.__name__: part for part in (stages, frames, week, start, tiled)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=2346, help="how many of ACTIVSg2000's")
    parser.add_argument("--tiles", type=int, default=10, help="of the part tiled; each takes about 1 GB")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument(
        "--keep", type=Path, help="a folder in which the simulated data stay for the next run"
    )
    options = parse_with_parts(parser, argv, PARTS, default="all but the last")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.keep or Path(scratch), options)
        head("Work", f"Release {RELEASE}", "Now", "Ratio", "Target")
        for name in options.parts or list(PARTS)[:-1]:
            PARTS[name](bench)


if __name__ == "__main__":
    main()
