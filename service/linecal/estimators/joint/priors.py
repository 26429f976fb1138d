"""What is believed before the data: classes and nameplates, both with heavy tails.

Each prior is a Gaussian whose variance is widened where the data contradict it. The widening
begins well outside the stated limit, so that an honest class or nameplate keeps its full weight.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linecal.estimators.joint.summaries import SiteSummary
from linecal.model.arrays import Bools, Floats, Ints
from linecal.model.network import Branch, Network, Transformer

EXACT = 1e-10
"""A reference's sigma."""

_TAIL = 3.3  # sigmas
_LOSS = 0.01  # of B: one sigma of a line's G
_LOSS_SCALES = np.geomspace(0.03, 5, 20)
_PEERS = 4  # lines, from which the size of G is learned
_REACTOR = 0.5  # of B: one sigma of an undeclared reactor
_IMBALANCE = 1e-4  # of B: in effect none, until B falls short of its nameplate
_WARMING = 0.01  # of R: one sigma of its rise in an hour
_MAGNETISING = 0.003  # of the load current: one sigma of a transformer's shunt
_RESISTANCE = 0.03  # of X: one sigma of a transformer's R, where it is given as 0


class Belief(NamedTuple):
    centre: float
    sigma: float


def line_beliefs(network: Network, branch: Branch, summary: SiteSummary) -> list[Belief]:
    """One for each of its unknowns. Without a nameplate, only the order of size is believed."""
    level, size = summary.level.tolist(), summary.size.tolist()
    ohms = size[2] / max(size[1] * branch.turns, size[3])
    reactors = network.reactor_us(branch.from_end) * branch.turns**2 + network.reactor_us(branch.to_end)
    seen = ((level[1] * branch.turns + level[3]) * 2e6 / (level[0] / branch.turns + level[2])).imag + reactors
    wide = [3 * ohms, 3 * ohms, 1e7 / ohms + reactors]
    shunt = max(abs(branch.b_us), abs(seen) / 2) if branch.b_us else abs(seen)
    loss = _LOSS * (shunt + 1e3 / ohms)
    if isinstance(branch, Transformer):
        wide[2] = loss = _MAGNETISING * 1e6 / ohms
        if branch.r_ohm == 0 and branch.x_ohm:
            wide[0] = _RESISTANCE * abs(branch.x_ohm)
    drop = ohms * max(abs(level[0] / branch.turns / level[2] - 1), 1e-3)
    share = branch.tolerance_percent / 100 / 3**0.5
    plates = branch.r_ohm, branch.x_ohm, branch.b_us
    return [
        *(Belief(p, abs(p) * share) if p else Belief(0, w) for p, w in zip(plates, wide, strict=True)),
        Belief(0, loss),
        Belief(0, _REACTOR * shunt + loss),
        Belief(0, _IMBALANCE * shunt + 1e-3),
        Belief(0, _WARMING * (abs(branch.r_ohm or 0) or abs(branch.x_ohm or 0) / 10 or drop / 10)),
    ]


@dataclass
class Priors:
    """An entry for each unknown."""

    centre: Floats
    sigma: Floats
    """As stated."""
    family: Ints
    """Shared by the ratios of an island's VTs, by their angles, and likewise its CTs'; else −1."""
    lines: Ints
    """(lines, parameters) Places; transformers are left out."""

    @property
    def losses(self) -> Ints:
        return self.lines[:, 3]

    def learn_losses(self, x: Floats, variance: Floats, island: Ints, islands: Bools) -> None:
        """Scale the priors of an island's Gs to the size that its lines show, given a first solution.

        A line's G and the angle between its CTs and its VTs look alike, and that angle turns X into
        R. So R gains much where many lines agree that G is small. The scale is the posterior rms
        over a few candidates.
        """
        many = np.bincount(island[self.losses], minlength=len(islands)) >= _PEERS
        at = self.losses[(many & islands)[island[self.losses]]]
        learned = np.clip(1 - variance[at] / self.sigma[at] ** 2, 1e-6, 1 - 1e-9)
        seen = (x[at] / self.sigma[at] / learned)[:, None] ** 2
        spread = _LOSS_SCALES**2 + ((1 - learned) / learned)[:, None]
        # Student's t with 5 degrees of freedom: one lossy line says little of the others.
        likelihood = -np.log(spread) / 2 - 3 * np.log1p(seen / spread / 5)
        fit = np.tile(-(np.log(_LOSS_SCALES) ** 2) / 8, (len(islands), 1))
        np.add.at(fit, island[at], likelihood)
        belief = np.exp(fit - fit.max(1, keepdims=True))
        self.sigma[at] *= np.sqrt(belief @ _LOSS_SCALES**2 / belief.sum(1))[island[at]]

    def widened(self, x: Floats, learned: Floats) -> Floats:
        """The variances to use, given an estimate and the share of each prior variance that it removed.

        Where most of a family stray, the class is wrong for all, and all are widened alike. That
        keeps the blame for a disagreement shared, and widens the common scale's sigma.
        """
        z = (x - self.centre) / self.sigma
        widening = _released(np.abs(z))
        members = np.flatnonzero((self.family >= 0) & (self.sigma > EXACT))
        family = self.family[members]
        freedom = np.bincount(family, learned[members]).astype(float) + 1e-9
        astray = np.bincount(family, z[members] ** 2) / freedom > _significant(freedom)
        astray[family[np.abs(z[members]) > _TAIL]] = True
        for number in np.flatnonzero(astray):
            own = members[family == number]
            anchored = len(own) < int(np.count_nonzero(self.family == number))
            widening[own] = _family_widening(z[own], self.sigma[own], learned[own], anchored)
        variance: Floats = self.sigma**2 * np.where(self.sigma > EXACT, widening, 1)
        # A B under its tolerance means reactors, which may all be at one end. That would pass for
        # errors of the VT and the CT there.
        b, imbalance = self.lines[:, 2], self.lines[:, 5]
        missing = (self.centre[b] - x[b]) * np.clip(-z[b] / 3**0.5 - 1, 0, 0.3) / 0.3 * (self.centre[b] > 0)
        variance[imbalance] = self.sigma[imbalance] ** 2 + missing**2
        return variance


def _released(z: Floats) -> Floats:
    """1 within the tail's start, then rising to z², at which a prior hardly pulls."""
    return np.asarray(np.clip((z / _TAIL) ** 6, 1, np.maximum(z**2, 1)))


def _significant(freedom: Floats | float) -> Floats:
    """The mean z² that a family within its class may reach."""
    return np.asarray(1 + 2.5 * np.sqrt(2 / np.maximum(freedom, 1)))


def _family_widening(z: Floats, sigma: Floats, learned: Floats, anchored: bool) -> Floats:
    """Unless a reference anchors it, a shift of the whole family is some nameplate's doing, not its own."""
    known: Bools = learned >= min(0.25, learned.max() / 2)
    centre = np.median(z[known]) if known.sum() > 2 or not anchored else 0.0
    spread: float = max(1.48 * float(np.median(np.abs(z[known] - centre))), 1)
    own = _released(np.abs(z - centre) / spread)
    # One that is set apart from the rest says nothing of them, nor of where the rest should be.
    share = 1 / own
    if not anchored:
        z = z - (share**2 @ (z / sigma)) / (share**2 @ sigma**-2.0) / sigma
    freedom = max(float(share @ learned), 0.5)
    scatter = float(share**2 @ z**2) / freedom
    common = np.clip(1 + 2 * (scatter - _significant(freedom)), 1, max(scatter, 1))
    return np.asarray(np.maximum(common, np.where(own > 1, own * min(spread**2, float(common)), 1)))
