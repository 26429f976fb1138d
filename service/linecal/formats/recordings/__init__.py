"""Recordings: historians' exports, spreadsheets, COMTRADE and captures, as blocks of measurements.

A container (text, workbook, parquet, comtrade) gives a `Table`: headings, and batches of cells. From
there every file takes one path, `decode`, so any shape can come in any container.
"""

import errno
import heapq
import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa

from linecal.formats.captures import is_capture, read_capture
from linecal.formats.recordings.comtrade import comtrade_table, is_comtrade, sibling
from linecal.formats.recordings.decode import decode
from linecal.formats.recordings.options import Note, Progress, ReadOptions
from linecal.formats.recordings.parquet import parquet_table
from linecal.formats.recordings.text import text_table
from linecal.formats.recordings.unpack import DAMAGE, ZIP, read_chunks
from linecal.formats.recordings.workbook import is_workbook, workbook_tables
from linecal.model.errors import InputError
from linecal.model.measurements import Measurements

__all__ = ["Note", "Progress", "ReadOptions", "main_file", "read_recording"]

log = logging.getLogger(__name__)

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_recording(
    path: Path | str,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
    note: Note | None = None,
) -> Iterator[Measurements]:
    """Any kind of recording, told by its content, in order of time. Raises InputError as it is read."""
    path = main_file(Path(path))
    try:
        yield from _read(path, options or ReadOptions(), progress or (lambda _: None), note or log.info)
    except DAMAGE as error:
        raise InputError(f"{path}: is damaged or cut short ({error}). Copy or export it again.") from None
    except pa.ArrowException as error:
        raise InputError(f"{path}: cannot be read ({error}). Export it again, as CSV if need be.") from None
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise InputError(
                f"{path}: there is no room in {tempfile.gettempdir()} for its numbers, which take about the "
                "file's own size unpacked. Set TMPDIR to a larger folder."
            ) from None
        remedy = "Give fewer files, or raise `ulimit -n`" if error.errno == errno.EMFILE else "Check the file"
        raise InputError(f"{path}: cannot be read ({error.strerror or error}). {remedy}.") from None
    if progress:
        progress(1.0)


def main_file(path: Path) -> Path:
    """The file that stands for a recording: for the other files of a COMTRADE set, its .cfg."""
    if path.name.lower().removesuffix(".gz").endswith((".dat", ".hdr", ".inf")):
        return sibling(path, ".cfg") or path
    return path


def _read(path: Path, options: ReadOptions, progress: Progress, note: Note) -> Iterator[Measurements]:
    if not path.is_file():
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Give the files in it, as in {path / '*.csv'}.")
        if path.exists():
            raise InputError(f"{path}: is a pipe or a device. Save the recording to a file, and give that.")
        raise InputError(f"{path}: there is no such file. Check the path.")
    with path.open("rb") as file:
        magic = file.read(8)
    if is_capture(path):
        yield from read_capture(path, progress, note)
        return
    if magic.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path}: is an old or password-protected workbook. Save it as plain .xlsx or CSV.")
    with ExitStack() as stack:
        if magic.startswith(b"PAR1"):
            tables = [parquet_table(path, options)]
        elif magic.startswith(ZIP) and is_workbook(path):
            tables = stack.enter_context(workbook_tables(path, options))
        elif is_comtrade(next(read_chunks(path), (b"", 0))[0]):
            tables = [comtrade_table(path, options, note)]
        else:
            tables = [text_table(path, options, note)]
        shares = [0.0] * len(tables)

        def told(position: int) -> Progress:
            def tell(share: float) -> None:
                shares[position] = share
                progress(sum(shares) / len(shares))

            return tell

        sheets = [decode(table, options, told(position), note) for position, table in enumerate(tables)]
        yield from heapq.merge(*sheets, key=lambda block: int(block.time_us[0]))
