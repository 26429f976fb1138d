"""Places for the buses in a drawing, from the branches alone.

Each island is laid out so that distance on the page follows the number of branches between two buses.
It starts from pivot multidimensional scaling (Brandes and Pich 2006), and then lowers the stress
Σ (|pᵢ − pⱼ| − dᵢⱼ)² / dᵢⱼ² by majorisation (Gansner, Koren and North 2004). The sum runs over near
pairs and over a few pivots that stand for the rest, so the cost grows with the number of buses.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from linecal.model.arrays import Complexes, Floats, Ints
from linecal.model.network import Network

_PIVOTS = 40
_ROUNDS = 120
_MOST_TRIES = 12
_BUS_TRIES = 600  # a twist shows only in a small drawing, where trying again is cheap
_ASPECT = 1.6


def place_buses(network: Network) -> Floats:
    """(buses, 2), the same at every call. A branch is about 1 long."""
    index = {bus.id: at for at, bus in enumerate(network.buses)}
    ends = np.array([[index[end.bus] for end in branch.ends] for branch in network.branch.values()])
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(len(index),) * 2)
    graph = ((graph + graph.T) > 0).astype(float)
    count, labels = csgraph.connected_components(graph)
    members = sorted((np.flatnonzero(labels == label) for label in range(count)), key=len, reverse=True)
    tries = max(1, min(_MOST_TRIES, _BUS_TRIES // len(index)))
    islands = [_island(graph[rows][:, rows], tries) for rows in members]
    places = np.empty((len(index), 2))
    for rows, island in zip(members, _shelved(islands), strict=True):
        places[rows] = island
    return places


def _island(graph: sparse.csr_matrix, tries: int) -> Floats:
    size = graph.shape[0]
    if size <= 2:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:size]
    pivots, hops = _pivots(graph)
    squares = hops.T**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, weights, _ = np.linalg.svd(centred, full_matrices=False)
    start = vectors[:, :2] * np.sqrt(weights[:2])
    places = start[:, 0] + 1j * start[:, 1]
    places *= hops.sum() / np.abs(places[pivots, None] - places).sum()

    near = ((graph + graph @ graph) > 0).tocoo()
    near_hops = 2 - np.asarray(graph[near.row, near.col]).ravel()
    moved = np.concatenate([near.row, np.tile(np.arange(size), len(pivots))])
    other = np.concatenate([near.col, np.repeat(pivots, size)])
    distance = np.concatenate([near_hops, hops.ravel()])
    share = np.concatenate([np.ones(near.nnz), (hops.ravel() > 2) * math.sqrt(size / len(pivots))])
    weight = share * (moved != other) / np.maximum(distance, 1) ** 2
    total = np.bincount(moved, weight)

    def relaxed(places: Complexes) -> Complexes:
        for _ in range(_ROUNDS):
            apart = places[moved] - places[other]
            wanted = weight * (places[other] + apart * (distance / np.maximum(np.abs(apart), 1e-9)))
            mean = (np.bincount(moved, wanted.real) + 1j * np.bincount(moved, wanted.imag)) / total
            places = places + 0.8 * (mean - places)  # all move at once, and a whole step would swing
        return places

    def stress(places: Complexes) -> float:
        return float(weight @ (np.abs(places[moved] - places[other]) - distance) ** 2)

    # A shake parts buses that coincide, and a harder one may undo a twist.
    shakes = np.random.default_rng(0).normal(size=(tries, size, 2)) @ [1, 1j]
    places = min((relaxed(places + shake * 0.1 * (1 + at)) for at, shake in enumerate(shakes)), key=stress)
    places -= places.mean()
    places *= np.exp(-0.5j * np.angle((places**2).sum()))  # the long axis lies across the page
    return np.column_stack([places.real, places.imag])


def _pivots(graph: sparse.csr_matrix) -> tuple[Ints, Floats]:
    """Buses that are each as far as can be from those before, and the hops from them to every bus."""
    pivots, hops = [], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _shelved(islands: list[Floats]) -> list[Floats]:
    """The islands side by side, in rows that fill a page."""
    boxes = [np.ptp(island, axis=0) + 1 for island in islands]
    width = math.sqrt(_ASPECT * sum(box.prod() for box in boxes))
    placed, x, y, height = [], 0.0, 0.0, 0.0
    for island, box in zip(islands, boxes, strict=True):
        if x and x + box[0] > width:
            x, y, height = 0.0, y + height, 0.0
        placed.append(island - island.min(axis=0) + [x, y])
        x, height = x + box[0], max(height, box[1])
    return placed
