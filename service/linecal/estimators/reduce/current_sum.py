"""A complete bus's horizon, reduced to one row for each way in which its currents varied.

Currents that move together, as parallel circuits' do, leave directions that hold only noise. Such a
direction would pass for a relation of its own and pull the factors anywhere. No direction can hold
more noise than the whole sum does, so only those that rise well above it are kept.
"""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import RESOLUTION, UNKNOWN_NOISE
from linecal.estimators.numerics import bands
from linecal.estimators.numerics.arrays import (
    TINY,
    adjoint,
    blend,
    diagonal,
    energy,
    inner,
    mean,
    power,
    quantile,
    scatter,
    single,
)
from linecal.estimators.numerics.screening import screen
from linecal.estimators.reduce.blocks import BlockMeans, Blocks
from linecal.estimators.reduce.columns import CURVE_TERMS, Term, widened_changes, widened_currents
from linecal.model.arrays import Complexes, Floats

_PLAIN = slice(Term.PLAIN, None, CURVE_TERMS)
_FAILING = 0.005
"""A stretch in which less than this share of the currents is missing is dropped without a finding."""
_WEIGHTS = 0.5, 2.0  # a CT whose weight is fitted beyond these is idle or foreign, and not that much noisier


class CurrentSum(NamedTuple):
    """The fields of `BusSummary`, for the currents of each site."""

    frames: Floats
    rows: Complexes
    noise: Floats
    frame_noise: Floats
    level: Complexes
    size: Floats
    failed_frames: Floats
    failed_a: Floats

    @classmethod
    def none(cls, sites: int) -> "CurrentSum":
        zero, empty = np.zeros(sites), np.zeros((sites, 0))
        rows, level = (
            np.zeros((sites, 0, 0, CURVE_TERMS), complex),
            np.zeros((sites, 0, CURVE_TERMS), complex),
        )
        return cls(zero, rows, empty, empty, level, empty, zero, zero)


def summarise_sums(blocks: Blocks) -> CurrentSum:
    sites, _, currents = blocks.mean.shape
    total = np.sqrt(quantile(blocks.mean_square.sum(-1), blocks.count > 0, 0.5)) + 1e-30
    basis = np.concatenate([np.ones((currents, 1)), np.eye(currents)], 1) / total[..., None] + 0j
    verdict = screen(blocks.cell_mean, blocks.cell_count, 1e-5, 1e-3, basis)
    failed = verdict.broken & (verdict.residual > _FAILING)
    failed_frames = (blocks.count * failed).sum(1)
    failed_a = (quantile(verdict.residual, failed, 0.5) * total)[:, 0]

    blocks = blocks.only(~verdict.broken)
    frames = blocks.count.sum(1)
    count = blocks.cell_count.reshape(sites, -1)
    cells = widened_currents(blocks.cell_mean).reshape(*count.shape, -1)
    level = ((count / (frames[:, None] + TINY))[:, None] @ cells)[:, 0]
    changes = bands.square_root(blend(blocks.fine, np.sign(blocks.count)))
    fine = widened_changes(changes, level[:, None, _PLAIN]).reshape(sites, currents, -1)
    split, terms = bands.split(cells, count, fine, blocks.fine_freedom.sum(1))
    products = np.stack([adjoint(band[..., _PLAIN]) @ band for band in split], 1)
    rows, variance, share = _rows(products / total[..., None, None] ** 2, terms, level / total, frames)
    frame_variance = mean(variance, np.append(terms, np.ones((sites, 1)), 1), 1)[:, None]
    return CurrentSum(
        frames,
        (rows * (total * np.sqrt(variance[:, -1:]))[..., None]).reshape(sites, currents, currents, -1),
        share * variance[:, -1:] * total**2,
        share * frame_variance * total**2,
        level.reshape(sites, currents, -1),
        np.sqrt(mean(blocks.mean_square, blocks.count[..., None], 1)) + 1e-30,
        failed_frames,
        failed_a,
    )


def mean_currents(means: BlockMeans) -> tuple[Complexes, Floats, Floats]:
    """The `level`, `size` and `frames` of blocks that all obey the sum."""
    frames = means.frames.sum(1)
    share = (means.frames / frames[:, None])[:, None]
    level = share @ widened_currents(means.phasors).reshape(*means.frames.shape, -1)
    size = np.sqrt(share @ means.square)[:, 0] + 1e-30
    return single(level).reshape(len(frames), -1, CURVE_TERMS), size, frames


def _rows(
    products: Complexes, terms: Floats, wide_level: Complexes, frames: Floats
) -> tuple[Complexes, Floats, Floats]:
    """Rows whose residuals have variance 1; the sum's noise in each band; each channel's share of it.

    `products` are each band's, of the currents with the widened frame.
    """
    scatters, level = products[..., _PLAIN], wide_level[:, _PLAIN]
    currents = level.shape[1]
    identity = np.eye(currents)
    terms = terms * (diagonal(scatters).sum((1, 2)) > 1e-20)[:, None]
    directions = _directions(scatters, terms, level)
    moments = adjoint(directions)[:, None] @ products
    spread = moments[..., _PLAIN] @ directions[:, None]
    seen = diagonal(spread) / np.maximum(terms, 1)[..., None]

    # The first fit follows only what stands far above any noise. Where the currents say nothing, the
    # relation stays at equal weights, and the solver's priors will decide.
    information = (scatters.sum(1) / (frames[:, None, None] + TINY) + scatter(level[:, None])) / 1e-5
    relation = _normalised(
        np.linalg.solve(information + identity, np.ones((len(level), currents, 1)))[..., 0]
    )
    freedom = terms * np.maximum(1 - (currents - 1) / (terms.sum(1, keepdims=True) + TINY), 0)
    for step in range(3):
        variance = bands.spectrum(energy(scatters, relation), freedom, RESOLUTION**2, UNKNOWN_NOISE**2)
        noise, coherent = variance[:, :-1], bands.coherent(variance)
        share = 1 / (currents * np.clip(np.abs(relation), *_WEIGHTS) ** 2)
        gain = bands.worth(seen / noise[..., None], terms[..., None])
        weight = gain / coherent[..., None]
        total = (moments * weight[..., None]).sum(1)
        total[..., _PLAIN] -= (
            (weight * (terms * noise)[..., None]).sum(1)[..., None] * adjoint(directions) * share[:, None]
        )
        own = np.broadcast_to(noise[..., None], gain.shape)
        rows = bands.whitened(total, bands.moment_covariance(spread, gain, coherent, terms, own))
        rows = np.concatenate([(wide_level * np.sqrt(frames / variance[:, -1])[:, None])[:, None], rows], 1)
        if step < 2:
            information = scatter(rows[..., _PLAIN])
            ridge = 1 + 1e-13 * diagonal(information).sum(1)[:, None, None]
            covariance = np.linalg.inv(information + ridge * identity)
            relation = _normalised((covariance @ relation[..., None])[..., 0])
            freedom = terms - _leverage(spread, directions, covariance, relation, gain, coherent)
    return rows, variance, share


def _normalised(relation: Complexes) -> Complexes:
    return np.asarray(relation / (np.sqrt(power(relation).mean(1, keepdims=True)) + TINY))


def _directions(scatters: Complexes, terms: Floats, level: Complexes) -> Complexes:
    """(sites, n, n − 1) The principal axes of the variation, at right angles to the mean frame."""
    along = scatter(level[:, None]) / (power(level).sum(1)[:, None, None] + TINY)
    across = np.eye(level.shape[1]) - along
    pooled = across @ blend(scatters, 1 / np.maximum(terms, 1)) @ across
    _, axes = np.linalg.eigh(pooled - along * (diagonal(pooled).sum(1)[:, None, None] + 1e-30))
    return np.asarray(axes[..., :0:-1])


def _leverage(
    spread: Complexes,
    directions: Complexes,
    covariance: Complexes,
    relation: Complexes,
    gain: Floats,
    noise: Floats,
) -> Floats:
    """(sites, bands) How many of each band's terms the fit has used up."""
    currents = relation.shape[1]
    across = np.eye(currents) - relation[:, :, None] * relation[:, None].conj() / currents
    axes = across @ directions
    root = np.sqrt(gain / noise[..., None])
    return inner(spread * (root[..., None] * root[..., None, :]), adjoint(axes) @ covariance @ axes)
