"""Sparse Gauss-Newton. A part is a set of unknowns that nothing ties to the rest; each part has its
own step length, and stops on its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linecal.estimators.numerics.arrays import TINY
from linecal.estimators.numerics.cholesky import Cholesky
from linecal.estimators.numerics.normal import Normal
from linecal.estimators.numerics.residuals import Linearised, Residuals
from linecal.estimators.numerics.unknowns import Priors, at
from linecal.model.arrays import Bools, Floats, Ints

PRECISION = 3e-7
"""No residual is trusted to a finer share of its terms: double precision must hold the data's
weights beside the priors'."""

_APPROACH = (3e-3, 1e-4)  # the precision of the first steps from a flat start
_MOST_STEPS = 60
_FARTHEST = 20  # longest steps from 0, beyond which an exponential would swamp the matrix
_DONE = 1e-7  # a step's squared length in sigmas, for each hundred unknowns; the next is far shorter
_NEAR = 1e-3
_FORESEEN = 1e-11  # for each unknown: a step that promises to be so short would only show that it is done
_ENOUGH = 0.1  # of its sigma: the most that an unknown moves in the last step, where the start is a given


class _Point(NamedTuple):
    """Where the residuals were last linearised, and what they gave there."""

    x: Floats
    weights: Floats
    gradient: Floats
    stiffness: Floats
    """The diagonal of their normal matrix."""


class Newton:
    def __init__(self, residuals: Sequence[Residuals], priors: Priors, known: Normal | None = None) -> None:
        fits = known and known.fits(residuals, priors.parent)
        self.normal = known if known and fits else Normal(residuals, priors.parent)
        self.residuals = residuals
        self.priors = priors
        """Those in force; the caller may change them between solves."""
        self.x = priors.likeliest()
        self.steps = 0
        self.part = self.normal.part
        self.converged: Bools = np.zeros(self.part.max() + 1, bool)
        self.linearised: list[Linearised] = []
        """At the last step."""
        self._places = np.concatenate([each.places.ravel() for each in residuals]) + 1
        self._factors: Cholesky | None = None
        self._point: _Point | None = None
        self._rest: Floats | None = None
        """Where the last step ended, if it was too short to count."""

    @property
    def factors(self) -> Cholesky:
        """Of the normal matrix at the last step."""
        assert self._factors is not None
        return self._factors

    def covariance(self, places: Ints) -> Floats:
        """(..., n, n) of (..., n) unknowns that share a prior, or a member that is not thin."""
        return self.factors.inverse(places)

    def variance(self) -> Floats:
        return self.factors.inverse_diagonal()[: len(self.x)]

    def learned(self) -> Floats:
        """The share of each prior's variance that the data have removed."""
        left, children = self.variance(), self.normal.children
        pairs = self.covariance(np.stack([children, self.priors.parent[children]], 1))
        gain = self.priors.gain[children]
        left[children] += gain * (gain * pairs[:, 1, 1] - 2 * pairs[:, 0, 1])
        return np.asarray(np.clip(1 - np.nan_to_num(left) / self.priors.sigma**2, 0, 1))

    def residual(self, number: int) -> Floats:
        """That of one set, carried along its slopes to where the last step ended."""
        assert self._point is not None
        residual, slopes, _ = self.linearised[number]
        moved = at(self.x - self._point.x, self.residuals[number].places)
        return np.asarray(residual + (slopes @ moved[..., None])[..., 0])

    def largest(self, values: Floats) -> Floats:
        """In each part."""
        largest = np.full(len(self.converged), -np.inf)
        np.maximum.at(largest, self.part, values)
        return largest

    def anywhere(self, marks: Bools | Ints) -> Bools:
        """The parts in which any unknown is marked, or listed."""
        return np.bincount(self.part[marks], minlength=len(self.converged)) > 0

    def forget_slopes(self) -> None:
        """For when residuals have changed in more than their weights."""
        self._point = None

    def restart(self, parts: Bools) -> None:
        """Go back to the flat start, and approach with the data's weight raised by steps."""
        moving = parts[self.part]
        self.x = np.where(moving, self.priors.likeliest(), self.x)
        for precision in _APPROACH:
            step, _ = self._step(precision)
            self.x += step * moving * self._length(step)[self.part]

    def settle(self, parts: Bools, most_steps: int = _MOST_STEPS, fully: bool = False) -> Bools:
        """Iterate until these parts stand still; `fully`, until no trace of the start is left.

        Gives those that still move.
        """
        part = self.part
        moving, damping = parts.copy(), np.ones(len(parts))
        last, last_size = np.zeros(len(part)), np.full(len(parts), np.inf)
        hundreds = np.maximum(np.bincount(part) / 100, 1)
        done = np.maximum(_DONE * hundreds, 0 if fully else _ENOUGH**2)
        for count in range(most_steps if parts.any() else 0):
            step, descent = self._step(PRECISION)
            size = np.abs(np.bincount(part, step * descent))
            next_size = size * np.minimum(size / (last_size + TINY), 1) if count else size
            slow = size > 0.5 * last_size
            swinging = slow & (np.bincount(part, last * descent) < 0)
            damping = np.where(swinging, damping / 2, np.minimum(damping * 1.3, 1))
            last, last_size = step * (moving * damping * self._length(step))[part], size
            self.x += last
            still = (size <= done) | fully & (size < _NEAR * hundreds) & (next_size < _FORESEEN * len(part))
            self._rest = self.x.copy() if still[moving].all() else None
            if not fully and most_steps > 1 and not still[moving].all() and (size < hundreds)[moving].all():
                # A step that only mends the most precise residuals is long, and yet moves nothing.
                still |= ~self.anywhere(~(step**2 < _ENOUGH**2 * self.variance()))
            self.converged[moving] = (still | (size < _NEAR))[moving]
            # Rounding sets a floor, which shows as tiny steps that no longer shrink.
            moving &= np.isfinite(size) & ~still & ~(slow & (size < _NEAR / 100))
            if not moving.any():
                break
        return moving

    def _length(self, step: Floats) -> Floats:
        return np.asarray(1 / np.maximum(self.largest(np.abs(step) / self.priors.longest_step), 1))

    def _step(self, precision: float) -> tuple[Floats, Floats]:
        """The Gauss-Newton step, and the direction of steepest descent."""
        self.steps += 1
        priors, size, exact = self.priors, len(self.x), precision == PRECISION
        self.x = np.clip(self.x, -_FARTHEST * priors.longest_step, _FARTHEST * priors.longest_step)

        def summed(places: Ints, values: Floats) -> Floats:
            return np.asarray(np.bincount(places.ravel() + 1, values.ravel(), size + 1)[1:], float)

        weights = np.concatenate([each.weight for each in self.residuals])
        point, rest, self._rest = self._point, self._rest, None
        # After a solve has come to rest, new priors alone need no new slopes.
        still = exact and rest is not None and np.array_equal(rest, self.x)
        if not (point and still and np.array_equal(point.weights, weights)):
            point = self._point = _Point(self.x.copy(), weights, *self._linearise(precision, exact))
        x, _, gradient, stiffness = point
        firmness = priors.sigma**-2.0
        pull = priors.departure(x) * firmness
        descent = summed(priors.parent, priors.gain * pull) - pull
        descent -= gradient
        # The last term is of the size of rounding, and keeps every pivot positive.
        diagonal = firmness + summed(priors.parent, priors.gain**2 * firmness) + 1e-15 * stiffness
        self._factors = None  # so that two are never held at once
        slopes = [each.slopes for each in self.linearised]
        self._factors = self.normal.factorised(slopes, diagonal, -priors.gain * firmness)
        step = self.factors.solve(descent) + (x - self.x)
        lost = self.anywhere(~np.isfinite(step))[self.part]
        return np.where(lost, 0, step), np.where(lost, np.nan, descent)

    def _linearise(self, precision: float, exact: bool) -> tuple[Floats, Floats]:
        """The residuals' gradient, and their normal matrix's diagonal."""
        self.linearised = [each.linearise(self.x, precision, exact) for each in self.residuals]
        gradients, diagonals = [], []
        for each, (residual, slopes, _) in zip(self.residuals, self.linearised, strict=True):
            if precision == _APPROACH[0] and not each.from_flat:
                slopes[:] = 0
            gradients.append((residual[:, None] @ slopes).ravel())
            diagonals.append(np.einsum("mru,mru->mu", slopes, slopes).ravel())
        gradient, stiffness = (
            np.asarray(np.bincount(self._places, np.concatenate(each), len(self.x) + 1)[1:], float)
            for each in (gradients, diagonals)
        )
        return gradient, stiffness
