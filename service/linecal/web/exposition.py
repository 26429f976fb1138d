"""The Board's results as Prometheus metrics.

Only determined values are exported, so no alert or panel can rest on a guess. The text is written
directly, once a solve: a large grid has 100,000 series, and prometheus-client takes a second over them.
"""

import math
from collections import Counter, defaultdict
from typing import get_args

from linecal.model.network import PARAMETERS, Network
from linecal.model.results import Status
from linecal.model.time import SECOND_US
from linecal.runtime.board.snapshot import Snapshot
from linecal.web.desk import Desk, LastMade
from linecal.web.plan import channel_plans

HELP = {
    "stale_after_seconds": "The age beyond which a result is stale.",
    "result_stale": "1 if the method has no result, or only a stale one.",
    "result_end_timestamp_seconds": "The PMU time at which the latest result's data end.",
    "result_received_timestamp_seconds": "When the latest result was received.",
    "result_frames": "The distinct instants behind the latest result.",
    "lines": "Lines and transformers by status.",
    "findings": "Open findings by kind.",
    "line_status": "1 for the line's present status.",
    "line_resistance_ohms": "R, where determined.",
    "line_resistance_sigma_ohms": "The standard uncertainty of R.",
    "line_reactance_ohms": "X, where determined.",
    "line_reactance_sigma_ohms": "The standard uncertainty of X.",
    "line_susceptance_siemens": "B, where determined.",
    "line_susceptance_sigma_siemens": "The standard uncertainty of B.",
    "line_departure_ratio": "A determined parameter over its nameplate, less 1.",
    "line_departure_sigma_ratio": "The standard uncertainty of the departure.",
    "line_tolerance_ratio": "The nameplate's tolerance.",
    "channel_factor_ratio": "The correction factor's ratio, where determined.",
    "channel_factor_sigma_ratio": "The standard uncertainty of the ratio.",
    "channel_angle_radians": "The correction factor's angle, where determined.",
    "channel_angle_sigma_radians": "The standard uncertainty of the angle.",
    "channel_departure_ratio": "A determined ratio or angle error over its class limit.",
}
_LINE_SERIES = (("resistance", "ohms", 1.0), ("reactance", "ohms", 1.0), ("susceptance", "siemens", 1e-6))
_CHANNEL_SERIES = (("factor", "ratio", 1.0), ("angle", "radians", math.pi / 180))


class _Families:
    def __init__(self) -> None:
        self._samples: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, name: str, labels: str, value: float) -> None:
        self._samples[name].append(f"linecal_{name}{labels and '{' + labels + '}'} {value:.15g}\n")

    def add_quantity(self, stem: str, unit: str, labels: str, value: float, sigma: float) -> None:
        self.add(f"{stem}_{unit}", labels, value)
        self.add(f"{stem}_sigma_{unit}", labels, sigma)

    def text(self) -> bytes:
        return "".join(
            f"# HELP linecal_{name} {HELP[name]}\n# TYPE linecal_{name} gauge\n{''.join(samples)}"
            for name, samples in self._samples.items()
        ).encode()


def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return f'{name}="{escaped}"'


class Exposition:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._entries = LastMade()

    def text(self) -> bytes:
        desk = self._desk
        text = _overview(desk)
        snapshot = desk.board.latest(desk.method())
        if snapshot and desk.service.http.entry_metrics:
            text += self._entries.get(snapshot, lambda: _entries(desk.network, snapshot))
        return text


def _overview(desk: Desk) -> bytes:
    families = _Families()
    families.add("stale_after_seconds", "", desk.stale_after_s)
    for name in desk.board.methods:
        method, snapshot = _label("method", name), desk.board.latest(name)
        families.add("result_stale", method, desk.method_state(name)["stale"])
        if snapshot is None:
            continue
        if (end_us := snapshot.header.end_us) is not None:
            families.add("result_end_timestamp_seconds", method, end_us / SECOND_US)
        families.add("result_received_timestamp_seconds", method, snapshot.received_s)
        families.add("result_frames", method, snapshot.header.frames)
        statuses = Counter(item.status for item in snapshot.items["line"].values())
        for status in get_args(Status):
            families.add("lines", f"{method},{_label('status', status)}", statuses[status])
        # One series is always there, so that "none" can be told from "unknown".
        kinds = {"parameter_mismatch": 0, **Counter(finding.kind for finding in snapshot.findings)}
        for kind, count in kinds.items():
            families.add("findings", f"{method},{_label('kind', kind)}", count)
    return families.text()


def _entries(network: Network, snapshot: Snapshot) -> bytes:
    families = _Families()
    method = _label("method", snapshot.header.method)
    for (name, item), numbers in zip(snapshot.items["line"].items(), snapshot.numbers("line"), strict=True):
        branch, line = network.branch[name], f"{method},{_label('line', name)}"
        families.add("line_status", f'{line},status="{item.status}"', 1)
        families.add("line_tolerance_ratio", line, branch.tolerance_percent / 100)
        for parameter, (word, unit, scale), row in zip(PARAMETERS, _LINE_SERIES, numbers, strict=False):
            value, sigma, determined = row.tolist()
            if determined:
                families.add_quantity(f"line_{word}", unit, line, value * scale, sigma * scale)
                if plate := branch.nameplate(parameter):
                    labels = f'{line},parameter="{word}"'
                    families.add_quantity(
                        "line_departure", "ratio", labels, value / plate - 1, sigma / abs(plate)
                    )
    plans = {plan["id"]: plan for plan in channel_plans(network)}
    for name, numbers in zip(snapshot.items["channel"], snapshot.numbers("channel"), strict=True):
        channel, plan = f"{method},{_label('channel', name)}", plans[name]
        limits = (("ratio", 1, plan["ratio_percent"] / 100), ("angle", 0, plan["angle_deg"]))
        for (word, unit, scale), (quantity, ideal, limit), (value, sigma, determined) in zip(
            _CHANNEL_SERIES, limits, numbers.tolist(), strict=True
        ):
            if determined:
                families.add_quantity(f"channel_{word}", unit, channel, value * scale, sigma * scale)
                if limit:
                    labels = f'{channel},quantity="{quantity}"'
                    families.add("channel_departure_ratio", labels, (value - ideal) / limit)
    return families.text()
