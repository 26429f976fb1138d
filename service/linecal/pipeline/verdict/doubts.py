"""Reasons to trust neither a line's estimate nor its nameplate."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from linecal.model.evidence import APART_SIGMAS
from linecal.model.network import PARAMETERS, Branch, Line, Network, Parameter
from linecal.model.results import Finding, LineResult, Quantity
from linecal.model.wording import SYMBOLS
from linecal.pipeline.verdict.nameplate import Comparison, matters

_POOR_FIT_PERCENT = 0.5  # of the voltage; real PMUs' noise is a hundredth of this
_LEAST_REACTOR = 0.25  # of B; those seen on real lines take 32 to 82%
_ALIKE = 0.05  # departures that share a cause agree as well as sound records do


class Doubt(NamedTuple):
    clause: str
    about: tuple[Parameter, ...] = PARAMETERS


class Touching:
    """The findings that bear on a branch."""

    def __init__(self, findings: Iterable[Finding]) -> None:
        self._about: dict[str, list[Finding]] = defaultdict(list)
        for finding in findings:
            self._about[finding.subject].append(finding)

    def __call__(self, branch: Branch) -> list[Finding]:
        if not self._about:
            return []
        signals = [names for end in branch.ends for names in (end.v, end.i)]
        channels = [name for names in signals for name in names]
        subjects = dict.fromkeys([branch.id, *map("+".join, signals), *channels])
        found = [finding for subject in subjects for finding in self._about.get(subject, ())]
        for station in dict.fromkeys(name.partition("/")[0] for name in channels):
            found += [finding for finding in self._about.get(station, ()) if finding.kind == "pmu_lost"]
        return found


def doubts(
    network: Network,
    line: LineResult,
    findings: Sequence[Finding],
    compared: Mapping[Parameter, Comparison],
) -> Iterator[Doubt]:
    """The weightiest first."""
    branch = network.branch[line.id]
    yield from map(Doubt, _faults(line, findings))
    if line.fit and line.fit.misfit_after_percent > _POOR_FIT_PERCENT:
        miss = line.fit.misfit_after_percent
        yield Doubt(f"the fit is poor, missing the drop by {miss:.1f}% of the voltage")
    yield from map(Doubt, _unsteady(branch, line))
    yield from _look_alikes(network, branch, line, compared)
    if line.r_ohm and line.r_ohm.value < -APART_SIGMAS * line.r_ohm.sigma and (branch.r_ohm or 0) >= 0:
        yield Doubt("R comes out negative, so an instrument is further off than its class allows")
    for finding in findings:
        if finding.subject == line.id and _unexplained(finding, line, compared):
            yield Doubt(f"the data do not fit the branch as it is declared (see the finding {finding.kind})")


def _faults(line: LineResult, findings: Sequence[Finding]) -> Iterator[str]:
    for finding in findings:
        if finding.severity == "fault":
            where = "" if finding.subject == line.id else f" at {finding.subject}"
            yield f"a fault touches its data ({finding.kind}{where}), so mend that first"
    if line.status == "suspect":
        yield "a wiring fault touches its data, so mend that first"


def _unexplained(finding: Finding, line: LineResult, compared: Mapping[Parameter, Comparison]) -> bool:
    """Whether a warning about the line itself says more than that its nameplate is wrong."""
    if finding.severity == "info":
        return False
    if finding.kind == "shunt_mismatch":
        return "b_us" not in compared or compared["b_us"].standing != "differs"
    return finding.kind == "tap_changer" or line.status != "ok"


def _unsteady(branch: Branch, line: LineResult) -> Iterator[str]:
    """R follows the weather, so only X and B must hold still. One odd day does not count."""
    if not line.evidence:
        return
    lasting: tuple[Parameter, ...] = ("x_ohm", "b_us")
    for parameter in lasting:
        whole: Quantity | None = getattr(line, parameter)
        if not (whole and whole.determined):
            continue
        periods, days = (
            [
                _beyond_chance(part, whole)
                for period in stretch
                if period.state == line.state and (part := getattr(period, parameter))
            ]
            for stretch in (line.evidence.periods, line.evidence.days)
        )
        symbol, limit = SYMBOLS[parameter][0], matters(branch, parameter)
        if (worst := max(periods, default=0)) > limit:
            yield f"{symbol} moves by {worst:.0%} between periods, more than the noise explains"
        elif days and (usual := statistics.median(days)) > limit:
            yield f"{symbol} is {usual:.0%} from what earlier days gave"


def _beyond_chance(part: Quantity, whole: Quantity) -> float:
    """How far a period is from the whole, as a share; 0 if its own noise explains that."""
    apart = abs(part.value - whole.value)
    return apart / abs(whole.value) if part.determined and apart > APART_SIGMAS * part.sigma else 0.0


def _look_alikes(
    network: Network, branch: Branch, line: LineResult, compared: Mapping[Parameter, Comparison]
) -> Iterator[Doubt]:
    """Causes that the data cannot tell from a wrong nameplate."""
    r, x, b = compared.get("r_ohm"), compared.get("x_ohm"), compared.get("b_us")
    if not (b and b.differs and line.b_us and branch.b_us):
        return
    if x and x.differs:
        if abs(b.departure - x.departure) < _ALIKE:
            return  # a wrong length
        gross = x.unexplained > branch.tolerance_percent / 100
        # Another bundle of conductors also trades X against B, but would not move R along with X.
        r_follows = not (r and r.determined) or abs(r.departure - x.departure) < x.unexplained / 2
        if gross and r_follows and abs((1 + x.departure) * (1 + b.departure) - 1) < _ALIKE:
            yield Doubt(
                f"X is {x.departure:+.0%} and B {b.departure:+.0%} off the nameplate, "
                "as the same wrong ratio at both ends' CTs or VTs would make them"
            )
    mvar = (branch.b_us - line.b_us.value) * network.bus[branch.to_end.bus].kv ** 2 / 1e6
    if isinstance(branch, Line) and b.departure < -_LEAST_REACTOR and mvar > 0:
        yield Doubt(
            f"B is {-b.departure:.0%} under the nameplate, which an undeclared reactor of about "
            f"{mvar:.0f} Mvar would explain",
            ("b_us",),
        )
    elif any(end.reactor_mvar for end in branch.ends):
        clause = (
            f"B is {b.departure:+.0%} off the nameplate, or a reactor {abs(mvar):.0f} Mvar off its rating"
        )
        yield Doubt(clause, ("b_us",))
