"""The Board: records in from a driver, snapshots out to the web server."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from linecal.model.http import HttpSettings
from linecal.model.network import Network
from linecal.model.results import Results
from linecal.pipeline.publish import result_records
from linecal.pipeline.records import ResultRecord, StreamReport
from linecal.runtime import metrics
from linecal.runtime.board.assembly import Assembly, Solve
from linecal.runtime.board.history import History
from linecal.runtime.board.records import read_record
from linecal.runtime.board.snapshot import Snapshot, snapshot_of

log = logging.getLogger(__name__)

QUIET_S = 10.0
"""An unfinished solve is shown once none of its method's records has come for this long,"""
PATIENCE_S = 120.0
"""or once records have come for this long without making any solve whole."""


class Heard(NamedTuple):
    report: StreamReport
    received_s: float


class Board:
    """Safe to share between threads. `apply` blocks on the disk; the readers never wait for it."""

    def __init__(
        self,
        network: Network,
        methods: Iterable[str],
        history_path: Path | None,
        settings: HttpSettings,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.network = network
        self.methods = tuple(dict.fromkeys(methods))
        self.clock = clock
        self.history = History(history_path, settings.history)
        self._assemblies = {method: Assembly() for method in self.methods}
        self._waits: dict[str, tuple[float, float]] = {}
        """By method: when the wait for a whole solve began, and when a record last came."""
        self._snapshots: dict[str, Snapshot] = {}
        self._heard: dict[str, Heard] = {}
        self._storing_fails = False
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._restore()
        self._watcher = threading.Thread(target=self._watch, name="board", daemon=True)
        self._watcher.start()

    def apply(self, records: Sequence[ResultRecord]) -> list[tuple[ResultRecord, str]]:
        """Take any cut of the results topic. Gives back the records that cannot be read, with reasons."""
        refused = []
        touched = set()
        with self._lock:
            for record in records:
                try:
                    method, solve = self._take(record)
                except ValueError as error:
                    refused.append((record, str(error)))
                    continue
                touched.add(method)
                if solve:
                    self._waits.pop(method, None)
                    self._publish(solve)
            now = self.clock()
            for method in touched.intersection(self.methods):
                if self._assemblies[method].waiting:
                    self._waits[method] = self._waits.get(method, (now, now))[0], now
        return refused

    def report(self, report: StreamReport) -> None:
        old = self._heard.get(report.stream)
        if old is None or old.report != report:
            self._heard[report.stream] = Heard(report, self.clock())

    def keys(self) -> set[str]:
        """The keys that have a value, from which a publisher works out its tombstones."""
        with self._lock:
            return {
                f"{kind}/{method}/{name}"
                for method, assembly in self._assemblies.items()
                for kind, name in assembly.known()
            }

    def latest(self, method: str) -> Snapshot | None:
        return self._snapshots.get(method)

    def streams(self) -> dict[str, Heard]:
        return self._heard.copy()

    def settle(self) -> None:
        """Show the unfinished solves that have been waited for long enough."""
        with self._lock:
            now = self.clock()
            for method, (began, last) in list(self._waits.items()):
                if now - last >= QUIET_S or now - began >= PATIENCE_S:
                    del self._waits[method]
                    if solve := self._assemblies[method].give_up():
                        self._publish(solve)

    def close(self) -> None:
        self._closed.set()
        self._watcher.join()
        with self._lock:
            self.history.close()

    def _watch(self) -> None:
        while not self._closed.wait(1):
            self.settle()

    def _take(self, record: ResultRecord) -> tuple[str, Solve | None]:
        parts = record.key.split("/", 2)
        if len(parts) < 3:
            raise ValueError("the key is not {type}/{method}/{id}")
        kind, method, name = parts
        assembly = self._assemblies.get(method)
        if assembly is None:
            return method, None
        if record.value is None:
            assembly.clear((kind, name))
            return method, None
        header, item = read_record(kind, name, record.value)
        if header.method != method:
            raise ValueError(f"the key names the method {method!r}, but the record {header.method!r}")
        return method, assembly.add((kind, name), header, item)

    def _publish(self, solve: Solve) -> None:
        snapshot = snapshot_of(self.network, solve, self.clock())
        old = self.latest(solve.header.method)
        if old and (old.document, old.complete) == (snapshot.document, snapshot.complete):
            return
        if solve.complete:
            snapshot = self._stored(snapshot)
        self._snapshots[solve.header.method] = snapshot

    def _stored(self, snapshot: Snapshot) -> Snapshot:
        """A full disk costs the history, but never the live results."""
        try:
            first_received_s = self.history.add(snapshot, self.network.fingerprint)
        except sqlite3.Error as error:
            metrics.HISTORY_FAILURES.inc()
            if not self._storing_fails:
                log.error("results are served but not stored (%s); check the disk of data_dir", error)
            self._storing_fails = True
            return snapshot
        if self._storing_fails:
            log.info("results are stored again")
        self._storing_fails = False
        return replace(snapshot, received_s=first_received_s)

    def _restore(self) -> None:
        for document, received_s in self.history.latest(self.network.fingerprint):
            for record in result_records(Results.model_validate_json(document)):
                method, solve = self._take(record)
                if solve:
                    self._snapshots[method] = snapshot_of(self.network, solve, received_s)
