"""Which unknowns to release, and which others would have done as well.

The square of an unknown's normalised multiplier is what releasing it takes off the sum of squared
residuals. The largest is released first, which changes all the others'; one that later ones make
needless is trusted again; and one is exchanged for another that explains more. Each such move is
an update of rank one to the candidates' joint posterior, so none needs a new state estimate.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.suspects.grid import WIDTH
from linecal.estimators.suspects.posterior import Belief, Posterior
from linecal.estimators.suspects.priors import Priors
from linecal.model.arrays import Bools, Floats, Ints

# All in units of the sum of squared residuals.
EQUAL = 4.0
"""Two explanations that differ by less are equally good."""
_RULED_OUT = 9.0
_ROUNDING = 1e-4  # of the explanation's own worth

_CANDIDATES = 150
_MOVES = 300
_REACH_A_ROUND = 1e-3  # of the largest worth; a lesser one may be only its error of linearisation


@dataclass(frozen=True)
class Rival:
    """An unknown that, released in another's place, explains the data about as well."""

    unknown: int
    error: float
    sigma: float
    behind: float
    """How much less it explains, with the benefit of the doubt given to a plausible instrument."""


def worth(belief: Belief, trusted_sigma: Floats) -> Floats:
    """The squared normalised multipliers: how far the data put each unknown beyond what trust allows."""
    error, variance = belief.from_data()
    return np.asarray(error**2 / (variance + trusted_sigma**2))


def _merit(belief: Belief, priors: Priors, trusted_sigma: Floats, at: Ints | slice) -> tuple[Floats, Floats]:
    """Worth; and worth with ties settled for an instrument whose error is plausible, else against it."""
    own = worth(belief, trusted_sigma[at]) * priors.tested[at]
    plausible = np.abs(belief.from_data()[0]) <= priors.plausible[at]
    lean = np.where(priors.of_branch[at], 0, np.where(plausible, 1, -1))
    return own, own + lean * (EQUAL + 2 * _ROUNDING * own)


def _with_prior(belief: Belief, column: Floats, j: int, precision: float) -> tuple[Belief, float]:
    """The belief with unknown j's prior changed, and the weight of the update; `column` is j's covariance."""
    change = precision - belief.precision[j]
    kept = 1 / (1 + change * column[j])
    mean = belief.mean - column * (change * kept * belief.mean[j])
    variance = belief.variance - column**2 * (change * kept)
    mean[j], variance[j] = belief.mean[j] * kept, belief.variance[j] * kept
    precisions = belief.precision.copy()
    precisions[j] = precision
    return Belief(mean, variance, precisions), change * kept


def rivals(posterior: Posterior, priors: Priors, released: Bools) -> dict[int, list[Rival]]:
    """For each released unknown, the trusted ones that the data do not rule out in its place."""
    trusted, found = priors.trusted_sigma, {}
    chosen = np.flatnonzero(released)
    merits = _merit(posterior.belief, priors, trusted, slice(None))[1]
    for j, column in zip(chosen.tolist(), posterior.covariance(chosen).T, strict=True):
        near = np.flatnonzero(column**2 > 1e-12 * column[j] * posterior.belief.variance)
        part = Belief(
            posterior.belief.mean[near], posterior.belief.variance[near], posterior.belief.precision[near]
        )
        without = _with_prior(part, column[near], int(np.searchsorted(near, j)), trusted[j] ** -2)[0]
        own, merit = _merit(without, priors, trusted, near)
        error, variance = without.from_data()
        # Parallel branches add as admittances, so from where j now stands, a twin that would do
        # exactly as well seems to fall short, by up to the square of j's error.
        twin = (
            priors.of_branch[j]
            & (priors.corridor[near] == priors.corridor[j])
            & (near // WIDTH != j // WIDTH)
        )
        slack = _ROUNDING + twin * min(posterior.belief.mean[j] ** 2, 0.1)
        behind = (merits[j] - merit) / (1 + slack * own / EQUAL)
        variance = variance + (twin * 2 * error**2) ** 2
        # An instrument that would have to be absurdly wrong is no rival of a nameplate.
        absurd = priors.of_branch[j] & (merit < own) & (behind > 0)
        close = np.flatnonzero((behind < _RULED_OUT) & (own > _RULED_OUT) & ~released[near] & ~absurd)
        found[j] = [
            Rival(int(near[k]), float(error[k]), float(np.sqrt(variance[k])), float(behind[k]))
            for k in close[np.argsort(behind[close])][:12]
        ]
    return found


def select(posterior: Posterior, priors: Priors, released: Bools, threshold: float) -> Bools:
    """The new set of released unknowns."""
    trusted = priors.trusted_sigma
    worths = worth(posterior.belief, trusted) * priors.tested * ~released
    strongest = np.argsort(-worths)[:_CANDIDATES]
    strongest = strongest[worths[strongest] > (0.5 if worths.max() > threshold**2 else 1) * threshold**2]
    others = [rival.unknown for each in rivals(posterior, priors, released).values() for rival in each]
    at = np.unique(np.concatenate([np.flatnonzero(released), strongest, np.array(others, np.int64)]))
    if not len(at):
        return released
    whole = posterior.belief
    belief, covariance = (
        Belief(whole.mean[at], whole.variance[at], whole.precision[at]),
        posterior.covariance(at)[at],
    )
    free = released[at]
    precisions = {False: trusted[at] ** -2, True: priors.sigma(np.ones_like(released))[at] ** -2}
    least = max(threshold**2, _REACH_A_ROUND * worths.max())

    def next_moves() -> list[int]:
        own, merit = _merit(belief, priors, trusted, at)
        # The margin keeps an unknown at the threshold from coming and going.
        if (needless := free & (own < 0.8 * threshold**2)).any():
            return [int(np.argmin(np.where(needless, own, np.inf)))]
        if (wanted := ~free & (own > least)).any():
            return [int(np.argmax(np.where(wanted, merit, -np.inf)))]
        for j in np.flatnonzero(free).tolist():
            without = _with_prior(belief, covariance[:, j], j, precisions[False][j])[0]
            other, better = _merit(without, priors, trusted, at)
            better = np.where(~free & (other > threshold**2), better, -np.inf)
            if better.max() > merit[j] + 0.5 + _ROUNDING * own[j]:
                return [j, int(better.argmax())]
        return []

    for _ in range(_MOVES):
        moves = next_moves()
        if not moves:
            break
        for j in moves:
            free[j] = not free[j]
            column = covariance[:, j].copy()
            belief, weight = _with_prior(belief, column, j, precisions[bool(free[j])][j])
            covariance -= weight * np.outer(column, column)
            covariance[j] = covariance[:, j] = column * (belief.variance[j] / column[j])
    chosen = released.copy()
    chosen[at] = free
    return chosen
