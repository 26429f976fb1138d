"""How badly a line or bus fits what is physically possible, given gross corrections to its signals.

Each check gives a χ²-like cost for many trial corrections at once. The instruments may be off by
their class and some more, a line may be anything that lines are, and whatever fits within the
data's own scatter is free. So only a gross fault costs much.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from linecal.estimators.assumptions import STRAY_VT
from linecal.estimators.numerics.arrays import scatter
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Complexes, Floats
from linecal.model.instruments import Signal
from linecal.model.sites import Site

# Less than this is for a method to find.
_STRAY_RATIO, _STRAY_ANGLE = STRAY_VT.real, math.radians(1.0)
_SPARE_SPANS = 4  # beyond what a fit uses up; fewer do not show the noise
LEAST_NOISE = {"v": 1e-4, "i": 5e-4}
"""Of a value. A drift of this size that goes with the load leaves no scatter."""
MOST_NOISE = 0.003
"""Of a value: more than any PMU has."""
INDEPENDENT_SPANS = 12.0
"""The spans' errors are correlated, so the whole horizon counts as this many."""


def spread_of(signal: Signal) -> tuple[float, float]:
    sigma = signal.class_sigma
    return math.hypot(sigma.real, _STRAY_RATIO), math.hypot(sigma.imag, _STRAY_ANGLE)


class Check(ABC):
    site: Site
    signals: tuple[str, ...]

    @property
    def form(self) -> object:
        """Checks of one class and form can be worked out together."""
        return len(self.signals)

    @classmethod
    @abstractmethod
    def costs(cls, checks: Sequence[Self], factors: Complexes) -> Floats:
        """For one check and many corrections (trials, signals), or many checks and one."""

    def cost(self, factors: Complexes) -> Floats:
        return self.costs([self], factors)

    @classmethod
    def upper_bounds(cls, checks: Sequence[Self]) -> Floats:
        """With no correction, the checks cost no more than this."""
        return cls.costs(checks, np.ones((1, len(checks[0].signals)), np.complex128))


def failing(checks: Iterable[Check], limit: float) -> list[Check]:
    """Those that cost `limit` or more with no correction."""
    alike: dict[object, list[Check]] = defaultdict(list)
    for check in checks:
        alike[type(check), check.form].append(check)
    return [
        check
        for group in alike.values()
        for check, bound in zip(group, type(group[0]).upper_bounds(group), strict=True)
        if bound >= limit and check.cost(np.ones((1, len(check.signals)), np.complex128))[0] >= limit
    ]


def stacked(surveys: Sequence[Survey]) -> tuple[Complexes, Floats]:
    """Square roots (checks, signals, signals), and the spans behind each (checks, 1)."""
    given = [survey.root for survey in surveys if survey.root is not None]
    roots = np.zeros((len(surveys), given[0].shape[1], given[0].shape[1]), np.complex128)
    for root, own in zip(roots, given, strict=True):
        root[: len(own)] = own
    return roots, np.array([[survey.blocks] for survey in surveys], float)


def own_variances(roots: Complexes, spans: Floats) -> Floats:
    """For each column, the variance that the others leave of it; the most where the spans are too few."""
    width = roots.shape[2]
    size = np.linalg.norm(roots, axis=1)
    scaled = roots / size[:, None]
    inverse = np.linalg.inv(scatter(scaled) + 1e-14 * np.eye(width))
    share = spans / np.maximum(spans - width + 1, 1) / np.abs(inverse.diagonal(axis1=1, axis2=2))
    return np.asarray(size**2 * np.where(spans < width + _SPARE_SPANS, MOST_NOISE**2, share))


def least_cost(
    columns: Complexes, target: Complexes, variance: Floats, centre: Floats, sigma: Floats
) -> Floats:
    """min over complex θ of spans·|target + columns θ|² / variance + Σ ((θ − centre) / sigma)².

    columns is (trials, signals, n). centre and sigma are (trials or 1, shapes, 2n), real parts first.
    Gives (trials, shapes).
    """
    weight = np.sqrt(INDEPENDENT_SPANS / variance)[:, None]
    real = np.block([[columns.real, -columns.imag], [columns.imag, columns.real]]) * weight[..., None]
    left = (np.hstack([target.real, target.imag]) * weight)[:, None] + centre @ real.transpose(0, 2, 1)
    scaled = real[:, None] * sigma[:, :, None]
    adjoint = scaled.swapaxes(-1, -2)
    step = np.linalg.solve(adjoint @ scaled + np.eye(sigma.shape[-1]), adjoint @ left[..., None])
    misfit = ((left - (scaled @ step)[..., 0]) ** 2).sum(axis=-1)
    return np.asarray(np.maximum(misfit - INDEPENDENT_SPANS, 0) + (step**2).sum(axis=(-1, -2)))
