from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators.suspects.examine import examine_phasors
from linecal.estimators.suspects.snapshots import gather
from linecal.model.network_file import parse_network
from linecal.simulate import errors, grids
from tests.support import field, ieee118
from tests.support.zhang import Study, with_nameplates

X = "x_ohm"
PMU, SCADA = Study("case30"), Study("case30", scada=True)
both = pytest.mark.parametrize("study", [PMU, SCADA], ids=["phasors", "scada"])


def named(report):
    return {(each.branch, each.parameter) for each in report.suspects}


def assert_corrected(study, report, wrong):
    assert report.converged
    assert named(report) == set(wrong)
    for each in report.suspects:
        true = study.flows.true(each.branch, each.parameter)
        assert abs(each.estimate.value - true) < 4 * each.estimate.sigma
        assert each.estimate.sigma < abs(each.nameplate - true) / 4
        assert not each.estimate.doubtful


def scaled(study, snapshots, name, factor, which=slice(None)):
    snapshots.values[study.names.index(name), which] *= factor
    return snapshots


@both
@pytest.mark.parametrize(
    "wrong",
    [{("2-4", X): 1.2}, {("2-6", "r_ohm"): 1.3}, {("2-4", X): 1.2, ("4-6", X): 1.2}, {("6-8", X): 0.4}],
    ids=["x", "r", "neighbours", "far off"],
)
def test_just_the_wrong_values_are_named_and_corrected(study, wrong):
    report = study.examine(study.network(wrong), study.draw(0))
    assert_corrected(study, report, wrong)
    assert not report.bad_measurements


@both
@pytest.mark.parametrize("wrong", [{("4-7", X): 1.1}, {("5-6", "ratio"): 1.025}], ids=["x", "tap"])
def test_a_transformer_is_corrected(study, wrong):
    study = replace(study, case="case14")
    assert_corrected(study, study.examine(study.network(wrong), study.draw(1)), wrong)


@both
def test_exact_data_give_the_exact_value(study):
    (found,) = study.examine(study.network({("2-4", X): 1.2}), study.draw(0, noise=0)).suspects
    assert found.estimate.value == pytest.approx(study.flows.true("2-4", X), rel=1e-4)


@both
def test_errors_are_near_the_cramer_rao_bound(study):
    study, key = replace(study, case="case14"), ("2-3", X)
    network, true = study.network({key: 1.2}), study.flows.true(*key)
    values = [study.examine(network, study.draw(seed)).suspects[0].estimate.value for seed in range(16)]
    assert np.sqrt(np.mean((np.array(values) / true - 1) ** 2)) < 1.5 * study.bound([key])[0]


@pytest.mark.parametrize(("limits", "declared"), [((0.6, 0.5), True), ((5, 5), True), ((2, 1), False)])
def test_ratio_errors_are_not_blamed_on_lines(limits, declared):
    study = replace(PMU, snapshots=30)
    stated = {"ratio_percent": limits[0], "angle_deg": limits[1]} if declared else None
    snapshots, wrong = study.draw(2, limits=limits), {("2-6", X): 1.3}
    assert not study.examine(study.network(limits=stated), snapshots).suspects
    assert_corrected(study, study.examine(study.network(wrong, stated), snapshots), wrong)


@pytest.mark.parametrize(
    ("study", "meter", "factor", "kind"),
    [
        (PMU, "B4/V", 1.03, "biased"),
        (PMU, "B2/I_2-6", -1, "unusable"),
        (SCADA, "B2/P_2-6", 1.1, "biased"),
        (SCADA, "B2/P_2-6", -1, "unusable"),
    ],
)
def test_a_bad_meter_is_named_and_no_line_is_blamed_for_it(study, meter, factor, kind):
    wrong = {("12-15", X): 1.2}
    report = study.examine(study.network(wrong), scaled(study, study.draw(3), meter, factor))
    assert_corrected(study, report, wrong)
    assert [(each.id, each.kind) for each in report.bad_measurements] == [(meter, kind)]


@pytest.mark.parametrize(("study", "meter"), [(PMU, "B2/I_2-4"), (SCADA, "B2/P_2-4")])
def test_a_gross_error_in_one_snapshot_barely_moves_the_correction(study, meter):
    network = study.network({("2-4", X): 1.2})
    (clean,) = study.examine(network, study.draw(4)).suspects
    assert clean.estimate.value == pytest.approx(study.flows.true("2-4", X), rel=0.02)
    report = study.examine(network, scaled(study, study.draw(4), meter, 1.3, 0))
    assert abs(report.suspects[0].estimate.value - clean.estimate.value) < clean.estimate.sigma
    assert [(each.id, each.snapshots) for each in report.bad_measurements] == [(meter, 1)]


@both
def test_missing_values_are_passed_over(study):
    snapshots, wrong = study.draw(5), {("2-4", X): 1.2}
    snapshots.values[np.random.default_rng(0).random(snapshots.values.shape) < 0.05] = np.nan
    assert_corrected(study, study.examine(study.network(wrong), snapshots), wrong)


@both
@pytest.mark.parametrize("lacking", ["6-9", "9"], ids=["no current", "no device"])
def test_a_branch_is_reached_through_a_zero_injection(study, lacking):
    study, wrong = study.lacking(lacking), {("6-9", X): 1.2}
    report = study.examine(study.network(wrong), study.draw(6))
    (found,) = (each.estimate for each in report.suspects if (each.branch, each.parameter) == ("6-9", X))
    assert found.value == pytest.approx(study.flows.true("6-9", X), rel=0.05)
    assert not report.unobservable_buses


@both
def test_two_wrong_lines_that_are_all_of_a_buses_are_not_taken_for_its_vt(study):
    study, wrong = replace(study, snapshots=20), {("27-30", X): 1.2, ("29-30", X): 1.2}
    report = study.examine(study.network(wrong, None), study.draw(0, noise=2e-4, limits=(0.6, 0.5)))
    assert_corrected(study, report, wrong)


def test_like_parallel_circuits_with_no_meter_of_their_own_are_a_group():
    study = Study(scada=True, snapshots=4).lacking("42-49", "42-49-2")
    report = study.examine(study.network({("42-49-2", X): 1.2}), study.draw(0))
    assert named(report) == {("42-49", X), ("42-49-2", X)}
    assert all(each.estimate.doubtful and each.group == 0 for each in report.suspects)


def test_a_line_that_cannot_be_told_from_its_vt_is_not_named():
    scenario = grids.one_line(x_ohm=10, metering=grids.Metering(references=0), variation=grids.STEADY)
    measured, _ = errors.measure(scenario.network, scenario.minutes(2), errors.TYPICAL, 0)
    measured.values[:, [name.startswith("B/V") for name in measured.channels]] *= 1.02
    network = with_nameplates(scenario.network, scenario.parameters)
    report = examine_phasors(network, gather(network, [measured]))
    assert not report.suspects
    assert {"r_ohm of A-B", "B/V_A"} <= set(map(str, report.groups[0]))


@both
def test_what_cannot_be_tested_is_named_and_spoils_nothing(study):
    study, wrong = study.lacking("26", "25-26", "25"), {("2-4", X): 1.2}
    document = study.document(wrong)
    for bus in document["bus"]:
        bus["complete"] &= bus["id"] != "25"
    plain = next(line for line in document["line"] if line["id"] == "6-28")
    plain |= dict.fromkeys(("r_ohm", "x_ohm", "b_us"))
    report = study.examine(parse_network(document), study.draw(0))
    assert_corrected(study, report, wrong)
    assert report.unobservable_buses == ("26",)
    assert "nameplate" in report.untested["6-28"]
    assert "25-26" in report.untested


@both
def test_a_bus_that_is_wrongly_called_complete_is_named(study):
    wrong = {("12-15", X): 1.2}
    document = study.document(wrong)
    document["scada"] = [p for p in document.get("scada", ()) if p["id"] not in ("B7/P", "B7/Q")]
    next(bus for bus in document["bus"] if bus["id"] == "7")["complete"] = True
    snapshots = study.draw(8)
    if study.scada:
        kept = [k for k, name in enumerate(study.names) if name not in ("B7/P", "B7/Q")]
        snapshots = replace(
            snapshots, points=tuple(study.names[k] for k in kept), values=snapshots.values[kept]
        )
    report = study.examine(parse_network(document), snapshots)
    assert_corrected(study, report, wrong)
    assert [(each.kind, each.id) for each in report.bad_measurements] == [("unbalanced", "7")]


@both
def test_sigmas_hold_when_every_nameplate_is_a_little_off(study):
    random = np.random.default_rng(9)
    keys = [(name, parameter) for name in study.flows.ids for parameter in ("r_ohm", X, "b_us")]
    wrong = {key: random.uniform(0.96, 1.04) for key in keys} | {("2-6", X): 1.3}
    report = study.examine(study.network(wrong), study.draw(9))
    assert ("2-6", X) in named(report)
    assert 0.01 < report.spread[X] < 0.05
    for each in (*report.suspects, *report.minor):
        assert (
            abs(each.estimate.value - study.flows.true(each.branch, each.parameter))
            < 4.5 * each.estimate.sigma
        )


@both
def test_a_phase_shifter_is_modelled(study):
    study, wrong = replace(study, case="case14", shifted="4-9"), {("4-9", X): 1.2}
    assert_corrected(study, study.examine(study.network(wrong), study.draw(10)), wrong)


def test_one_snapshot_is_enough_for_a_large_error():
    study, wrong = replace(PMU, snapshots=1), {("2-6", X): 1.3}
    assert_corrected(study, study.examine(study.network(wrong), study.draw(0)), wrong)


def test_x_and_b_follow_the_frequency():
    scenario = grids.demo(variation=grids.Variation(frequency_hz=0.8))
    network = with_nameplates(scenario.network, scenario.parameters, {("ELM-FIR", X): 1.2})
    measured, _ = errors.measure(network, scenario.continuous(200, rate=1), errors.TYPICAL, 0)
    report = examine_phasors(network, gather(network, [measured]))
    assert named(report) == {("ELM-FIR", X)}
    assert not report.minor
    assert report.suspects[0].estimate.value == pytest.approx(scenario.parameters["ELM-FIR"][X], rel=1e-3)


@pytest.mark.parametrize("line", ["38-65", "26-30"])
def test_wangs_data_with_errors_of_five_percent(data, line):
    network = with_nameplates(ieee118.network(), ieee118.truth(), {(line, X): 1.2})
    (found,) = examine_phasors(network, gather(network, [ieee118.measured()])).suspects
    assert (found.branch, found.parameter) == (line, X)
    assert found.estimate.value == pytest.approx(ieee118.truth()[line][X], rel=0.05)


@pytest.mark.parametrize(
    ("case", "expected"), [("line-b-2022", {"b_us"}), ("line-c-2022", set()), ("line-e-2024", set())]
)
def test_on_real_lines_a_reactor_is_found_and_a_stray_vt_or_an_open_line_is_not_blamed(data, case, expected):
    network = field.network(case)
    network = with_nameplates(network, dict.fromkeys(network.branch, field.register(case)))
    report = examine_phasors(network, gather(network, [block for (block,) in field.recordings(case)]))
    assert {each.parameter for each in report.suspects} == expected
    assert report.snapshots or case in field.TROUBLED
    assert all(each.estimate.value < 0.75 * each.nameplate for each in report.suspects)


SMALL = Study("case14")


def test_a_slip_of_the_decimal_point_blames_no_meter():
    wrong = {("2-4", X): 10}
    assert_corrected(SMALL, SMALL.examine(SMALL.network(wrong), SMALL.draw(1)), wrong)


def test_an_error_well_within_the_tolerance_is_minor():
    report = SMALL.examine(SMALL.network({("2-4", X): 1.03}), SMALL.draw(1))
    assert (named(report), [each.branch for each in report.minor]) == (set(), ["2-4"])
    assert report.minor[0].estimate.value == pytest.approx(SMALL.flows.true("2-4", X), rel=0.005)


def test_r_is_trusted_no_further_than_x_is_found_to_deserve():
    random = np.random.default_rng(0)
    wrong = {(name, each): random.uniform(0.9, 1.1) for name in SMALL.flows.ids for each in ("r_ohm", X)}
    suspects = SMALL.examine(SMALL.network(wrong), SMALL.draw(2)).suspects
    assert suspects
    for each in suspects:
        true = SMALL.flows.true(each.branch, each.parameter)
        assert abs(each.estimate.value - true) < 4 * each.estimate.sigma


def test_errors_too_small_to_matter_are_not_reported():
    wrong = {("2-4", X): 1.2}
    report = SMALL.examine(SMALL.network(wrong), SMALL.draw(2, noise=1e-5, limits=(0.03, 0.01)))
    assert_corrected(SMALL, report, wrong)
    assert not report.bad_measurements


def test_noise_that_is_all_in_the_angle_blames_no_meter():
    study = replace(SMALL, snapshots=40)
    exact = study.draw(0, noise=0)
    noise = np.random.default_rng(0).normal(0, 0.002, (*exact.values.shape, 2)) @ [0.1, 1j]
    snapshots = replace(exact, values=exact.values * (1 + noise))
    wrong = {("2-4", X): 1.2}
    report = study.examine(study.network(wrong), snapshots)
    assert_corrected(study, report, wrong)
    assert not report.bad_measurements


@pytest.mark.parametrize("scada", [False, True])
def test_a_branch_that_reads_zero_once_is_still_tested(scada):
    study, wrong = replace(SMALL, scada=scada, snapshots=12), {("2-4", X): 1.2}
    snapshots = study.draw(4)
    snapshots.values[[name.endswith("_2-4") for name in study.names], 5] = 0
    assert_corrected(study, study.examine(study.network(wrong), snapshots), wrong)
