"""One method's results at one moment. A snapshot never changes, so readers need no lock."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from linecal.model.arrays import Floats
from linecal.model.network import Network
from linecal.model.results import ChannelResult, Finding, LineResult, Results
from linecal.runtime.board.assembly import Solve
from linecal.runtime.board.records import QUANTITIES, Header, Item


@dataclass(frozen=True, eq=False)
class Snapshot:
    header: Header
    items: Mapping[str, Mapping[str, Item]]
    """By `line` or `channel`, then by id in the network's order."""
    findings: tuple[Finding, ...]
    document: bytes
    """The results document as JSON."""
    complete: bool
    received_s: float
    """When this machine first had it, in seconds since 1970."""

    def results(self) -> Results:
        # Entry by entry: one call for the whole document would hold up every other thread.
        lines, channels = (self.items[kind].values() for kind in ("line", "channel"))
        return Results(
            **self.header.model_dump(exclude={"entries"}),
            lines=[LineResult.model_validate_json(item.body) for item in lines],
            channels=[ChannelResult.model_validate_json(item.body) for item in channels],
            findings=list(self.findings),
        )

    def numbers(self, kind: str) -> Floats:
        """(entries, QUANTITIES[kind], 3): value, sigma and determined."""
        packed = b"".join([item.numbers for item in self.items[kind].values()])
        return np.frombuffer(packed).reshape(-1, len(QUANTITIES[kind]), 3)


def snapshot_of(network: Network, solve: Solve, received_s: float) -> Snapshot:
    """Leaves out what the network no longer has, and the findings about that."""
    names: dict[str, Iterable[str]] = {"line": network.branch, "channel": network.channels}
    items = {
        kind: {name: item for name in ids if (item := solve.items.get((kind, name)))}
        for kind, ids in names.items()
    }
    gone = {name for kind, name in solve.items if kind in items and name not in items[kind]}
    found = sorted(key for key in solve.items if key[0] == "finding")
    read = (Finding.model_validate_json(solve.items[key].body) for key in found)
    findings = tuple(finding for finding in read if finding.subject not in gone)
    document = document_of(
        solve.header,
        lines=(item.body for item in items["line"].values()),
        channels=(item.body for item in items["channel"].values()),
        findings=(finding.model_dump_json().encode() for finding in findings),
    )
    whole = len(items["line"]) == len(network.branch) and len(items["channel"]) == len(network.channels)
    return Snapshot(solve.header, items, findings, document, solve.complete and whole, received_s)


def document_of(header: Header, **lists: Iterable[bytes]) -> bytes:
    parts = [header.model_dump_json(exclude={"entries"}).encode()[:-1]]
    parts += [b'"%s":[%s]' % (name.encode(), b",".join(bodies)) for name, bodies in lists.items()]
    return b",".join(parts) + b"}"
