"""Errors that no fit can see, added to a method's sigmas before its results are judged.

Each leaves no residual, because the data fit a slightly different line just as well. Each is nil
where its cause is absent.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from linecal.estimators.assumptions import CT_SLOPE, USUAL_CT_LOAD
from linecal.estimators.interface import Evidence, Statistic
from linecal.estimators.solution import Estimate, LineEstimate, MatrixEstimate, Solution
from linecal.estimators.unbalance import UNBALANCE, confirmed
from linecal.model.network import Branch, Network

_POSITIVE_SEQUENCE = ("joint", "lse", "wls")
"""`single` and `double` take their sigmas from the three-phase filter, so theirs hold the coupling."""
_COUPLING = np.array([0.03, 0.07])
"""|Z₁₀| and |Z₁₂| over |Z₁₁| on a flat untransposed line, likewise Y; over √2, as the angle is unknown."""


def needs(method: str) -> tuple[Statistic[Any, Any], ...]:
    """The statistics that the method's allowances rest on."""
    return (UNBALANCE,) if method in _POSITIVE_SEQUENCE else ()


def with_allowances(method: str, evidence: Evidence, solution: Solution) -> Solution:
    network, lines = evidence.network, dict(solution.lines)
    if method != "joint":  # which has reactors and curves as unknowns
        for name, line in solution.lines.items():
            branch = network.branch[name]
            lines[name] = _for_curves(network, branch, _for_reactors(network, branch, line))
    if method in _POSITIVE_SEQUENCE:
        summaries = evidence.of(UNBALANCE)
        sites = [evidence.sites[key] for key in summaries]
        shares = np.linalg.norm(_COUPLING * confirmed(sites, list(summaries.values())), axis=2)
        for site, (of_shunt, of_series) in zip(sites, shares.tolist(), strict=True):
            if site.id in lines and (of_shunt or of_series):
                lines[site.id] = _for_coupling(lines[site.id], of_shunt, of_series)
    return replace(solution, lines=lines)


def _for_reactors(network: Network, branch: Branch, line: LineEstimate) -> LineEstimate:
    """The data show only the net shunt, so B takes the whole of a reactor's departure from its rating.

    A departure ΔY at one end also makes the pi unsymmetric, which moves X by Re(Z²) ΔY / 2.
    """
    if not any(end.reactor_mvar for end in branch.ends):
        return line
    near, far = map(network.reactor_sigma_us, branch.ends)
    sigma_us = math.hypot(near * branch.turns**2, far)
    r, x = _value(line.r_ohm), _value(line.x_ohm)
    return replace(
        line,
        x_ohm=_widened(line.x_ohm, 1e-6 * sigma_us * (x * x - r * r) / 2),
        b_us=_widened(line.b_us, sigma_us),
        b0_us=_widened(line.b0_us, sigma_us),
        phase_matrices=_widened_shunt(line.phase_matrices, sigma_us),
        sequence_matrices=_widened_shunt(line.sequence_matrices, sigma_us),
    )


def _for_curves(network: Network, branch: Branch, line: LineEstimate) -> LineEstimate:
    """A rating says that a CT's error follows its current, and these methods take it as constant.

    The shared part scales all three values and turns X into R. What differs between the ends passes for
    a charging current.
    """
    rated = [
        ct for end in branch.ends if end.i and (ct := network.signal(end.i)).rated_a and not ct.reference
    ]
    if not rated:
        return line
    ratio, angle = (max(part(ct.limit) for ct in rated) for part in (np.real, np.imag))
    shared, own = (complex(ratio * each.real, angle * each.imag) for each in CT_SLOPE)
    volts = network.bus[branch.to_end.bus].kv * 1e3 / math.sqrt(3)
    load_us = 1e6 * USUAL_CT_LOAD * (rated[-1].rated_a or 0) / volts
    shared *= -math.log(USUAL_CT_LOAD)  # the slope is by the logarithm, from the rating down
    x, b = _value(line.x_ohm), _value(line.b_us)
    return replace(
        line,
        r_ohm=_widened(line.r_ohm, shared.imag * x),
        x_ohm=_widened(line.x_ohm, shared.real * x),
        b_us=_widened(line.b_us, math.hypot(shared.real * b, math.sqrt(2) * abs(own) * load_us)),
    )


def _for_coupling(line: LineEstimate, of_shunt: float, of_series: float) -> LineEstimate:
    """The positive sequence's drop is Z₁₁ I₁ + Z₁₂ I₂ + Z₁₀ I₀, and all of it is taken for Z₁₁ I₁."""
    series = of_series * math.hypot(_value(line.r_ohm), _value(line.x_ohm))
    return replace(
        line,
        r_ohm=_widened(line.r_ohm, series),
        x_ohm=_widened(line.x_ohm, series),
        b_us=_widened(line.b_us, of_shunt * _value(line.b_us)),
    )


def _value(estimate: Estimate | None) -> float:
    return estimate.value if estimate and math.isfinite(estimate.value) else 0.0


def _widened(estimate: Estimate | None, sigma: float) -> Estimate | None:
    return estimate and Estimate(estimate.value, math.hypot(estimate.sigma, sigma), estimate.doubtful)


def _widened_shunt(matrices: MatrixEstimate | None, sigma_us: float) -> MatrixEstimate | None:
    if matrices is None:
        return None
    sigma = matrices.sigma.copy()
    sigma[2] = np.hypot(sigma[2], sigma_us * np.eye(3))
    return MatrixEstimate(matrices.value, sigma)
