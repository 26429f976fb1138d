"""Pieces that are kept after their window has been reduced, for mending and for telling a repeat."""

from collections.abc import Sequence
from functools import lru_cache
from sys import intern

import numpy as np

from linecal.estimators.numerics.arrays import single
from linecal.model.arrays import Ints
from linecal.pipeline.records import WindowPiece


def compact(pieces: tuple[WindowPiece, ...]) -> tuple[WindowPiece, ...]:
    """In half the room: single precision, which is all that a PMU sends, and shared names and instants."""
    if not pieces or pieces[-1].values.dtype == np.complex64:  # a late piece comes last
        return pieces
    return tuple(map(_compact, pieces))


def _compact(piece: WindowPiece) -> WindowPiece:
    return WindowPiece(
        intern(piece.site),
        piece.start_us,
        intern(piece.stream),
        piece.rate,
        _instants(piece.time_us.tobytes()),
        tuple(map(intern, piece.channels)),
        single(piece.values),
        piece.frequency_hz.copy(),
        piece.held,
        piece.run,
    )


@lru_cache(maxsize=64)
def _instants(data: bytes) -> Ints:
    return np.frombuffer(data, np.int64)


def is_among(piece: WindowPiece, others: Sequence[WindowPiece]) -> bool:
    for other in others:
        if (
            piece.stream == other.stream
            and piece.start_us == other.start_us
            and piece.channels == other.channels
            and np.array_equal(piece.time_us, other.time_us)
            and np.array_equal(single(piece.values), single(other.values), equal_nan=True)
        ):
            return True
    return False
