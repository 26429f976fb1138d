"""A branch that changes its state while we watch. That is no fault, and must not be taken for one.

Here: a series capacitor that is bypassed, a twin circuit that goes out, a tap that moves. The wiring is
then judged in one state, and a method that knows only one state gets the frames of that one.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from linecal.estimators.reduce.topology import topology_of
from linecal.estimators.wiring.relations import RelationFit, least_squares, mean_square, unexplained
from linecal.estimators.wiring.spans import Means
from linecal.estimators.wiring.steps import CLEARLY_BETTER, SWITCHED, flow_jumps, jump_sizes
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Branch, Network, Transformer

MOST_SWITCHINGS = 24
_LEAST_SPANS = 4  # in each stretch: more than one window, which a fault on the grid can fill
_LEAST_SERIES_CHANGE = 0.01  # of the impedance; circuits on one tower couple by about 4%
_LEAST_TAP = 0.003  # of the ratio: finer than any tap changer's step
_NEVER_US = 2**62

Cause = Literal["reactor", "series", "tap"]


@dataclass(frozen=True)
class Switching:
    size: float
    """The range of the shunt in microsiemens, of the reactance in ohms, or of the ratio as a share."""
    count: int
    before_us: int
    """The last instant known to be before the newest switching."""
    after_us: int
    used_in: bool
    """Of a reactor: the state in use is the one with it in."""
    certain: bool
    """Nothing suggests that the network file describes another state than the one in use."""
    left_out_us: tuple[tuple[int, int], ...]
    """The frames between each pair of instants are in another state."""
    cause: Cause = "reactor"

    def leaves_out(self, first_us: Ints | Floats | int, last_us: Ints | Floats | int) -> Bools:
        """Whether any of the time from `first_us` to `last_us` is in another state."""
        return np.asarray(np.array([(last_us > a) & (first_us < b) for a, b in self.left_out_us]).any(axis=0))


def switching_of(
    cause: Cause, size: float, found: RelationFit, means: Means, splits: list[int], used: Bools
) -> Switching:
    """`used` has an entry for each stretch between the splits."""
    before_us = [int(means.last_us[found.spans[split - 1]]) for split in splits]
    after_us = [int(means.first_us[found.spans[split + 1]]) for split in splits]
    starts, ends = [-_NEVER_US, *before_us], [*after_us, _NEVER_US]
    others = tuple((starts[k], ends[k]) for k in np.flatnonzero(~used))
    return Switching(size, len(splits), before_us[-1], after_us[-1], True, True, others, cause)


def switched_in_series(
    network: Network, branch: Branch, fits: list[RelationFit], means: Means
) -> Switching | None:
    """`fits` are the voltage drop and the current sum. The newest state is the one in use."""
    if len(fits) != 2:
        return None
    drop, tap = fits[0], isinstance(branch, Transformer)
    voltage, currents = drop.columns[:, 0], means.phasors[drop.spans, 1::2]
    # The currents' ratio shows a tap plainly, where the fit of the drop takes it for a reactance.
    shown = np.log(np.abs(currents[:, :1] / currents[:, 1:])) if tap else drop.residual[:, None]
    jumps, usual = (each[:, 0] for each in jump_sizes(shown))
    flows = flow_jumps(currents)
    splits = _splits(np.where((jumps > SWITCHED * usual) | flows, jumps, 0))
    term = voltage if tap else (currents[:, 0] - currents[:, 1]) / 2
    if flows.any() and not tap and branch.id in topology_of(network).twins:
        # Across such a jump a fit takes the coupling for the VTs' ratio, and little is left to show it.
        splits = _splits(flows * (1 + jumps))
        newest = np.arange(len(splits) + 1) == len(splits)
        return switching_of("series", 0.0, drop, means, splits, newest) if splits else None
    while splits:
        left, levels = in_stretches(drop, term, splits)
        changes = np.diff(levels) * (1 if tap else -1j)
        least = _LEAST_TAP if tap else _LEAST_SERIES_CHANGE * abs(drop.coefficients[1])
        # A tap changes the ratio's size, and a capacitor the reactance: neither changes the other part.
        true = np.abs(changes.real) > np.maximum(least, 2 * np.abs(changes.imag))
        if true.all():
            break
        splits = [split for split, kept in zip(splits, true, strict=True) if kept]
    if not splits or 2 * mean_square(left) > mean_square(drop.residual):
        return None
    if not tap and not flows[np.array(splits) - 1].all():
        by_a_vt = mean_square(in_stretches(drop, voltage, splits)[0])
        # If the near CT has stepped, the drop still follows the far one.
        far = np.column_stack([drop.columns[:, 1::2], currents[:, 1]])
        by_a_ct = mean_square(unexplained(voltage, far))
        if mean_square(left) > CLEARLY_BETTER * by_a_vt or by_a_ct < 2 * mean_square(left):
            return None
    sizes = levels.real if tap else levels.imag
    used = np.abs(sizes - sizes[-1]) < least
    return switching_of("tap" if tap else "series", float(np.ptp(sizes)), drop, means, splits, used)


def in_stretches(found: RelationFit, term: Complexes, splits: list[int]) -> tuple[Complexes, Complexes]:
    """With a coefficient of `term` for each stretch: the residual, and each one less the first's."""
    stretch = np.searchsorted(splits, np.arange(len(term)))
    later = term[:, None] * (stretch[:, None] == np.arange(1, len(splits) + 1))
    table = np.column_stack([found.columns, later])
    table[splits] = 0
    coefficients = least_squares(table[:, 1:], table[:, 0])
    return table[:, 0] - table[:, 1:] @ coefficients, np.concatenate([[0], coefficients[-len(splits) :]])


def _splits(jumps: Floats) -> list[int]:
    """The middle spans of the largest jumps that leave long enough stretches. Each belongs to no side."""
    jumps[: _LEAST_SPANS - 1] = jumps[len(jumps) - _LEAST_SPANS + 1 :] = 0
    splits: list[int] = []
    while jumps.any() and len(splits) < MOST_SWITCHINGS:
        peak = int(jumps.argmax())
        splits.append(peak + 1)
        jumps[max(peak - _LEAST_SPANS, 0) : peak + _LEAST_SPANS + 1] = 0
    return sorted(splits)
