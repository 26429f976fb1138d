"""The linearised problem over all snapshots, and what it says of the constant unknowns.

In snapshot t, with rows divided by their noise, r_t = H_t δx_t + J_t δθ + e_t. The states x_t are
free. The unknowns θ (branch parameters and meters' errors) are the same in every snapshot,
and each has the pseudo-measurement θ = 0 ± s. Solving for both at once eliminates the states
exactly, so the step in θ already allows for how they will answer it.

The Lagrange multiplier of the constraint θ_j = 0 is g_j = Σ_t J_tjᵀ r_t at the solution, and its
variance is the information f_j that the data hold on θ_j once every other unknown has adjusted.
Both follow from θ_j's posterior mean d and variance v: g = d / v and f = 1/v − 1/s². So g / f is
the error that the data alone give, 1 / √f its sigma, and g / √f the normalised multiplier.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from linecal.estimators.numerics.sparse import Factors
from linecal.model.arrays import Bools, Floats, Ints

_LEAST_INFORMATION = 1e-12  # of the prior's; less is rounding


class Entries(NamedTuple):
    """A sparse matrix in each of several snapshots; repeated entries add."""

    row: Ints
    column: Ints
    value: Floats
    """(entries, snapshots)"""

    def where(self, kept: Bools) -> "Entries":
        return Entries(self.row[kept], self.column[kept], self.value[kept])


@dataclass(frozen=True, eq=False)
class LinearProblem:
    by_state: Entries
    by_unknown: Entries
    residual: Floats
    """(rows, snapshots)"""
    state_bus: Ints


@dataclass(frozen=True, eq=False)
class Belief:
    """Marginal posteriors, and the precisions of the priors that went into them."""

    mean: Floats
    variance: Floats
    precision: Floats

    def from_data(self) -> tuple[Floats, Floats]:
        """Each unknown's value and variance without its own prior; 0 and infinity if the data are silent."""
        variance = np.maximum(self.variance, 1e-300)
        information = 1 / variance - self.precision
        seen = (information > _LEAST_INFORMATION * self.precision) & (self.variance > 0)
        information = np.where(seen, information, 1.0)
        return np.where(seen, self.mean / variance / information, 0), np.where(seen, 1 / information, np.inf)


class ErrorPosterior:
    def __init__(self, problem: LinearProblem, current: Floats, prior_sigma: Floats) -> None:
        """`current` is the θ at which the problem was linearised."""
        states, snapshots = problem.by_state, problem.residual.shape[1]
        unknowns = problem.by_unknown.where(np.asarray(problem.by_unknown.value.any(axis=1)))
        state_ids, state_column = np.unique(states.column, return_inverse=True)
        self._ids, unknown_column = np.unique(unknowns.column, return_inverse=True)
        self._size = len(state_ids) * snapshots + len(self._ids)
        self._place = np.arange(self._size - len(self._ids), self._size)

        each = np.arange(snapshots)
        rows = np.concatenate([states.row, unknowns.row])[:, None] * snapshots + each
        columns = np.vstack(
            [
                state_column[:, None] * snapshots + each,
                np.repeat(self._place[unknown_column, None], snapshots, axis=1),
            ]
        )
        values = np.vstack([states.value, unknowns.value])
        shape = problem.residual.size, self._size
        design = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
        transposed = design.T.tocsr()
        normal = transposed @ design
        precision = prior_sigma**-2.0
        # A trace of damping holds the states that a local network leaves free.
        added = 1e-13 * normal.diagonal() + 1e-3
        added[self._place] = precision[self._ids]
        self._factors = Factors(sparse.csc_matrix(sparse.triu(normal + sparse.diags_array(added))))

        right = transposed @ problem.residual.ravel()
        right[self._place] -= (precision * current)[self._ids]
        mean, variance = np.zeros(len(current)), prior_sigma**2
        mean[self._ids] = current[self._ids] + self._factors.solve(right)[self._place]
        variance[self._ids] = self._factors.inverse(self._place, self._place)
        self.belief = Belief(mean, variance, precision)
        self._columns: dict[int, Floats] = {}

    def covariance(self, chosen: Ints) -> Floats:
        """(unknowns, chosen)"""
        for j in set(chosen.tolist()) - set(self._columns):
            column = self._columns[j] = np.zeros(len(self.belief.mean))
            if j in self._ids:
                right = np.zeros(self._size)
                right[self._place[np.searchsorted(self._ids, j)]] = 1
                column[self._ids] = self._factors.solve(right)[self._place]
            column[j] = self.belief.variance[j]
        columns = [self._columns[j] for j in chosen.tolist()]
        return np.array(columns).reshape(len(chosen), len(self.belief.mean)).T

    def with_priors(self, prior_sigma: Floats) -> Belief:
        """The belief had the priors been these, of which few differ (Woodbury's identity)."""
        old, precision = self.belief, prior_sigma**-2.0
        changed = np.flatnonzero(precision != old.precision)
        if not len(changed):
            return old
        sigma = np.sqrt(old.variance[changed])
        columns = self.covariance(changed) / sigma
        inverse = np.linalg.inv(columns[changed] / sigma[:, None])
        shift = (precision - old.precision)[changed] * sigma**2
        own = np.linalg.inv(inverse + np.diag(shift))
        follow = columns @ inverse
        before = old.mean[changed] / sigma
        mean = old.mean + follow @ (own @ inverse @ before - before)
        variance = old.variance + ((follow @ own - columns) * follow).sum(axis=1)
        variance[changed] = own.diagonal() * sigma**2
        return Belief(mean, variance, precision)
