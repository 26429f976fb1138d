"""Results as tables for a terminal."""

import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from linecal.cli.console import out
from linecal.model.network import PARAMETERS, Network
from linecal.model.results import Quantity, Results

Cell = str | Text

_HEADINGS = {
    "r_ohm": "R (ohm)",
    "x_ohm": "X (ohm)",
    "b_us": "B (uS)",
    "r0_ohm": "R0 (ohm)",
    "x0_ohm": "X0 (ohm)",
    "b0_us": "B0 (uS)",
}
_ZERO_SEQUENCE = ("r0_ohm", "x0_ohm", "b0_us")
_STATUS_STYLES = {"ok": "green", "weak": "yellow", "suspect": "red", "no_data": "dim"}


def quantity_text(quantity: Quantity | None) -> Text:
    """Rounded to two figures of its sigma, and in brackets where it is not determined."""
    if quantity is None:
        return Text("-", "dim")
    step = max(quantity.sigma, abs(quantity.value) * 1e-6)
    places = min(max(1 - math.floor(math.log10(step)), 0), 9) if step else 0
    text = f"{quantity.value:.{places}f} ± {quantity.sigma:.{places}f}"
    if max(abs(quantity.value), quantity.sigma) >= 1e7:
        text = f"{quantity.value:.3g} ± {quantity.sigma:.2g}"
    return Text(text) if quantity.determined else Text(f"({text})", "dim")


def print_table(
    title: str, labels: Sequence[str], figures: Sequence[str], rows: Iterable[Sequence[Cell]]
) -> None:
    """Columns of labels, then of figures. A narrow terminal wraps rows; no number is ever cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in labels:
        table.add_column(heading, no_wrap=True)
    for heading in figures:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    table.width = Measurement.get(out, out.options.update_width(10_000), table).maximum
    out.print(f"\n{title}", style="bold", soft_wrap=True)
    out.print(table, crop=False)


def print_results(network: Network, results: Sequence[Results], channels: bool = True) -> None:
    """One or more methods' results on the same data, each line's and channel's rows together."""
    first = results[0]
    span = f"{first.frames:,} frames from {first.start} to {first.end}" if first.frames else "no frames"
    out.print(f"{', '.join(each.method for each in results)}: {span}", soft_wrap=True)
    method = ["Method"] * (len(results) > 1)
    figures = [_HEADINGS[name] for name in PARAMETERS]
    print_table("Lines", ["Line", *method, "Status"], [*figures, "X vs nameplate"], _lines(network, results))
    if rows := _zero_sequence(results):
        print_table("Zero sequence", ["Line", *method], [_HEADINGS[name] for name in _ZERO_SEQUENCE], rows)
    if channels and (rows := _channels(results)):
        title = "Correction factors: true = measured x ratio, turned by the angle"
        print_table(title, ["Channel", *method], ["Ratio", "Angle (deg)"], rows)
    out.print(
        "\n± is one standard uncertainty. The data do not determine a value in (brackets).", style="dim"
    )
    print_findings(results)


def print_findings(results: Sequence[Results]) -> None:
    methods: dict[tuple[str, str, str], list[str]] = {}
    for each in results:
        for finding in each.findings:
            methods.setdefault((finding.kind, finding.subject, finding.message), []).append(each.method)
    out.print("\nFindings" if methods else "\nNo findings.", style="bold")
    for (kind, subject, message), names in methods.items():
        by = f" ({', '.join(names)})" if len(names) < len(results) else ""
        out.print(Text.assemble((f"{kind} {subject}{by}", "yellow"), f": {message}"), soft_wrap=True)


def _labels(name: str, position: int, results: Sequence[Results]) -> list[Cell]:
    return [name if position == 0 else "", *[results[position].method] * (len(results) > 1)]


def _lines(network: Network, results: Sequence[Results]) -> list[list[Cell]]:
    rows = []
    for entries in zip(*(each.lines for each in results), strict=True):
        for position, line in enumerate(entries):
            nameplate = network.branch[line.id].x_ohm
            change = "-"
            if nameplate and line.x_ohm and line.x_ohm.determined:
                change = f"{100 * (line.x_ohm.value / nameplate - 1):+.1f}%"
            status = Text(line.status, _STATUS_STYLES[line.status])
            values = [quantity_text(getattr(line, name)) for name in PARAMETERS]
            rows.append([*_labels(line.id, position, results), status, *values, change])
    return rows


def _zero_sequence(results: Sequence[Results]) -> list[list[Cell]]:
    rows = []
    for entries in zip(*(each.lines for each in results), strict=True):
        values = [[getattr(line, name) for name in _ZERO_SEQUENCE] for line in entries]
        if any(map(any, values)):
            for position, own in enumerate(values):
                rows.append([*_labels(entries[0].id, position, results), *map(quantity_text, own)])
    return rows


def _channels(results: Sequence[Results]) -> list[list[Cell]]:
    rows = []
    for entries in zip(*(each.channels for each in results), strict=True):
        if any(channel.ratio or channel.angle_deg for channel in entries):
            for position, channel in enumerate(entries):
                values = quantity_text(channel.ratio), quantity_text(channel.angle_deg)
                rows.append([*_labels(channel.id, position, results), *values])
    return rows
