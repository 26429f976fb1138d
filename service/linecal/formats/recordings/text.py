"""Delimited and aligned text: the one place that decodes it, finds its table and splits its rows."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from linecal.formats.recordings import limits
from linecal.formats.recordings.options import Note, ReadOptions
from linecal.formats.recordings.table import (
    Batch,
    Header,
    Remarks,
    Table,
    find_header,
    is_header,
    looks_like_stamp,
    no_table,
    text_batch,
)
from linecal.formats.recordings.unpack import read_chunks
from linecal.model.errors import InputError

Chunks = Iterator[tuple[bytes, float]]

_SPACES, _WIDE_SPACES = " ", "  "
_DELIMITERS = (",", ";", "\t", "|", _WIDE_SPACES, _SPACES)
_DATE_THEN_CLOCK = re.compile(r"(\d+[-/.]\w+[-/.]\d+) (\d+:\d\d\S*)(?: ([AP]M)\b)?")
_HEAD_BYTES = 4 * 2**20
_HEAD_ROWS = 12
_BYTES_A_COLUMN = 400  # a chunk of a very wide table must hold rows enough to be worth its columns
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_table(path: Path, options: ReadOptions, note: Note) -> Table:
    head = _head(whole_lines(path, options, note))
    limits.check_width(path, max((line.count(mark) + 1 for line in head for mark in ",;\t"), default=0))
    found = _best_header(head[: _HEAD_ROWS * 4])
    if found is None or found[1].first_data_row >= _HEAD_ROWS * 4:
        found = _best_header(head)
    if found is None:
        raise no_table(str(path), next(filter(str.strip, head), ""))
    delimiter, header = found
    limits.check_width(path, len(header.rows[0]))
    headings = header.headings()
    roles = [heading.role for heading in headings]
    needed = max((k + 1 for k, role in enumerate(roles) if role != "missing" and headings[k].text), default=1)
    splitter = Splitter(delimiter, len(roles), needed, not {"date", "time"} <= set(roles))

    def batches(remarks: Remarks) -> Iterator[Batch]:
        return splitter.batches(whole_lines(path, options, lambda _: None), header.first_data_row, remarks)

    return Table(str(path), options.station(path), header.rows, headings, batches, head[: header.lines[0]])


def whole_lines(path: Path, options: ReadOptions, note: Note, chunks: Chunks | None = None) -> Chunks:
    """The text as UTF-8 with line feeds, cut only between lines."""
    chunks = chunks or read_chunks(path)
    first = next(chunks, (b"", 1.0))
    encoding = encoding_of(path, first[0], options, note)
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    narrow = encoding in ("utf-8", "cp1252")
    rest = b""
    for chunk, share in chain([first], chunks):
        if not (narrow and chunk.isascii()):
            chunk = decoder.decode(chunk).encode(errors="replace")
        text = rest + chunk
        if b"\r" in text:
            held = b"\r" * text.endswith(b"\r")  # its line feed may open the next chunk
            text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n") + held
        cut = text.rfind(b"\n") + 1
        rest = text[cut:]
        if len(rest) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{path}: has a line of over {limits.MAX_LINE_BYTES >> 20} MiB. Check that it is a "
                "recording; if so, split it by station into several files."
            )
        if cut:
            yield text[:cut], share
    if rest := rest.replace(b"\r", b"\n").rstrip(b"\x1a\0"):
        yield rest, 1.0


def encoding_of(path: Path, start: bytes, options: ReadOptions, note: Note) -> str:
    for mark, name in _BOMS:
        if start.startswith(mark):
            return name
    if options.encoding:
        try:
            b"a".decode(options.encoding, "replace")
        except (LookupError, UnicodeError):
            raise InputError(f"--encoding {options.encoding}: is unknown; try utf-8 or cp1252.") from None
        return codecs.lookup(options.encoding).name
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", start[:400])) > 2:
        raise InputError(
            f"{path}: is not text, nor xlsx, Parquet, COMTRADE or a C37.118 capture. Export it as CSV."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        note(f"{path}: is not UTF-8, so it is read as cp1252. If names look wrong, give --encoding.")
        return "cp1252"
    return "utf-8"


def _head(chunks: Iterable[tuple[bytes, float]]) -> list[str]:
    lines: list[bytes] = []
    size = 0
    for chunk, _ in chunks:
        lines += chunk.removesuffix(b"\n").split(b"\n", limits.MAX_PREAMBLE_LINES)
        size += len(chunk)
        if len(lines) > limits.MAX_PREAMBLE_LINES or (size > _HEAD_BYTES and len(lines) > _HEAD_ROWS):
            break
    return [line.decode(errors="replace") for line in lines[: limits.MAX_PREAMBLE_LINES]]


def _best_header(lines: list[str]) -> tuple[str, Header] | None:
    best: tuple[str, Header] | None = None
    for delimiter in _DELIMITERS:
        if best and best[1].score[0] > 2 and delimiter in (_SPACES, _WIDE_SPACES) and best[0].strip(" "):
            break
        if best and best[0] == _WIDE_SPACES:  # it stands if it has a name for each cell; a stamp may be three
            cells = " ".join(lines[best[1].first_data_row :][:1]).split()
            if best[1].score[1] + 2 >= len(cells):
                break
        header = find_header([split(line, delimiter) for line in lines])
        if header and (best is None or header.score[0] > best[1].score[0]):
            best = delimiter, header
    if best and best[0] in (_SPACES, _WIDE_SPACES):  # names may hold single spaces, and numbers never do
        return _SPACES, _aligned(best[1], lines, r"\S+" if best[0] == _SPACES else r"\S+(?: \S+)*")
    return best


def _aligned(header: Header, lines: list[str], cell: str) -> Header:
    """An empty cell leaves no trace in aligned text, so a short header row's cells go by where they stand."""
    top = [found.span() for found in re.finditer(cell, lines[header.lines[0]])]
    rows = [header.rows[0][: len(top)]]
    for line in header.lines[1:]:
        cells = list(re.finditer(cell, lines[line]))
        rows.append([""] * len(top))
        for k, found in enumerate(cells):
            if len(cells) != len(top):
                k = int(np.abs(np.array(top) - found.span()).min(axis=1).argmin())
            rows[-1][k] = f"{rows[-1][k]} {found[0]}".strip()
    return replace(header, rows=rows)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == _WIDE_SPACES:
        return re.split(r"\s{2,}", line.strip())
    if delimiter == _SPACES:
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


@dataclass(frozen=True)
class Splitter:
    delimiter: str
    width: int
    needed: int
    """A row that ends sooner has lost values; one that only lacks a last mark is whole."""
    one_stamp: bool = False
    """Date and time are one column, even where a space parts them."""

    def batches(self, chunks: Chunks, skip: int, remarks: Remarks) -> Iterator[Batch]:
        line, whole = 1, 0
        recent = b""
        for chunk, share in self._gathered(chunks):
            if line <= skip:
                parts = chunk.split(b"\n", skip - line + 1)
                line, chunk = line + len(parts) - 1, parts[-1]
                if line <= skip:
                    continue
            count = chunk.count(b"\n")
            if not chunk.endswith(b"\n") and chunk:
                chunk = self._last_line(recent, chunk, line + count, remarks)
                count = chunk.count(b"\n")
            if batch := self._by_arrow(chunk, line, count, share) or self._by_line(
                chunk, line, share, remarks
            ):
                whole += len(batch.lines)
                yield batch
            if remarks.left_out["broken_row"] > max(whole / 4, 2):
                raise remarks.error(
                    f"{remarks.left_out['broken_row']:,} rows do not have the header's {self.width} cells. "
                    "If numbers have a decimal comma, export with semicolons between cells; else mend the "
                    "header."
                )
            line, recent = line + count, chunk[-200_000:]

    def _gathered(self, chunks: Chunks) -> Chunks:
        waiting = b""
        for chunk, share in chunks:
            waiting += chunk
            if len(waiting) >= min(self.width * _BYTES_A_COLUMN, 16 * 2**20):
                yield waiting, share
                waiting = b""
        if waiting:
            yield waiting, 1.0

    def _last_line(self, recent: bytes, chunk: bytes, line: int, remarks: Remarks) -> bytes:
        """A file that stops within a number would give a wrong one. Its shortness is the only sign."""
        rows = (recent + chunk)[-200_000:].decode(errors="replace").split("\n")[-100:]
        *earlier, last = (split(row, self.delimiter) for row in rows)
        lengths = [
            len(row[-1]) for row in earlier if len(row) == len(last) and row and looks_like_stamp(row[-1])
        ]
        coarse = last and re.fullmatch(r'"?[-+]?\d+([.,]\d{0,2})?', last[-1].strip())
        if coarse and lengths and len(last[-1]) < min(lengths):
            remarks.left_out["cut_off_row"] += 1
            remarks.once("cut", f"line {line} seems cut off within its last number, and is left out.")
            return chunk[: chunk.rfind(b"\n") + 1]
        return chunk + b"\n"

    def _by_arrow(self, chunk: bytes, line: int, count: int, share: float) -> Batch | None:
        """None where the rows are not all alike."""
        if self.delimiter == _SPACES or not 0 < count * self.width <= len(chunk):
            return None
        extra = chunk[: chunk.find(b"\n")].endswith(self.delimiter.encode())
        for width in (self.width, self.width + 1)[: 1 + extra]:
            names = [str(k) for k in range(width)]
            try:
                table = pyarrow.csv.read_csv(
                    pa.BufferReader(chunk),
                    pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1),
                    pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                    pyarrow.csv.ConvertOptions(
                        column_types=dict.fromkeys(names, pa.string()),
                        null_values=[""],
                        strings_can_be_null=True,
                        check_utf8=False,
                    ),
                )
            except pa.ArrowInvalid:
                continue
            if table.num_rows == count and all(c.null_count == count for c in table.columns[self.width :]):
                columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
                return Batch(columns[: self.width], np.arange(line, line + count), share)
        return None

    def _by_line(self, chunk: bytes, line: int, share: float, remarks: Remarks) -> Batch | None:
        rows, lines = [], []
        for number, text in enumerate(chunk.decode(errors="replace").split("\n"), line):
            if not text.strip():
                continue
            row = self._cells(text)
            if self._whole(row):
                rows.append(row[: self.width] + [""] * (self.width - len(row)))
                lines.append(number)
            elif any(map(looks_like_stamp, row[:2])) and not text.startswith("#"):
                if len(row) > 1 and not is_header(row):
                    remarks.left_out["broken_row"] += 1
                remarks.once(
                    "broken",
                    f"line {number} has {len(row)} cells where the header has {self.width}. "
                    "Such rows are left out.",
                )
            elif self.delimiter != _SPACES and is_header(row):
                raise other_header(remarks, number)
        return text_batch(rows, np.array(lines), share) if rows else None

    def _cells(self, text: str) -> list[str]:
        if self.delimiter == _SPACES and self.one_stamp and ":" in text:
            joined = _DATE_THEN_CLOCK.sub(lambda found: "\0".join(filter(None, found.groups())), text)
            return [cell.replace("\0", " ") for cell in joined.split()]
        return split(text, self.delimiter)

    def _whole(self, row: list[str]) -> bool:
        if len(row) >= self.width:
            return not any(cell.strip() for cell in row[self.width :])
        return len(row) >= self.needed


def other_header(remarks: Remarks, line: int) -> InputError:
    return remarks.error(
        f"line {line} is a second header, with other columns than the first. Split the file there, "
        "and give both parts."
    )
