"""Which residuals the rest of the problem contradicts.

A precise member hands its error on to its neighbours, so its own residual r says little. With H its
submatrix of the hat matrix, (I − H)⁻¹ r is the residual that it would have if it were left out, and
rᵀ (I − H)⁻¹ r is χ²-distributed if it is true.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from linecal.estimators.numerics.arrays import chunks
from linecal.estimators.numerics.newton import Newton
from linecal.estimators.numerics.residuals import Residuals
from linecal.estimators.numerics.unknowns import ABSENT, at
from linecal.model.arrays import Floats, Ints

_MARGIN = 3.0  # on χ², since the noise is itself an estimate
_LEAST_REDUNDANCY = 1e-3  # I − H is 0 for a member that nothing else checks
_REACH = 6  # members, over which a false one makes others look false


class Misfit(NamedTuple):
    residuals: Residuals
    member: int
    excess: float
    """By how much its variance is too small."""
    share: float
    """Its residual when left out, over the size of its terms."""


def excess_misfit(newton: Newton) -> Floats:
    """For each part, the sum of its squared residuals beyond what noise would give."""
    total = np.zeros(len(newton.converged))
    for number, each in enumerate(newton.residuals):
        excess = np.maximum((newton.residual(number) ** 2).sum(1) - each.count, 0)
        total += np.bincount(newton.part[each.places[:, 0]], excess, len(total))
    return total


def _suspects(newton: Newton, number: int, residual: Floats, bound: float) -> tuple[Ints, Floats]:
    """The members of a set whose score may pass the bound, with their H. The rest need no eigenvalues."""
    slopes, count = newton.linearised[number].slopes, residual.shape[1]
    members = np.flatnonzero((residual**2).sum(1) > 0.02 * bound)
    kept, hats = [members[:0]], [np.zeros((0, count, count))]
    for some in chunks(len(members), 8 * slopes.shape[2] ** 2):
        own = members[some]
        hat = np.nan_to_num(newton.normal.hat(newton.factors, number, own, slopes[own]))
        alone = np.linalg.solve((1 + _LEAST_REDUNDANCY) * np.eye(count) - hat, residual[own, :, None])[..., 0]
        near = np.abs((residual[own] * alone).sum(1)) > bound / 4
        kept.append(own[near])
        hats.append(hat[near])
    return np.concatenate(kept), np.concatenate(hats)


def worst_misfits(newton: Newton, suspicion: Floats) -> list[Misfit]:
    """The false members that nothing near them could explain better.

    A member's doubt is raised to the largest `suspicion` among its unknowns.
    """
    found: list[tuple[float, Misfit]] = []
    worst = np.zeros(len(newton.x) + 1)  # the last stands for the absent
    for number, each in enumerate(newton.residuals):
        residual, size = newton.residual(number), newton.linearised[number].size
        bound = float(_MARGIN * chdtri(residual.shape[1], 1e-4))
        members, hat = _suspects(newton, number, residual, bound)
        if not len(members):
            continue
        residual, places = residual[members], each.places[members]
        hat, axes = np.linalg.eigh(hat)
        along = (residual[:, None] @ axes)[:, 0]
        alone = along / np.maximum(1 - hat, _LEAST_REDUNDANCY)
        score = (along * alone).sum(1)
        blame = score * np.maximum(each.doubt[members], at(suspicion, places).max(1))
        for k in np.flatnonzero(score > bound):
            left_out = float(alone[k] @ alone[k])
            share = left_out**0.5 / float(np.linalg.norm(size[members[k]]))
            found.append((blame[k], Misfit(each, int(members[k]), left_out / residual.shape[1], share)))
            worst[places[k]] = np.maximum(worst[places[k]], blame[k])
    for _ in range(_REACH if found else 0):
        for each in newton.residuals:
            worst[ABSENT] = 0
            np.maximum.at(worst, each.places, worst[each.places].max(1, keepdims=True))
    return [each for blame, each in found if blame >= worst[each.residuals.places[each.member, 0]]]
