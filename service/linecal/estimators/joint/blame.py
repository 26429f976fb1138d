"""What a finished fit has found wrong."""

from collections.abc import Iterator

import numpy as np

from linecal.estimators import assumptions as world
from linecal.estimators.joint import findings
from linecal.estimators.joint.fit import kind_of
from linecal.estimators.joint.relations import Kind
from linecal.estimators.joint.report import Report
from linecal.estimators.physics.conductor import resistance_at
from linecal.estimators.reduce.columns import VOLTAGES
from linecal.model.arrays import Bools, Floats
from linecal.model.network import PARAMETERS
from linecal.model.results import Finding

_SURE = 3.5  # sigmas beyond a limit, for a finding
_OFF_NAMEPLATE, _UNDECLARED = 3.0, 5.0  # the same beyond a tolerance, and for equipment that is not listed
_NEARLY_AS_FAR = 0.6  # of the furthest reference's error: one that is nearer was only dragged along
_LEAST_BLAMED = 5e-4  # between references; none is calibrated much more finely
_LEAST_TAP = 0.004  # of the ratio; no tap changer has finer steps
_SWITCHED = 0.12  # of X or B; coupling moves them by less, and a capacitor or a reactor by more


def blame(report: Report) -> Iterator[Finding]:
    yield from _instruments(report)
    if report.problem.branches:
        parts = report.fit.newton.part[report.fit.bases[report.problem.line_signals[:, 0], 0]]
        sound = ~report.failed[parts]
        yield from _nameplates(report, sound)
        yield from _equipment(report, sound)
        for _, first, count in zip(*np.unique(parts, return_index=True, return_counts=True), strict=True):
            if not sound[first]:
                yield findings.not_converged(report.problem.branches[first].id, count)
    yield from _relations(report)


def _instruments(report: Report) -> Iterator[Finding]:
    fit, problem, error = report.fit, report.problem, report.log_factor
    signals, part = problem.instruments.signals, fit.newton.part[fit.bases]
    sound, reference = ~report.failed[part], fit.references[fit.bases]
    doubted = reference & ~report.exact
    outside = sound & ~reference & (np.abs(error) > report.limit + _SURE * report.factor_sigma)
    # An open line's CT has no error to speak of.
    loaded = np.array([signal.kind == "v" for signal in signals]) | (problem.amperes > world.IDLE_A)
    outside &= loaded[:, None]
    named = (outside | sound & _wrong_references(report, doubted)).any(1)
    for k in np.flatnonzero(named).tolist():
        if doubted[k].any():
            yield findings.reference_contradicted(signals[k].id, *error[k])
        else:
            yield findings.out_of_class(signals[k].id, signals[k].kind, *error[k])

    yield from _lone_ties(report, np.sign(error) * outside)
    yield from _pairs(report, sound[:, 0] & ~named)


def _wrong_references(report: Report, doubted: Bools) -> Bools:
    """(signals, 2) Of those that the fit has had to doubt."""
    fit, error = report.fit, report.log_factor
    part, family = fit.newton.part[fit.bases], fit.stated.family[fit.bases]
    largest = np.zeros(len(report.failed))
    np.maximum.at(largest, part, np.abs(error) * doubted)
    wrong = doubted & (np.abs(error) > _NEARLY_AS_FAR * largest[part])
    for number in np.unique(family[wrong]):
        own = doubted & (family == number)
        wrong[own] &= np.ptp(error[own]) > _LEAST_BLAMED
    return np.asarray(wrong)


def _pairs(report: Report, unnamed: Bools) -> Iterator[Finding]:
    """A line's two VTs, or CTs, that cannot both be within their class, though either may."""
    problem, error, signals = report.problem, report.log_factor, report.problem.instruments.signals
    near, far = problem.line_signals[:, :2], problem.line_signals[:, 2:]
    excess = np.abs(error[near] - error[far]) - report.limit[near] - report.limit[far]
    for line, kind in np.argwhere((excess > 0).any(-1) & unnamed[near] & unnamed[far]):
        one, other = near[line, kind], far[line, kind]
        places, weights = report.factor_terms
        difference = np.hstack([places[one], places[other]]), np.hstack([weights[one], -weights[other]])
        if (excess[line, kind] > _SURE * report.posterior.sigma(difference)).any():
            names = signals[one].kind, signals[one].id, signals[other].id
            yield findings.pair_apart(problem.branches[line].id, *names, *(error[one] - error[other]))


def _lone_ties(report: Report, outside: Floats) -> Iterator[Finding]:
    """A line alone cannot see its two VTs err alike. If one comparison at a bus is all that says so, and so
    rescales the line, that tie is named. `outside` is (signals, 2): the sign of an error beyond its class."""
    problem, signals = report.problem, report.problem.instruments.signals
    compared = {site.signals[k].id for site, _, vts in problem.admitted.nodes for k in vts}
    ends = problem.line_signals[:, VOLTAGES]
    for line in np.flatnonzero((outside[ends].prod(1) > 0).any(1)):
        tied = [k for k in ends[line] if signals[k].id in compared]
        if len(tied) == 1:
            vt = signals[tied[0]]
            yield findings.moved_by_a_tie(
                vt.id, vt.bus, problem.branches[line].id, *report.log_factor[tied[0]]
            )


def _temperature_range(report: Report) -> Floats:
    """(2, branches) The least and the most that R can be, over a nameplate that is right."""
    coldest, hottest = world.CONDUCTOR_C
    stated = np.array([getattr(branch, "r_at_c", None) for branch in report.problem.branches], float)
    low, high = (np.where(np.isnan(stated), usual, stated) for usual in world.NAMEPLATE_C)
    return np.array(
        [
            resistance_at(1, coldest) / resistance_at(1, high),
            resistance_at(1, hottest) / resistance_at(1, low),
        ]
    )


def _nameplates(report: Report, sound: Bools) -> Iterator[Finding]:
    problem = report.problem
    assert problem.model is not None
    facts = problem.model.branches
    value, sigma = np.array([report.present(name) for name in PARAMETERS]).swapaxes(0, 1)
    plate = np.array([facts.key(name) for name in PARAMETERS])
    bounds = np.array([1 - facts.tolerance, 1 + facts.tolerance])[:, None].repeat(len(PARAMETERS), 1)
    bounds[:, 0] *= _temperature_range(report)
    low, high = np.sort(bounds * plate, 0)
    wrong = (plate != 0) & (np.maximum(low - value, value - high) > _OFF_NAMEPLATE * sigma)
    inductive = (plate[2] == 0) & (value[2] < -_UNDECLARED * sigma[2]) & ~facts.transformer
    for k in np.flatnonzero((wrong.any(0) | inductive | report.tapped) & sound):
        branch = problem.branches[k]
        kv = problem.network.bus[branch.to_end.bus].kv
        if series := [
            (PARAMETERS[p], value[p, k], sigma[p, k], plate[p, k]) for p in range(2) if wrong[p, k]
        ]:
            yield findings.parameter_mismatch(branch.id, series)
        if wrong[2, k] or inductive[k]:
            yield findings.shunt_mismatch(branch.id, value[2, k], sigma[2, k], branch.b_us, kv)
        if report.tapped[k]:
            yield findings.shunt_load(branch.id, report.present("g_us")[0][k] * 1e-6 * kv**2)


def _equipment(report: Report, sound: Bools) -> Iterator[Finding]:
    """What has been switched and is not declared; and what is declared, and fits no state."""
    problem = report.problem
    assert problem.model is not None
    branches, facts, owner = problem.branches, problem.model.branches, problem.model.owner
    kept = np.concatenate([problem.lines.weight, problem.remembered.weight if problem.pools else []]) == 1

    def largest(name: str, least: Floats | float) -> Floats:
        """For each branch, the output's largest clear value in any state; else 0."""
        found = np.zeros(len(branches))
        if name in report.now:
            parts = [outputs[name] for outputs in (report.now, report.remembered) if outputs]
            value, sigma = (np.concatenate([each[k] for each in parts]) for k in range(2))
            beyond = np.maximum(np.broadcast_to(least, len(found))[owner], _UNDECLARED * sigma)
            clear = kept & sound[owner] & (np.abs(value) > beyond)
            order = np.flatnonzero(clear)[np.argsort(np.abs(value[clear]))]
            found[owner[order]] = value[order]
        return found

    off, moved = largest("ratio_error", _LEAST_TAP), largest("ratio_change", _LEAST_TAP)
    for k in np.flatnonzero((off != 0) | (moved != 0)):
        yield findings.tap_changer(branches[k].id, off[k], abs(moved[k]))
    x = report.present("x_ohm")[0]
    x_change = largest("x_change", _SWITCHED * np.maximum(facts.series_ohm, np.abs(x)))
    for k in np.flatnonzero(x_change):
        yield findings.reactance_switched(branches[k].id, x[k], x[k] + x_change[k])
    b_change = largest("b_change", _SWITCHED * facts.charging_us)
    for k in np.flatnonzero(b_change):
        kv = problem.network.bus[branches[k].to_end.bus].kv
        yield findings.shunt_switched(branches[k].id, b_change[k], kv)
    for name, unfit in report.unfit.items():
        for k in np.flatnonzero(sound & unfit):
            yield findings.neither_in_nor_out(
                branches[k].id, name.split("_")[-1], report.present(f"{name}_in")[0][k]
            )


def _relations(report: Report) -> Iterator[Finding]:
    """A loop or a past state that is dropped moves nothing any more, and needs no finding."""
    problem = report.problem
    sums = {site.id: summary for site, summary in problem.admitted.sums}
    for each in (*report.fit.rejected, *report.fit.unresolved):
        name, kind = each.residuals.ids[each.member], kind_of(each)
        if kind is Kind.LINE:
            yield findings.line_contradicted(name)
        elif kind is Kind.SUM:
            yield findings.sum_fails(name, each.share * float(np.linalg.norm(sums[name].size)), 1.0)
        elif kind is Kind.NODE:
            yield findings.voltage_apart(name, problem.network.signals[name].bus)
