"""The joint fit, from the first solve to the last contradiction resolved.

1. Solve with the priors as stated, and every switch and tap free to take any value. Only this step may
   begin from the last solution; it runs to convergence, and all that follows is a function of its end.
2. Widen the priors that the data contradict. Then settle the switches and taps, learn the sizes that
   many unknowns have in common, and solve again.
3. Find the relations that the rest contradict. Doubt the references first, if there are several; else
   weaken or drop those relations. Then go back to step 2.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.joint.problem import Problem
from linecal.estimators.joint.relations import Kind, Relations
from linecal.estimators.joint.showers import weaken_in_rain
from linecal.estimators.numerics import tails
from linecal.estimators.numerics.choices import choose
from linecal.estimators.numerics.misfit import Misfit, excess_misfit, worst_misfits
from linecal.estimators.numerics.newton import Newton
from linecal.estimators.numerics.normal import Normal
from linecal.estimators.numerics.unknowns import ABSENT, EXACT, Names, carried_over
from linecal.estimators.physics.instrument import BASE
from linecal.model.arrays import Bools, Floats

_MOST_WARM_STEPS = 12  # a start that needs more is worse than none, as after a switching
_MOST_WIDENINGS = 20
_STANDING = 0.1  # the log of a change of sigma that is not worth a step
_PLAINLY = 5.0  # stated sigmas
_MOST_REPAIRS = 6
_DOUBTED_REFERENCE = 0.002
_LEFT_BY_A_CURE = 1 / 3  # of the misfit; freeing sound references takes up a little of any fault
_DISAGREEING = (
    0.2  # of the largest move of a doubted reference: those of one kind that move apart by less agree
)
_SEVERE = 0.002
"""A relation that is out by a smaller share of its terms is only given less weight."""
_ODD_LINE = 2.5  # the doubt of a line that is far from its nameplate: more than a bus's


@dataclass(frozen=True, eq=False)
class Start:
    """Where step 1 ended."""

    names: Names
    x: Floats
    normal: Normal


def kind_of(misfit: Misfit) -> Kind:
    assert isinstance(misfit.residuals, Relations)
    return misfit.residuals.kinds[misfit.member]


class Fit:
    def __init__(self, problem: Problem, start: Start | None) -> None:
        self.problem = problem
        self.stated = problem.layout.priors()
        """But for references that are doubted."""
        self.believed = self.stated.copy()
        """With the choices made and the sizes learned, before any widening."""
        self.newton = Newton(problem.relations, self.stated.copy(), start.normal if start else None)
        self.bases = problem.instruments.places[: len(problem.instruments.signals), BASE]
        self.references: Bools = (self.stated.sigma <= EXACT) & (self.stated.family != ABSENT)
        self.rejected: list[Misfit] = []
        """Relations that were far out."""
        self._first_solve(start)
        self.start = Start(problem.layout.names, self.newton.x.copy(), self.newton.normal)
        self._refine(np.ones_like(self.newton.converged))
        self.unresolved = self._repair()
        """Relations that were still contradicted at the end."""
        self.x = self.newton.x
        self.variance = self.newton.variance()

    def _first_solve(self, start: Start | None) -> None:
        newton = self.newton
        cold = np.ones_like(newton.converged)
        if start is not None:
            newton.x = carried_over(start.x, start.names, self.problem.layout.names, newton.x)
            unsettled = newton.settle(cold, _MOST_WARM_STEPS, fully=True)
            cold = unsettled | ~newton.converged
        if cold.any():
            newton.restart(cold)
            newton.settle(cold, fully=True)

    def _refine(self, parts: Bools) -> None:
        newton, believed, model = self.newton, self.believed, self.problem.model
        newton.settle(weaken_in_rain(self.problem, newton, parts))
        learned = newton.learned()
        if self._widen(parts, learned):
            learned = newton.learned()
        inside = parts[newton.part]
        sigma = self.stated.sigma * tails.common_size(newton.priors, self.stated.sigma, newton.x, learned)
        believed.sigma[inside] = sigma[inside]
        for places, options in model.choices(newton.x, np.sqrt(np.abs(newton.variance()))) if model else ():
            own = (places != ABSENT) & inside[places]
            centre, sigma = choose(newton, places, options)
            believed.centre[places[own]], believed.sigma[places[own]] = centre[own], sigma[own]
        newton.priors.centre[inside] = believed.centre[inside]
        newton.priors.sigma[inside] = np.where(believed.rigid, believed.sigma, newton.priors.sigma)[inside]
        self._widen(parts, learned, moved=True)

    def _widened(self, learned: Floats) -> Floats:
        x, model = self.newton.x, self.problem.model
        sigma = self.believed.sigma * np.sqrt(tails.widening(self.believed, x, learned))
        sigma = np.minimum(sigma, self.stated.widest * self.stated.sigma)
        for places, revised in model.revised(x) if model else ():
            sigma[places] = np.where(np.isnan(revised), sigma[places], revised)
        return np.asarray(sigma)

    def _widen(self, parts: Bools, learned: Floats, moved: bool = False) -> bool:
        """Until the priors stand. Gives whether any had to change."""
        newton, changed, unsettled = self.newton, False, parts & moved
        peer = (self.stated.peers != ABSENT) & ~self.stated.rigid
        for step in range(_MOST_WIDENINGS):
            sigma = self._widened(learned)
            if step:  # a peer that was let go is neither taken back, nor chased
                was = newton.priors.sigma
                let_go = peer & (was > self.believed.sigma) & (sigma < 2 * was)
                sigma[let_go] = was[let_go]
            elif moved:  # where it stood under a wider prior is no evidence against the learned size
                learning = peer & (np.abs(newton.x) < _PLAINLY * self.stated.sigma)
                sigma[learning] = self.believed.sigma[learning]
            if step or not moved:
                parts = parts & (newton.largest(np.abs(np.log(sigma / newton.priors.sigma))) > _STANDING)
            if not parts.any():
                break
            newton.priors.sigma = np.where(parts[newton.part], sigma, newton.priors.sigma)
            changed, unsettled = True, unsettled & ~parts | newton.settle(parts, most_steps=1)
        newton.settle(unsettled)
        return changed

    def _solve_again(self, parts: Bools) -> None:
        """From flat, with the stated priors: what was widened may have been bent by what is now gone."""
        inside = parts[self.newton.part]
        for priors in (self.believed, self.newton.priors):
            priors.centre[inside], priors.sigma[inside] = (
                self.stated.centre[inside],
                self.stated.sigma[inside],
            )
        self.newton.restart(parts)
        self.newton.settle(parts)
        self._refine(parts)

    def _parts_of(self, misfits: list[Misfit]) -> Bools:
        return self.newton.anywhere(
            np.array([each.residuals.places[each.member, 0] for each in misfits], np.int64)
        )

    def _misfits(self) -> list[Misfit]:
        far = np.abs(self.stated.departure(self.newton.x)) > 5 * self.stated.sigma
        far[self.problem.instruments.places[self.problem.instruments.places != ABSENT]] = False
        return worst_misfits(self.newton, np.where(far & ~self.stated.rigid, _ODD_LINE, 0))

    def _repair(self) -> list[Misfit]:
        misfits = self._misfits()
        if self._doubt_references(self._parts_of(misfits) | self._mostly_astray()):
            misfits = self._misfits()
        for _ in range(_MOST_REPAIRS):
            if not misfits:
                break
            severe = [each for each in misfits if each.share > _SEVERE]
            for each in misfits:
                each.residuals.weight[each.member] /= max(each.excess, 1)
            for each in severe:
                each.residuals.weight[each.member] *= kind_of(each) is Kind.LINE
            self.rejected += severe
            again = self._parts_of(severe)
            if again.any():
                self._solve_again(again)
            if (mild := self._parts_of(misfits) & ~again).any():
                self._widen(mild, self.newton.learned(), moved=True)
            misfits = self._misfits()
        return misfits

    def _strays(self) -> Floats:
        """How far the z² of each factor, curve or loss is beyond the usual; a gross one counts as a bad
        one."""
        z = (self.newton.x - self.stated.centre) / self.stated.sigma
        return np.asarray(
            np.clip(z**2 - 4, 0, 25) * ((self.stated.family != ABSENT) | (self.stated.peers != ABSENT))
        )

    def _mostly_astray(self) -> Bools:
        """The parts in which a third of some family stray, as when it follows a wrong reference; or in
        which a curve or a loss is bent far to reconcile two references."""
        family = self.stated.family + 1
        share = np.bincount(family, self._strays() > 5) / np.maximum(np.bincount(family), 1)
        bent = self.newton.anywhere((self._strays() > 20) & (self.stated.peers != ABSENT))
        return (self.newton.largest(share[family] * (family > 0)) > 1 / 3) | bent

    def _doubt_references(self, parts: Bools) -> bool:
        """Treat references that disagree as ordinary instruments, if that removes most of the misfit."""
        newton, family = self.newton, self.stated.family
        several = np.bincount(family[self.references], minlength=family.max() + 1) > 1
        doubted = self.references & several[family] & parts[newton.part]
        tried = newton.anywhere(doubted)
        if not tried.any():
            return False
        before = excess_misfit(newton) + np.bincount(newton.part, self._strays())
        self.stated.sigma[doubted] = _DOUBTED_REFERENCE
        self._solve_again(tried)
        helped = excess_misfit(newton) + np.bincount(newton.part, self._strays()) < _LEFT_BY_A_CURE * before
        # The VTs may agree with one another while the CTs do not.
        spread = np.zeros(len(family))
        pairs = self.bases[doubted[self.bases].all(1)]
        for number in np.unique(family[pairs[:, 0]]):
            own = pairs[family[pairs[:, 0]] == number]
            spread[own] = np.ptp(newton.x[own], axis=0).sum()
        guilty = helped[newton.part] & (
            spread > _DISAGREEING * newton.largest(np.abs(newton.x) * doubted)[newton.part]
        )
        if (restored := doubted & ~guilty).any():
            self.stated.sigma[restored] = EXACT
            self._solve_again(newton.anywhere(restored))
        return True
