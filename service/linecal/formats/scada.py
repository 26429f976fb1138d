"""SCADA snapshots from CSV: a time column and a column for each point, or rows of time, point and value."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from linecal.formats.recordings import limits
from linecal.formats.recordings.headings import Heading, read_heading, tidy
from linecal.formats.recordings.numbers import Numbers
from linecal.formats.recordings.options import Note, ReadOptions
from linecal.formats.recordings.splitting import Splitter, split
from linecal.formats.recordings.stamps import Clock
from linecal.formats.recordings.table import Batch, Remarks, Table, looks_like_stamp
from linecal.formats.recordings.text import whole_lines
from linecal.formats.recordings.unpack import DAMAGE
from linecal.model.arrays import Floats, Ints
from linecal.model.errors import InputError
from linecal.model.scada import ScadaSnapshots

_DELIMITERS = ",;\t|"
_POINT_HEADINGS = frozenset({"point", "id", "tag", "name"})
_HEAD_LINES = 200

Cells = tuple[Floats, Ints, Floats]
"""Each value's time, its point's number, and the value."""


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    cells: list[str]
    columns: dict[int, int]
    """Of a wide table: each known column's point."""
    long: tuple[int, int] | None
    """Of a long one: the columns of the point and of the value."""


def holds_scada(path: Path, points: Sequence[str], options: ReadOptions) -> bool:
    """Whether the file is a table of any of these points. What cannot be read as text is not."""
    try:
        return bool(points) and _find_header(_head(path, options), _Names(points)) is not None
    except (InputError, OSError, *DAMAGE):
        return False


def read_scada(
    paths: Collection[Path], points: Sequence[str], options: ReadOptions, note: Note
) -> ScadaSnapshots:
    """The files joined on time. Where two give a value, the first counts."""
    names = _Names(points)
    parts: list[Cells] = []
    for path in paths:
        try:
            own = [part for part in _read(path, names, options, note) if len(part[0])]
        except (OSError, pa.ArrowException, *DAMAGE) as error:
            raise InputError(
                f"{path}: cannot be read ({error}). Check the path, or export it again."
            ) from None
        if not own:
            raise InputError(f"{path}: has no row with a time and a value. Check the export's time range.")
        parts += own
    times, numbers, found = (np.concatenate(each) for each in zip(*parts, strict=True))
    time_us, column = np.unique(_to_milliseconds(times), return_inverse=True)
    present, row = np.unique(numbers, return_inverse=True)
    if len(present) * len(time_us) > 20 * len(found) + 1000:
        raise InputError(
            f"{next(iter(paths))}: its points have times of their own, so they make no snapshots. "
            "Export all points at common times."
        )
    values = np.full((len(present), len(time_us)), np.nan)
    cells, firsts = np.unique(row * len(time_us) + column, return_index=True)
    values.ravel()[cells] = found[firsts]
    if differing := int((values[row, column] != found).sum()):
        note(f"{differing:,} SCADA values repeat a point and time with another number; the first is used.")
    return ScadaSnapshots(time_us, tuple(points[k] for k in present), values)


def _to_milliseconds(times_us: Floats) -> Ints:
    """A spreadsheet's serial date is microseconds out, and would not meet another file's stamp."""
    return (times_us.astype(np.int64) + 500) // 1000 * 1000


class _Names:
    """A point's number by its id, in any letter case where that is not ambiguous."""

    def __init__(self, points: Sequence[str]) -> None:
        self._exact = {tidy(name): k for k, name in enumerate(points)}
        self._folded: dict[str, int] = {}
        for name, k in self._exact.items():
            self._folded[name.casefold()] = -1 if name.casefold() in self._folded else k

    def number(self, cell: str | None) -> int:
        name = tidy(cell or "")
        return self._exact.get(name, self._folded.get(name.casefold(), -1))


def _head(path: Path, options: ReadOptions) -> list[str]:
    lines = (
        line
        for chunk, _ in whole_lines(path, options, lambda _: None)
        for line in chunk.removesuffix(b"\n").split(b"\n")
    )
    return [line.decode(errors="replace") for line in islice(lines, _HEAD_LINES)]


def _find_header(head: list[str], names: _Names) -> _Header | None:
    for number, line in enumerate(head):
        delimiter = max(_DELIMITERS, key=line.count)
        cells = [tidy(cell) for cell in split(line, delimiter)]
        if len(cells) < 2 or (looks_like_stamp(cells[0]) and names.number(cells[0]) < 0):
            continue
        folded = [cell.casefold() for cell in cells]
        if "value" in folded and (at := [k for k, cell in enumerate(folded) if cell in _POINT_HEADINGS]):
            return _Header(number, delimiter, cells, {}, (at[0], folded.index("value")))
        if columns := {k: point for k, cell in enumerate(cells) if (point := names.number(cell)) >= 0}:
            return _Header(number, delimiter, cells, columns, None)
    return None


def _read(path: Path, names: _Names, options: ReadOptions, note: Note) -> Iterator[Cells]:
    head, remarks = _head(path, options), Remarks(str(path), note)
    header = _find_header(head, names)
    if header is None:
        raise remarks.error(
            "no header names a [[scada]] point of the network file. Name each column by its id."
        )
    limits.check_width(path, len(header.cells))
    first: dict[int, int] = {}
    for column, point in header.columns.items():
        if first.setdefault(point, column) != column:
            raise remarks.error(f"two columns are named {header.cells[column]}. Remove or rename one.")
    taken = set(header.long or header.columns)
    headings = [
        Heading(cell, "magnitude") if k in taken else read_heading([cell])
        for k, cell in enumerate(header.cells)
    ]
    unused = [
        each.text
        for k, each in enumerate(headings)
        if k and each.text and k not in taken and each.role not in ("time", "date")
    ]
    if unused:
        more = f" and {len(unused) - 3:,} more" * (len(unused) > 3)
        remarks.once(
            "unused", f"these columns are no points of the network file: {', '.join(unused[:3])}{more}."
        )
    splitter = Splitter(header.delimiter, len(headings), max(taken) + 1)

    def batches(own: Remarks) -> Iterator[Batch]:
        return splitter.batches(whole_lines(path, options, note), header.line + 1, own)

    table = Table(str(path), "", [header.cells], headings, batches, head[: header.line])
    clock, numbers = Clock(table, options, remarks), Numbers(options.decimal, remarks)
    for batch in batches(remarks):
        yield _cells(batch, header, names, clock.read(batch), numbers, remarks, options)


def _cells(
    batch: Batch,
    header: _Header,
    names: _Names,
    times: Floats,
    numbers: Numbers,
    remarks: Remarks,
    options: ReadOptions,
) -> Cells:
    columns = [header.long[1]] if header.long else list(header.columns)
    rows = len(times)

    def place(cell: int) -> str:
        return f"line {batch.lines[cell % rows]}, column {header.cells[columns[cell // rows]]}"

    cells = pa.concat_arrays([batch.columns[k] for k in columns])
    values, odd = numbers.read(cells, place)
    if header.long:
        words = batch.columns[header.long[0]].fill_null("").dictionary_encode()
        points = np.array([names.number(word) for word in words.dictionary.to_pylist()])[
            words.indices.to_numpy()
        ]
    else:
        points = np.repeat(list(header.columns.values()), rows)
    times = np.tile(times, len(columns))
    if len(odd := odd[np.isfinite(times[odd])]):
        cell = int(odd[0])
        remarks.once("odd", f"{place(cell)}: {cells[cell].as_py()!r} is no number. Such cells are left out.")
    good = np.isfinite(values) & ~np.isin(values, options.missing) & (points >= 0)
    if (timeless := np.flatnonzero(good & np.isnan(times))).size:
        remarks.once(
            "time", f"line {batch.lines[timeless[0] % rows]} has no readable time. Such rows are left out."
        )
    good &= np.isfinite(times)
    return times[good], points[good], values[good]
