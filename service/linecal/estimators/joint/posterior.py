"""The covariance of a joint solution, for those who build on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linecal.estimators.joint.fit import Fit
from linecal.estimators.solution import Solution
from linecal.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Posterior:
    fit: Fit

    def columns(self, unknowns: Sequence[int] | Ints) -> Floats:
        """(len(unknowns), all unknowns) Their covariances with everything; a sparse solve each."""
        size, solve = self.fit.problem.size, self.fit.newton.factors.solve
        return np.array([solve(np.eye(1, size, int(at))[0]) for at in unknowns]).reshape(-1, size)

    def factor_covariance(self, signals: Sequence[str]) -> Floats:
        """(2n, 2n) Each signal's log ratio, then its angle in radians."""
        at = [self.fit.problem.place[signal] + part for signal in signals for part in range(2)]
        return self.columns(at)[:, at]

    def line_covariance(self, branch: str) -> Floats:
        """(13, 13) Log ratio and angle of V and I at the from end and the to end; R, X, B, G, U."""
        at = self.fit.problem.line_unknowns[self._row[branch], :13]
        return self.fit.newton.factors.inverse(at[:, None], at)

    @cached_property
    def _row(self) -> dict[str, int]:
        return {branch.id: k for k, branch in enumerate(self.fit.problem.branches)}


def posterior_of(solution: Solution | None) -> Posterior | None:
    """None unless the solution is the joint method's, and it had something to solve."""
    found = solution.warm_start if solution else None
    return found if isinstance(found, Posterior) else None
