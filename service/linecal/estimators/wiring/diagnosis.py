"""The network's wiring faults: their findings, and what they mean for an estimate."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from linecal.estimators.wiring import messages, unusable
from linecal.estimators.wiring.bus_checks import checks_of
from linecal.estimators.wiring.changes import PlacedLag, place_changes
from linecal.estimators.wiring.lags import Lag
from linecal.estimators.wiring.mismatch import mismatches
from linecal.estimators.wiring.odd_phase import odd_phases
from linecal.estimators.wiring.one_state import OneState, one_state
from linecal.estimators.wiring.phases import SOUND, completes
from linecal.estimators.wiring.screen import Condition
from linecal.estimators.wiring.search import Fault, Search
from linecal.estimators.wiring.survey import Survey
from linecal.model.arrays import Floats
from linecal.model.network import Network
from linecal.model.results import Finding
from linecal.model.sites import Site
from linecal.model.time import to_iso

# Limits that replace a faulty instrument's class, in percent.
_AFTER_A_RATIO = 10.0
_MOST_PERCENT = 50.0


@dataclass
class Diagnosis:
    findings: list[Finding] = field(default_factory=list)
    factors: dict[str, complex] = field(default_factory=dict)
    """The gross correction of each signal that needs one."""
    faulty: set[str] = field(default_factory=set)
    """Signals that have a fault, or may have it."""
    loose: dict[str, float] = field(default_factory=dict)
    """Signals whose class no longer says what their ratio is, with a limit in percent to use instead."""
    doubt: dict[str, complex] = field(default_factory=dict)
    """For a signal that a rival explanation corrects otherwise: the logarithm of the difference."""
    line_doubt: dict[str, float] = field(default_factory=dict)
    """For a line whose values a rival explanation changes: by what share."""
    turn_doubt: dict[str, float] = field(default_factory=dict)
    """For a line whose impedance and shunt a rival explanation turns: by how many radians."""
    loose_phases: dict[str, float] = field(default_factory=dict)
    """As `loose`, for single channels."""
    unusable: set[str] = field(default_factory=set)
    """Those of the faulty signals whose values are left out."""
    mismatched: set[str] = field(default_factory=set)
    """Branches whose ends are not the ends of one branch."""
    left_out: set[str] = field(default_factory=set)
    """Sites that no method may use."""
    one_state: OneState = field(default_factory=OneState)
    """What holds as well for a method that knows one state of each branch."""
    switched: list[Finding] = field(default_factory=list)
    """Findings for a method that reads the states itself, where it has none of its own."""
    no_factor: set[str] = field(default_factory=set)
    """Signals that no single factor corrects, since their phases are mixed up."""
    overruled: set[str] = field(default_factory=set)
    """Sites to take as they were measured, not as their worker mended them."""


def diagnose(network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey]) -> Diagnosis:
    diagnosis = Diagnosis()
    _add_conditions(sites, surveys, diagnosis)
    patterns = _patterns(sites, surveys)
    # A bus's current sum was mended by its steps, and means nothing if they were none.
    for key in place_changes(sites, surveys).overruled:
        if sites[key].kind == "bus":
            surveys = {**surveys, key: replace(surveys[key], blocks=0)}
    faults = _faults(network, sites, surveys, patterns, diagnosis)
    _add_faults(network, sites, surveys, faults, patterns, diagnosis)
    surveys = {key: survey for key, survey in surveys.items() if key not in diagnosis.left_out}
    _add_changes(network, sites, surveys, diagnosis)
    diagnosis.findings = [_as_fault(finding) for finding in diagnosis.findings]
    for odd in odd_phases(network, sites, surveys, diagnosis.faulty):
        diagnosis.findings.append(unusable.of_odd_phase(odd))
        diagnosis.loose_phases[odd.signal.channels[odd.phase]] = min(_MOST_PERCENT, 200 * abs(odd.error))
    diagnosis.one_state = one_state(network, sites, surveys, diagnosis.factors)
    _add_reactors(network, sites, surveys, diagnosis)
    return diagnosis


def _as_fault(finding: Finding) -> Finding:
    return finding if finding.severity == "info" else finding.model_copy(update={"severity": "fault"})


def _add_conditions(sites: Mapping[str, Site], surveys: Mapping[str, Survey], diagnosis: Diagnosis) -> None:
    """A line's worker has both ends to judge by, so its word counts over the bus's."""
    troubled = {key: survey for key, survey in surveys.items() if survey.conditions}
    on_lines = _on_lines(sites) if troubled else set()
    for key, survey in troubled.items():
        site = sites[key]
        if Condition.OPEN in survey.conditions:
            diagnosis.findings.append(unusable.of_open_line(site))
            continue
        own = [survey.conditions[columns] for columns in site.columns]
        since = None if survey.since_us is None else to_iso(survey.since_us)
        for k, signal in enumerate(site.signals):
            if any(own[k]) and (site.kind == "line" or signal.id not in on_lines):
                exchanged = site.kind == "line" and Condition.WRONG_KIND in own[k ^ 1]
                found = unusable.of_condition(signal, own[k], exchanged)
                diagnosis.findings += [each.model_copy(update={"since": since}) for each in found]
                diagnosis.faulty.add(signal.id)
                diagnosis.unusable.add(signal.id)
                if signal.kind == "i" and sites[f"bus/{signal.bus}"].complete:
                    diagnosis.left_out.add(f"bus/{signal.bus}")


def _faults(
    network: Network,
    sites: Mapping[str, Site],
    surveys: Mapping[str, Survey],
    patterns: Mapping[str, int],
    diagnosis: Diagnosis,
) -> list[Fault]:
    """Those after whose correction the data fit. A line that fits no correction is set aside first."""
    checks = [
        check for check in checks_of(network, sites, surveys) if diagnosis.unusable.isdisjoint(check.signals)
    ]
    while True:
        search = Search(network, checks, patterns)
        faults = search.run()
        refuted = list(mismatches(checks, surveys, faults, search.failed))
        if not refuted:
            return faults
        for each in refuted:
            diagnosis.findings.append(unusable.of_mismatch(each))
            diagnosis.mismatched.add(each.site.id)
            buses = [sites[f"bus/{signal.bus}"] for signal in each.site.signals[::2]]
            diagnosis.left_out |= {
                each.site.key,
                *(bus.key for bus in buses if bus.complete or each.cause != "currents"),
            }
        doubted = set().union(*(each.signals for each in refuted))
        checks = [check for check in checks if doubted.isdisjoint(check.signals)]


def _add_faults(
    network: Network,
    sites: Mapping[str, Site],
    surveys: Mapping[str, Survey],
    faults: list[Fault],
    patterns: Mapping[str, int],
    diagnosis: Diagnosis,
) -> None:
    turns: dict[str, int] = {}
    for fault in faults:
        for name in fault.signals:
            diagnosis.factors[name] = diagnosis.factors.get(name, 1) * fault.factor
            if fault.free_ratio:
                diagnosis.loose[name] = _AFTER_A_RATIO
        rest = []
        for name in fault.signals:
            if fault.scale == 1 and completes(patterns.get(name, SOUND), fault.turn_deg):
                turns[name] = fault.turn_deg
            else:
                rest.append(name)
        if rest and fault.rivals:
            _add_unplaced(network, fault, diagnosis)
        elif rest:
            diagnosis.faulty.update(rest)
            for name in rest:
                sizes = _sizes(network, sites, surveys, name)
                diagnosis.findings += messages.placed_fault(network, fault, network.signals[name], sizes)
    for name, code in patterns.items():
        diagnosis.findings += messages.phase_pattern(network, network.signals[name], code, turns.get(name, 0))
    diagnosis.faulty.update(patterns)
    diagnosis.no_factor.update(patterns)


def _add_changes(
    network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey], diagnosis: Diagnosis
) -> None:
    changes = place_changes(sites, surveys)
    diagnosis.overruled = changes.overruled
    for step in changes.steps:
        diagnosis.findings += messages.step(network, step, _sizes(network, sites, surveys, step.signals[0]))
        diagnosis.faulty.update(step.signals)
        limit = min(_MOST_PERCENT, 1 + 300 * abs(step.ratio - 1))
        diagnosis.loose |= {name: max(limit, diagnosis.loose.get(name, 0)) for name in step.signals}
    for lag in changes.lags:
        found = surveys[lag.site.key].lag
        diagnosis.findings += messages.lag(network, lag, found is None or found.mended)
        diagnosis.faulty.update(lag.signals)
        if found and lag.site.kind == "line":
            _doubt_turn(lag, found, diagnosis)


def _add_reactors(
    network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey], diagnosis: Diagnosis
) -> None:
    """A declared reactor may be switched at any time, and that is no finding."""
    for key, survey in surveys.items():
        if switching := survey.switched("reactor"):
            site = sites[key]
            # The worker knew of no reversal or wrong ratio when it told the reactor's states apart.
            certain = switching.certain and not any(each.id in diagnosis.factors for each in site.signals)
            if not (switching.used_in and certain):
                diagnosis.one_state.findings.append(messages.reactor(network, site, switching, certain))
            if not switching.used_in:
                diagnosis.switched.append(messages.reactor(network, site, switching, None))
            if not certain:
                diagnosis.one_state.shunt_doubt[site.id] = switching.size


def _doubt_turn(placed: PlacedLag, mended: Lag, diagnosis: Diagnosis) -> None:
    """If the worker may have shifted the wrong end's signal, both are now off by the same time."""
    own, rival = (placed.site.signals[(mended.signals[0] + k) % 4].id for k in (0, 2))
    if mended.rival_turn_rad is not None and not (placed.certain and placed.signals == (own,)):
        diagnosis.faulty.update((own, rival))
        diagnosis.turn_doubt[placed.site.id] = mended.rival_turn_rad
        for name in (own, rival):
            diagnosis.doubt[name] = diagnosis.doubt.get(name, 0) + 1j * mended.rival_turn_rad


def _on_lines(sites: Mapping[str, Site]) -> set[str]:
    return {signal.id for site in sites.values() if site.kind == "line" for signal in site.signals}


def _patterns(sites: Mapping[str, Site], surveys: Mapping[str, Survey]) -> dict[str, int]:
    """An open line's induced voltages can have any pattern, so only a line in service is believed."""
    on_lines = _on_lines(sites)
    return {
        signal.id: code
        for key, survey in surveys.items()
        if any(survey.patterns)
        for signal, code in zip(sites[key].signals, survey.patterns, strict=True)
        if code != SOUND and (survey.blocks if sites[key].kind == "line" else signal.id not in on_lines)
    }


def _sizes(
    network: Network, sites: Mapping[str, Site], surveys: Mapping[str, Survey], name: str
) -> Floats | None:
    signal = network.signals[name]
    key = f"bus/{signal.bus}"
    if key not in surveys or (phases := surveys[key].phases) is None:
        return None
    return np.abs(phases[[sites[key].channels.index(each) for each in signal.channels]])


def _add_unplaced(network: Network, fault: Fault, diagnosis: Diagnosis) -> None:
    """Rivals that name the same signals differ only in the correction, and the best is as good as any."""
    rivals = tuple(rival for rival in fault.rivals if rival.signals != fault.signals)
    if not rivals:
        diagnosis.faulty.update(fault.signals)
        for name in fault.signals:
            diagnosis.findings += messages.placed_fault(network, fault, network.signals[name], None)
        return
    involved = dict.fromkeys(name for each in (fault, *rivals) for name in each.signals)
    diagnosis.faulty.update(involved)
    for name in involved:
        differences = [cmath.log(rival.factor_of(name) / fault.factor_of(name)) for rival in rivals]
        diagnosis.doubt[name] = max(differences, key=abs)
    lines = []
    for branch in network.branch.values():
        names = ["+".join(channels) for end in branch.ends for channels in (end.v, end.i)]
        if any(name in involved for name in names):
            lines.append(branch.id)
            scale = fault.factor_of(names[0]) / fault.factor_of(names[1])
            share = max(abs(r.factor_of(names[0]) / r.factor_of(names[1]) / scale - 1) for r in rivals)
            if not math.isclose(share, 0, abs_tol=1e-6):
                diagnosis.line_doubt[branch.id] = share
    buses = {network.signals[name].bus for name in involved}
    for subject in sorted(buses) if len(buses) == 1 or not lines else lines:
        diagnosis.findings += messages.unplaced_fault(network, replace(fault, rivals=rivals), subject)
