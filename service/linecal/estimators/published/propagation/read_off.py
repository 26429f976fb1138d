"""From a line's report and its four factors to R, X, B and G, with their covariance.

The report describes a symmetric pi. Reactors of unequal size make the line's transmission matrix
[[A, Z], [C, D]] unsymmetric, and it then looks like a symmetric pi with A' = D' = √(AD) and Z' = γ Z,
behind a ratio γ = √(A/D) at the far end: the *skew*.
"""

from typing import NamedTuple

import numpy as np

from linecal.estimators.assumptions import LOSS_OVER_CHARGING, STRAY_CT, STRAY_VT
from linecal.estimators.published.propagation.adjust import Adjusted
from linecal.estimators.published.propagation.relations import GROSS, FactorRelations, Links
from linecal.model.arrays import Bools, Complexes, Floats
from linecal.model.network import Transformer

_STRAY = np.array([STRAY_VT, STRAY_CT]).view(np.float64)
_MODEL_ERROR = 1e-4  # of Z and Y: what is constant over the horizon leaves no residual
_LARGEST_SHARE = 0.1  # of a difference that may rest on class, where the line itself does not show it
_NUDGE = 1e-7


class Parameters(NamedTuple):
    values: Floats
    """(lines, 4) R and X in ohms, B and G in siemens."""
    sigmas: Floats
    doubtful: Bools
    """(lines, 4)"""


def skew_of(relations: FactorRelations, logs: Complexes) -> Complexes:
    skew = np.ones(len(relations.branches), np.complex128)
    for _ in range(3 if relations.reactors.any() else 0):
        links = relations.line_links(skew)
        own = np.where(links.usable, links.difference, _differences(logs, links)).reshape(-1, 2)
        series, half_shunt = _pi(relations, skew, own, _scale(relations, logs), np.zeros_like(own))
        excess = (relations.reactors - relations.reactors.mean(axis=1, keepdims=True)) * series[:, None]
        near, far = (1 + (series * half_shunt)[:, None] + excess).T
        skew = np.sqrt(far / near)
        skew[~(np.abs(skew - 1) < GROSS)] = 1
    return skew


def read_off(relations: FactorRelations, skew: Complexes, links: Links, adjusted: Adjusted) -> Parameters:
    report, logs = relations.report, adjusted.logs
    known = np.isfinite(report.link_covariance[..., 0, 0])
    gross = known & ~links.usable.reshape(-1, 2)
    seen = links.difference.reshape(-1, 2)
    differences = np.where(gross, seen, _differences(logs, links).reshape(-1, 2))
    point = np.column_stack([differences, _scale(relations, logs), np.zeros_like(seen)])

    def outputs(inputs: Complexes) -> Floats:
        series, half_shunt = _pi(relations, skew, inputs[:, :2], inputs[:, 2], inputs[:, 3:])
        shunt = 2 * half_shunt - relations.reactors.sum(axis=1)
        return np.column_stack([series.real, series.imag, shunt.imag, shunt.real])

    values = outputs(point)
    sizes = np.column_stack([np.ones((len(point), 3)), np.abs(report.value) + np.array([1e-3, 1e-6])])
    jacobian = np.stack(
        [
            (outputs(point + turn * _NUDGE * sizes * np.eye(5)[k]) - values) / (_NUDGE * sizes[:, k, None])
            for k in range(5)
            for turn in (1, 1j)
        ],
        axis=2,
    )
    inputs, resting = _input_covariance(relations, links, adjusted)
    values, covariance = _without_conductance(relations, values, jacobian @ inputs @ jacobian.swapaxes(1, 2))
    floor = _MODEL_ERROR * np.repeat(np.hypot(values[:, ::2], values[:, 1::2]), 2, axis=1)
    sigmas = np.hypot(np.sqrt(np.abs(np.einsum("lkk->lk", covariance))), floor)
    # So far from the basis, the report's straight lines no longer hold.
    astray = (np.abs(_links(relations, skew, differences) - report.link) > 2 * GROSS).any(axis=1)
    # With a steady load, Z is only as good as the VTs' class and Y as the CTs', and no data confirm those.
    unconfirmed = np.repeat(~known & (resting > _LARGEST_SHARE), 2, axis=1)
    return Parameters(values, sigmas, unconfirmed | np.asarray(gross.any(axis=1) | astray)[:, None])


def _differences(logs: Complexes, links: Links) -> Complexes:
    return np.asarray(logs[links.ends[:, 1]] - logs[links.ends[:, 0]])


def _scale(relations: FactorRelations, logs: Complexes) -> Complexes:
    """The logarithm of the near VT's factor over the near CT's."""
    return np.asarray(logs[relations.line_signals[:, 0]] - logs[relations.line_signals[:, 1]])


def _links(relations: FactorRelations, skew: Complexes, differences: Complexes) -> Complexes:
    """α and β for far factors that are exp(`differences`) times the near ones."""
    ratio = np.exp(differences) * (relations.turns * skew)[:, None] ** np.array([1, -1])
    return np.asarray(2 * (ratio - relations.report.basis) / (ratio + relations.report.basis + 1e-30))


def _pi(
    relations: FactorRelations, skew: Complexes, differences: Complexes, scale: Complexes, errors: Complexes
) -> tuple[Complexes, Complexes]:
    """The series impedance, and the mean of the two ends' shunts with their reactors."""
    report = relations.report
    link = _links(relations, skew, differences)
    moved = report.slope @ np.ascontiguousarray(link - report.link).view(np.float64).reshape(-1, 2, 2, 1)
    value = (report.value + moved[..., 0, 0] + 1j * moved[..., 1, 0] + errors) * relations.unit
    # In the basis of the factors themselves, each stage's left side and regressor change by these.
    value *= ((1 - link / 2) / (1 - link * report.overlap / 4))[:, ::-1] / (1 - link / 2)
    ohms = np.exp(scale) / relations.turns**2
    half_shunt = value[:, 1] / ohms / 2
    series = value[:, 0] * ohms / (1 - value[:, 0] * value[:, 1] / 4)
    through = 1 + series * half_shunt  # Wang's W
    series /= skew
    unequal = series * ((relations.reactors[:, 0] - relations.reactors[:, 1]) / 2) ** 2
    return series, (half_shunt * skew * (through + 1) + unequal) / (
        np.sqrt(through**2 + series * unequal) + 1
    )


def _input_covariance(relations: FactorRelations, links: Links, adjusted: Adjusted) -> tuple[Floats, Floats]:
    """(lines, 10, 10) Of the two differences, the scale, and the errors of Z and Y.

    Also (lines, 2): how far each difference rests on the instruments' class alone, from 0 to 1.
    """
    count = len(relations.branches)
    of_ends = adjusted.covariance(links.ends).reshape(count, 2, 4, 4)
    covariance = np.zeros((count, 10, 10))
    for stage, sign in enumerate((1, -1)):
        gain = np.zeros((10, 4))
        gain[2 * stage : 2 * stage + 2] = np.hstack([-np.eye(2), np.eye(2)])
        gain[4:6, :2] = sign * np.eye(2)
        covariance += gain @ of_ends[:, stage] @ gain.T
        own = slice(6 + 2 * stage, 8 + 2 * stage)
        covariance[:, own, own] = relations.report.value_covariance[:, stage]
    diagonal = np.einsum("lkk->lk", covariance)
    # As far as a difference rests on class alone, a stray instrument would go unseen.
    from_class = (relations.class_sigma[links.ends] ** 2).sum(axis=1).reshape(count, 4)
    resting = np.minimum(diagonal[:, :4] / np.maximum(from_class, 1e-30), 1) * (from_class > 0)
    diagonal[:, :4] += (resting * _STRAY) ** 2
    # The line's own link may be right where the adjustment has overruled it.
    overruled = (_differences(adjusted.logs, links) - links.difference).view(np.float64).reshape(-1, 2)
    allowed = 16 * np.einsum("lkk->lk", links.covariance)
    diagonal[:, :4] += (np.maximum(overruled**2 - allowed, 0) * links.usable[:, None]).reshape(count, 4)
    return covariance, resting.reshape(count, 2, 2).max(axis=2)


def _without_conductance(
    relations: FactorRelations, values: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Use that a line's shunt is all but purely imaginary, as Wang's tables do.

    An error in the angle between the near VT and CT turns X into R, and B into G alike; so G shows it.
    """
    line = np.array([not isinstance(branch, Transformer) for branch in relations.branches], bool)
    shunt = np.abs(values[:, 2]) + np.abs(relations.reactors).sum(axis=1)
    variance = covariance[:, 3, 3] + (LOSS_OVER_CHARGING * shunt) ** 2 + 1e-30
    variance += np.maximum(values[:, 3] ** 2 - 9 * variance, 0) * 10  # corona, or a reactor's losses
    gain = covariance[:, :, 3] * (line / variance)[:, None]
    return values - gain * values[:, 3:], covariance - gain[:, :, None] * covariance[:, None, 3]
