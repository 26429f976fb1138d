"""Which unknowns to release, and which others would have done as well.

The square of an unknown's normalised multiplier is what releasing it takes off the sum of squared
residuals. The largest is released first, which changes all the others'; one that later ones make
needless is trusted again; and one is exchanged for another that explains more. Each such move is
an update of rank one to the candidates' joint posterior, so none needs a new state estimate.
"""

from dataclasses import dataclass

import numpy as np

from linecal.estimators.suspects.grid import WIDTH
from linecal.estimators.suspects.posterior import Belief, ErrorPosterior
from linecal.estimators.suspects.priors import ErrorPriors
from linecal.model.arrays import Bools, Floats, Ints

# All in units of the sum of squared residuals.
EQUAL = 4.0
"""Two explanations that differ by less are equally good."""
_RULED_OUT = 9.0
_BETTER = 0.5  # what an exchange must gain, or equals would be exchanged for ever

_CANDIDATES = 150
_MOVES = 300
_MOVES_AMONG_BRANCHES = 20
_STAYS = 0.8  # of the threshold; an unknown that is just at it would come and go for ever


@dataclass(frozen=True)
class Rival:
    """An unknown that, released in another's place, explains the data about as well."""

    unknown: int
    error: float
    sigma: float
    behind: float
    """How much less it explains, with the benefit of the doubt given to a plausible meter."""


def worth(belief: Belief, trusted_sigma: Floats) -> Floats:
    """The squared normalised multipliers: how far the data put each unknown beyond what trust allows."""
    error, variance = belief.from_data()
    return np.asarray(error**2 / (variance + trusted_sigma**2))


def _merit(
    belief: Belief, priors: ErrorPriors, trusted_sigma: Floats, at: Ints | slice
) -> tuple[Floats, Floats]:
    """Worth; and worth with ties settled for a meter whose error is plausible, else against it."""
    own = worth(belief, trusted_sigma[at]) * priors.tested[at]
    plausible = np.abs(belief.from_data()[0]) <= priors.plausible[at]
    lean = np.where(priors.of_branch[at], 0, np.where(plausible, 1, -1))
    return own, own + lean * EQUAL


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


def rivals(posterior: ErrorPosterior, priors: ErrorPriors, released: Bools) -> dict[int, list[Rival]]:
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
        # Parallel branches add as admittances, so from where j now stands, a twin's error is known
        # only to within its square.
        twin = (
            priors.of_branch[j]
            & (priors.corridor[near] == priors.corridor[j])
            & (near // WIDTH != j // WIDTH)
        )
        behind = merits[j] - merit
        variance = variance + (twin * 2 * error**2) ** 2
        # A meter that would have to be absurdly wrong is no rival of a nameplate.
        absurd = priors.of_branch[j] & (merit < own) & (behind > 0)
        close = np.flatnonzero((behind < _RULED_OUT) & (own > _RULED_OUT) & ~released[near] & ~absurd)
        found[j] = [
            Rival(int(near[k]), float(error[k]), float(np.sqrt(variance[k])), float(behind[k]))
            for k in close[np.argsort(behind[close])][:12]
        ]
    return found


def select(posterior: ErrorPosterior, priors: ErrorPriors, released: Bools, threshold: float) -> Bools:
    """The new set of released unknowns."""
    trusted = priors.trusted_sigma
    views = [posterior.belief]
    if (released & ~priors.of_branch).any():
        views.append(posterior.with_priors(priors.sigma(released & priors.of_branch)))
    candidates = set(np.flatnonzero(released).tolist())
    worths = [worth(view, trusted) * priors.tested * ~released for view in views]
    for each in worths:
        if each.max() > threshold**2:
            strongest = np.argsort(-each)[: _CANDIDATES // len(views)]
            candidates.update(strongest[each[strongest] > threshold**2 / 2].tolist())
    candidates.update(
        rival.unknown for each in rivals(posterior, priors, released).values() for rival in each
    )
    if not candidates:
        return released
    at = np.array(sorted(candidates))
    everything, of_branch = np.ones(len(at), bool), priors.of_branch[at]

    best = _Walk(posterior, priors, released, at, threshold)
    best.settle(everything, _MOVES)
    if (best.free & ~of_branch).any():
        # Several wrong branches at one bus can look, one release at a time, like its meters.
        other = _Walk(posterior, priors, released, at, threshold)
        for j in np.flatnonzero(other.free & ~of_branch).tolist():
            other.toggle(j)
        other.settle(of_branch, _MOVES_AMONG_BRANCHES)
        other.settle(everything, _MOVES)
        if other.score() > best.score() + _BETTER:
            best = other
    chosen = released.copy()
    chosen[at] = best.free
    return chosen


class _Walk:
    """The joint posterior of the candidates `at`, as they are released and trusted one by one."""

    def __init__(
        self, posterior: ErrorPosterior, priors: ErrorPriors, released: Bools, at: Ints, threshold: float
    ) -> None:
        whole = posterior.belief
        self.free = released[at]
        self._belief = Belief(whole.mean[at], whole.variance[at], whole.precision[at])
        self._covariance = posterior.covariance(at)[at]
        self._priors, self._at, self._trusted = priors, at, priors.trusted_sigma
        self._tight, self._loose = self._trusted[at] ** -2, priors.sigma(np.ones_like(released))[at] ** -2
        self._price = threshold**2
        self._explained = 0.0

    def score(self) -> float:
        """What the moves have taken off the squared residuals, less a price for each released unknown."""
        own, merit = self._merit(self._belief)
        return self._explained + float((merit - own - self._price)[self.free].sum())

    def settle(self, allowed: Bools, most: int) -> None:
        for _ in range(most):
            moves = self._next_moves(allowed)
            if not moves:
                return
            for j in moves:
                self.toggle(j)

    def toggle(self, j: int) -> None:
        self.free[j] = not self.free[j]
        self._explained += float(self._merit(self._belief)[0][j]) * (1 if self.free[j] else -1)
        column, precision = self._covariance[:, j].copy(), (self._loose if self.free[j] else self._tight)[j]
        self._belief, weight = _with_prior(self._belief, column, j, precision)
        self._covariance -= weight * np.outer(column, column)
        self._covariance[j] = self._covariance[:, j] = column * (self._belief.variance[j] / column[j])

    def _merit(self, belief: Belief) -> tuple[Floats, Floats]:
        return _merit(belief, self._priors, self._trusted, self._at)

    def _next_moves(self, allowed: Bools) -> list[int]:
        (own, merit), waiting = self._merit(self._belief), allowed & ~self.free
        if (needless := self.free & (own < _STAYS * self._price)).any():
            return [int(np.argmin(np.where(needless, own, np.inf)))]
        if (wanted := waiting & (own > self._price)).any():
            return [int(np.argmax(np.where(wanted, merit, -np.inf)))]
        for j in np.flatnonzero(self.free).tolist():
            other, better = self._merit(
                _with_prior(self._belief, self._covariance[:, j], j, self._tight[j])[0]
            )
            better = np.where(waiting & (other > self._price), better, -np.inf)
            if better.max() > merit[j] + _BETTER:
                return [j, int(better.argmax())]
        return []
