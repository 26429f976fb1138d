"""Two phases swapped, or one reversed: faults that one three-phase set shows by itself."""

from dataclasses import replace

import numpy as np

from linecal.estimators.samples import TO_SEQUENCE, Samples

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
_LEAST_AMPERES = 2.0


def _mend(swapped: bool, flipped: int | None) -> np.ndarray:
    signs = np.diag([-1.0 if phase == flipped else 1.0 for phase in range(3)])
    return signs[:, [0, 2, 1]] if swapped else signs


_MENDS = np.array([_mend(*pattern) for pattern in PATTERNS])
_TO_POSITIVE = (_MENDS @ TO_SEQUENCE[1]).T


def mend_phases(samples: Samples) -> tuple[Samples, tuple[int, ...]]:
    """The samples with each three-phase set in order, and each signal's code in PATTERNS."""
    signals = samples.site.signals
    codes = [SOUND] * len(signals)
    if len(signals) == samples.values.shape[1]:
        return samples, tuple(codes)
    values, zero, first = samples.values, samples.zero, 0
    for k, signal in enumerate(signals):
        columns = slice(first, first + len(signal.channels))
        first = columns.stop
        if signal.three_phase:
            codes[k] = _pattern(values[:, columns])
        if codes[k] != SOUND:
            values, zero = values.copy(), zero.copy()
            order = np.abs(_MENDS[codes[k]]).argmax(axis=0)
            values[:, columns] = values[:, columns][:, order] * _MENDS[codes[k]].sum(axis=0)
            zero[:, columns] = zero[:, columns][:, order]
    return (samples if values is samples.values else replace(samples, values=values, zero=zero)), tuple(codes)


def _pattern(phases: np.ndarray) -> int:
    phases = phases[:: max(1, len(phases) // 30)]
    power = (np.abs(phases) ** 2).mean(axis=1)
    live = power > _LEAST_AMPERES**2
    if not live.any():
        return SOUND
    balanced = np.abs(phases[live] @ _TO_POSITIVE) ** 2 > _LEAST_POSITIVE_SHARE * power[live, None]
    votes = balanced.sum(axis=0)
    return int(votes.argmax()) if 2 * votes.max() > live.sum() else SOUND
