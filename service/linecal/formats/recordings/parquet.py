"""Parquet files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from linecal.formats.recordings import limits
from linecal.formats.recordings.headings import read_heading
from linecal.formats.recordings.options import ReadOptions
from linecal.formats.recordings.spool import VALUES_A_BLOCK
from linecal.formats.recordings.table import Batch, Remarks, Table
from linecal.model.errors import InputError


def parquet_table(path: Path, options: ReadOptions) -> Table:
    with pyarrow.parquet.ParquetFile(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
    limits.check_width(path, metadata.num_columns)
    stored = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    limits.check_size(path, max(stored, 8 * metadata.num_rows * metadata.num_columns), path.stat().st_size)
    headings = [read_heading([name]) for name in schema.names]
    if not headings:
        raise InputError(f"{path}: has no columns. Export it again.")
    if not any(heading.role == "time" for heading in headings):  # a data frame's unnamed index
        headings = [
            replace(heading, role="time") if pa.types.is_timestamp(field.type) else heading
            for heading, field in zip(headings, schema, strict=True)
        ]

    def batches(_: Remarks) -> Iterator[Batch]:
        done = 0
        with pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**16) as file:
            for batch in file.iter_batches(max(VALUES_A_BLOCK // len(headings), 50), use_threads=False):
                lines = np.arange(done, done + batch.num_rows) + 1
                done += batch.num_rows
                yield Batch([_plain(column) for column in batch.columns], lines, done / metadata.num_rows)

    return Table(str(path), options.station(path), [schema.names], headings, batches)


def _plain(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return column
