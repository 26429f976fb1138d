"""The normal matrix of some residuals and priors.

A long, thin member with slopes J would join all its unknowns to one another. It gets an extra unknown for
each of its few residuals instead: eliminating those from [[A, Jᵀ], [J, −I]] leaves A + JᵀJ.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from linecal.estimators.numerics.cholesky import Cholesky, Elimination
from linecal.estimators.numerics.residuals import Residuals
from linecal.estimators.numerics.unknowns import ABSENT
from linecal.model.arrays import Floats, Ints


class Normal:
    """It outlives a solve, and serves the next one if that has the same pattern."""

    def __init__(self, residuals: Sequence[Residuals], parent: Ints) -> None:
        self._given, size = _pattern(residuals, parent), len(parent)
        self.children = np.flatnonzero(parent != ABSENT)
        every, places = np.arange(size), [each.places for each in residuals]
        one = [np.broadcast_to(own[:, :1], own.shape)[own != ABSENT] for own in places] + [self.children]
        other = [own[own != ABSENT] for own in places] + [parent[self.children]]
        ends = np.concatenate(one), np.concatenate(other)
        links = sparse.coo_matrix((np.ones(len(ends[0]), bool), ends), (size, size))
        self.part = np.asarray(connected_components(links, directed=False)[1], np.int64)

        rows, columns = [every, self.children], [every, parent[self.children]]
        self._extra: dict[int, tuple[Ints, Ints]] = {}
        """For each set of thin members: their extra unknowns, and which of their slopes are used."""
        for k, each in enumerate(residuals):
            if each.thin:
                extra = size + np.arange(len(each.places) * each.count).reshape(-1, each.count)
                row, column = np.broadcast_arrays(extra[..., None], each.places[:, None])
                used = np.flatnonzero(column != ABSENT)
                rows, columns = [*rows, row.take(used)], [*columns, column.take(used)]
                self._extra[k], size = (extra, used), size + extra.size
        added = np.arange(len(parent), size)
        self._minus_ones = np.full(len(added), -1.0)
        self._elimination = Elimination(
            # Members of no rows join each member's extra unknowns, for `hat`.
            [(each.places, each.count) for each in residuals if not each.thin]
            + [(extra, 0) for extra, _ in self._extra.values()],
            (np.concatenate([*rows, added]), np.concatenate([*columns, added])),
            np.arange(size) >= len(parent),
        )

    def fits(self, residuals: Sequence[Residuals], parent: Ints) -> bool:
        given = _pattern(residuals, parent)
        return len(given) == len(self._given) and all(map(np.array_equal, given, self._given))

    def factorised(self, slopes: Sequence[Floats], diagonal: Floats, with_parent: Floats) -> Cholesky:
        """The last two are the priors' entries, for each unknown."""
        thin = (slopes[k].take(used) for k, (_, used) in self._extra.items())
        return self._elimination.factorised(
            [own for k, own in enumerate(slopes) if k not in self._extra],
            np.concatenate([diagonal, with_parent[self.children], *thin, self._minus_ones]),
        )

    def hat(self, factors: Cholesky, k: int, members: Ints, slopes: Floats) -> Floats:
        """J C Jᵀ for some members of the k-th set, where C is the inverse. `slopes` are those members' J."""
        if k in self._extra:
            return np.eye(slopes.shape[1]) + factors.inverse(self._extra[k][0][members])
        return np.asarray(slopes @ factors.inverse(self._given[k][members]) @ slopes.swapaxes(1, 2))


def _pattern(residuals: Sequence[Residuals], parent: Ints) -> list[Ints]:
    return [*(each.places for each in residuals), np.array([(e.count, e.thin) for e in residuals]), parent]
