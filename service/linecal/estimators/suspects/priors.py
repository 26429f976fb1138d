"""The pseudo-measurements: how far each trusted parameter and each meter may be from its word.

No real model is exact. If every nameplate were held to its value, the many small errors would add
up to a false verdict on some one branch. So the spread of the errors of each kind is estimated from
the best-measured ones, and given to all of that kind. In an exact model it comes out as nothing.
"""

import math

import numpy as np

from linecal.estimators.assumptions import LOSS_OVER_CHARGING, MOST_LOSS_OVER_CHARGING
from linecal.estimators.suspects.grid import RATIO, WIDTH, B, G, R, X
from linecal.estimators.suspects.metering import StateEstimator
from linecal.estimators.suspects.posterior import Belief
from linecal.model.arrays import Bools, Floats

_RELEASED_SIGMA = 30.0
_LEAST_PARAMETER_SIGMA = 1e-5
_LEAST_ERROR_SIGMA = 3e-6
_MANY = 200
_ROUGH = 0.01  # a spread under this may be only the error of a first step, or of a starting point
_LEAST_JUDGED = 24  # values from which a spread is learnt: the best-measured third, or this many
_BALANCE = WIDTH + 4  # the kinds between are ratio and angle of voltages, then of flows
_TAP_TOLERANCE = 0.015  # a tap is wrong by a step or two
# Real instruments stray far outside their class in ratio, and less in angle.
_PLAUSIBLE_SIGMAS = 20.0, 6.0


class ErrorPriors:
    def __init__(self, metering: StateEstimator) -> None:
        grid, meters = metering.grid, metering.meters
        self.parameters = grid.size.size
        """How many of the unknowns belong to branches; they come first."""
        of_meters = np.where(
            meters.exact[:, None],
            _BALANCE,
            np.where(meters.voltage, WIDTH, WIDTH + 2)[:, None] + np.arange(2),
        )
        self.kind = np.concatenate([np.tile(np.arange(WIDTH), len(grid.branches)), of_meters.ravel()])
        self.of_branch = self.kind <= RATIO
        """The values that a nameplate states."""
        tolerance = np.array([branch.tolerance_percent / 100 for branch in grid.branches])
        self.tolerance = self._joined(tolerance.repeat(WIDTH), 0)
        self.tolerance[self.kind == RATIO] = _TAP_TOLERANCE
        self.tolerance[self.kind == G] = LOSS_OVER_CHARGING
        pairs = np.sort(grid.end_bus, axis=1) @ [len(grid.kv), 1]
        self.corridor = self._joined(pairs.repeat(WIDTH), -1)
        """The same for the unknowns of parallel branches; -1 for meters."""
        stated = grid.given.copy()
        stated[:, RATIO] = grid.transformer
        self.tested = self._joined(stated, True).astype(bool)
        self._least = self._joined(
            np.where(grid.given, _LEAST_PARAMETER_SIGMA, 1.0),
            np.maximum(meters.error_sigma, _LEAST_ERROR_SIGMA),
        )
        self._share = self._joined(
            stated * (tolerance / np.median(tolerance))[:, None], meters.error_sigma > 0
        )
        self.plausible = self._joined(np.zeros_like(grid.size), meters.error_sigma * _PLAUSIBLE_SIGMAS)
        """The largest error that is as easily believed of a meter as any of a nameplate."""
        self.plausible[self.kind == G] = MOST_LOSS_OVER_CHARGING
        # The search starts from loose nameplates, so that its first steps are not bent by a wrong one.
        self.spread = np.zeros(_BALANCE + 1)
        self.spread[[R, X, B]] = np.median(tolerance) / math.sqrt(3)
        self._asked_for = np.zeros(_BALANCE, bool)
        started = np.abs(metering.unknowns[(self.kind == X) & (metering.unknowns != 0)])
        if len(started) > _MANY:  # a starting point for so many shows the spread, and saves a round
            usual = float(np.quantile(started, 0.68))
            self.spread[[R, X, B]] = usual if usual > _ROUGH else 0

    @property
    def trusted_sigma(self) -> Floats:
        return np.asarray(np.hypot(self._least, self._share * self.spread[self.kind]))

    def sigma(self, released: Bools) -> Floats:
        return np.where(released, _RELEASED_SIGMA, self.trusted_sigma)

    def learn_spread(self, belief: Belief, only_branches: bool) -> bool:
        """Whether it changed enough to matter."""
        error, variance = belief.from_data()
        spread = self.spread.copy()
        for kind in range(WIDTH if only_branches else _BALANCE):
            own = np.flatnonzero((self.kind == kind) & (self._share > 0) & np.isfinite(variance))
            scaled = (variance[own] + self._least[own] ** 2) / self._share[own] ** 2
            best = np.argsort(scaled)[: max(_LEAST_JUDGED, len(own) // 3)]
            errors, variances = (error[own] / self._share[own])[best], scaled[best]
            spread[kind] = _spread(errors, variances)
            if only_branches and spread[kind] < _ROUGH:
                spread[kind] = 0
            # The wider the spread, the less each value shows of it. So one that the data have
            # asked for is kept until they speak against it.
            if self._asked_for[kind] and not _too_wide(errors, variances + self.spread[kind] ** 2):
                spread[kind] = max(spread[kind], self.spread[kind])
            self._asked_for[kind] = spread[kind] > 0
        # R and B are often seen too faintly to judge, and are seldom better known than X.
        spread[[R, B]] = np.maximum(spread[[R, B]], spread[X])
        # Meters that are worse than their class in one of ratio and angle are so in both.
        spread[WIDTH:_BALANCE] = spread[WIDTH:_BALANCE].reshape(2, 2).max(axis=1).repeat(2)
        changed = bool(((spread > 1.4 * self.spread) | (spread < 0.6 * self.spread)).any())
        if changed:
            self.spread = spread
        return changed

    def _joined(self, of_branches: Floats | Bools, of_meters: Floats | Bools | float) -> Floats:
        meters = np.broadcast_to(of_meters, ((len(self.kind) - self.parameters) // 2, 2))
        return np.concatenate([of_branches.ravel(), meters.ravel()]).astype(float)


def _spread(error: Floats, variance: Floats) -> float:
    """0 if chance and a few wrong nameplates explain the errors; else what puts 68% within a sigma."""
    count = len(error)
    if (error**2 > 1.5**2 * variance).sum() <= 0.134 * count + math.sqrt(count) + 2:
        return 0.0
    return math.sqrt(max(np.quantile(error**2 - variance, 0.68), 0))


def _too_wide(error: Floats, variance: Floats) -> bool:
    """Whether far fewer errors pass half of their sigma than the 62% that should."""
    count = len(error)
    return bool((error**2 > variance / 4).sum() <= 0.617 * count - 1.2 * math.sqrt(count))
