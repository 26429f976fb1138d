"""A sparse Cholesky factorisation in dense blocks, with the diagonal of the inverse.

Many unknowns stand at each bus (its voltage in each snapshot, its instruments, its branches), so
the matrix is sparse by buses and dense within them. Each block of unknowns is eliminated in a dense
front [[A, C], [Cᵀ, D]], which leaves D − Cᵀ A⁻¹ C to the block that holds the front's next unknown.
Going back with G = A⁻¹ C, the inverse on the same front is Z₁₂ = −G Z₂₂ and Z₁₁ = A⁻¹ − Z₁₂ Gᵀ
(Takahashi, Fagan and Chen 1973), where Z₂₂ is part of that later block's front.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from linecal.model.arrays import Floats, Ints


def blocks_of(graph: sparse.csr_array, most: int) -> Ints:
    """Each node's block, numbered in an order of elimination that keeps the fronts small."""
    links = sparse.csc_array((np.ones(graph.nnz), graph.indices, graph.indptr), shape=graph.shape)
    dominant = sparse.diags_array(links.sum(axis=0) + 2.0) - links
    factors = splu(dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    below = sparse.tril(factors.L, -1, "csc")
    below.sort_indices()
    count = graph.shape[0]
    size, top = [1] * count, list(range(count))
    for node in np.flatnonzero(np.diff(below.indptr)).tolist():
        parent = int(below.indices[below.indptr[node]])
        if size[node] + size[parent] <= most:
            size[parent] += size[node]
            top[node] = parent
    for node in reversed(range(count)):
        top[node] = top[top[node]]
    return np.asarray(np.unique(top, return_inverse=True)[1][factors.perm_c], np.int64)


@dataclass(frozen=True, eq=False)
class _Front:
    own: slice
    rest: Ints
    parent: int
    factor: Floats
    gain: Floats


class BlockCholesky:
    def __init__(self, matrix: sparse.csr_array, block: Ints) -> None:
        """`matrix` is symmetric and positive definite, and `block` never falls from row to row."""
        edges = np.flatnonzero(np.diff(block, prepend=-1, append=-1))
        owner = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        rows = np.repeat(np.arange(len(block)), np.diff(matrix.indptr))
        kept = owner[matrix.indices] >= owner[rows]
        rows, columns, values = rows[kept], matrix.indices[kept], matrix.data[kept]
        spans = pairwise(np.searchsorted(rows, edges).tolist())
        place = np.empty(len(block), np.int64)
        left: dict[int, list[tuple[Ints, Floats]]] = defaultdict(list)
        self._fronts: list[_Front] = []
        for number, (start, stop) in enumerate(pairwise(edges.tolist())):
            span, updates, size = slice(*next(spans)), left.pop(number, []), stop - start
            touched = np.concatenate([columns[span], *(where for where, _ in updates)])
            rest = np.unique(touched[touched >= stop])
            width = size + len(rest)
            place[start:stop], place[rest] = np.arange(size), np.arange(size, width)
            front = np.zeros((width, width))
            front[rows[span] - start, place[columns[span]]] = values[span]
            for where, update in updates:
                front.ravel()[_cells(place[where], width)] += update.ravel()
            factor, failed = lapack.dpotrf(front[:size, :size], lower=True)
            if failed:
                raise np.linalg.LinAlgError("the normal equations are singular")
            parent, gain = -1, np.empty((size, 0))
            if len(rest):
                half = lapack.dtrtrs(factor, front[:size, size:], lower=True)[0]
                parent, gain = int(owner[rest[0]]), lapack.dtrtrs(factor, half, lower=True, trans=1)[0]
                left[parent].append((rest, front[size:, size:] - half.T @ half))
            self._fronts.append(_Front(slice(start, stop), rest, parent, factor, gain))
        self._size = len(block)

    def solve(self, right: Floats) -> Floats:
        """`right` is (unknowns, columns), and is overwritten."""
        for front in self._fronts:
            own = right[front.own]
            if own.any():
                right[front.rest] -= front.gain.T @ own
                own[:] = lapack.dpotrs(front.factor, own, lower=True)[0]
        for front in reversed(self._fronts):
            right[front.own] -= front.gain @ right[front.rest]
        return right

    def inverse_diagonal(self) -> Floats:
        diagonal = np.empty(self._size)
        waiting = Counter(front.parent for front in self._fronts)
        known: dict[int, tuple[Ints, Floats]] = {}
        for number, front in reversed(list(enumerate(self._fronts))):
            root = lapack.dtrtri(front.factor, lower=True)[0]
            outer = np.empty((0, 0))
            if front.parent >= 0:
                where, inverse = known[front.parent]
                at = np.searchsorted(where, front.rest)
                outer = inverse.take(at, 0).take(at, 1)
                waiting[front.parent] -= 1
                if not waiting[front.parent]:
                    del known[front.parent]
            cross = front.gain @ outer
            diagonal[front.own] = (root * root).sum(axis=0) + (cross * front.gain).sum(axis=1)
            if waiting[number]:
                size = len(root)
                inverse = np.empty((size + len(outer),) * 2)
                inverse[:size, :size] = root.T @ root + cross @ front.gain.T
                inverse[:size, size:], inverse[size:, :size], inverse[size:, size:] = -cross, -cross.T, outer
                where = np.concatenate([np.arange(front.own.start, front.own.stop), front.rest])
                known[number] = where, inverse
        return diagonal


def _cells(places: Ints, width: int) -> Ints:
    return np.asarray((places[:, None] * width + places).ravel())
