"""Tauro's two-stage filter (2017, section 3.3), in information form, on measured voltages.

The first stage takes the sum of the currents and gives the shunt matrix. The second takes the
voltage drop, with the first's shunt current removed, and gives the series matrix. The state is
constant (equations 3.23 and 3.24), so the updates of all frames add up to one.

Unlike the thesis, the filter carries each phase's remaining ratio error in its state. Those errors
imitate unbalance; carried, they are absorbed where the data show them, and widen the covariance
where they do not. They also make the second stage slightly nonlinear, so it is repeated until it rests.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from linecal.estimators.published.three_phase import priors
from linecal.estimators.published.three_phase.lines import PhaseLines
from linecal.estimators.published.three_phase.rows import PrincipalRows
from linecal.model.arrays import Bools, Floats, Ints

_PASSES = 25
_AT_REST = 0.1  # of a sigma
FREEDOM = 0.6  # about this share of the equations is left over by the fit
_LARGEST_LOG = 3.0  # of a factor, so that a dead channel's does not overflow


@dataclass(frozen=True, eq=False)
class PhaseFit:
    lines: PhaseLines
    unknowns: Floats
    """(lines, layout.size)"""
    covariance: Floats
    prior_sigma: Floats
    """As widened."""
    misfit: Floats
    """By how much the residuals' variance exceeds the noise; the covariance allows for it."""
    settled: Bools

    def take(self, chosen: Ints) -> "PhaseFit":
        fit: PhaseFit = _by_line([self], lambda arrays: arrays[0][chosen])
        return fit


def join(fits: Sequence[PhaseFit]) -> PhaseFit:
    """One batch of several that have the same number of phases."""
    fit: PhaseFit = _by_line(fits, np.concatenate)
    return fit


def _by_line(parts: Sequence[Any], combine: Callable[[Any], Any]) -> Any:
    """Apply `combine` to everything in some fits that has an entry for each line."""
    first = parts[0]
    if isinstance(first, PhaseFit | PhaseLines | PrincipalRows):
        own = (_by_line([getattr(part, field.name) for part in parts], combine) for field in fields(first))
        return type(first)(*own)
    if isinstance(first, tuple):
        return tuple(combine([np.array(part, object) for part in parts]))
    return combine(parts) if isinstance(first, np.ndarray) else first


def run_filter(lines: PhaseLines, centre: Floats | None = None, mean_sigma: Floats | None = None) -> PhaseFit:
    """`centre` (lines, 8n) holds the factors' logarithms as far as they are known beforehand.

    `mean_sigma` (lines, 8) says how well that is, for the mean of each signal's phases. The phases'
    departures from their mean are always left to the classes.
    """
    layout, count = lines.layout, len(lines.sites)
    everyone = np.arange(count)
    prior, sigma = np.zeros((count, layout.size)), np.ones((count, layout.size))
    if centre is not None:
        prior[:, layout.factors] = centre
    classes = sigma[:, layout.factors] = np.maximum(lines.class_sigma, priors.EXACT)
    sigma[:, layout.b.start : layout.line.stop] = priors.shunt_sigma(lines)
    leak = sigma[:, layout.g].copy()
    shape = _prior_shape(lines, classes, mean_sigma)

    unknowns = prior.copy()
    shunt = slice(layout.b.start, None)
    balance = lines.information(unknowns, everyone, drop=False)
    unknowns[:, shunt] += _update(
        balance, np.ones(count), shape[:, shunt, shunt], sigma[:, shunt], 0 * prior[:, shunt]
    )[0]
    unknowns[:, layout.factors] = unknowns[:, layout.factors].clip(-_LARGEST_LOG, _LARGEST_LOG)

    r, x, series_sigma = priors.series_start(lines, unknowns)
    unknowns[:, layout.r.start], unknowns[:, layout.x.start] = r, x
    sigma[:, layout.r] = sigma[:, layout.x] = series_sigma

    misfit, freedom = np.ones(count), np.maximum(FREEDOM * lines.equations, 1)
    normal = np.empty((count, layout.size, layout.size))
    scale, longest = sigma.copy(), np.zeros(count)
    active: Ints = everyone
    for _ in range(_PASSES):
        now = unknowns[active]
        information = lines.information(now, active)
        scale[active] = sigma[active]
        step, normal[active], left = _update(
            information, misfit[active], shape[active], sigma[active], prior[active] - now
        )
        now += step
        now[:, layout.factors] = now[:, layout.factors].clip(-_LARGEST_LOG, _LARGEST_LOG)
        unknowns[active] = now

        own = step / sigma[active]
        distance = np.sqrt(np.abs((own * (normal[active] @ own[:, :, None])[:, :, 0]).sum(axis=1)))
        longest[active] = np.maximum(longest[active], distance)
        moved = _next_step(distance, longest[active], np.abs(step[:, layout.factors]).max(axis=1)) > _AT_REST
        wider = classes[active] * priors.spread(now[:, layout.factors], classes[active])
        moved |= _follow(misfit, active, np.maximum(left / freedom[active], 1))
        moved |= _follow(sigma[:, layout.factors], active, wider)
        moved |= _follow(sigma[:, layout.g], active, np.maximum(leak[active], 2 * np.abs(now[:, layout.g])))
        active = active[moved]
        if not len(active):
            break
    covariance = np.linalg.inv(normal) * scale[:, :, None] * scale[:, None]
    return PhaseFit(lines, unknowns, covariance, scale, misfit, ~np.isin(everyone, active))


def _next_step(distance: Floats, longest: Floats, factor_step: Floats) -> Floats:
    """A bound on the next step in sigmas, which saves a pass that would only confirm the last.

    What a step leaves undone is the product of the factors' change and the matrices'.
    """
    product = factor_step * (distance + factor_step * longest)
    return np.where(distance < 0.02 * longest, np.minimum(product, distance), distance)


def _prior_shape(lines: PhaseLines, classes: Floats, mean_sigma: Floats | None) -> Floats:
    """The prior's information, in units of its sigmas."""
    layout, count = lines.layout, len(lines.sites)
    shape = np.tile(np.eye(layout.size), (count, 1, 1))
    if mean_sigma is not None:
        n = layout.phases
        weights = classes.reshape(count, 8, n) / n
        extra = np.maximum(np.maximum(mean_sigma, priors.EXACT) ** -2 - 1 / (weights**2).sum(axis=2), 0)
        index = np.arange(layout.factors.start, layout.size).reshape(8, n)
        outer = weights[..., None] * weights[:, :, None]
        shape[:, index[:, :, None], index[:, None]] += extra[..., None, None] * outer
    return shape


def _update(
    information: Floats, misfit: Floats, shape: Floats, sigma: Floats, to_prior: Floats
) -> tuple[Floats, Floats, Floats]:
    """The step, the posterior's information in units of `sigma`, and the squared residuals left."""
    scale = sigma / np.sqrt(misfit)[:, None]
    data = information[:, :-1, :-1] * (scale[:, :, None] * scale[:, None])
    gradient = (information[:, :-1, -1] * sigma / misfit[:, None])[:, :, None]
    normal = data + shape
    step = np.linalg.solve(normal, shape @ (to_prior / sigma)[:, :, None] - gradient)
    gain = (step * (2 * gradient + data @ step)).sum(axis=(1, 2))
    return step[:, :, 0] * sigma, normal, information[:, -1, -1] + misfit * gain


def _follow(kept: Floats, active: Ints, wanted: Floats) -> Bools:
    """Take the wanted values for the lines where they differ enough to matter, and say which those are."""
    old = kept[active]
    changed = np.asarray((np.abs(np.log(wanted / old)) > 0.2).reshape(len(active), -1).any(axis=1))
    kept[active[changed]] = wanted[changed]
    return changed
