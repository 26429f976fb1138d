"""Identification: each suspect's value from the network around it (Zhang, Diao and Cui 2019, section IV).

A local network holds the meters that touch only its buses, so a boundary bus's balance is left out.
Its trusted parameters are pseudo-measurements, and every suspect in it is solved for at once. Being
small, it can keep far more of the snapshots' variety than detection could.
"""

import math

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from linecal.estimators.suspects.gain import touching
from linecal.estimators.suspects.grid import RATIO, WIDTH
from linecal.estimators.suspects.metering import StateEstimator
from linecal.estimators.suspects.posterior import ErrorPosterior
from linecal.estimators.suspects.search import Detection, blends
from linecal.model.arrays import Bools, Floats

_BUSES = 60
_CORE = 15  # a suspect among these first buses needs no network of its own


def identify(
    metering: StateEstimator, detection: Detection, wanted: Bools, effort: float, most: int
) -> tuple[Floats, Floats]:
    """Each unknown's error and variance by the data; of `wanted` ones, in at most `most` local networks."""
    priors, first = detection.priors, detection.priors.parameters
    sigma = priors.sigma(detection.released)
    doubted = np.zeros_like(wanted)
    doubted[:first] = detection.released[:first].reshape(-1, WIDTH).any(axis=1).repeat(WIDTH)
    doubted &= priors.kind != RATIO
    wary = np.where(doubted, np.maximum(sigma, priors.tolerance / math.sqrt(3)), sigma)
    error, variance = _hedged(detection.posterior, wary)

    graph = (metering.touches.T @ metering.touches).tocsr()
    end_bus = metering.grid.end_bus
    waiting = np.flatnonzero(wanted)
    waiting = waiting[np.argsort(-(error[waiting] ** 2) / variance[waiting])]
    for _ in range(most):
        if not len(waiting):
            break
        order = breadth_first_order(graph, end_bus[waiting[0] // WIDTH, 0], return_predecessors=False)
        outside = np.ones(graph.shape[0], bool)
        outside[order[:_BUSES]] = False
        served = np.isin(end_bus[waiting // WIDTH], order[: _CORE if len(order) > _BUSES else None]).any(
            axis=1
        )
        meters = ~touching(metering.touches, outside)
        if (meters & ~metering.meters.voltage).any():
            basis = metering.basis(blends(min(len(order), _BUSES), effort), meters)
            local = ErrorPosterior(metering.linearise(basis, meters), metering.unknowns, sigma)
            own_error, own_variance = _hedged(local, wary)
            # Where long loops or far references say more than the neighbourhood can, the whole stands.
            better = waiting[served & (own_variance[waiting] <= variance[waiting])]
            error[better], variance[better] = own_error[better], own_variance[better]
        waiting = waiting[~served]
    return error, variance


def _hedged(posterior: ErrorPosterior, wary_sigma: Floats) -> tuple[Floats, Floats]:
    """A nameplate with one wrong value, say from a wrong length, may be wrong in its others too.

    So the variance is always that with those others held only to their tolerance. The value is the
    more precise one that trusts them, unless the two differ by more than chance (Hausman 1978).
    """
    trusting, least = posterior.belief.from_data()
    wary, variance = posterior.with_priors(wary_sigma).from_data()
    seen = np.isfinite(variance) & np.isfinite(least)
    chance = np.subtract(variance, least, out=np.zeros(len(seen)), where=seen)
    return np.where((wary - trusting) ** 2 > 3**2 * chance, wary, trusting), variance
