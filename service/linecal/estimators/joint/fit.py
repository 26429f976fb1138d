"""The joint fit, from the first solve to the last contradiction resolved.

1. Solve with the priors as stated. Only this step may begin from the last solution; it runs to
   convergence, and all that follows is a function of where it ends.
2. Widen the priors that the data contradict, and solve again, until they stand.
3. Find the relations that the rest contradict. Doubt the references first, if there are several;
   else weaken or drop those relations. Then go back to step 2.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.joint.misfit import Misfit, excess_misfit, worst_misfits
from linecal.estimators.joint.newton import Newton
from linecal.estimators.joint.priors import EXACT
from linecal.estimators.joint.problem import Problem
from linecal.estimators.joint.relations import LineRelations
from linecal.model.arrays import Bools, Floats

_MOST_WIDENINGS = 20
_MOST_REPAIRS = 6
_DOUBTED_REFERENCE = 0.002
_SEVERE = 0.002
"""A relation that is out by a smaller share of its terms is only given less weight."""


@dataclass(frozen=True, eq=False)
class Start:
    """Where step 1 ended."""

    names: list[tuple[str, str, int]]
    x: Floats

    def for_problem(self, problem: Problem, flat: Floats) -> Floats:
        if self.names == problem.names:
            return self.x.copy()
        known = dict(zip(self.names, _groups(self.names, self.x), strict=True))
        groups = zip(problem.names, _groups(problem.names, flat), strict=True)
        return np.concatenate([known.get(name, own) for name, own in groups])


def _groups(names: list[tuple[str, str, int]], x: Floats) -> list[Floats]:
    return np.split(x, np.cumsum([count for _, _, count in names[:-1]]))


class Fit:
    def __init__(self, problem: Problem, start: Start | None) -> None:
        self.problem = problem
        self.priors = problem.priors()
        self.newton = Newton(problem, self.priors.centre)
        self.rejected: list[Misfit] = []
        """Relations that were far out."""
        self.references: Bools = self.priors.sigma <= EXACT
        self.stated = self.priors.sigma.copy()
        self.prior_variance = self.stated**2
        self._first_solve(start)
        self.start = Start(problem.names, self.newton.x.copy())
        self._widen(np.ones(self.newton.islands, bool))
        self.unresolved = self._repair()
        """Relations that were still contradicted at the end."""
        self.x = self.newton.x
        self.variance = self.newton.variances()

    def _first_solve(self, start: Start | None) -> None:
        newton, cold = self.newton, np.ones(self.newton.islands, bool)
        if start is not None:
            newton.x = start.for_problem(self.problem, self.priors.centre)
            warm = self._tame()
            if warm.any():
                newton.settle(self.prior_variance, warm)
                # With a gross fault there may be several minima, and the start must not choose.
                cold = ~(warm & newton.converged & self._tame())
        if cold.any():
            newton.restart(self.prior_variance, cold)
            newton.settle(self.prior_variance, cold)

    def _tame(self) -> Bools:
        size = np.abs(self.newton.x)
        size[self.problem.factor_count :] = 0
        return np.asarray(self.problem.by_island(size) < 0.2)

    def _widen(self, islands: Bools, afresh: bool = True) -> None:
        island = self.problem.island
        posterior = self.newton.variances()
        learned = np.clip(1 - posterior / self.prior_variance, 0, 1)
        variance = self.priors.widened(self.newton.x, learned)
        if afresh:
            before = self.priors.sigma.copy()
            self.priors.learn_losses(self.newton.x, posterior, island, islands)
            variance *= (self.priors.sigma / before) ** 2
        moved = np.zeros_like(islands)
        for _ in range(_MOST_WIDENINGS):
            change = np.abs(np.log(variance / self.prior_variance))
            islands = islands & (self.problem.by_island(change) > 0.15)
            if not islands.any():
                break
            moved |= islands
            self.prior_variance = np.where(islands[island], variance, self.prior_variance)
            self.newton.settle(self.prior_variance, islands, most_steps=1)
            variance = self.priors.widened(self.newton.x, learned)
        if moved.any():
            self.newton.settle(self.prior_variance, moved)

    def _solve_again(self, islands: Bools) -> None:
        """From flat, with the stated priors: what was widened may have been bent by what is now gone."""
        losses = self.priors.losses[islands[self.problem.island[self.priors.losses]]]
        self.priors.sigma[losses] = self.stated[losses]
        self.prior_variance = np.where(
            islands[self.problem.island], self.priors.sigma**2, self.prior_variance
        )
        self.newton.restart(self.prior_variance, islands)
        self.newton.settle(self.prior_variance, islands)
        self._widen(islands)

    def _islands_of(self, misfits: list[Misfit]) -> Bools:
        islands = np.zeros(self.newton.islands, bool)
        islands[[self.problem.island[each.relations.unknowns[each.row, 0]] for each in misfits]] = True
        return islands

    def _misfits(self) -> list[Misfit]:
        odd = np.zeros(self.problem.size, bool)
        at = self.problem.parameters
        odd[at] = np.abs(self.newton.x - self.priors.centre)[at] > 5 * self.stated[at]
        return worst_misfits(self.newton, odd)

    def _repair(self) -> list[Misfit]:
        misfits = self._misfits()
        if self._doubt_references(self._islands_of(misfits) | self._mostly_astray()):
            misfits = self._misfits()
        for _ in range(_MOST_REPAIRS):
            if not misfits:
                break
            islands = self._islands_of(misfits)
            severe = self._islands_of([each for each in misfits if each.share > _SEVERE])
            for each in misfits:
                each.relations.weight[each.row] /= 4 * max(each.excess, 1)
                if each.share > _SEVERE:
                    self.rejected.append(each)
                    each.relations.weight[each.row] *= isinstance(each.relations, LineRelations)
            if severe.any():
                self._solve_again(severe)
            if (islands & ~severe).any():
                self.newton.settle(self.prior_variance, islands & ~severe)
                self._widen(islands & ~severe, afresh=False)
            misfits = self._misfits()
        return misfits

    def _strays(self) -> Floats:
        """How far each factor's z² is beyond the usual; a gross one counts no more than a bad one."""
        z = self.newton.x / self.priors.sigma
        return np.asarray(np.clip(z**2 - 4, 0, 25) * (self.priors.family >= 0))

    def _mostly_astray(self) -> Bools:
        """The islands in which a third of some family stray, as when it follows a wrong reference."""
        family = self.priors.family + 1
        share = np.bincount(family, self._strays() > 5) / np.maximum(np.bincount(family), 1)
        return self.problem.by_island(share[family]) > 1 / 3

    def _doubt_references(self, islands: Bools) -> bool:
        """Treat references that disagree as ordinary instruments, if that removes most of the misfit."""
        island, family = self.problem.island, self.priors.family
        several = np.bincount(family[self.references], minlength=family.max() + 1) > 1
        doubted = self.references & several[family] & islands[island]
        tried = self.problem.anywhere(doubted)
        if not tried.any():
            return False
        before = excess_misfit(self.newton) + np.bincount(island, self._strays())
        self.priors.sigma[doubted] = _DOUBTED_REFERENCE
        self._solve_again(tried)
        helped = excess_misfit(self.newton) + np.bincount(island, self._strays()) < before / 3
        # The VTs may agree with one another while the CTs do not.
        x = self.newton.x
        spread = np.zeros(len(x))
        for number in np.unique(family[doubted]):
            spread[doubted & (family // 2 == number // 2)] += np.ptp(x[doubted & (family == number)])
        guilty = helped[island] & (spread > 0.2 * self.problem.by_island(np.abs(x) * doubted)[island])
        if (restored := doubted & ~guilty).any():
            self.priors.sigma[restored] = EXACT
            self._solve_again(self.problem.anywhere(restored))
        return True
