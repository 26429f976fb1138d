"""A series split by time scale, and the noise at each scale.

Errors are correlated in time, so a slow variation is worth less than its number of
frames suggests. The Haar transform splits the frames into bands: band 0 is the scatter within
cells, band j the differences between neighbouring runs of 2ʲ⁻¹ cells. What is left is the mean.
The transform is orthonormal, and within a band the errors are nearly independent.

A probe is what statisticians call an instrumental variable: a series that follows the signal and not
the residual's noise.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.special import expit

from linecal.estimators.numerics.arrays import TINY, adjoint, diagonal, mean, power
from linecal.model.arrays import Complexes, Floats

_WHITE_ODDS = 0.6
_INNER_BANDS = 3  # those within a block
_MOST_FREEDOM = 40.0
"""No spectrum fits exactly; fast bands with thousands of terms must not drown the slow ones."""

_PARTED_PRICE = 3.0  # the log of the odds against two spectra, where one would do
_MOST_DOUBT = 2.0  # a variance of the log: one second allows spectra so steep that their mean would be no use
_UNSURE_BANDS = 3  # the slowest, with the mean: they have a term or two, or none
_FEW_TERMS = 10.0  # slow terms; with about so many, the doubt of their independence doubles a variance
_COHERENCE = 0.6  # the power of a spectrum's rise, by which neighbouring terms' correlation adds to it
_NOISE_MARGIN = 1.5  # on the noise that a variation is held against, which is itself an estimate

_ASYMMETRY = 0.35
"""The correlation to expect between a probe's noise and a relation's residual. It is 0 only if
the noise is shared among the channels as assumed, and the residual cannot show how it is shared."""


def haar(means: Complexes, count: Floats) -> Iterator[tuple[Complexes, Floats]]:
    """Each band's (sites, terms, n) terms, and how many of them are not empty; fastest first."""
    parts = np.ascontiguousarray(means, complex).view(float)  # the weights are real
    while count.shape[1] > 1:
        left, right = count[:, 0::2], count[:, 1::2]
        count = left + right
        share = right / (count + TINY)
        step = parts[:, 1::2] - parts[:, 0::2]
        merged = share[..., None] * step
        merged += parts[:, 0::2]
        parts = merged
        step *= np.sqrt(left * share)[..., None]
        yield step.view(complex), (left * right > 0).sum(1, dtype=float)


def split(
    cells: Complexes, count: Floats, fine: Complexes, fine_freedom: Floats
) -> tuple[list[Complexes], Floats]:
    """Each band's (sites, terms, n) terms, and (sites, bands) how many are not empty.

    `cells` is (sites, cells, n). `fine` stands for band 0: any terms that have its scatter.
    """
    slow = list(haar(cells, count))
    return [fine, *(terms for terms, _ in slow)], np.stack([fine_freedom, *(each for _, each in slow)], 1)


def square_root(scatters: Complexes) -> Complexes:
    """(sites, n, n) Terms that have these scatters."""
    size = np.sqrt(np.abs(diagonal(scatters)))[:, None] + TINY**0.25
    values, axes = np.linalg.eigh(scatters / size / size.swapaxes(1, 2))
    return np.asarray(np.sqrt(np.maximum(values, 0))[..., None] * adjoint(axes) * size)


@cache
def _spectra(bands: int) -> tuple[Floats, Floats, Floats]:
    """The logarithms of the candidate spectra, with one more band for the mean, and of their odds;
    and (bands, candidates) their reciprocals.

    Each is white noise plus a power law that begins at some scale and may level off at another.
    """
    octave = np.array([-1.0, *range(1, bands + 1)])
    shapes, odds = [], []
    for slope in (0.5, 1, 2, 4):
        for onset in range(-3, bands):
            ends = range(max(onset, 0), bands + 1 if slope < 4 else min(onset + 4, bands))
            for end in ends:
                shapes.append(np.logaddexp(0, np.log(2) * slope * (np.minimum(octave, end) - onset)))
                odds.append((1 + (len(ends) - 1) / 2 * (end == bands)) / len(ends))
    share = np.array(odds) / sum(odds) * (1 - _WHITE_ODDS)
    logs = np.array([np.zeros(bands + 1), *shapes])
    return logs, np.log([_WHITE_ODDS, *share]), np.exp(-logs[:, :-1]).T


def _averaged(seen: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The log of the variance that the candidates give together, and the log of their likelihood."""
    shapes, odds, reciprocals = _spectra(seen.shape[1])
    total = weight.sum(1, keepdims=True)
    level = np.log((weight * seen) @ reciprocals / (total + TINY) + TINY)
    fit = odds - weight @ shapes[:, :-1].T - total * level
    best = fit.max(1, keepdims=True)
    belief = np.exp(np.maximum(fit - best, -200))  # numbers near underflow are slow
    mass = belief.sum(1, keepdims=True)
    belief /= mass
    shape = belief @ shapes
    # The mean of a log-normal: once the noise is known to be coloured, doubt about how much counts too.
    doubt = np.minimum(belief @ shapes**2 - shape**2, _MOST_DOUBT) / 2 * (1 - belief[:, :1])
    doubt[:, :-_UNSURE_BANDS] = 0
    return shape + (belief * level).sum(1, keepdims=True) + doubt, best + np.log(mass)


def spectrum(energy: Floats, freedom: Floats, floor: Floats | float, unknown: Floats | float) -> Floats:
    """(sites, bands + 1) A term's noise variance in each band, then in the mean.

    The slowest bands have a term or two, which the fit uses up, and the mean's error cannot be seen
    at all. So the candidate spectra are averaged by their posterior odds, which extends the faster
    bands' trend. With next to no terms the variance is `unknown`; it is never under `floor`.
    """
    freedom = np.maximum(freedom, 0)
    seen = energy / np.maximum(freedom, 0.25) + floor
    weight = np.where(freedom < 0.25, 0, np.minimum(freedom, _MOST_FREEDOM))
    total = weight.sum(1, keepdims=True)
    level, evidence = _averaged(seen, weight)
    if energy.shape[1] > _INNER_BANDS + 1:
        # A minute may pass between two blocks of a second each, and no smooth spectrum spans that.
        inner, inner_evidence = _averaged(seen[:, :_INNER_BANDS], weight[:, :_INNER_BANDS])
        outer, outer_evidence = _averaged(seen[:, _INNER_BANDS:], weight[:, _INNER_BANDS:])
        parted = np.concatenate([inner[:, :-1], np.maximum(outer, inner[:, -2:-1])], 1)
        level += expit(inner_evidence + outer_evidence - evidence - _PARTED_PRICE) * (parted - level)
    variance = np.exp(level)
    # A second or two of frames cannot show that their errors are independent, and real ones never are.
    variance[:, 1:] *= 1 + (_FEW_TERMS / (1 + freedom[:, 1:].sum(1, keepdims=True))) ** 2
    return np.asarray(variance * (1 + 1 / np.maximum(total, 1)) + floor + unknown * (total < 2))


def coherent(variance: Floats) -> Floats:
    """(sites, bands) The variance by which to weigh each band against a load that changes smoothly.

    Where the spectrum is steep, neighbouring terms are correlated after all, and band 0, which spans
    three octaves, has both its signal and its noise at the slow end.
    """
    rise = np.clip(variance[:, 1:] / variance[:, :-1], 1, 4)  # 4: a random walk
    steep = rise.copy()
    steep[:, 1:] = np.sqrt(rise[:, 1:] * rise[:, :-1])
    widened = variance[:, :-1] * steep**_COHERENCE
    widened[:, 0] = np.maximum(widened[:, 0], widened[:, 1] / rise[:, 1])
    return np.asarray(widened)


def worth(snr: Floats, terms: Floats) -> Floats:
    """From 0 to 1: how far to trust a band whose variation is `snr` times what noise alone gives.

    Nothing up to what noise may reach by chance; and little while the bias from the regressor's own
    noise, which no number of terms averages away, would be larger than the random error.
    """
    chance = _NOISE_MARGIN * (1 + 2 / np.sqrt(np.maximum(terms, 1))) ** 2
    snr = np.maximum(snr, 1)
    return np.asarray(np.maximum(1 - chance / snr, 0) / (1 + terms * _ASYMMETRY**2 / snr))


def moment_covariance(
    spread: Complexes, gain: Floats, noise: Floats, terms: Floats, own: Floats
) -> Complexes:
    """Of the sums over bands of gain × probe × residual / noise.

    `spread`, (sites, bands, k, k), is the k probes' scatter; `gain` and `own`, the probes'
    noise variance, are (sites, bands, k).
    """
    weight = gain / np.sqrt(noise)[..., None]
    covariance = (spread * (weight[..., None] * weight[..., None, :])).sum(1)
    bias = _ASYMMETRY * (weight * terms[..., None] * np.sqrt(own)).sum(1)
    return np.asarray(covariance + bias[..., None] ** 2 * np.eye(gain.shape[-1]))


def slope_scatter(left: Complexes, size: Complexes, variance: Floats, gain: Floats) -> Floats:
    """(sites,) The variance of a relation's slope from band to band, beyond what noise explains.

    Two instruments do not pass every time scale alike, and no number of frames averages that away.
    A band's slope is `left / size`, where `left` has this variance. The estimate is the method of
    moments for random effects.
    """
    weight = gain * power(size) / (variance + TINY)
    total = weight.sum(1) + TINY
    slope = left * size.conj() / (power(size) + TINY)
    excess = (weight * power(slope - mean(slope, weight, 1)[:, None])).sum(1)
    chance = (gain * (1 - weight / total[:, None])).sum(1)
    reach = np.maximum(total - (weight**2).sum(1) / total, 1e-6 * total)
    return np.asarray(np.maximum(excess - chance - 2 * np.sqrt(chance) - 1, 0) / reach)


def whitened(moments: Complexes, covariance: Complexes) -> Complexes:
    """Combinations of the (sites, k, n) moments whose errors are independent and of variance 1."""
    size = np.sqrt(np.abs(diagonal(covariance)))[..., None]
    unit = np.where(size > 0, 1 / (size + TINY), 0)
    correlation = covariance * unit * adjoint(unit)
    identity = np.eye(covariance.shape[-1])
    root = np.linalg.cholesky(correlation * (1 - identity) + identity * (1 + 1e-6))
    return np.asarray(np.linalg.solve(root, moments * unit))
