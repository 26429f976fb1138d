"""A table's numbers, kept on disk so that rows in any order come back in order of time.

Reading the whole file first also lets its units and rate be judged from all of it.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linecal.model.arrays import Floats

VALUES_A_BLOCK = 250_000
_LEAST_ROWS_A_BLOCK = 30
_IN_MEMORY_BYTES = 2 * 2**20
_MARKS_A_BLOCK = 16


@dataclass(frozen=True)
class _Run:
    """Rows sorted by time, from one batch."""

    offset: int
    rows: int


class Spool:
    """Rows of floats that begin with their time. Rows of one time keep their order."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._block_rows = max(VALUES_A_BLOCK // width, _LEAST_ROWS_A_BLOCK)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, prefix="linecal-")  # noqa: SIM115
        self._runs: list[_Run] = []
        self._marks: list[Floats] = []
        self._rising = 0
        self.rows = 0

    def close(self) -> None:
        self._file.close()

    def add(self, rows: Floats) -> None:
        if not len(rows):
            return
        steps = np.diff(rows[:, 0])
        self._rising += int(np.sign(steps).sum())
        if (steps < 0).any():
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
        self._runs.append(_Run(self._file.tell(), len(rows)))
        stride = max(self._block_rows // _MARKS_A_BLOCK, 1)
        self._marks.append(rows[-self.rows % stride :: stride, 0].copy())
        self._file.write(np.ascontiguousarray(rows[:, 0]).data)
        self._file.write(np.ascontiguousarray(rows).data)
        self.rows += len(rows)

    def blocks(self) -> Iterator[Floats]:
        """In order of time. Rows of one time are never parted."""
        cuts = np.unique(np.sort(np.concatenate(self._marks))[_MARKS_A_BLOCK::_MARKS_A_BLOCK])
        pieces: dict[int, list[tuple[int, int]]] = {}
        for run in self._runs:
            block = np.searchsorted(cuts, self._read(run.offset, run.rows), "right")
            numbers, starts, counts = np.unique(block, return_index=True, return_counts=True)
            for number, start, count in zip(numbers.tolist(), starts.tolist(), counts.tolist(), strict=True):
                offset = run.offset + 8 * (run.rows + start * self._width)
                pieces.setdefault(number, []).append((offset, count * self._width))
        for number in sorted(pieces):
            rows = np.concatenate([self._read(*piece) for piece in pieces[number]]).reshape(-1, self._width)
            if self._rising < 0:  # newest first
                rows = rows[::-1]
            if (np.diff(rows[:, 0]) < 0).any():
                rows = rows[np.argsort(rows[:, 0], kind="stable")]
            yield rows

    def _read(self, offset: int, count: int) -> Floats:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(8 * count), np.float64)
