"""The propagate stage in a service: when to solve, and what to publish."""

import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

from linecal.estimators import registry
from linecal.model.network import Network
from linecal.model.results import Finding
from linecal.model.service import Service
from linecal.pipeline import wire
from linecal.pipeline.estimate import label
from linecal.pipeline.propagate import PropagateStage
from linecal.pipeline.publish import result_records
from linecal.pipeline.records import ResultRecord, SiteEstimate, StreamReport

log = logging.getLogger(__name__)

PATIENCE_S = 5.0
"""How long a solve waits for a site whose newest window has not come; or twice the last solve's time,
if that is longer, since the workers of a large network finish that far apart."""
_RECORDS_A_SHARE = 1000  # the parent holds its interpreter lock while it unpacks one
_FINDINGS_LOGGED = 100


@dataclass(frozen=True)
class Solved:
    """Ends one method's records."""

    method: str
    seconds: float
    converged: bool


class Solving:
    def __init__(self, network: Network, service: Service, published: Iterable[str] = ()) -> None:
        self._network = network
        self._methods = service.methods
        self._stage = PropagateStage(network, service.window, service.methods)
        self._fields = {
            label(statistic): {each.name for each in fields(statistic.summary_type)}
            for statistic in registry.statistics_for(service.methods)
        }
        self._published = set(published)
        self._findings: dict[str, set[str]] = {}
        self._streams: set[str] = set()
        self._streams_expected = len(service.source)
        self._waiting_since_s: float | None = None
        self._patience_s = PATIENCE_S

    def accept(self, record: SiteEstimate | StreamReport) -> None:
        """Raises ValueError for a summary that its statistic could not have made."""
        if isinstance(record, StreamReport):
            self._streams.add(record.stream)
        else:
            for name, summary in record.summaries.items():
                if name in self._fields and summary.keys() != self._fields[name]:
                    raise ValueError(f"its summary {name} has other fields than this release's")
        self._stage.accept(record)
        if self._stage.changed and self._waiting_since_s is None:
            self._waiting_since_s = time.monotonic()

    def read(self, records: Iterable[tuple[bool, bytes | None]]) -> list[tuple[int, str]]:
        """Each is a stored estimate (True) or report. Gives the unreadable ones, by index."""
        refused = []
        for index, (is_estimate, data) in enumerate(records):
            try:
                if data is not None and is_estimate:
                    self.accept(wire.decode(data, SiteEstimate)[0])
                elif data is not None:
                    self.accept(wire.decode(data, StreamReport)[0])
            except ValueError as error:
                refused.append((index, str(error)))
        return refused

    def outlook(self, more_coming: bool) -> tuple[bool, bool]:
        return self.waiting, self.due(more_coming)

    @property
    def waiting(self) -> bool:
        return self._waiting_since_s is not None

    def due(self, more_coming: bool = False) -> bool:
        if self._waiting_since_s is None:
            return False
        if time.monotonic() - self._waiting_since_s >= self._patience_s:
            return True
        # A first solve without one source's report would call all of its channels missing.
        return not more_coming and len(self._streams) >= self._streams_expected and self._stage.ready

    def retire(self, published: Iterable[str]) -> list[ResultRecord]:
        """Take over the keys that have a value. Gives tombstones for those that no solve will replace."""
        names = {"line": self._network.branch.keys(), "channel": set(self._network.channels)}
        gone = []
        self._published = set()
        for key in published:
            kind, method, name = key.split("/", 2)
            if method in self._methods and (kind not in names or name in names[kind]):
                self._published.add(key)
            else:
                gone.append(ResultRecord(key, None))
        return gone

    def solve(self) -> Iterator[list[ResultRecord] | Solved]:
        self._waiting_since_s, self._streams_expected = None, 0
        began_s, spent_s = time.perf_counter(), time.process_time()
        for results in self._stage.solve():
            solved = Solved(results.method, time.perf_counter() - began_s, results.converged)
            records = result_records(results, self._published)
            self._published.update(record.key for record in records)
            self._published.difference_update(record.key for record in records if record.value is None)
            self._log_new(results.method, results.findings)
            for at in range(0, len(records), _RECORDS_A_SHARE):
                yield records[at : at + _RECORDS_A_SHARE]
            yield solved
            began_s = time.perf_counter()
        self._patience_s = max(PATIENCE_S, 2 * (time.process_time() - spent_s))

    def _log_new(self, method: str, findings: list[Finding]) -> None:
        known = set[str]().union(*self._findings.values())
        new = [finding for finding in findings if finding.id not in known]
        self._findings[method] = {finding.id for finding in findings}
        for finding in new[:_FINDINGS_LOGGED]:
            log.warning("%s: %s", finding.id, finding.message)
        if len(new) > _FINDINGS_LOGGED:
            log.warning("%d more new findings are in the results", len(new) - _FINDINGS_LOGGED)
