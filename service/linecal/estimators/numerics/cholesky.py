"""A sparse symmetric matrix, factorised front by front: its solves, and entries of its inverse.

The matrix is Σ JᵀJ over small dense members J, plus some single entries. It is never put together. With 1
for a front's own unknowns, 2 for their neighbours, and s = ±1 for the sign of its pivots:

    F₁₁ = s L Lᵀ,    W = F₂₁ L⁻ᵀ,    and the parent gets F₂₂ − s W Wᵀ.

The inverse Z follows from the root downwards, on the fronts alone (Takahashi, Fagan and Chin 1973):

    Z₂₁ = −s Z₂₂ W L⁻¹,    Z₁₁ = s L⁻ᵀ (L⁻¹ − Wᵀ Z₂₁).
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from linecal.estimators.numerics.fronts import Fronts, runs
from linecal.estimators.numerics.unknowns import ABSENT
from linecal.model.arrays import Bools, Floats, Ints

_RIDGES = np.geomspace(1e-14, 1, 8)  # of the diagonal


class _Front(NamedTuple):
    own: slice
    """In the order of elimination."""
    neighbours: Ints
    in_parent: Ints
    parent: int
    sign: float


class _Factor(NamedTuple):
    lower: Floats
    side: Floats
    sound: bool
    """False if its pivots had to be propped up. It then still gives a step, but no inverse."""


class Elimination:
    """All that follows from the matrix's pattern."""

    def __init__(
        self, stacks: Sequence[tuple[Ints, int]], entries: tuple[Ints, Ints], negative: Bools
    ) -> None:
        """`stacks` has, for each stack of members, their (members, columns) unknowns and their height.
        An entry is listed in one triangle only, and repeats add."""
        self.tree = tree = Fronts([places for places, _ in stacks], entries, negative)
        self.fronts = []
        ends = np.cumsum(tree.width).tolist()
        for k, (start, width, height) in enumerate(np.c_[tree.start, tree.width, tree.height].tolist()):
            rest, own = slice(start + width, start + height), slice(ends[k] - width, ends[k])
            sign = -1.0 if tree.negative[k] else 1.0
            self.fronts.append(_Front(own, tree.ranks[rest], tree.in_parent[rest], int(tree.parent[k]), sign))
        self._rows = list(_placed_rows(tree, stacks))
        pairs = np.stack(entries, 1)
        front = tree.holding(pairs)
        columns = np.sort(tree.column(front[:, None], pairs))
        order = np.argsort(front, kind="stable")
        targets = (columns[:, 0] * tree.height[front] + columns[:, 1])[order]
        self._entries = [(order[own], targets[own]) for own in _by_front(front[order], len(ends))]

    def factorised(self, stacks: Sequence[Floats], entries: Floats) -> "Cholesky":
        """`stacks` are (members, rows, columns). Only the fronts' lower triangles are kept up."""
        factors, slopes = [], np.concatenate([np.zeros(0), *(each.ravel() for each in stacks)])
        handed: dict[int, list[tuple[Ints, Floats]]] = {}
        for k, (own, neighbours, in_parent, parent, sign) in enumerate(self.fronts):
            width = own.stop - own.start
            height = width + len(neighbours)
            count, sources, targets = self._rows[k]
            if count:
                rows = np.bincount(targets, slopes.take(sources), count * height).reshape(count, height)
                front = blas.dsyrk(1.0, rows.T, lower=1)
            else:
                front = np.zeros((height, height), order="F")
            flat, (sources, targets) = front.ravel("F"), self._entries[k]
            np.add.at(flat, targets, entries[sources])
            for columns, left in handed.pop(k, ()):
                np.add.at(flat, (columns[:, None] * height + columns).ravel(), left.ravel("F"))
            lower, sound = _lower(front[:width, :width] if sign > 0 else -front[:width, :width])
            side = np.zeros((0, width))
            if parent != ABSENT:
                side = blas.dtrsm(1.0, lower, front[width:, :width], side=1, lower=1, trans_a=1)
                left = blas.dsyrk(-sign, side, 1.0, front[width:, width:], lower=1)
                handed.setdefault(parent, []).append((in_parent, left))
            factors.append(_Factor(lower, side, sound))
        return Cholesky(self.tree, self.fronts, factors)


class Cholesky:
    def __init__(self, tree: Fronts, fronts: list[_Front], factors: list[_Factor]) -> None:
        self._tree, self._fronts, self._factors = tree, fronts, factors

    def solve(self, right: Floats) -> Floats:
        """Unknowns beyond the end of `right` have 0 there, and are left out of the answer."""
        x = np.append(right, np.zeros(self._tree.size - len(right)))[self._tree.order]
        steps = list(zip(self._fronts, self._factors, strict=True))
        for (own, neighbours, _, _, sign), (lower, side, _) in steps:
            x[own] = found = blas.dtrsv(lower, x[own], lower=1)
            x[neighbours] -= side.dot(found if sign > 0 else -found)
        for (own, neighbours, _, _, sign), (lower, side, _) in reversed(steps):
            found = blas.dtrsv(lower, x[own] - x[neighbours].dot(side), lower=1, trans=1)
            x[own] = found if sign > 0 else -found
        return x[self._tree.rank[: len(right)]]

    def inverse(self, unknowns: Ints) -> Floats:
        """(..., n, n) among (..., n) unknowns that the matrix all joins; 0 where one is `ABSENT`."""
        tree, (starts, values) = self._tree, self._inverse
        front, present = tree.holding(unknowns)[..., None], unknowns != ABSENT
        columns = tree.column(front, unknowns)
        if (columns[present] == ABSENT).any():
            raise ValueError("an entry of the inverse was asked for outside the matrix's pattern")
        columns *= present
        targets = (starts[front] + _triangle(columns))[..., None] + columns[..., None, :]
        found = values.take(np.maximum(targets, targets.swapaxes(-1, -2)))
        found[~present] = 0
        found.swapaxes(-1, -2)[~present] = 0
        return found

    def inverse_diagonal(self) -> Floats:
        tree, (starts, values) = self._tree, self._inverse
        targets = np.repeat(starts, tree.width) + _triangle(runs(np.ones_like(starts), tree.width)) - 1
        return np.asarray(values[targets][tree.rank])

    @cached_property
    @np.errstate(all="ignore")
    def _inverse(self) -> tuple[Ints, Floats]:
        """Where each front's lower triangle starts, and the triangles by rows, end to end."""
        edges = np.cumsum([0, *_triangle(self._tree.height)])
        values, squares = np.empty(edges[-1]), dict[int, Floats]()
        waiting = Counter(self._tree.parent.tolist())
        for k in reversed(range(len(self._fronts))):
            (_, _, in_parent, parent, sign), (lower, side, sound) = self._fronts[k], self._factors[k]
            width = len(lower)
            square = np.empty((width + len(side), width + len(side)))
            undone = rest = lapack.dtrtri(lower, lower=1)[0]
            if parent != ABSENT:
                waiting[parent] -= 1
                above = squares[parent] if waiting[parent] else squares.pop(parent)
                square[width:, width:] = corner = above.take(in_parent, 0).take(in_parent, 1)
                square[width:, :width] = across = corner @ (side @ undone) * -sign
                square[:width, width:] = across.T
                rest = undone - side.T @ across
            square[:width, :width] = undone.T @ rest * (sign if sound else np.nan)
            values[edges[k] : edges[k + 1]] = lapack.dtrttp(square.T)[0]
            if waiting[k]:
                squares[k] = square
        return edges[:-1], values


def _triangle(rows: Ints) -> Ints:
    return rows * (rows + 1) // 2


def _lower(pivots: Floats) -> tuple[Floats, bool]:
    lower, failed = lapack.dpotrf(pivots, lower=1)
    if not failed:
        return lower, True
    for ridge in _RIDGES:
        lower, failed = lapack.dpotrf(pivots + np.diag(ridge * np.abs(pivots.diagonal())), lower=1)
        if not failed:
            return lower, False
    return np.full_like(lower, np.nan), False


def _by_front(ordered: Ints, count: int) -> list[slice]:
    return [slice(*each) for each in pairwise(ordered.searchsorted(np.arange(count + 1)).tolist())]


def _placed_rows(tree: Fronts, stacks: Sequence[tuple[Ints, int]]) -> list[tuple[int, Ints, Ints]]:
    """For each front: how many rows of members it takes; and for their values, where each stands among all
    the members' values, and where in those rows."""
    taken, first = np.zeros(len(tree.width), np.int64), 0
    sources, targets = ([[np.zeros(0, np.int32)] for _ in taken] for _ in range(2))
    for places, height in stacks:
        front = tree.holding(places)
        order = np.argsort(front, kind="stable")
        front, rows, width = front[order], np.arange(height, dtype=np.int32), places.shape[1]
        top = taken[front] + height * (np.arange(len(front)) - front.searchsorted(front))
        taken += height * np.bincount(front, minlength=len(taken))
        member, place = np.nonzero(places[order] != ABSENT)
        front, stride = front[member], tree.height[front[member]]
        source = (first + order[member] * height * width + place).astype(np.int32)[:, None] + rows * width
        target = (top[member] * stride + tree.column(front, places[order[member], place])).astype(np.int32)
        target = target[:, None] + rows * stride.astype(np.int32)[:, None]
        edges = np.flatnonzero(np.diff(front, prepend=-1, append=-1))
        for k, (start, end) in zip(front[edges[:-1]].tolist(), pairwise(edges.tolist()), strict=True):
            sources[k].append(source[start:end].ravel())
            targets[k].append(target[start:end].ravel())
        first += places.size * height
    return list(zip(taken.tolist(), map(np.concatenate, sources), map(np.concatenate, targets), strict=True))
