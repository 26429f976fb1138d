"""What a line's worker reports of a fit, with the noise in the regressors allowed for.

Each stage has a *link* (α or β) and a *value* (Z or Y). The mean operating point ties the two
tightly; only the current's variation parts them. So the value is reported as a function of the link,
and the propagation, which may know the link better, can put its own in.

Complex numbers' covariances are real 2 × 2 matrices over the real and imaginary part.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from linecal.estimators.assumptions import UNKNOWN_NOISE
from linecal.estimators.numerics.arrays import power
from linecal.estimators.published.per_line.noise import LEAST_STRETCHES, least_variation
from linecal.estimators.published.per_line.two_port import TwoPort
from linecal.model.arrays import Bools, Complexes, Floats

_MOST_FOLLOWING = 0.5  # the share of an error in X that a round of the fit may hand on to the next


class Stage(NamedTuple):
    """One stage's coefficients of v̄ and ī, as an estimator finds them."""

    mean: Complexes
    """(lines, 2)"""
    covariance: Floats
    """(lines, 4, 4)"""

    def widened(self, covariance: Floats) -> "Stage":
        return Stage(self.mean, self.covariance + covariance)


@dataclass(frozen=True, eq=False)
class LineFit:
    """Every array's leading axes are the same; then comes the stage: the drop, and the sum."""

    basis: Complexes
    link: Complexes
    link_covariance: Floats
    """Infinite on the diagonal where the current varied too little to show the link."""
    value: Complexes
    slope: Floats
    """Of the value over the link."""
    value_covariance: Floats
    """For a known link."""
    overlap: Complexes
    """The drop's part along v̄, and the sum's along ī; needed to change the basis."""

    @classmethod
    def stacked(cls, reports: list[Self], axis: int = 0) -> Self:
        return cls(*(np.stack([getattr(each, f.name) for each in reports], axis) for f in fields(cls)))


def real_form(matrix: Complexes) -> Floats:
    """The real matrices that act on (real, imaginary) pairs as these complex ones do on numbers."""
    *lead, height, width = matrix.shape
    real = np.empty((*lead, height, 2, width, 2))
    real[..., 0, :, 0] = real[..., 1, :, 1] = matrix.real
    real[..., 1, :, 0], real[..., 0, :, 1] = matrix.imag, -matrix.imag
    return real.reshape(*lead, 2 * height, 2 * width)


def circular(mean: Complexes, covariance: Complexes) -> Stage:
    """From a complex covariance, which the real and the imaginary part share equally."""
    return Stage(mean, real_form(covariance) / 2)


def report(port: TwoPort, drop: Stage, total: Stage) -> LineFit:
    admittance = port.gram[:, 0, 1] / (port.gram[:, 0, 0] + 1e-30)
    variation, linked = _variation(port, admittance)
    # Noise in ī shrinks Z by 1/variation, and moves β by about as much where the CTs' noises differ.
    weak = np.column_stack([-admittance, np.ones(len(admittance))])
    bias = weak / np.maximum(variation - 1, 1)[:, None]
    slope_variance = port.slope_variance[0] * port.noise + port.slope_variance[1]
    of_slope = _along(port.slope_effect) * slope_variance.T[..., None, None]
    drop_covariance = drop.covariance + _along(bias * drop.mean[:, 1:]) + of_slope[0]
    total_covariance = total.covariance + _along(bias) + of_slope[1]
    swap = [2, 3, 0, 1]
    mean = np.stack([drop.mean, total.mean[:, ::-1]], axis=1)
    covariance = np.stack([drop_covariance, total_covariance[:, swap][:, :, swap]], axis=1)

    both = linked[:, None, None, None]
    link_covariance = np.where(both, covariance[..., :2, :2], np.eye(2))
    slope = np.linalg.solve(link_covariance, covariance[..., :2, 2:]).swapaxes(-1, -2)
    own = covariance[..., 2:, 2:] - slope @ covariance[..., :2, 2:]
    # Without a link, each stage is fitted with its value alone.
    along = (port.gram @ port.coefficients) / (np.einsum("lkk->lk", port.gram)[..., None] + 1e-30)
    anchor = np.column_stack([along[:, 1, 0], along[:, 0, 1]])
    anchor_slope = -np.column_stack([port.gram[:, 1, 0] / (port.gram[:, 1, 1] + 1e-30), admittance])
    return LineFit(
        port.basis,
        np.where(linked[:, None], mean[..., 0], 0),
        np.where(both, link_covariance, np.diag([np.inf, np.inf])),
        np.where(linked[:, None], mean[..., 1], anchor),
        np.where(both, slope, real_form(anchor_slope[..., None, None])),
        np.where(both, own, _anchor_variance(port, anchor, slope_variance)[..., None, None] * np.eye(2) / 2),
        np.einsum("lkk->lk", along),
    )


def _variation(port: TwoPort, admittance: Complexes) -> tuple[Floats, Bools]:
    """The variance of ī that v̄ does not explain, over its noise; and whether the link is shown.

    ī has half of each CT's error where the sum has the whole, so the residuals tell its noise.

    The fit takes δ X ī off with the X of its last round. As far as ī itself follows the frequency, that
    X only confirms itself, so only the rest of the variation counts.
    """
    points = np.maximum(port.stretches.points, 1)
    noise = (port.white[:, 1] + power(admittance) * port.white[:, 0]) / 4 + 1e-12 * port.mean_square[:, 1]
    variation = 1 / port.inverse[:, 1, 1].real / points / (noise + 1e-30)
    independent = points * port.white[:, 1] / (port.noise[:, 1] + 1e-30) - 2
    links = np.abs(np.einsum("lkk->lk", port.coefficients))
    enough = (port.stretches.count >= LEAST_STRETCHES) & (links < 1).all(axis=1)
    following = np.abs(port.slope_effect[:, 1] * admittance)
    with_frequency = power(port.slope_effect[:, 1]) / port.inverse[:, 1, 1].real
    own_share = np.where(
        following < _MOST_FOLLOWING, 1, port.leverage / (port.leverage + with_frequency + 1e-30)
    )
    return variation, enough & (own_share * variation > least_variation(independent))


def _along(error: Complexes) -> Floats:
    return real_form(error[:, :, None] * error[:, None].conj()) / 2


def _anchor_variance(port: TwoPort, anchor: Complexes, slope_variance: Floats) -> Floats:
    points = np.maximum(port.stretches.points, 1)[:, None]
    unseen = UNKNOWN_NOISE**2 * port.mean_square * (port.stretches.count < LEAST_STRETCHES)[:, None]
    variance = (port.noise / points + unseen) / (port.mean_square[:, ::-1] + 1e-30)
    # An idle line's ī is mostly noise.
    variance[:, 0] += power(anchor[:, 0]) * (port.white[:, 1] / 4 / (port.mean_square[:, 1] + 1e-30)) ** 2
    # A wrong slope leaves a multiple of δ v̄ in each stage. Z takes up its part along ī, and Y that along v̄.
    along = np.einsum("lkj,lj->lk", port.gram, port.slope_effect) / (np.einsum("lkk->lk", port.gram) + 1e-30)
    return np.asarray(variance + slope_variance * power(along[:, ::-1]))
