"""Kirchhoff's voltage law: the drops round a loop add up to nothing.

On most lines the drop is far smaller than the voltage, so the VTs' noise is what limits it. Round a
loop the voltages cancel, and the noise with them; what remains ties the lines' impedances to one
another as finely as the currents are measured. That needs the same instants from every line, so each
line of a loop sends some of its cells, all lines choosing the same ones.

The law leaves the legs' currents one way less to vary than there are legs. Real loops do vary in that
last way, and no impedances could explain it. So it is never used, and its size is the loop's noise.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from linecal.estimators.joint.branches import States
from linecal.estimators.joint.relations import Kind, PhasorRelations
from linecal.estimators.numerics import bands
from linecal.estimators.numerics.arrays import adjoint, chunks, in_batches
from linecal.estimators.physics.instrument import Instruments
from linecal.estimators.reduce.columns import DROP, Line, Term, widened_line
from linecal.estimators.reduce.summaries import LineSummary
from linecal.estimators.reduce.topology import Loop
from linecal.model.arrays import Bools, Complexes, Floats, Ints
from linecal.model.network import Branch

_FEWEST_CELLS = 16
_PRECISION = 3e-4
"""Of the drops. Coupling between circuits and unequal heating break the law at about this level."""
_OWN = [Line.V_FROM, Line.I_FROM, Line.I_TO]
"""A leg's signals, as if it ran forward. The next leg's VT stands for its far end."""


class _Legs(NamedTuple):
    """One loop's, along the first axis; with the cells that they all have."""

    cells: Complexes
    cell_notes: Floats
    noise: Floats
    turns: Floats


class _LoopRelations(PhasorRelations):
    from_flat = False  # an impedance may still be 0


def loop_relations(
    loops: Sequence[Loop],
    branches: Sequence[Branch],
    summaries: Sequence[LineSummary],
    signals: Ints,
    states: States,
    instruments: Instruments,
) -> Iterator[PhasorRelations]:
    """For the loops whose lines all sent enough of the same cells. `states` begins with the present ones."""
    number = {branch.id: k for k, branch in enumerate(branches)}
    by_length = defaultdict(list)
    for loop in loops:
        if all(leg.branch in number for leg in loop):
            own = [number[leg.branch] for leg in loop]
            if picks := _common_cells([summaries[k].cell_keys for k in own]):
                by_length[len(loop)].append((own, [leg.forward for leg in loop], picks))
    for group in by_length.values():
        members, forward = (np.array([each[k] for each in group]) for k in range(2))
        order = np.where(forward[..., None], [0, 1, 2, 3], [2, 3, 0, 1])
        turns = np.array([branches[k].turns for k in members.flat]).reshape(members.shape)
        noise, size = (
            np.array([getattr(summaries[k], name)[0] for k in members.flat]).reshape(order.shape)
            for name in ("noise", "size")
        )
        legs = [
            _Legs(*_picked([summaries[k] for k in own], picks), *each)
            for (own, _, picks), *each in zip(group, noise, turns, strict=True)
        ]
        rows = np.array(in_batches(legs, lambda each: each.cells.shape, _rows))
        mine = order[..., _OWN]
        rows = np.take_along_axis(rows, mine[:, None, :, :, None], 3)
        numbers, amperes, variance = (
            np.take_along_axis(each, mine, 2).reshape(len(group), -1)
            for each in (signals[members], size, noise)
        )
        places = states.places[members].reshape(len(members), -1)
        network = places, partial(_coefficients, states, members, order, _scales(forward, turns))
        ids = [branches[k].id for k in members[:, 0]]
        rows = rows.reshape(len(group), 1, rows.shape[1], numbers.shape[1], -1)
        relations = _LoopRelations(
            ids, [Kind.LOOP] * len(ids), instruments, numbers, amperes, rows, variance[:, None], network
        )
        relations.thin = members.shape[1] > 2
        yield relations


def _scales(forward: Bools, turns: Floats) -> Floats:
    """(loops, legs) For each leg's drop, such that its voltage at a bus cancels that of the leg before."""
    near, far = np.where(forward, 1 / turns, -1), np.where(forward, -1, 1 / turns)
    return np.hstack([np.ones((len(turns), 1)), -far[:, :-1] / near[:, 1:]]).cumprod(1)


def _coefficients(
    states: States, members: Ints, order: Ints, scale: Floats, x: Floats
) -> tuple[Complexes, Complexes]:
    loops, legs = members.shape
    of_true, by_unknown = states.coefficients(x)
    both = np.concatenate([of_true[members, DROP, None], by_unknown[members, DROP]], 2)
    both = np.take_along_axis(both, order[:, :, None, :, None], 3) * scale[..., None, None, None]
    spread = np.zeros((loops, legs, both.shape[2], legs, len(_OWN), both.shape[-1]), complex)
    for leg in range(legs):
        spread[:, leg, :, leg] = both[:, leg][:, :, _OWN]
        spread[:, leg, :, (leg + 1) % legs, 0] = both[:, leg, :, Line.V_TO]
    spread = spread.reshape(*spread.shape[:3], -1, spread.shape[-1])
    return spread[:, :, 0].sum(1)[:, None], spread[:, :, 1:].reshape(loops, 1, -1, *spread.shape[-2:])


def _common_cells(keys: list[Ints]) -> Sequence[Ints | slice]:
    """For each leg, which of its cells all the legs have. Empty if those are too few."""
    if len({each.tobytes() for each in keys}) == 1:
        return [slice(None)] * len(keys) * (len(keys[0]) >= _FEWEST_CELLS)
    common = reduce(np.intersect1d, keys)
    return [each.searchsorted(common) for each in keys] if len(common) >= _FEWEST_CELLS else []


def _picked(summaries: list[LineSummary], picks: Sequence[Ints | slice]) -> tuple[Complexes, Floats]:
    legs = list(zip(summaries, picks, strict=True))
    return np.array([each.cells[own] for each, own in legs]), np.array(
        [each.cell_notes[own] for each, own in legs]
    )


def _rows(loops: list[_Legs]) -> list[Complexes]:
    """For each loop, (rows, legs, signals, terms): the cells' principal combinations, but for the last."""
    rows: list[Complexes] = []
    for some in chunks(len(loops), 2 * len(Term) * loops[0].cells.nbytes):
        cells, notes, noise, turns = map(np.array, zip(*loops[some], strict=True))
        cells, notes, count = cells.astype(complex), notes.astype(float), cells.shape[2]
        wide, root = widened_line(cells, notes[..., :3]), np.sqrt(notes[..., 3])
        through = (cells[..., Line.I_FROM] * turns[..., None] - cells[..., Line.I_TO]) * root
        through /= np.sqrt(noise[..., Line.I_FROM] * turns**2 + noise[..., Line.I_TO])[..., None]
        combinations, sizes, _ = np.linalg.svd(through.swapaxes(1, 2), full_matrices=False)
        slack = np.maximum(sizes[:, -1:] ** 2 / count, 1)
        worth = bands.worth(sizes**2 / count / slack, np.array(count))
        weights = adjoint(combinations * np.sqrt(worth / (slack + (_PRECISION * sizes) ** 2))[:, None])
        found = (weights[:, None, :-1] * root[:, :, None]) @ wide.reshape(*wide.shape[:3], -1)
        rows += list(found.reshape(*found.shape[:3], *wide.shape[3:]).swapaxes(1, 2))
    return rows
