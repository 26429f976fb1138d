"""Which relations the rest of the network contradicts.

A precise relation hands its error on to its neighbours, so its own residual r says little. With H
its block of the hat matrix, (I − H)⁻¹ r is the residual that it would have if it were left out, and
rᵀ (I − H)⁻¹ r is χ²-distributed if it is true.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from linecal.estimators.joint.loops import LoopRelations
from linecal.estimators.joint.newton import PRECISION, Newton
from linecal.estimators.joint.relations import LineRelations, Relations, SumRelations, VoltageRelations
from linecal.model.arrays import Bools, Floats

_MARGIN = 3.0  # on χ², since the noise is itself an estimate
_LEAST_REDUNDANCY = 1e-3
_REACH = 6  # relations, over which one false relation makes others look false


class Misfit(NamedTuple):
    relations: Relations
    row: int
    excess: float
    """By how much its variance is too small."""
    share: float
    """Its residual when left out, over the size of its terms."""


def _bound(residual: Floats) -> float:
    return float(_MARGIN * chdtri(residual.shape[1], 1e-4))


def excess_misfit(newton: Newton) -> Floats:
    """For each island, the sum of its relations' squared residuals beyond what noise would give."""
    total = np.zeros(newton.islands)
    for relations in newton.problem.relations:
        residual, _ = relations.linearise(newton.x, PRECISION)
        excess = np.maximum((residual**2).sum(1) - 2 * residual.shape[1], 0)
        total += np.bincount(newton.problem.island[relations.unknowns[:, 0]], excess, len(total))
    return total


def worst_misfits(newton: Newton, odd: Bools) -> list[Misfit]:
    """The false relations that nothing near them could explain better.

    Among equals a loop is doubted first, then a bus's `complete`, then that its VTs see one voltage, and
    last a line; but a line with a parameter that is `odd` comes before the buses.
    """
    found: list[tuple[float, Misfit]] = []
    worst = np.zeros(newton.problem.size)
    for relations in newton.problem.relations:
        residual, slopes = relations.linearise(newton.x, PRECISION)
        bound = _bound(residual)
        rows = np.flatnonzero((residual**2).sum(1) > 0.02 * bound)
        if not len(rows):
            continue
        residual, slopes, unknowns = residual[rows], slopes[rows], relations.unknowns[rows]
        covariance = newton.factors.inverse(unknowns[:, :, None], unknowns[:, None])
        hat, axes = np.linalg.eigh(np.nan_to_num(slopes @ covariance @ slopes.swapaxes(1, 2)))
        along = (residual[:, None] @ axes)[:, 0]
        alone = along / np.maximum(1 - hat, _LEAST_REDUNDANCY)
        score = (along * alone).sum(1)
        if not (score > bound).any():
            continue
        size = relations.complex_form(newton.x, exact=False)[2][rows]
        size = np.sqrt(2 * relations.weight[rows] * (size**2 / (1 + (PRECISION * size) ** 2)).sum(1))
        doubt = {LoopRelations: 3.0, SumRelations: 2.0, VoltageRelations: 1.4}.get(type(relations), 1.0)
        own = np.asarray(odd[unknowns].any(1)) & isinstance(relations, LineRelations)
        for k in np.flatnonzero(score > bound):
            blame = score[k] * (2.5 if own[k] else doubt)
            left_out = float(alone[k] @ alone[k])
            misfit = Misfit(relations, int(rows[k]), left_out / residual.shape[1], left_out**0.5 / size[k])
            found.append((blame, misfit))
            worst[unknowns[k]] = np.maximum(worst[unknowns[k]], blame)
    for _ in range(_REACH if found else 0):
        for relations in newton.problem.relations:
            np.maximum.at(worst, relations.unknowns, worst[relations.unknowns].max(1, keepdims=True))
    return [each for score, each in found if score > 0.9 * worst[each.relations.unknowns[each.row, 0]]]
