"""Every estimate starts from a wrong nameplate, or none, and is compared with a truth that it never saw."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators.joint import METHOD
from linecal.estimators.reduce.statistic import LINES
from linecal.model.network import PARAMETERS
from linecal.pipeline.files import run_recordings
from linecal.simulate import errors, grids
from linecal.simulate.common_angle import ACCURACY_A
from tests.support import field, ieee118, pegoraro
from tests.support.joint import (
    assert_honest,
    changed,
    demo,
    edited,
    evidence,
    factor_errors,
    finding_ids,
    parameter_errors,
    published,
    solve,
)

NOISY = errors.ErrorModel(voltage_noise=1e-3, current_noise=1e-3)


def without_nameplates(document):
    for entry in (*document.get("line", ()), *document.get("transformer", ())):
        for name in PARAMETERS:
            entry.pop(name, None)


@pytest.mark.parametrize("metering", [{}, {"shared_vts": True}, {"three_phase": True}, {"references": 3}])
def test_noise_free_data_give_the_truth(metering):
    scenario, true = demo(**metering)
    # The reference is on a line without a twin: a sum cannot tell two twins' CTs from their curves.
    end = scenario.network.branch["ELM-FIR"].from_end
    scenario = scenario.with_references([*scenario.network.channel_settings, *end.i])
    measured, _ = errors.measure(scenario.network, true, errors.ErrorModel(limits=(0.6, 0.5)), 1)
    solution = solve(scenario.network, measured)
    assert not solution.findings
    assert len(solution.lines) == 14
    assert np.nanmax(np.abs(parameter_errors(solution, scenario.parameters)[0])) < 0.05


def test_nameplates_are_not_needed():
    scenario, true = demo()
    network = edited(scenario.network, without_nameplates)
    solution = solve(network, errors.measure(network, true, errors.TYPICAL)[0])
    assert not solution.findings
    assert_honest(network, solution, scenario.parameters, determined=14)


@pytest.mark.parametrize(
    "model",
    [
        NOISY,
        errors.TYPICAL,
        replace(errors.TYPICAL, correlation_s=0.3),
        replace(errors.TYPICAL, correlation_s=100),
    ],
    ids=["white", "typical", "correlated-in-a-window", "correlated-across-windows"],
)
def test_sigmas_are_neither_too_small_nor_padded(model):
    scenario, true = demo()
    parameters, factors = [], []
    for seed in range(5):
        network = errors.wrong_nameplates(scenario.network, scenario.parameters, 10, seed)
        measured, drawn = errors.measure(network, true, model, seed)
        solution = solve(network, measured)
        assert not solution.findings
        parameters.append(parameter_errors(solution, scenario.parameters)[1])
        factors.append(factor_errors(solution, drawn))
    for sigmas in (parameters, factors):
        assert 0.6 < np.sqrt(np.mean(np.concatenate(sigmas) ** 2)) < 1.3


def test_wangs_draw_is_recovered(data):
    solution = solve(ieee118.network(), ieee118.measured())
    percent, sigmas = parameter_errors(solution, ieee118.truth())
    assert (np.sqrt((percent**2).mean(0)) < [3, 1, 1.5]).all()
    assert np.abs(sigmas).max() < 4
    assert np.abs(factor_errors(solution, ieee118.measured_factors())).max() < 4
    assert not solution.findings


def test_wangs_noise_free_flows_raise_no_finding(data):
    solution = solve(ieee118.network(), ieee118.noise_free())
    assert not solution.findings
    assert np.abs(parameter_errors(solution, ieee118.truth())[0][:, 1:]).max() < 0.3


@pytest.mark.parametrize("model", [errors.TYPICAL, NOISY, errors.WANG, errors.WITHIN_CLASS])
@pytest.mark.parametrize("nameplates", [True, False])
def test_a_constant_load_determines_nothing_falsely(model, nameplates):
    metering = replace(grids.DEMO_METERING, limits=model.limits)
    scenario = grids.demo(metering, grids.STEADY)
    network = scenario.network if nameplates else edited(scenario.network, without_nameplates)
    solution = solve(network, errors.measure(network, scenario.minutes(20), model)[0])
    assert not solution.findings
    assert_honest(network, solution, scenario.parameters)
    assert sum(line.r_ohm.determined for line in published(network, solution).lines) <= 2


def test_one_noisy_ct_is_not_taken_for_a_varying_load():
    scenario = grids.one_line(variation=grids.STEADY, metering=grids.Metering(references=0))
    network = edited(scenario.network, without_nameplates)
    measured, _ = errors.measure(network, scenario.minutes(60), errors.TYPICAL)
    noise = np.random.default_rng(0).normal(0, 3, (len(measured), 2)) @ [1, 1j]
    solution = solve(network, changed(measured, "B/I_A", lambda values: values + noise))
    assert not solution.findings
    assert not published(network, solution).lines[0].r_ohm.determined
    assert_honest(network, solution, scenario.parameters)


@pytest.mark.parametrize("channels", [["B/V_A"], ["B/V_A", "B/I_A", "B/I_REST"]], ids=["one-vt", "one-end"])
def test_jitter_of_an_angle_is_not_taken_for_a_varying_load(channels):
    scenario = grids.one_line(variation=grids.STEADY, metering=grids.Metering(references=0))
    network = edited(scenario.network, without_nameplates)
    measured, _ = errors.measure(network, scenario.minutes(60), errors.TYPICAL)
    jitter = np.exp(1j * np.random.default_rng(0).normal(0, 5e-3, len(measured)))
    solution = solve(network, changed(measured, channels, lambda values: values * jitter))
    assert not solution.findings
    assert_honest(network, solution, scenario.parameters, determined=1)


@pytest.mark.parametrize("frames", [1, 2, 5, 30])
@pytest.mark.parametrize("correlation_s", [0, 1])
def test_a_second_or_less_determines_nothing_falsely(frames, correlation_s):
    scenario, true = demo()
    for seed in range(3):
        model = replace(errors.TYPICAL, correlation_s=correlation_s)
        solution = solve(
            scenario.network, errors.measure(scenario.network, true.take(slice(frames)), model, seed)[0]
        )
        assert not solution.findings
        assert_honest(scenario.network, solution, scenario.parameters)


@pytest.mark.parametrize("rate", [0.2, 10, 120])
def test_continuous_frames_at_any_rate_serve(rate):
    scenario = grids.demo()
    true = scenario.continuous(6000 / rate if rate > 1 else 1800, rate)
    solution = solve(scenario.network, errors.measure(scenario.network, true, errors.TYPICAL)[0])
    assert not solution.findings
    assert_honest(scenario.network, solution, scenario.parameters, determined=14)


@pytest.mark.parametrize(
    "line",
    [
        {"r_ohm": 0.05, "x_ohm": 0.6, "b_us": 8},
        {"r_ohm": 4.1, "x_ohm": -12, "b_us": 540},
        {"r_ohm": 0, "x_ohm": 20, "b_us": 0},
        {"r_ohm": 9, "x_ohm": 110, "b_us": 1400, "reactor_mvar": 120, "frequency_hz": 50},
    ],
    ids=["short", "series-capacitor", "no-r-or-b", "long-with-reactor"],
)
def test_unusual_lines_far_off_nominal_frequency(line):
    scenario = grids.one_line(**line, variation=replace(grids.ORDINARY, frequency_hz=0.5))
    solution = solve(
        scenario.network, errors.measure(scenario.network, scenario.minutes(60), errors.TYPICAL)[0]
    )
    assert not solution.findings
    assert_honest(scenario.network, solution, scenario.parameters, determined=1)
    assert np.abs(parameter_errors(solution, scenario.parameters)[1]).max() < 4


def test_a_reference_vt_alone_leaves_the_currents_scale_to_the_classes():
    scenario = grids.one_line().with_references(["A/V_B"])
    measured, _ = errors.measure(scenario.network, scenario.minutes(60), errors.TYPICAL)
    (line,) = published(scenario.network, solve(scenario.network, measured)).lines
    assert line.to_end.v.ratio.determined
    assert not line.to_end.i.ratio.determined
    assert line.x_ohm.sigma / line.x_ohm.value == pytest.approx(
        0.003, rel=0.2
    )  # the mean of two CTs, and what they share


def test_loops_see_through_voltage_noise():
    scenario, true = demo(shared_vts=True)
    found = evidence(scenario.network, errors.measure(scenario.network, true, NOISY)[0])
    apart = {key: replace(each, cell_keys=each.cell_keys[:0]) for key, each in found.of(LINES).items()}
    with_loops, without = (
        METHOD.solve(found),
        METHOD.solve(replace(found, summaries={**found.summaries, LINES.name: apart})),
    )
    assert with_loops.lines["ROWAN-PINE"].x_ohm.sigma < 0.8 * without.lines["ROWAN-PINE"].x_ohm.sigma
    assert_honest(scenario.network, with_loops, scenario.parameters, determined=14)


def in_the_field(case):
    return run_recordings(field.network(case), field.recordings(case), ["joint"])


@pytest.mark.parametrize("case", [*field.IN_SERVICE, "line-h-2022"])
def test_real_lines_agree_with_the_register(data, case):
    (line,) = in_the_field(case).results["joint"].lines
    assert line.r_ohm.value == pytest.approx(field.register(case)["r_ohm"], rel=0.25)
    assert line.x_ohm.value == pytest.approx(field.register(case)["x_ohm"], rel=0.05)
    assert line.x_ohm.determined


def test_a_real_vt_error_repeats_after_17_months(data):
    lines = [in_the_field(case).results["joint"].lines[0] for case in ("line-b-2022", "line-b-2024")]
    before, after = (line.from_end.v.ratio.value / line.to_end.v.ratio.value for line in lines)
    assert abs(before - 1) > 0.03
    assert after == pytest.approx(before, abs=0.0015)


def test_a_real_open_line_has_no_estimate(data):
    solution = in_the_field("line-e-2024").solutions["joint"]
    assert finding_ids(solution) == {"line_open/line-e"}
    assert not solution.lines


def test_a_conductor_that_warms_as_the_load_rises_has_its_mean_resistance():
    scenario = grids.one_line(variation=grids.Variation(common=0.5, own=0, heating_per_hour=0.1))
    solution = solve(
        scenario.network, errors.measure(scenario.network, scenario.minutes(60), errors.TYPICAL)[0]
    )
    truth = {"A-B": scenario.parameters["A-B"] | {"r_ohm": 1.049 * scenario.parameters["A-B"]["r_ohm"]}}
    assert not solution.findings
    assert np.abs(parameter_errors(solution, truth)[1]).max() < 4
    assert_honest(scenario.network, solution, truth, determined=1)


def on_a_ramp(scenario, amperes, detuning):
    """An hour of the one line, over which its load and the frequency rise by so much."""
    true, (r, x, b) = scenario.minutes(60), scenario.parameters["A-B"].values()
    ramp = (true.time_us - true.time_us[0]) / 3600e6
    speed, far, current = 1 + detuning * ramp, 2e5 + 0j * ramp, -(400 + amperes * ramp) * np.exp(-0.2j)
    y = 0.5e-6j * b * speed
    near = far + (r + 1j * x * speed) * (y * far - current)
    phasors = {"A/V_B": near, "A/I_B": y * (near + far) - current, "B/V_A": far, "B/I_A": current}
    phasors |= {"A/I_REST": -phasors["A/I_B"], "B/I_REST": -current}
    values = np.stack([phasors[name] for name in true.channels], 1)
    return replace(true, values=values, frequency_hz=dict.fromkeys("AB", 60 * speed)), ramp


def test_a_load_and_a_frequency_on_one_straight_ramp_still_give_the_line():
    scenario = grids.one_line()
    true, _ = on_a_ramp(scenario, 300, 0.002)
    solution = solve(scenario.network, errors.measure(scenario.network, true, errors.TYPICAL)[0])
    assert not solution.findings
    assert_honest(scenario.network, solution, scenario.parameters, determined=1)


def test_a_clock_that_drifts_while_the_load_ramps_stays_within_the_sigmas():
    scenario = grids.one_line()
    true, ramp = on_a_ramp(scenario, 80, 0)
    model = errors.ErrorModel(voltage_noise=1e-4, current_noise=1e-4)
    measured, _ = errors.measure(scenario.network, true, model)
    drift = np.exp(1j * np.radians(0.006) * ramp)
    drifting = changed(measured, ["B/V_A", "B/I_A", "B/I_REST"], lambda values: values * drift)
    assert_honest(scenario.network, solve(scenario.network, drifting), scenario.parameters, determined=1)


def test_pegoraros_lines_of_which_some_have_no_charging_are_solved_honestly():
    trial = pegoraro.trial(0)
    solution = solve(pegoraro.network(), trial.measured(ACCURACY_A))
    assert np.abs(parameter_errors(solution, trial.parameters)[1]).max() < 4


def test_a_line_of_a_few_hundred_metres_is_solved_honestly():
    """Some of its priors are as narrow as a reference's, and it has none."""
    scenario = grids.one_line(0.01, 0.1, 1.3, load_mw=50)
    network = errors.wrong_nameplates(scenario.network, scenario.parameters, 10, 1)
    solution = solve(network, errors.measure(network, scenario.minutes(10), errors.TYPICAL)[0])
    assert np.abs(parameter_errors(solution, scenario.parameters)[1]).max() < 4
