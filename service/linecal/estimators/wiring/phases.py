"""Phases swapped, reversed or not phases at all: faults that one three-phase set shows by itself."""

import numpy as np

from linecal.estimators.assumptions import IDLE_A
from linecal.estimators.samples import TO_SEQUENCE
from linecal.model.arrays import Bools, Complexes, Ints
from linecal.model.instruments import Kind

SOUND = 0
PATTERNS: tuple[tuple[bool, int | None], ...] = tuple(
    (swapped, flipped) for swapped in (False, True) for flipped in (None, 0, 1, 2)
)
"""By code: whether B and C are exchanged, and which of the listed channels is reversed.

Exchanging another pair, or reversing two phases, is one of these and a fault of the whole signal.
"""

# A mended set must be this well balanced. A healthy one that matched a pattern would have at least
# twice as much unbalance as positive sequence.
_LEAST_POSITIVE_SHARE = 0.95


def _mend(swapped: bool, flipped: int | None) -> np.ndarray:
    signs = np.diag([-1.0 if phase == flipped else 1.0 for phase in range(3)])
    return signs[:, [0, 2, 1]] if swapped else signs


_MENDS = np.array([_mend(*pattern) for pattern in PATTERNS])
_TO_POSITIVE = (_MENDS @ TO_SEQUENCE[1]).T


def balanced(phases: Complexes) -> Bools:
    """(...,) of (..., 3)"""
    power = (np.abs(phases) ** 2).mean(axis=-1)
    return np.asarray(np.abs(phases @ TO_SEQUENCE[1]) ** 2 > _LEAST_POSITIVE_SHARE * power)


def pattern_of(phases: Complexes) -> int | None:
    """The code of the pattern that balances most of these frames, if any does."""
    power = (np.abs(phases) ** 2).mean(axis=1, keepdims=True)
    votes = (np.abs(phases @ _TO_POSITIVE) ** 2 > _LEAST_POSITIVE_SHARE * power).sum(axis=0)
    return int(votes.argmax()) if 2 * votes.max() > len(phases) else None


def completes(code: int, turn_deg: int) -> bool:
    """Whether the pattern and this turn of the whole signal are one mistake: another pair of phases."""
    swapped, flipped = PATTERNS[code]
    return (swapped and abs(turn_deg) == 120) or (flipped is not None and turn_deg == 180)


def mending(code: int) -> tuple[Ints, Complexes]:
    """The order in which to take the listed channels, and the sign to give each."""
    return np.abs(_MENDS[code]).argmax(axis=0), _MENDS[code].sum(axis=0)


def two_are_one(phases: Complexes, kind: Kind) -> bool:
    """Whether two channels carry the same phase.

    Voltages stay 120° apart whatever the load, so either sign counts. A load between two phases
    makes their currents opposite, and a lightly loaded line's may have any angles.
    """
    others = np.roll(phases, 1, axis=1)
    apart_deg = np.median(np.abs(np.angle(phases * others.conj(), deg=True)), axis=0)
    if kind == "v":
        return bool((np.minimum(apart_deg, 180 - apart_deg) < 30).any())
    return bool((apart_deg < 10).any() and np.median(np.abs(phases), axis=0).min() > 2 * IDLE_A)
