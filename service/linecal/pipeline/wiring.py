"""Solving around a wiring diagnosis: corrections go in before a method, and come out in its factors."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

from linecal.estimators.solution import Estimate, FactorEstimate, LineEstimate, Solution
from linecal.estimators.wiring.diagnosis import Diagnosis
from linecal.model.network import Network
from linecal.model.sites import Site, sites_of


class Loosener:
    """The network as the methods should see it: an instrument at fault is no reference, and of no class."""

    def __init__(self, network: Network, sites: Mapping[str, Site]) -> None:
        self._network, self._sites = network, sites
        self._build = lru_cache(maxsize=1)(self._loosened)

    def __call__(self, diagnosis: Diagnosis) -> tuple[Network, Mapping[str, Site]]:
        limits = tuple(sorted((name, math.ceil(limit)) for name, limit in diagnosis.loose.items()))
        return self._build(limits) if limits else (self._network, self._sites)

    def _loosened(self, limits: tuple[tuple[str, int], ...]) -> tuple[Network, Mapping[str, Site]]:
        network = self._network
        settings = dict(network.channel_settings)
        for name, percent in limits:
            signal = network.signals[name]
            for channel, ratio, angle in zip(
                signal.channels, signal.phase_ratio_sigma, signal.phase_angle_sigma, strict=True
            ):
                wider = {
                    "reference": False,
                    "ratio_percent": max(percent, 100 * math.sqrt(3) * ratio),
                    "angle_deg": max(min(percent / 2, 3), math.degrees(math.sqrt(3) * angle)),
                }
                settings[channel] = network.channel(channel).model_copy(update=wider)
        fields = {name: getattr(network, name) for name in Network.model_fields}
        fields["channel_settings"] = settings
        loosened = Network.model_construct(**fields)
        return loosened, sites_of(loosened)


def as_measured(network: Network, solution: Solution, diagnosis: Diagnosis) -> Solution:
    """The solution with factors that apply to the channels as they come, and the diagnosis's doubts in it."""
    if not diagnosis.faulty and not diagnosis.shunt_doubt:
        return solution
    factors, phase_factors = dict(solution.factors), dict(solution.phase_factors)
    for name in diagnosis.faulty | set(diagnosis.factors):
        if name in diagnosis.no_factor:
            factors.pop(name, None)
        elif name in factors:
            factors[name] = _factor(
                factors[name], diagnosis.factors.get(name, 1), diagnosis.doubt.get(name, 0)
            )
        # Which phase is which, or which one is at fault, is not known well enough for these.
        for channel in network.signals[name].channels:
            phase_factors.pop(channel, None)
    lines = dict(solution.lines)
    for name in (suspect_lines(network, diagnosis) | set(diagnosis.shunt_doubt)) & set(lines):
        doubts = diagnosis.line_doubt, diagnosis.turn_doubt, diagnosis.shunt_doubt
        lines[name] = _line(lines[name], *(doubt.get(name, 0) for doubt in doubts))
    # Where the fault's own finding says it all, a second one would only confuse.
    spoken_for = {*diagnosis.loose, *diagnosis.no_factor, *diagnosis.doubt}
    channels = {channel for name in spoken_for for channel in (name, *network.signals[name].channels)}
    findings = tuple(
        finding
        for finding in solution.findings
        if not (finding.kind == "out_of_class" and finding.subject in channels)
        and not (finding.kind.endswith("_mismatch") and finding.subject in diagnosis.line_doubt)
    )
    return replace(solution, lines=lines, factors=factors, phase_factors=phase_factors, findings=findings)


def suspect_lines(network: Network, diagnosis: Diagnosis) -> set[str]:
    return {
        branch.id
        for branch in (network.branch.values() if diagnosis.faulty else ())
        if any("+".join(names) in diagnosis.faulty for end in branch.ends for names in (end.v, end.i))
    }


def _widened(estimate: Estimate, doubt: float) -> Estimate:
    return Estimate(estimate.value, math.hypot(estimate.sigma, doubt), estimate.doubtful or doubt > 1e-9)


def _factor(found: FactorEstimate, gross: complex, doubt: complex) -> FactorEstimate:
    ratio = found.ratio._replace(value=found.ratio.value * abs(gross), sigma=found.ratio.sigma * abs(gross))
    angle = found.angle_rad._replace(value=cmath.phase(gross * cmath.rect(1, found.angle_rad.value)))
    return FactorEstimate(
        _widened(ratio, ratio.value * abs(math.expm1(doubt.real))), _widened(angle, abs(doubt.imag))
    )


def _line(found: LineEstimate, share: float, turn_rad: float, shunt_us: float) -> LineEstimate:
    """A whole-signal correction is right for the positive sequence only, so the rest is withheld."""
    values = (found.r_ohm, found.x_ohm, found.b_us, found.g_us)
    sizes = [abs(estimate.value) if estimate else 0 for estimate in values]
    ohms, microsiemens = math.hypot(*sizes[:2]), math.hypot(*sizes[2:])
    # A turn moves each of a pair by the other's size. A shunt left in the current moves Z by Z²·Y.
    moved = sizes[1] * turn_rad, sizes[0] * turn_rad, microsiemens * turn_rad, microsiemens * turn_rad
    shunted = sizes[0] * ohms * shunt_us * 1e-6, ohms**2 * shunt_us * 1e-6, shunt_us, 0
    r, x, b, g = (
        estimate and _widened(estimate, math.hypot(size * share, *more))
        for estimate, size, *more in zip(values, sizes, moved, shunted, strict=True)
    )
    return LineEstimate(r, x, b, g)
