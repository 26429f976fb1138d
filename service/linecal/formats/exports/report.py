"""A report of one run: one HTML file with no script, which fetches nothing."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import Unpack

from linecal import __version__
from linecal.formats.exports.plots import Mark, Point, intervals, scatter
from linecal.formats.exports.selection import ZERO_SEQUENCE, Options, Selection, Value
from linecal.model.network import PARAMETERS, Network
from linecal.model.results import Quantity, Results

_MOST_PLOTTED = 60
_TITLES = {
    "r_ohm": "R, Ω",
    "x_ohm": "X, Ω",
    "b_us": "B, µS",
    "r0_ohm": "R0, Ω",
    "x0_ohm": "X0, Ω",
    "b0_us": "B0, µS",
}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;background:#fff;
max-width:980px;margin:2em auto;padding:0 1em}
h1{margin-bottom:.2em}h2{margin-top:1.8em;border-bottom:1px solid #d5dae1}.note{color:#556070;font-size:13px}
table{border-collapse:collapse;width:100%;font-size:13px;font-variant-numeric:tabular-nums}
th,td{padding:3px 8px;text-align:left;border-bottom:1px solid #e8ebef;vertical-align:top}
td:first-child{overflow-wrap:anywhere}.n{text-align:right;white-space:nowrap}tr{break-inside:avoid}
.wide{overflow-x:auto}.warning{background:#fdeeee;border-left:4px solid #b3261e;padding:.5em 1em}
svg{max-width:100%;height:auto}text{font-size:12px;fill:#39424f}.title{font-weight:600;font-size:13px}
.grid{stroke:#e3e7ec}.zero{stroke:#6b7685}.bar{stroke:#1f63b5;stroke-width:1.5}.thin{stroke-width:.7;opacity:.6}
.dot{fill:#1f63b5;stroke:#1f63b5}.hollow{fill:#fff}.panel{fill:#f6f8fa}.box{fill:#edf6ee;stroke:#8fbf96}
"""


def html_report(network: Network, results: Results, **options: Unpack[Options]) -> str:
    selection = Selection(network, results, **options)
    findings = {f.id: f for each in (options.get("corrections"), results) if each for f in each.findings}
    rows = [(f.kind, f.subject, f.message) for f in findings.values()]
    body = [
        _summary(results, options),
        "<h2>Findings</h2>",
        _table(["Kind", "Subject", "What was found"], [], rows) if rows else "<p>None.</p>",
        "<h2>Lines</h2>",
        _departures(network, selection),
        _lines(network, results, selection),
        "<h2>Instruments</h2>",
        _instruments(network, selection),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>linecal report</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _summary(results: Results, options: Options) -> str:
    span = (
        f"{results.frames:,} frames from {results.start} to {results.end}" if results.frames else "no frames"
    )
    statuses = ", ".join(
        f"{count:,} {name}" for name, count in Counter(x.status for x in results.lines).items()
    )
    rules = [
        "± is one standard uncertainty, the instruments' unknown errors included.",
        "A value in (brackets) is not determined by the data."
        if options.get("undetermined")
        else "Values that the data do not determine are left out.",
        "Values that a wiring fault touches are " + ("included." if options.get("suspect") else "left out."),
    ]
    warning = '<p class="warning">The solve did not converge, so nothing is determined.</p>' * (
        not results.converged
    )
    return (
        "<h1>Line parameters and instrument errors</h1>"
        f"<p>Method {escape(results.method)}, {escape(span)}.<br>"
        f"Branches: {statuses or 'none'}.</p>{warning}"
        f'<p class="note">{" ".join(rules)} linecal {__version__}.</p>'
    )


def _departures(network: Network, selection: Selection) -> str:
    def mark(value: Value | None, nameplate: float | None) -> Mark | None:
        base = value and (nameplate if plated else value.quantity.value)
        if value is None or not base:
            return None
        quantity = value.quantity
        return Mark(100 * (quantity.value / base - 1), 100 * quantity.sigma / abs(base), quantity.determined)

    plated = any(branch.nameplate(name) for branch in network.branch.values() for name in PARAMETERS)
    rows = {
        name: marks
        for name, values in selection.lines.items()
        for branch in [network.branch[name]]
        if any(marks := [mark(values.get(each), branch.nameplate(each)) for each in PARAMETERS])
    }
    if not rows:
        return "<p>There is no value to plot.</p>"
    caption = (
        "Departure from the nameplate" if plated else "There are no nameplates: the estimates' own spread"
    )
    caption += ", with 95% intervals."
    if len(rows) > _MOST_PLOTTED:
        caption += f" These are the {_MOST_PLOTTED} of {len(rows):,} branches that depart most in X."
        largest = sorted(rows, key=lambda name: -abs((rows[name][1] or Mark(0, 0, False)).value))
        rows = {name: rows[name] for name in largest[:_MOST_PLOTTED]}
    return f'<p class="note">{caption}</p>' + intervals(["R, %", "X, %", "B, %"], rows, caption)


def _lines(network: Network, results: Results, selection: Selection) -> str:
    rows, zero_rows = [], []
    for line in results.lines:
        values = selection.lines[line.id]
        others = {value.method for value in values.values()} - {results.method}
        cells = [line.id, line.status + "".join(f", from {method}" for method in others)]
        for name in PARAMETERS:
            old, new = network.branch[line.id].nameplate(name), values.get(name)
            change = f"{100 * (new.quantity.value / old - 1):+.1f}%" if new and old else ""
            cells += [_quantity(new.quantity if new else None), change]
        rows.append(cells)
        if any(name in values for name in ZERO_SEQUENCE):
            zero_rows.append(
                [line.id, *(_quantity(values[n].quantity if n in values else None) for n in ZERO_SEQUENCE)]
            )
    figures = [heading for name in PARAMETERS for heading in (_TITLES[name], "Change")]
    zero = "<h3>Zero sequence</h3>" + _table(["Branch"], [_TITLES[name] for name in ZERO_SEQUENCE], zero_rows)
    return _table(["Branch", "Status"], figures, rows) + zero * bool(zero_rows)


def _instruments(network: Network, selection: Selection) -> str:
    kinds = {name: signal.kind for signal in network.signals.values() for name in signal.channels}
    points: dict[str | None, list[Point]] = {"v": [], "i": [], None: []}
    rows = []
    for name, factor in selection.channels.items():
        ratio, angle = factor.ratio, factor.angle_deg
        if ratio or angle:
            rows.append(
                [name + " (reference)" * network.channel(name).reference, _quantity(ratio), _quantity(angle)]
            )
        if ratio and angle:
            error = Mark(100 * (ratio.value - 1), 100 * ratio.sigma, ratio.determined)
            points[kinds.get(name)].append(
                Point(name, error, Mark(angle.value, angle.sigma, angle.determined))
            )
    axes = "Ratio correction, %", "Angle correction, degrees"
    plots = [
        scatter(points["v"], network.instruments.vt.resolve("v"), "VTs", axes) * bool(points["v"]),
        scatter(points["i"], network.instruments.ct.resolve("i"), "CTs", axes) * bool(points["i"]),
    ]
    note = f"{len(rows):,} of {len(selection.channels):,} channels have a factor: true = measured × ratio, "
    note += "turned by the angle." + " The green box is the network's default class." * any(plots)
    table = _table(["Channel"], ["Ratio", "Angle, degrees"], rows) if rows else ""
    return f'<p class="note">{note}</p>{"".join(plots)}{table}'


def _quantity(quantity: Quantity | None) -> str:
    if quantity is None:
        return "–"
    places = max(0, min(7, 1 - math.floor(math.log10(quantity.sigma)))) if quantity.sigma > 0 else 0
    text = f"{quantity.value:.{places}f} ± {quantity.sigma:.{places}f}"
    return text if quantity.determined else f"({text})"


def _table(labels: Sequence[str], figures: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    styles = [""] * len(labels) + [' class="n"'] * len(figures)

    def row(cells: Sequence[str], tag: str) -> str:
        inner = "".join(
            f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in zip(styles, cells, strict=True)
        )
        return f"<tr>{inner}</tr>\n"

    body = "".join(row(cells, "td") for cells in rows)
    head = row([*labels, *figures], "th")
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
