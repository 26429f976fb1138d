"""Detection: the nested iteration of Zhang, Diao and Cui 2019, equation 21, on the whole network.

The inner iteration estimates each snapshot's states at fixed parameters. The outer one tests the
multipliers, releases what the data contradict, and steps the parameters. It ends at a fixed point.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from linecal.estimators.suspects.grid import RATIO, WIDTH, X
from linecal.estimators.suspects.metering import StateEstimator
from linecal.estimators.suspects.posterior import Belief, ErrorPosterior
from linecal.estimators.suspects.priors import ErrorPriors
from linecal.estimators.suspects.selection import select, worth
from linecal.model.arrays import Bools, Floats

FALSE_ALARMS = 0.002
"""The chance that noise alone takes any multiplier of a correct model past the threshold."""
OPEN = 30.0
"""An X this many times its nameplate is followed no further: the branch is as good as open."""

_ROUNDS = 30
_ROUNDS_OF_LEARNING = 8
_ROUNDS_OF_SELECTION = 22
_GROSS = 0.25  # a meter this far off is miswired or broken, and is dropped
_LEAST_UNBALANCE = 0.03  # of a typical flow; less is allowed for, and not reported
_NOISE_SETTLED = 0.25


@dataclass(frozen=True, eq=False)
class Detection:
    priors: ErrorPriors
    released: Bools
    posterior: ErrorPosterior
    threshold: float
    rounds: int
    converged: bool


def blends(buses: int, effort: float) -> int:
    """How many blends of the snapshots to solve with; the work grows as buses × blends³."""
    return min(max(2, int(effort / buses ** (1 / 3))), 16)


def detect(metering: StateEstimator, effort: float) -> Detection:
    priors = ErrorPriors(metering)
    released = np.zeros(len(priors.kind), bool)
    every_meter = np.ones(len(metering.dropped), bool)
    most = blends(len(np.unique(metering.state_bus)), effort)
    learn_until, learning, fresh = _ROUNDS_OF_LEARNING, True, True
    # Without a starting point, the first round's residuals are mostly errors in θ.
    cold = not metering.unknowns.any()
    readmitted = not cold
    for rounds in range(1, _ROUNDS + 1):
        metering.estimate()
        if fresh:
            metering.noise.excess[:] = 1
            if metering.learn_noise(None) > 1:  # the first weights were far off
                metering.estimate()
                metering.learn_noise(None)
        if learning and metering.reject_outliers():
            metering.estimate()
        # Half of the snapshots' freedom is left for the noise to show in.
        basis = metering.basis(min(most, max(1, int(metering.used.sum()) // 2)), every_meter)
        moved = learning and metering.used.sum() > 1 and metering.learn_noise(basis) > _NOISE_SETTLED
        if moved and not cold:  # θ is near its end already, so the noise can settle without a step
            metering.estimate()
            moved = metering.learn_noise(basis) > 2 * _NOISE_SETTLED
        posterior = ErrorPosterior(
            metering.linearise(basis, every_meter), metering.unknowns, priors.sigma(released)
        )
        threshold = _threshold(priors, posterior.belief, metering.noise.freedom)
        chosen = released
        if rounds <= _ROUNDS_OF_SELECTION:
            chosen = select(posterior, priors, released, threshold)
        belief = posterior.with_priors(priors.sigma(chosen))
        detection = Detection(priors, released, posterior, threshold, rounds, False)
        if (gross := _gross(metering, priors, belief, chosen, released)).any():
            # The other multipliers were bent by these, so no step is taken on them.
            metering.dropped |= gross
            gone = np.concatenate([np.zeros(priors.parameters, bool), metering.dropped.repeat(2)])
            released, metering.unknowns[gone] = released & ~gone, 0
            learn_until, learning = learn_until + 1, True
            continue
        step = _limited(metering, belief.mean) - metering.unknowns
        respread = rounds <= learn_until and priors.learn_spread(belief, only_branches=fresh and cold)
        unsettled = (fresh and cold) or moved or not _small(step, belief, chosen)
        learning = unsettled and rounds < learn_until
        if not (unsettled or respread or (chosen != released).any()):
            if readmitted or not metering.readmit():
                return replace(detection, converged=True)
            readmitted = learning = True
        metering.unknowns += step
        released, fresh = chosen, False
    metering.estimate()
    return detection


def _threshold(priors: ErrorPriors, belief: Belief, freedom: float) -> float:
    """Bonferroni's bound over the parameters tested, by Student's t since the noise is an estimate.

    Real frames share their errors, so only half of the noise's degrees of freedom count.
    """
    tested = int((priors.tested & priors.of_branch & np.isfinite(belief.from_data()[1])).sum())
    return float(-special.stdtrit(max(freedom / 2, 4), FALSE_ALARMS / 2 / max(tested, 1)))


def _gross(
    metering: StateEstimator, priors: ErrorPriors, belief: Belief, chosen: Bools, released: Bools
) -> Bools:
    """The meters to drop: grossly wrong ones, and balances that fail in two rounds running."""
    worths = worth(belief, priors.trusted_sigma) * chosen
    lasting = metering.by_meter(chosen & released).any(axis=1)
    errors = metering.by_meter(belief.mean) @ np.array([1, 1j])
    gross = (np.abs(errors) > _GROSS) | metering.meters.exact & lasting & (np.abs(errors) > _LEAST_UNBALANCE)
    if (np.abs(belief.mean - metering.unknowns)[chosen & priors.of_branch] > _GROSS).any():
        # A parameter is still far from its value, which can make a sound meter look broken.
        gross &= metering.by_meter(worths == worths.max()).any(axis=1)
    return np.asarray(gross)


def _limited(metering: StateEstimator, wanted: Floats) -> Floats:
    """The unknowns after a step that keeps each X away from 0 and from infinity."""
    wanted, first = wanted.copy(), metering.grid.size.size
    sign = np.sign(metering.grid.nameplate[:, X])
    now, new = sign + metering.unknowns[X:first:WIDTH], sign + wanted[X:first:WIDTH]
    new = np.where(new * now > 0, new, np.where(np.abs(now) > 0.02, now / 10, new))
    wanted[X:first:WIDTH] = (
        np.copysign(np.clip(np.abs(new), 1e-3, np.minimum(5 * np.maximum(np.abs(now), 1), OPEN)), new) - sign
    )
    wanted[RATIO:first:WIDTH] = wanted[RATIO:first:WIDTH].clip(-0.9, 9)
    wanted[first:] = wanted[first:].clip(-0.5, 0.5)
    return wanted


def _small(step: Floats, belief: Belief, released: Bools) -> bool:
    """Whether what the step leaves undone, which is about its square, is far under a sigma."""
    undone = 2 * np.abs(step) * np.abs(step).clip(max=0.5)
    sigmas = undone / (np.sqrt(belief.variance) + 3e-5)
    # Among thousands of trusted values, a few take a long step by chance.
    return bool((sigmas[released] < 0.3).all() and np.quantile(sigmas, 0.998) < 0.3 and sigmas.max() < 3)
