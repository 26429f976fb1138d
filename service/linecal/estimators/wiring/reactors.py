"""A shunt reactor inside a line's CTs that is switched while we watch.

It moves the current sum by ΔY·V at once, with ΔY reactive. At the from end it also moves the voltage
drop by Z·ΔY·V, just as a step in a VT would, so it is looked for first. No one B fits both states, and
only the frames of the state that the network file describes are used.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from linecal.estimators.wiring.blocks import Blocks
from linecal.estimators.wiring.relations import Fit, least_squares, power
from linecal.estimators.wiring.steps import CLEARLY_BETTER, LEAST_REACTOR_S, like_a_reactor
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Branch, Network

_MOST_SWITCHINGS = 24
_LEAST_ROWS = 3  # in each stretch
_LEAST_JUMP = 8  # times the shunt's usual change from row to row
_NEAR_RATING = 0.2
_NEVER_US = 2**62


@dataclass(frozen=True)
class Switching:
    change_us: float
    """The shunt's susceptance with the reactor out, less that with it in, in microsiemens."""
    count: int
    before_us: int
    """The last instant known to be before the newest switching."""
    after_us: int
    used_in: bool
    """The frames used are those with the reactor in."""
    certain: bool
    """Nothing suggests that the network file describes another state than that."""
    left_out_us: tuple[tuple[int, int], ...]
    """The frames between each pair of instants are not used."""

    def leaves_out(self, first_us: Ints | Floats | int, last_us: Ints | Floats | int) -> Bools:
        """Whether any of the time from `first_us` to `last_us` is not used."""
        return np.asarray(np.array([(last_us > a) & (first_us < b) for a, b in self.left_out_us]).any(axis=0))


def find_switching(network: Network, branch: Branch, fits: list[Fit], blocks: Blocks) -> Switching | None:
    """`fits` are the line's voltage drop and current sum."""
    if len(fits) != 2 or branch.turns != 1:
        return None
    drop, found = fits
    # Two rows in another state would leave more than this. Most lines end here.
    if power(found.residual) * len(found.rows) < (LEAST_REACTOR_S * drop.size) ** 2:
        return None
    near_v = found.columns[:, 2]
    # Under a steady load the fit's free coefficients take up a jump, and smear it over every row. The
    # plain sum of the currents cannot; but only the fit holds where a CT is reversed or of a wrong ratio.
    for current in (found.columns[:, 0] + found.columns[:, 1], found.residual):
        splits = _borne_out(found, _jumps(current / near_v))
        if splits and (stretches := _shunts(found, blocks, splits)):
            break
    else:
        return None
    before_us = [int(blocks.last_us[found.rows[split - 1]]) for split in splits]
    after_us = [int(blocks.first_us[found.rows[split + 1]]) for split in splits]
    return _chosen(network, branch, *stretches, before_us, after_us)


def _shunts(found: Fit, blocks: Blocks, splits: list[int]) -> tuple[Floats, bool] | None:
    """Each stretch's microsiemens less the first's, and whether steps in a CT fit clearly worse.

    None if a reactor does not explain the jumps.
    """
    edges = [-1, *splits, len(found.rows)]
    if any(end - start - 1 < _LEAST_ROWS for start, end in pairwise(edges)):
        return None
    if any(_clock_stepped(*blocks.means[found.rows[[split - 1, split + 1]]]) for split in splits):
        return None
    # The reactor may be at either end, or one at each.
    near_v, far_v = found.columns[:, 2], blocks.means[found.rows, 2]
    voltages = [near_v] if np.isnan(far_v.sum()) else [near_v, far_v, (near_v + far_v) / 2]
    trials = [_in_stretches(found, voltage, splits) for voltage in voltages]
    variance, shunts = min(((power(left), shunts) for left, shunts in trials), key=lambda trial: trial[0])
    by_a_ct = min(power(_in_stretches(found, found.columns[:, k], splits)[0]) for k in range(2))
    floor = (1e-6 * found.size) ** 2
    if (
        not all(map(like_a_reactor, np.diff(shunts)))
        or variance > CLEARLY_BETTER * by_a_ct + floor
        or 2 * variance > power(found.residual)
    ):
        return None
    return shunts.imag * 1e6, by_a_ct > CLEARLY_BETTER * variance + floor


def _clock_stepped(before: Complexes, after: Complexes) -> bool:
    """A clock that steps turns one end's current, which looks reactive too; but its voltage turns alike."""
    change = after / before
    voltage, current = np.log(change[2:] / change[:2])
    return bool(abs(voltage - current) < 0.25 * abs(current))


def _borne_out(found: Fit, splits: list[int]) -> list[int]:
    """Without the jumps that a change of load made, through the CTs' errors."""
    if not splits:
        return []
    changes = np.abs(np.diff(_in_stretches(found, found.columns[:, 2], splits)[1]))
    return [split for split, change in zip(splits, changes, strict=True) if change > LEAST_REACTOR_S / 2]


def _jumps(shunt: Complexes) -> list[int]:
    """The middle rows of the jumps that are reactive and stand out. Each belongs to neither side."""
    change = shunt[2:] - shunt[:-2]
    jumps = np.where(np.abs(change.imag) > np.abs(change.real), np.abs(change), 0)
    if jumps.max() < LEAST_REACTOR_S / 2:
        return []
    least = max(LEAST_REACTOR_S / 2, _LEAST_JUMP * float(np.quantile(np.abs(np.diff(shunt)), 0.4)))
    splits: list[int] = []
    while jumps.max() > least:
        if len(splits) == _MOST_SWITCHINGS:
            return []
        splits.append(int(jumps.argmax()) + 1)
        jumps[max(splits[-1] - 2, 0) : splits[-1] + 1] = 0
    return sorted(splits)


def _in_stretches(found: Fit, term: Complexes, splits: list[int]) -> tuple[Complexes, Complexes]:
    """With a coefficient of `term` for each stretch: the residual, and each one less the first's."""
    rows = np.arange(len(term))
    later = term[:, None] * (np.searchsorted(splits, rows)[:, None] == np.arange(1, len(splits) + 1))
    table = np.column_stack([found.columns, later])
    table[splits] = 0
    coefficients = least_squares(table[:, 1:], table[:, 0])
    return table[:, 0] - table[:, 1:] @ coefficients, np.concatenate([[0], coefficients[-len(splits) :]])


def _chosen(
    network: Network,
    branch: Branch,
    shunts_us: Floats,
    no_ct: bool,
    before_us: list[int],
    after_us: list[int],
) -> Switching:
    """A declared reactor is taken to be in service, and any other to be out."""
    change = float(np.ptp(shunts_us))
    near, far = map(network.reactor_us, branch.ends)
    used_in = change < (1 + _NEAR_RATING) * (near + far)
    as_rated = any(abs(change - own) < _NEAR_RATING * own for own in (near, far, near + far))
    certain = as_rated or (no_ct and not near + far)
    level = shunts_us.min() if used_in else shunts_us.max()
    used = np.abs(shunts_us - level) < LEAST_REACTOR_S * 1e6 / 2
    starts, ends = [-_NEVER_US, *before_us], [*after_us, _NEVER_US]
    others = tuple((starts[k], ends[k]) for k in np.flatnonzero(~used))
    return Switching(change, len(before_us), before_us[-1], after_us[-1], used_in, certain, others)
