"""Closing the chain, as a surveyor closes a traverse.

The chain reaches a signal by one path. Where there are more (a mesh, a double circuit, a second
reference), they disagree a little, and their errors are not independent. One weighted least-squares
adjustment of the chain's own relations shares out the disagreement, and its inverse normal matrix
is the factors' covariance. The instruments' classes are priors in it, so where nothing else sets
the scale, they do.

Real VTs stray far outside their class. A prior or a relation that the rest contradict loses its
weight, and the uncertainty grows to match.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linecal.estimators.numerics.sparse import Factors, Pattern
from linecal.estimators.published.per_line.report import real_form
from linecal.estimators.published.propagation.relations import FactorRelations, Links
from linecal.estimators.published.propagation.walk import Chain
from linecal.model.arrays import Bools, Complexes, Floats, Ints

_ROUNDS = 6
_REFERENCE_SIGMA = 1e-9
_PRIOR_LIMIT = 3.0  # sigmas: the class limit
_RELATION_LIMIT = 5.0  # sigmas; beyond it a relation loses weight, or a false reference would spread
_SETTLED = 1e-9


@dataclass(frozen=True, eq=False)
class Adjusted:
    logs: Complexes
    factors: Factors

    def covariance(self, signals: Ints) -> Floats:
        """(..., 2n, 2n) of (..., n) signals that one relation joins."""
        unknowns = _unknowns(signals)
        return self.factors.inverse(unknowns[..., :, None], unknowns[..., None, :])


def adjust(relations: FactorRelations, lines: Links, chain: Chain) -> Adjusted:
    sigma = np.maximum(relations.class_sigma.ravel(), _REFERENCE_SIGMA)
    centre = np.ravel([(signal.log_ratio_centre, 0.0) for signal in relations.signals])
    exact = np.repeat([signal.reference for signal in relations.signals], 2)
    links = lines, relations.voltage_links
    whiteners = [
        np.linalg.inv(np.linalg.cholesky(each.covariance)) * each.usable[:, None, None] for each in links
    ]
    closed = [np.array([bus not in chain.open_sums for bus in sums.buses]) for sums in relations.sums]
    groups = [
        _unknowns(each) for each in (*(link.ends for link in links), *(s.signals for s in relations.sums))
    ]
    groups.insert(0, _unknowns(np.arange(len(chain.logs))[:, None]))
    triangles = [np.triu_indices(group.shape[1]) for group in groups]
    first, second = (
        np.concatenate(
            [group[:, triangle[side]].ravel() for group, triangle in zip(groups, triangles, strict=True)]
        )
        for side in (0, 1)
    )
    pattern = Pattern(len(sigma), first, second)
    logs = chain.logs.copy()
    x = logs.view(np.float64)
    factors = None
    for round_number in range(_ROUNDS):
        # The chain's values depend on its path, so the first round judges nothing by them.
        judge = round_number > 0
        off = x - centre
        beyond = np.maximum(off**2 - (_PRIOR_LIMIT * sigma) ** 2, 0) * (judge & ~exact)
        precision = 1 / (sigma**2 + 2 * beyond)
        entries, gradient = [np.insert(precision.reshape(-1, 2), 1, 0, axis=1).ravel()], precision * off
        linearised = _linearised(relations, links, whiteners, closed, logs)
        for group, triangle, (jacobian, residual) in zip(groups[1:], triangles[1:], linearised, strict=True):
            misfit = (
                (residual.reshape(len(group), -1, 2) ** 2).sum(axis=2) if len(group) else residual[:, ::2]
            )
            weight = np.repeat(1 / np.maximum(judge * misfit / _RELATION_LIMIT**2, 1) ** 2, 2, axis=1)
            weighted = jacobian.swapaxes(1, 2) * weight[:, None]
            entries.append((weighted @ jacobian)[:, triangle[0], triangle[1]].ravel())
            gradient += np.bincount(group.ravel(), (weighted @ residual[..., None]).ravel(), len(x))
        normal = pattern.upper(np.concatenate(entries))
        if factors is None:
            factors = Factors(normal)
        else:
            factors.update(normal)
        step = factors.solve(gradient)
        x -= step
        if judge and np.abs(step).max() < _SETTLED:
            break
    assert factors is not None
    return Adjusted(logs, factors)


def _unknowns(signals: Ints) -> Ints:
    return (2 * signals[..., None] + np.arange(2)).reshape(*signals.shape[:-1], 2 * signals.shape[-1])


def _linearised(
    relations: FactorRelations,
    links: tuple[Links, ...],
    whiteners: list[Floats],
    closed: list[Bools],
    logs: Complexes,
) -> Iterator[tuple[Floats, Floats]]:
    """Each group's Jacobians and residuals, scaled to errors of variance 1."""
    for each, whitener in zip(links, whiteners, strict=True):
        misfit = logs[each.ends[:, 1]] - logs[each.ends[:, 0]] - each.difference
        residual = whitener @ misfit.view(np.float64).reshape(-1, 2, 1)
        yield np.concatenate([-whitener, whitener], axis=2), residual[..., 0]
    for sums, used in zip(relations.sums, closed, strict=True):
        departure = logs[sums.signals] - sums.centre
        # Taking out the mean keeps the sum from favouring small factors.
        terms = sums.rows * np.exp(departure - departure.mean(axis=1, keepdims=True))[:, None]
        terms *= (np.sqrt(2) * used)[:, None, None]
        yield real_form(terms - terms.mean(axis=2, keepdims=True)), terms.sum(axis=2).view(np.float64)
