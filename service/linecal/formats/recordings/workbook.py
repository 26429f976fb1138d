"""Excel workbooks (xlsx). Every sheet that holds a table is read."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from linecal.formats.recordings import limits
from linecal.formats.recordings.headings import PARTS
from linecal.formats.recordings.options import ReadOptions
from linecal.formats.recordings.table import Batch, Remarks, Table, find_header, no_table, text_batch
from linecal.model.errors import InputError

_CELLS_A_BATCH = 100_000
_HEAD_ROWS = 100
_LAST_ROW = 2**20
_MAX_OTHER_PART_BYTES = 128 * 2**20  # all but the sheets is held in memory


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


@contextmanager
def workbook_tables(path: Path, options: ReadOptions) -> Iterator[list[Table]]:
    """With several tables, each sheet's name is the station of its columns that name none."""
    import openpyxl  # slow to import, and seldom needed

    _check_size(path)
    with path.open("rb") as file:
        with _guarded(path):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = [sheet for sheet in book.worksheets if options.sheet in (None, sheet.title)]
            if not sheets:
                raise InputError(
                    f"{path}: has no sheet {options.sheet!r}. Give --sheet one of "
                    f"{', '.join(book.sheetnames)}."
                )
            lengths = [sheet.max_row or _LAST_ROW for sheet in sheets]
            heads = [list(islice(_rows(sheet), _HEAD_ROWS)) for sheet in sheets]
        found = [
            (sheet, length, head, header)
            for sheet, length, head in zip(sheets, lengths, heads, strict=True)
            if (header := find_header(head))
        ]
        if not found:
            raise no_table(str(path), " ".join(next(filter(any, heads[0]), [])))
        found = [each for each in found if any(h.role in PARTS for h in each[3].headings())] or found[:1]
        yield [
            Table(
                f"{path}#{sheet.title}" if len(found) > 1 else str(path),
                sheet.title.strip() if len(found) > 1 else options.station(path),
                header.rows,
                header.headings(),
                partial(_batches, path, sheet, header.first_data_row, len(header.rows[0]), length),
                [" ".join(row) for row in head[: header.lines[0]]],
            )
            for sheet, length, head, header in found
        ]


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    limits.check_size(path, sum(m.file_size for m in members), path.stat().st_size, limits.MAX_WORKBOOK_BYTES)
    if any(m.file_size > _MAX_OTHER_PART_BYTES and "/worksheets/" not in m.filename for m in members):
        raise InputError(f"{path}: holds over {_MAX_OTHER_PART_BYTES >> 20} MiB of text. Save it as CSV.")


@contextmanager
def _guarded(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield
    except InputError:
        raise
    except (ParseError, SyntaxError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: the workbook is damaged ({error}). Open it and save it again.") from None


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    return ([_text(cell) for cell in row] for row in islice(sheet.iter_rows(values_only=True), _LAST_ROW))


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime | date | time):
        return cell.isoformat()
    return "" if cell is None else str(cell)


def _batches(path: Path, sheet: Any, skip: int, width: int, length: int, _: Remarks) -> Iterator[Batch]:
    rows = ((line, row) for line, row in enumerate(_rows(sheet), 1) if line > skip and any(row))
    while True:
        with _guarded(path):
            taken = list(islice(rows, max(_CELLS_A_BATCH // width, 10)))
        if not taken:
            return
        cells = [row[:width] + [""] * (width - len(row)) for _, row in taken]
        yield text_batch(cells, np.array([line for line, _ in taken]), min(taken[-1][0] / length, 1))
