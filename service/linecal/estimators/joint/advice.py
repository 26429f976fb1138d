"""Which instrument would be worth calibrating.

Making a signal s a reference fixes its two unknowns, which takes C(p, s) C(s, s)⁻¹ C(s, p) off the
variance of each parameter p, where C is the posterior covariance.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.joint.posterior import Posterior, posterior_of
from linecal.estimators.joint.priors import EXACT
from linecal.estimators.solution import Solution
from linecal.model.arrays import Floats, Ints
from linecal.model.instruments import Kind

_SHORTLIST = 100
_PROBES = 64
_WORTHWHILE = 0.01


@dataclass(frozen=True)
class Advice:
    signal: str
    kind: Kind
    shrink: float
    """The share by which the sigmas of R, X and B would fall, as a mean over all lines."""
    lines: int
    """How many lines would have a sigma fall by over a tenth."""


def best_references(solution: Solution, count: int = 5) -> list[Advice]:
    """Best first, each judged as if it alone were added. Empty if none would help."""
    posterior = posterior_of(solution)
    if posterior is None or not posterior.fit.problem.branches:
        return []
    fit = posterior.fit
    parameters = fit.problem.parameters[:, :3].ravel()
    ranked = []
    for at in _shortlist(posterior, parameters, max(count, _SHORTLIST)):
        columns = posterior.columns([at, at + 1])
        removed = _removed(columns[None, :, parameters], columns[None, :, at : at + 2])[0]
        fall = 1 - np.sqrt(np.clip(1 - removed / fit.variance[parameters], 0, 1)).reshape(-1, 3)
        signal = fit.problem.signals[at // 2]
        ranked.append(Advice(signal.id, signal.kind, float(fall.mean()), int((fall.max(1) > 0.1).sum())))
    useful = [each for each in ranked if each.shrink > _WORTHWHILE or each.lines]
    return sorted(useful, key=lambda each: -each.shrink)[:count]


def _removed(cross: Floats, own: Floats) -> Floats:
    """(signals, n) From (signals, 2, n) covariances with the signals, and their (signals, 2, 2) own."""
    return np.asarray((cross * np.linalg.solve(own, cross)).sum(1))


def _shortlist(posterior: Posterior, parameters: Ints, count: int) -> Ints:
    """The likeliest signals' places. Random sums of the parameters stand in for all of them."""
    fit = posterior.fit
    places = np.arange(0, fit.problem.factor_count, 2)
    places = places[(fit.priors.sigma[places] > EXACT) & (fit.variance[places] > 0)]
    if len(places) <= count:
        return places
    pairs = places[:, None] + np.arange(2)
    random, cross = np.random.default_rng(0), []
    for _ in range(_PROBES):
        probe = np.zeros(fit.problem.size)
        probe[parameters] = random.choice([-1, 1], len(parameters)) / np.sqrt(
            np.abs(fit.variance[parameters])
        )
        cross.append(fit.newton.factors.solve(probe)[pairs])
    own = fit.newton.factors.inverse(pairs[:, :, None], pairs[:, None])
    return places[np.argsort(-_removed(np.stack(cross, -1), own).sum(1), kind="stable")[:count]]
