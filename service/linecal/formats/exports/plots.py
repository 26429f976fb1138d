"""The report's plots, as inline SVG. A bar is a 95% interval; a hollow mark is not determined."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

_WIDTH, _LABELS, _ROW, _TOP = 960, 190, 18, 44
_Z95 = 1.96


class Mark(NamedTuple):
    value: float
    sigma: float
    determined: bool


class Point(NamedTuple):
    name: str
    x: Mark
    y: Mark


def intervals(titles: Sequence[str], rows: Mapping[str, Sequence[Mark | None]], label: str) -> str:
    """A panel for each title, and a row for each name; each panel's axis is centred on 0."""
    bottom, width = _TOP + _ROW * len(rows), (_WIDTH - _LABELS) / len(titles)
    heights = [_TOP + _ROW * (k + 0.5) for k in range(len(rows))]
    parts = [_text(_LABELS - 8, y + 4, _short(name), "end") for name, y in zip(rows, heights, strict=True)]
    for k, title in enumerate(titles):
        marks = [row[k] for row in rows.values()]
        axis = _Axis(
            _LABELS + width * k + 18, _LABELS + width * (k + 1) - 18, (mark for mark in marks if mark)
        )
        parts.append(_rect(axis.at(-math.inf), _TOP, axis.at(math.inf), bottom, "panel"))
        parts.append(_text(axis.at(0), 14, title, "middle", "title"))
        for tick in axis.ticks():
            parts += [
                _rule(axis.at(tick), _TOP, axis.at(tick), bottom, tick),
                _text(axis.at(tick), 36, f"{tick:g}"),
            ]
        for name, mark, y in zip(rows, marks, heights, strict=True):
            if mark:
                low, high = axis.span(mark)
                parts += [_line(low, y, high, y, "bar"), _dot(axis.at(mark.value), y, mark.determined, name)]
    return _svg(_WIDTH, bottom + 6, label, parts)


def scatter(points: Sequence[Point], limits: tuple[float, float], title: str, names: tuple[str, str]) -> str:
    """`limits` are the half sides of a box about the origin."""
    across = _Axis(62, 460, [Mark(limits[0], 0, True), *(point.x for point in points)])
    up = _Axis(320, 30, [Mark(limits[1], 0, True), *(point.y for point in points)])
    parts = [_text(261, 16, title, "middle", "title"), _text(261, 358, names[0])]
    parts.append(f'<g transform="translate(14 175) rotate(-90)">{_text(0, 0, names[1])}</g>')
    parts.append(
        _rect(across.at(-limits[0]), up.at(limits[1]), across.at(limits[0]), up.at(-limits[1]), "box")
    )
    for tick in across.ticks():
        parts += [
            _rule(across.at(tick), 30, across.at(tick), 320, tick),
            _text(across.at(tick), 338, f"{tick:g}"),
        ]
    for tick in up.ticks():
        parts += [
            _rule(62, up.at(tick), 460, up.at(tick), tick),
            _text(56, up.at(tick) + 4, f"{tick:g}", "end"),
        ]
    for name, x, y in points:
        at_x, at_y = across.at(x.value), up.at(y.value)
        if len(points) <= 200:  # more bars than these hide the marks
            (left, right), (low, high) = across.span(x), up.span(y)
            parts += [_line(left, at_y, right, at_y, "bar thin"), _line(at_x, low, at_x, high, "bar thin")]
        parts.append(_dot(at_x, at_y, x.determined and y.determined, name))
    return _svg(476, 366, title, parts)


class _Axis:
    """It holds the determined marks; others are clipped, so that one wild value flattens nothing."""

    def __init__(self, start: float, end: float, marks: Iterable[Mark]) -> None:
        listed = list(marks)
        shown = [mark for mark in listed if mark.determined] or listed
        reach = min(max([1e-3, *(abs(mark.value) + _Z95 * mark.sigma for mark in shown)]), 1e6)
        decade = 10.0 ** math.floor(math.log10(reach))
        self._reach = next(decade * step for step in (1, 2, 3, 4, 6, 8, 10, 20) if decade * step >= reach)
        self._middle, self._half = (start + end) / 2, (end - start) / 2

    def at(self, value: float) -> float:
        return self._middle + self._half * max(-1, min(1, value / self._reach))

    def span(self, mark: Mark) -> tuple[float, float]:
        return self.at(mark.value - _Z95 * mark.sigma), self.at(mark.value + _Z95 * mark.sigma)

    def ticks(self) -> list[float]:
        return [self._reach * share for share in (-1, -0.5, 0, 0.5, 1)]


def _short(name: str) -> str:
    return name if len(name) <= 22 else f"{name[:10]}…{name[-11:]}"


def _svg(width: float, height: float, label: str, parts: Iterable[str]) -> str:
    opening = f'<svg viewBox="0 0 {width} {height}" width="{width}" role="img" aria-label="{escape(label)}">'
    return f"{opening}{''.join(parts)}</svg>"


def _text(x: float, y: float, text: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text class="{style}" x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, style: str) -> str:
    return f'<line class="{style}" x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}"/>'


def _rect(left: float, top: float, right: float, bottom: float, style: str) -> str:
    size = f'width="{right - left:.1f}" height="{bottom - top:.1f}"'
    return f'<rect class="{style}" x="{left:.1f}" y="{top:.1f}" {size}/>'


def _rule(x1: float, y1: float, x2: float, y2: float, tick: float) -> str:
    return _line(x1, y1, x2, y2, "grid" if tick else "zero")


def _dot(x: float, y: float, determined: bool, name: str) -> str:
    style = "dot" if determined else "dot hollow"
    return f'<circle class="{style}" cx="{x:.1f}" cy="{y:.1f}" r="3"><title>{escape(name)}</title></circle>'
