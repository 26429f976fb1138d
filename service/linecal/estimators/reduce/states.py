"""Which state a branch was in during each block.

A tap, a bypassed capacitor, a switched reactor, a twin circuit's outage and an instrument's step all
show alike: the relation between the two ends jumps. Here the blocks are only sorted by those jumps. What
changed is for the solver to say, and it loses next to nothing if one state was cut in two.
"""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import IDLE_A, ODD_FACTOR_PER_DETUNING
from linecal.estimators.numerics.arrays import TINY, mean, power, quantile
from linecal.estimators.numerics.jumps import jump_limit, slopes_of_steps
from linecal.estimators.reduce.blocks import Blocks
from linecal.estimators.reduce.columns import CURRENTS, VOLTAGES, Line
from linecal.model.arrays import Bools, Complexes, Floats, Ints

MOST_STATES = 4
_FEWEST_BLOCKS = 3  # of a past state; a shorter stretch is a disturbance
_LEAST_JUMP = np.array([3e-4, 2e-3])
"""Of the voltage, and of the current. Instruments wander by a tenth of this from minute to minute."""
_LEAP = 0.15  # of the current, on a branch that can be switched
_ROUGH = 30.0  # times the median energy of a block's residual
_ONE_END_OPEN, _BOTH_OPEN = 3e-3, 0.02  # of the usual current: what an open end's CT still picks up
_INDUCED_VOLTAGE, _INDUCED_CURRENT = 0.3, 0.5  # of the usual: what neighbours put on a dead line
_SAG = 0.8  # of the usual voltage


class Sorted(NamedTuple):
    """Each is (sites, blocks)."""

    state: Ints
    """0 is the present one; −1 is none."""
    is_open: Bools


def sort_blocks(blocks: Blocks, switchable: Bools) -> Sorted:
    """A new state counts from its second block; on a branch that is `switchable`, from its first."""
    is_open, sagging = _out_of_service(blocks)
    used = (blocks.count > 0) & ~is_open & ~sagging
    unit = 1 / (np.sqrt(quantile(blocks.mean_square, used[..., None], 0.5, 1)) + 1e-30)
    # The from end's voltage and current are each a linear function of the to end's.
    cells = blocks.cell_mean * unit[:, None]
    near, far = cells[..., : Line.V_TO], cells[..., Line.V_TO :]
    centre = mean(blocks.cell_detuning, blocks.cell_count * used[..., None], (1, 2))
    cells = np.concatenate([near, far, far * (blocks.cell_detuning - centre[:, None, None])[..., None]], -1)
    share = blocks.cell_count / (blocks.count[..., None] + TINY)
    means = (share[..., None, :] @ cells)[..., 0, :]

    order = np.argsort(~used, axis=1, kind="stable")
    steps = np.diff(np.take_along_axis(means, order[..., None], 1), axis=1)
    paired = np.take_along_axis(used, order, 1)[:, 1:]
    slopes = _slopes(steps, paired, mean(means, used[..., None], 1))
    relations = np.concatenate([np.broadcast_to(np.eye(2), (len(slopes), 2, 2)), -slopes], 1)
    # When a twin goes out the load leaps as X changes, and the two may pass for one slope.
    relations = np.concatenate([relations, np.eye(6)[:, Line.I_TO, None] * switchable[:, None, None]], -1)
    unexplained = np.abs(steps @ relations)
    floors = *_LEAST_JUMP, _LEAP
    limits = np.stack([jump_limit(unexplained[..., k], paired, each) for k, each in enumerate(floors)], -1)
    jumps = paired & (unexplained > limits).any(-1)

    within = ((cells - means[:, :, None]).reshape(len(cells), -1, 6) @ relations[..., :2]).reshape(
        *share.shape, 2
    )
    uneven = _stands_out((share[..., None] * power(within)).sum(2), used)

    state = np.where(used & ~uneven, 0, -1)
    for k in np.flatnonzero(jumps.any(1)):
        at = order[k, : used[k].sum()]
        runs = np.cumsum(np.append(False, jumps[k, : len(at) - 1]))
        sound = ~uneven[k, at]
        state[k, at[sound]] = _states_of_runs(
            runs[sound], means[k, at[sound]] @ relations[k], limits[k].min(0), 2 - int(switchable[k])
        )
    return Sorted(state, is_open)


def _slopes(steps: Complexes, paired: Bools, level: Complexes) -> Complexes:
    """The relations have no constant, so the mean obeys them as a step does. Without it, a lone leap of the
    far voltage would set its own slope, and hide."""
    usual = np.sqrt(quantile(power(steps[..., 2:]).sum(-1), paired, 0.5))
    steps = np.concatenate([steps, (level * usual)[:, None]], 1)
    valid = np.pad(paired, ((0, 0), (0, 1)), constant_values=True)
    # Nor may the frequency explain more than the oddest VT's response to it.
    held = (_LEAST_JUMP[0] / ODD_FACTOR_PER_DETUNING) ** 2 / valid.sum(1)[:, None, None] * [0, 0, 1, 1]
    return slopes_of_steps(steps[..., :2], steps[..., 2:], valid, ridge=held + 1e-10)


def _stands_out(misfit: Floats, used: Bools) -> Bools:
    """From (sites, blocks, relations) mean squares."""
    limit = _ROUGH * quantile(misfit, used[..., None], 0.5, 1) + (_LEAST_JUMP / 2) ** 2
    return np.asarray((misfit > limit).any(-1))


def _states_of_runs(runs: Ints, residual: Floats, limit: Floats, fewest_present: int) -> Ints:
    """A run goes on the state of an earlier one if it begins where that one ended."""
    label = np.empty(len(runs), np.int64)
    ends: list[Floats] = []
    for run in np.unique(runs):
        members = np.flatnonzero(runs == run)
        same = (k for k, end in enumerate(ends) if (np.abs(residual[members[0]] - end) < limit).all())
        k = label[members] = next(same, len(ends))
        ends[k : k + 1] = [residual[members[-1]]]
    counts = np.bincount(label)
    lasting = counts[label] >= _FEWEST_BLOCKS
    lasting[-1:] = counts[label[-1:]] >= fewest_present
    if not lasting.any():
        return np.full(len(runs), -1)
    present = label[lasting][-1]
    past = [k for k in np.argsort(-counts, kind="stable") if k != present and counts[k] >= _FEWEST_BLOCKS]
    kept = [present, *past][:MOST_STATES]
    state = np.full(len(counts), -1)
    state[kept] = np.arange(len(kept))
    return np.asarray(state[label])


def _out_of_service(blocks: Blocks) -> tuple[Bools, Bools]:
    """The blocks in which the line is open, at one end or both; and those of a fault's sag."""
    used = (blocks.count > 0)[..., None]
    square = blocks.mean_square
    share = square / (quantile(square, used, 0.9, 1) + TINY)
    voltage, current = share[..., VOLTAGES], share[..., CURRENTS]
    faint = square[..., CURRENTS] < IDLE_A**2
    incoherent = (2 * power(blocks.mean) < square)[..., CURRENTS] & faint
    idle = (incoherent | (faint & (current < _ONE_END_OPEN**2))).any(-1) | (
        faint & (current < _BOTH_OPEN**2)
    ).all(-1)
    dark = (voltage < _INDUCED_VOLTAGE**2).all(-1) & (current < _INDUCED_CURRENT**2).all(-1)
    return used[..., 0] & (idle | dark), np.asarray((voltage < _SAG**2).any(-1))
