"""Priors that give way to the data: heavy tails, and sizes learned from many unknowns at once.

Each prior is a Gaussian whose variance is widened where the data contradict it. The widening begins
well outside its sigma, so that an honest prior keeps its full weight. Throughout, z is an unknown's
departure from its prior in sigmas, and `learned` the share of its prior variance that the data removed.
"""

import numpy as np

from linecal.estimators.numerics.unknowns import ABSENT, EXACT, Priors
from linecal.model.arrays import Floats

_TAIL = 3.3  # sigmas
_SIZES = np.geomspace(0.03, 5, 20)
_CHANCE = 2.5  # sigmas of a mean z², which an honest family seldom passes
_FREEDOM = 5  # of Student's t
_FEWEST_PEERS = 2.0  # the sum of their `learned`


def widening(priors: Priors, x: Floats, learned: Floats) -> Floats:
    """What to multiply each variance by.

    Where most of a family stray, all are widened alike. That keeps the blame for a disagreement
    shared, and widens the sigma of what they have in common.
    """
    z = priors.departure(x) / priors.sigma
    # Peers are many, and one that is a case of its own is let go at once, so that it bends no other.
    wider = np.where(priors.peers == ABSENT, _let_go(np.abs(z)), np.where(np.abs(z) > _TAIL, 4 * z**2, 1))
    members = np.flatnonzero((priors.family != ABSENT) & (priors.sigma > EXACT))
    numbers, family = np.unique(priors.family[members], return_inverse=True)
    freedom = np.bincount(family, learned[members]).astype(float) + 1e-9
    astray = np.bincount(family, z[members] ** 2) / freedom > _significant(freedom)
    astray[family[np.abs(z[members]) > _TAIL]] = True
    for k in np.flatnonzero(astray):
        own = members[family == k]
        anchored = len(own) < int(np.count_nonzero(priors.family == numbers[k]))
        wider[own] = _family_widening(z[own], priors.sigma[own], learned[own], anchored)
    return np.where((priors.sigma > EXACT) & ~priors.rigid, wider, 1)


def common_size(priors: Priors, stated_sigma: Floats, x: Floats, learned: Floats) -> Floats:
    """What to multiply each stated sigma by: the rms of the sizes that its peers' own data allow.

    `priors` are those under which `x` was found. Taking each peer's prior out of its posterior leaves a
    reading and its noise. Those are weighed by Student's t, since one peer far out says little of the rest.
    """
    members = np.flatnonzero(priors.peers != ABSENT)
    numbers, group = np.unique(priors.peers[members], return_inverse=True)
    share, unit = np.clip(learned[members], 1e-6, 1 - 1e-9), priors.sigma[members] / stated_sigma[members]
    reading = np.nan_to_num(priors.departure(x) / stated_sigma)[members] / share
    spread = _SIZES**2 + (unit**2 * (1 - share) / share)[:, None]
    likelihood = -np.log(spread) / 2 - (_FREEDOM + 1) / 2 * np.log1p(
        reading[:, None] ** 2 / spread / _FREEDOM
    )
    fit = np.stack([np.bincount(group, each, len(numbers)) for each in likelihood.T], 1)
    belief = np.exp(fit - fit.max(1, keepdims=True))
    # Where the data say little, the stated size stands.
    telling = np.bincount(group, share, len(numbers)) >= _FEWEST_PEERS
    shown = np.where(telling, np.sqrt(belief @ _SIZES**2 / belief.sum(1)), 1)
    size = np.ones(len(x))
    size[members] = shown[group]
    return size


def _let_go(z: Floats) -> Floats:
    """1 within the tail's start, then rising to z², at which a prior hardly pulls."""
    return np.asarray(np.clip((z / _TAIL) ** 6, 1, np.maximum(z**2, 1)))


def _significant(freedom: Floats | float) -> Floats:
    """The mean z² that an honest family may reach."""
    return np.asarray(1 + _CHANCE * np.sqrt(2 / np.maximum(freedom, 1)))


def _family_widening(z: Floats, sigma: Floats, learned: Floats, anchored: bool) -> Floats:
    """Unless an exact member anchors it, a shift of the whole family is another prior's doing."""
    centre = np.median(z) if len(z) > 2 or not anchored else 0.0
    spread: float = max(1.48 * float(np.median(np.abs(z - centre))), 1)
    own = _let_go(np.abs(z - centre) / spread)
    # One that is set apart from the rest says nothing of them, nor of where the rest should be.
    share = 1 / own
    if not anchored:
        z = z - (share**2 @ (z / sigma)) / (share**2 @ sigma**-2.0) / sigma
    freedom = max(float(share @ learned), 0.5)
    scatter = float(share**2 @ z**2) / freedom
    common = np.clip(1 + 2 * (scatter - _significant(freedom)), 1, max(scatter, 1))
    return np.asarray(np.maximum(common, np.where(own > 1, own * min(spread**2, float(common)), 1)))
