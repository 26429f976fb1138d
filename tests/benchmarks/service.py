"""The whole service through real Kafka, on loopback: loss, lag, cost, delay, backlog and sizing.

python -m tests.benchmarks.service [--quick] [--lines N]...

The broker, the senders and the stages' processes share the machine. Each run first fills the horizon, then
takes frames in real time, then clears a backlog. The full benchmark takes half an hour and 10 GB of disk.
"""

import argparse
import json
import math
import statistics
import sys
import tempfile
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from urllib.parse import quote

import numpy as np
import psutil
import tomlkit

from linecal.model.service import STAGES, Service
from linecal.model.time import SECOND_US, from_iso
from linecal.pipeline import wire
from linecal.pipeline.records import StreamReport
from tests.benchmarks.service_load import START_S, Load
from tests.support import topics
from tests.support.broker import QUICK, Broker
from tests.support.services import Deployment, eventually

METHODS = Service.model_fields["methods"].default
SIZES = {10: (10, 1), 230: (100, 10), 2346: (1000, 10)}
"""PMUs and sources, by the number of lines."""
_CLOSES_AFTER_S = 3  # a window's length and the lateness
_LINES_A_WORKER = 1200
_DAY_S = 86_400
_UNCLEANED = QUICK | {"log.cleaner.backoff.ms": 86_400_000}  # the audit reads every result


@dataclass(frozen=True)
class Plan:
    every_s: int
    filled: int
    live: int
    backlog: int
    """These three count windows."""


@dataclass
class Figures:
    lines: int
    pmus: int
    sent: int = 0
    lost: int = 0
    behind_s: float = 0
    cores: dict = field(default_factory=dict)
    megabytes: dict = field(default_factory=dict)
    receiver_mb: list = field(default_factory=list)
    lags: list = field(default_factory=list)
    bytes_a_second: dict = field(default_factory=dict)
    delays_s: dict = field(default_factory=lambda: defaultdict(list))
    answers_ms: list = field(default_factory=list)
    intake_speed: float = 0
    backlog_speed: float = 0


class Run:
    def __init__(self, broker, service, load, plan, figures):
        self.broker, self.service, self.load, self.plan, self.figures = broker, service, load, plan, figures
        self.topics = topics.Topics(broker, service)
        self.line = f"/api/v1/lines/{quote(load.document['line'][0]['id'], safe='')}"
        self.processes = {stage: service.start(stage) for stage in STAGES}
        self.second_estimate = [service.start("estimate")] if figures.lines > _LINES_A_WORKER else []
        self.live_s = START_S + plan.filled * plan.every_s
        self.backlog_s = self.live_s + plan.live * plan.every_s

    def fill(self):
        self.load.connect(self.service.source_ports)
        self.load.send(range(START_S, self.live_s, self.plan.every_s))
        self.await_window(self.live_s - self.plan.every_s)
        for names in (("window", "frames"), ("estimate", "windows"), ("propagate", "estimates")):
            eventually(partial(self.topics.is_done, *names), self.service.logs, timeout_s=900, every_s=1)

    def live(self):
        families = {stage: process.family() for stage, process in self.processes.items()}
        families["estimate"] += [each for process in self.second_estimate for each in process.family()]
        families["Kafka"] = [psutil.Process(self.broker.process.pid)]

        def spent():
            return {name: sum(sum(p.cpu_times()[:2]) for p in own) for name, own in families.items()}

        figures, seconds = self.figures, range(self.live_s, self.backlog_s)
        cpu_before, bytes_before, began = spent(), self.topic_bytes(), time.monotonic()
        sending = threading.Thread(target=self.load.send, args=(seconds, True), daemon=True)
        sending.start()
        sample_at = began + len(seconds) / 30
        while sending.is_alive():
            asked = time.perf_counter()
            self.service.get(self.line)
            figures.answers_ms.append(1000 * (time.perf_counter() - asked))
            time.sleep(0.1)
            if time.monotonic() > sample_at:
                sample_at += max(len(seconds) / 30, 2)
                names = (f"{self.service.prefix}.{name}" for name in ("window", "frames"))
                offsets = topics.commits(self.broker.bootstrap, *names).values()
                figures.lags.append(sum(end - committed for committed, end in offsets))
                figures.receiver_mb.append(families["receive"][0].memory_info().rss / 1e6)
        elapsed = time.monotonic() - began
        figures.behind_s = max(elapsed - len(seconds), 0)
        self.await_window(self.backlog_s - self.plan.every_s)
        figures.cores = {name: (total - cpu_before[name]) / elapsed for name, total in spent().items()}
        figures.megabytes = {
            name: sum(p.memory_info().rss for p in own) / 1e6 for name, own in families.items()
        }
        figures.bytes_a_second = {
            n: (size - bytes_before[n]) / elapsed for n, size in self.topic_bytes().items()
        }

    def backlog(self):
        self.processes["window"].terminate()
        last_s = self.backlog_s + self.plan.backlog * self.plan.every_s
        seconds, receiver, began = (
            range(self.backlog_s, last_s + 1),
            self.processes["receive"],
            time.monotonic(),
        )
        self.load.send(seconds)
        eventually(
            lambda: self.service.metric(receiver, "linecal_frames_total") >= self.load.sent, "the frames"
        )
        eventually(lambda: self.service.metric(receiver, "linecal_spool_bytes") == 0, "the spool")
        self.figures.intake_speed = len(seconds) / (time.monotonic() - began)
        time.sleep(3)  # until the streams are marked as silent, which closes the last window
        began = time.monotonic()
        self.processes["window"] = self.service.start("window")
        self.await_window(last_s)
        self.figures.backlog_speed = len(seconds) / (time.monotonic() - began)

    def audit(self):
        """From the broker's own stamps: when each live window closed, and when its results were all in."""
        every_s, figures = self.plan.every_s, self.figures
        closed_s, published_s, reports = defaultdict(float), defaultdict(float), {}
        for record in self.topics.read("streams"):
            report = reports[record.key()] = wire.decode(record.value(), StreamReport)[0]
            second = report.last_us // SECOND_US
            if second % every_s >= _CLOSES_AFTER_S:
                start_s = second - second % every_s
                closed_s[start_s] = max(closed_s[start_s], record.timestamp()[1] / 1000)
        for record in self.topics.read("results"):
            if record.key().startswith(b"line/"):
                entry = json.loads(record.value())
                if entry["end"]:
                    published_s[entry["method"], from_iso(entry["end"]) // SECOND_US - 1] = (
                        record.timestamp()[1] / 1000
                    )
        for start_s in range(self.live_s, self.backlog_s, every_s):
            times_s = [published_s.get((method, start_s), math.inf) for method in METHODS]
            figures.delays_s["batch"].append(closed_s[start_s] - self.load.sent_s[start_s + _CLOSES_AFTER_S])
            figures.delays_s["first"].append(times_s[0] - closed_s[start_s])
            figures.delays_s["all"].append(max(times_s) - closed_s[start_s])
        figures.sent = self.load.sent
        figures.lost = figures.sent - sum(
            each.frames - sum(each.left_out.values()) for each in reports.values()
        )

    def await_window(self, start_s):
        def shown(method):
            answer = self.service.get(self.line, method=method)
            end = answer is not None and answer.is_success and answer.json()["data_end"]
            return end and from_iso(end) > start_s * SECOND_US

        eventually(lambda: all(map(shown, METHODS)), self.service.logs, timeout_s=900)

    def topic_bytes(self):
        logs = self.broker.folder / "data"
        return {
            name: sum(file.stat().st_size for file in logs.glob(f"{self.service.prefix}.{name}-*/*.log"))
            for name in ("frames", "windows", "estimates", "results")
        }


def measure(lines, plan):
    pmus, sources = SIZES[lines]
    figures = Figures(lines, pmus)
    with tempfile.TemporaryDirectory() as scratch, Load(lines, pmus, sources, plan.every_s) as load:
        folder = Path(scratch)
        load.prepare(plan.filled + plan.live + plan.backlog + 1)
        (folder / "network.toml").write_text(tomlkit.dumps(load.document))
        tables = {
            "window": {"every_s": plan.every_s, "horizon_s": plan.every_s * plan.filled},
            "kafka": {"partitions": 12, "session_timeout_s": 10, "request_timeout_s": 10},
        }
        with (
            Broker(folder / "kafka", settings=_UNCLEANED, heap_mb=1024) as broker,
            Deployment(
                folder, folder / "network.toml", broker.bootstrap, sources, METHODS, **tables
            ) as service,
        ):
            # The senders pause between the phases, for longer than a source may by default.
            service.change(source=[each | {"timeout_s": 1800} for each in service.settings["source"]])
            run = Run(broker, service, load, plan, figures)
            for phase in (run.fill, run.live, run.backlog, run.audit):
                print(f"{time.strftime('%X')} {lines} lines: {phase.__name__}", file=sys.stderr)
                phase()
    return figures


def table(title, columns, rows):
    print(f"\n| {title} | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for name, cells in rows.items():
        print(f"| {name} | " + " | ".join(cells) + " |")


def _halves(values, summary, unit=""):
    middle = len(values) // 2
    return f"{summary(values[:middle]):,.0f} / {summary(values[middle:]):,.0f}{unit}"


def _delay(figures, kind):
    return f"{statistics.median(figures.delays_s[kind]):.2f} / {max(figures.delays_s[kind]):.2f}"


def print_measured(runs, plan):
    rows = {
        "Frames sent": lambda f: f"{f.sent:,}",
        "Senders behind real time at the end, s": lambda f: f"{f.behind_s:.1f}",
        "Frames lost": lambda f: f"{f.lost:,}",
        "Uncommitted batches, mean of first / second half": lambda f: _halves(f.lags, statistics.mean),
        "Receiver's MB, most in first / second half": lambda f: _halves(f.receiver_mb, max),
        **{
            f"Cores, MB: {name}": lambda f, name=name: f"{f.cores[name]:.3f}, {f.megabytes[name]:,.0f}"
            for name in (*STAGES, "Kafka")
        },
        "Closing frame sent to window closed, s, median / most": lambda f: _delay(f, "batch"),
        f"Window closed to `{METHODS[0]}` published, s": lambda f: _delay(f, "first"),
        f"Window closed to all {len(METHODS)} methods published, s": lambda f: _delay(f, "all"),
        "An API answer, ms, median / 99th percentile": lambda f: "{:.1f} / {:.1f}".format(
            *np.percentile(f.answers_ms, [50, 99])
        ),
        "Backlog, source to Kafka, times real time": lambda f: f"{f.intake_speed:,.0f}",
        "Backlog, Kafka to results, times real time": lambda f: f"{f.backlog_speed:,.0f}",
    }
    title = f"{plan.live * plan.every_s} s live, {plan.filled} windows in the horizon"
    columns = [f"{f.pmus:,} PMUs, {f.lines:,} lines" for f in runs]
    table(title, columns, {name: [cell(f) for f in runs] for name, cell in rows.items()})


def print_sizing(base, plan):
    """Linear in the PMUs, from the largest run. A process gets half a core, or 5 s of work a window."""
    scales = [pmus / base.pmus for pmus in (100, 1000, 3000, 10_000)]
    a_minute = plan.every_s / 60  # all but frames come by the window

    def processes(stage, scale):
        share = 0.5 if stage == "receive" else 5 / plan.every_s
        return math.ceil(scale * base.cores[stage] / share)

    rows = {"Lines": [f"{round(scale * base.lines, -1):,.0f}" for scale in scales]}
    for name, rate in base.bytes_a_second.items():
        daily = rate * _DAY_S * (1 if name == "frames" else a_minute) / 1e9
        rows[f"GB a day written to `{name}`"] = [f"{scale * daily:,.1f}" for scale in scales]
    minutes = Service.model_fields["spool"].default.max_bytes / base.bytes_a_second["frames"] / 60
    rows["Minutes that one default spool holds"] = [f"{minutes / scale:,.0f}" for scale in scales]
    for stage in ("receive", "window", "estimate"):
        rows[f"`{stage}` processes"] = [str(processes(stage, scale)) for scale in scales]
    most = [max(processes("window", scale), processes("estimate", scale)) for scale in scales]
    rows["Partitions"] = [str(12 * math.ceil(count / 4)) for count in most]
    solve_s = base.cores["propagate"] * plan.every_s
    rows["`propagate`, s a window, in one process"] = [f"{scale * solve_s:,.1f}" for scale in scales]
    title = f"PMUs, scaled from the run of {base.pmus:,}"
    table(title, [f"{scale * base.pmus:,.0f}" for scale in scales], rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short run, without the full load")
    parser.add_argument("--lines", type=int, action="append", choices=SIZES, help="only this size")
    arguments = parser.parse_args(argv)
    plan = Plan(every_s=10, filled=6, live=2, backlog=3) if arguments.quick else Plan(60, 60, 5, 5)
    runs = [measure(lines, plan) for lines in sorted(arguments.lines or list(SIZES)[: 3 - arguments.quick])]
    print_measured(runs, plan)
    print_sizing(runs[-1], plan)


if __name__ == "__main__":
    main()
