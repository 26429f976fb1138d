"""From a method's solution to the results document: the one place that judges `determined`."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from linecal.estimators.assumptions import DETERMINED_K
from linecal.estimators.solution import Estimate, FactorEstimate, LineEstimate, MatrixEstimate, Solution
from linecal.model.basis import Basis, basis_of
from linecal.model.evidence import LineEvidence
from linecal.model.instruments import PHASE_CORRELATION, Signal
from linecal.model.network import PARAMETERS, Branch, End, Line, Network, Parameter
from linecal.model.results import (
    ChannelResult,
    EndFactors,
    Factor,
    Finding,
    LineResult,
    Matrices,
    Quantity,
    Results,
    Status,
)
from linecal.model.time import to_iso
from linecal.pipeline.freshness import Dates
from linecal.pipeline.overruled import not_overruled
from linecal.pipeline.verdict import judged, with_bounded_evidence
from linecal.pipeline.verdict.nameplate import LARGEST_RELATIVE_SIGMA

_OVERRULED = 5.0  # sigmas
_DEGREES = 180 / math.pi
_NONE = Factor()
_iso = lru_cache(maxsize=256)(to_iso)


@dataclass(frozen=True)
class Coverage:
    """The data behind a solution, and what was found wrong with them; the same for every method."""

    start_us: int | None
    end_us: int | None
    frames: int
    line_end_us: Mapping[str, int]
    findings: tuple[Finding, ...]
    suspect_lines: Collection[str] = ()
    line_frames_us: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """Each line's first and last instant."""
    dates: Dates = field(default_factory=Dates)
    bases: Mapping[str, Basis] = field(default_factory=dict)
    """By branch, where they have been worked out before."""

    @cached_property
    def first_frame_us(self) -> int | None:
        return min((first for first, _ in self.line_frames_us.values()), default=self.start_us)


def assemble(network: Network, method: str, solution: Solution, coverage: Coverage) -> Results:
    factors: dict[str, Factor] = {}
    channels = []
    for signal in network.signals.values():
        trusted = solution.converged
        found = solution.factors.get(signal.id)
        factors[signal.id] = _factor(found, signal.class_sigma.real, signal.class_sigma.imag, trusted)
        for phase, name in enumerate(signal.channels):
            factor, whole = factors[signal.id], _NONE
            if signal.three_phase:
                whole = factor
                own = solution.phase_factors.get(name) or _phase_from_mean(found, signal, phase)
                factor = _factor(
                    own, signal.phase_ratio_sigma[phase], signal.phase_angle_sigma[phase], trusted
                )
            data_end, valid_until = coverage.dates.channels.get(name, (None, None))
            channels.append(
                ChannelResult(
                    id=name,
                    data_end=data_end,
                    valid_until=valid_until,
                    ratio=factor.ratio,
                    angle_deg=factor.angle_deg,
                    set_ratio=whole.ratio,
                    set_angle_deg=whole.angle_deg,
                )
            )
    besides = not_overruled(network, coverage.findings, solution.findings)
    findings = {finding.id: finding for finding in (*solution.findings, *besides)}
    results = Results(
        method=method,
        start=None if coverage.start_us is None else to_iso(coverage.start_us),
        end=None if coverage.end_us is None else to_iso(coverage.end_us),
        frames=coverage.frames,
        converged=solution.converged,
        memory_start=None if solution.memory_start_us is None else to_iso(solution.memory_start_us),
        valid_until=coverage.dates.valid_until,
        lines=[_line(branch, solution, factors, coverage) for branch in network.branch.values()],
        channels=channels,
        findings=[_dated(findings[key], coverage) for key in sorted(findings)],
    )

    def in_full(line: str) -> LineEvidence | None:
        more = solution.lines[line].more_evidence
        return more() if more else None

    return with_bounded_evidence(network, judged(network, results), in_full)


def _dated(finding: Finding, coverage: Coverage) -> Finding:
    """One that does not know when it began has held for as long as its data."""
    own = coverage.line_frames_us.get(finding.subject)
    start_us = own[0] if own else coverage.first_frame_us
    if finding.since or start_us is None:
        return finding
    return finding.model_copy(update={"since": to_iso(start_us)})


def _usable(estimate: Estimate) -> bool:
    return math.isfinite(estimate.value) and 0 <= estimate.sigma < 1e300


def _factor(found: FactorEstimate | None, ratio_prior: float, angle_prior: float, trusted: bool) -> Factor:
    def quantity(estimate: Estimate, prior: float, unit: float) -> Quantity | None:
        if not _usable(estimate):
            return None
        determined = bool(trusted and not estimate.doubtful and estimate.sigma <= growth * prior / 2)
        return Quantity(value=estimate.value * unit, sigma=estimate.sigma * unit, determined=determined)

    if found is None:
        return Factor()
    growth = found.limit_growth
    return Factor(
        ratio=quantity(found.ratio, ratio_prior, 1),
        angle_deg=quantity(found.angle_rad, angle_prior, _DEGREES),
    )


def _phase_from_mean(mean: FactorEstimate | None, signal: Signal, phase: int) -> FactorEstimate | None:
    """One phase's factor, given only the three phases' mean: its own departure stays unknown."""

    def conditioned(estimate: Estimate, centre: float, sigmas: tuple[float, ...]) -> Estimate:
        # The covariance of each phase with the mean, and the mean's variance, by the classes.
        shared = [each * (PHASE_CORRELATION * (sum(sigmas) - each) + each) / 3 for each in sigmas]
        gain = 3 * shared[phase] / sum(shared) if any(sigmas) else 0.0
        variance = max(sigmas[phase] ** 2 - gain * shared[phase], 0) + (gain * estimate.sigma) ** 2
        # Nothing was measured of this phase alone, so it is never determined unless it is exact.
        return Estimate(
            centre + gain * (estimate.value - centre), math.sqrt(variance), estimate.doubtful or variance > 0
        )

    if mean is None:
        return None
    return FactorEstimate(
        conditioned(mean.ratio, 1, signal.phase_ratio_sigma),
        conditioned(mean.angle_rad, 0, signal.phase_angle_sigma),
    )


def judged_parameter(estimate: Estimate | None, prior: float | None, trusted: bool) -> Quantity | None:
    if estimate is None or not _usable(estimate):
        return None
    limit = min(LARGEST_RELATIVE_SIGMA * abs(estimate.value), math.inf if prior is None else prior / 2)
    determined = bool(trusted and not estimate.doubtful and estimate.sigma <= limit and limit > 0)
    return Quantity(value=estimate.value, sigma=estimate.sigma, determined=determined)


def _against_nameplate(
    branch: Branch, name: Parameter, found: Estimate | None, trusted: bool
) -> Quantity | None:
    """A nameplate that the data overrule is no yardstick for what they add."""
    nameplate, prior = branch.nameplate(name), branch.nameplate_sigma(name)
    if (
        found
        and nameplate
        and prior
        and abs(found.value - nameplate) > _OVERRULED * math.hypot(prior, found.sigma)
    ):
        prior = None
    return judged_parameter(found, prior, trusted)


def _capacitor_sigma(branch: Branch) -> float | None:
    if isinstance(branch, Line) and branch.series_capacitor_ohm:
        return (
            branch.series_capacitor_ohm * branch.series_capacitor_tolerance_percent / 100 / math.sqrt(3)
            or None
        )
    return None


def _temperature(found: Estimate | None, trusted: bool) -> Quantity | None:
    if found is None or not _usable(found):
        return None
    determined = bool(trusted and not found.doubtful and found.sigma < DETERMINED_K)
    return Quantity(value=found.value, sigma=found.sigma, determined=determined)


def judged_resistance(branch: Branch, found: Quantity | None) -> Quantity | None:
    """A negative R shows an error that the sigma does not hold, unless the branch is an equivalent."""
    if found is None or found.value >= 0 or (branch.r_ohm or 0) < 0:
        return found
    return Quantity(value=found.value, sigma=found.sigma, determined=False)


def _matrices(branch: Branch, found: MatrixEstimate | None, trusted: bool) -> Matrices | None:
    if found is None:
        return None
    r, x, b = (
        [
            [
                judged_parameter(Estimate(value, sigma), None, trusted)
                for value, sigma in zip(*row, strict=True)
            ]
            for row in zip(values, sigmas, strict=True)
        ]
        for values, sigmas in zip(found.value.tolist(), found.sigma.tolist(), strict=True)
    )
    for k, row in enumerate(r):
        row[k] = judged_resistance(branch, row[k])
    return Matrices(r_ohm=r, x_ohm=x, b_us=b)


def _line(
    branch: Branch, solution: Solution, factors: Mapping[str, Factor], coverage: Coverage
) -> LineResult:
    def end_factors(end: End) -> EndFactors:
        return EndFactors(v=factors.get("+".join(end.v), _NONE), i=factors.get("+".join(end.i), _NONE))

    trusted = solution.converged
    found = solution.lines.get(branch.id) or LineEstimate()
    r, x, b = (_against_nameplate(branch, name, getattr(found, name), trusted) for name in PARAMETERS)
    end_us = coverage.line_end_us.get(branch.id)
    first_frame, last_frame = [*map(_iso, coverage.line_frames_us.get(branch.id, ()))] or (None, None)
    status: Status = "ok"
    if branch.id not in solution.lines and end_us is None:
        status = "no_data"
    elif branch.id in coverage.suspect_lines:
        status = "suspect"
    elif x is None or not x.determined:
        status = "weak"
    data_end, valid_until = None if end_us is None else _iso(end_us), None
    if status != "no_data":
        data_end, valid_until = coverage.dates.lines.get(branch.id, (data_end, None))
    return LineResult(
        id=branch.id,
        status=status,
        r_ohm=judged_resistance(branch, r),
        x_ohm=x,
        b_us=b,
        from_end=end_factors(branch.from_end),
        to_end=end_factors(branch.to_end),
        data_end=data_end,
        valid_until=valid_until,
        first_frame=first_frame,
        last_frame=last_frame,
        basis=coverage.bases.get(branch.id) or basis_of(branch),
        r20_ohm=judged_resistance(branch, _against_nameplate(branch, "r_ohm", found.r20_ohm, trusted)),
        conductor_c=_temperature(found.conductor_c, trusted),
        xc_ohm=judged_parameter(found.xc_ohm, _capacitor_sigma(branch), trusted),
        state=found.state,
        fit=found.fit,
        evidence=found.evidence,
        g_us=judged_parameter(found.g_us, None, trusted),
        r0_ohm=judged_resistance(branch, judged_parameter(found.r0_ohm, None, trusted)),
        x0_ohm=judged_parameter(found.x0_ohm, None, trusted),
        b0_us=judged_parameter(found.b0_us, None, trusted),
        phase_matrices=_matrices(branch, found.phase_matrices, trusted),
        sequence_matrices=_matrices(branch, found.sequence_matrices, trusted),
    )
