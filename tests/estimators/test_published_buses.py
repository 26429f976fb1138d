"""The papers' methods on a network's ties and priors. Each test fails without what allows for its cause."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators import registry
from linecal.estimators.published.wls.repeats import noise_of_repeats
from linecal.model.measurements import station_of
from linecal.simulate.common_angle import PmuErrors
from linecal.simulate.errors import TYPICAL, measure
from tests.support import pegoraro, phases
from tests.support.joint import assert_honest, changed, demo, edited, factor_errors, parameter_errors, solve
from tests.support.lone_lines import rms
from tests.support.one_bus import CT, FRAMES, REST, VT, at_fir, noise

REFERENCES = ("FIR/V_HAZEL", "FIR/I_HAZEL")
SLOW = replace(TYPICAL, voltage_noise=3e-4, correlation_s=5)


def lse(network, measured):
    return solve(network, measured, registry.method("lse"))


def iterative(network, measured):
    return solve(network, measured, registry.method("iterative"))


@pytest.mark.parametrize(("method", "percent"), [(lse, None), (iterative, 0.05)], ids=["briefly", "for good"])
def test_a_vt_that_strays_is_still_calibrated_by_its_neighbour(method, percent):
    network, measured, factors = at_fir(references=REFERENCES, limit_percent=percent)
    when, true = (slice(None), factors[VT] / 1.02) if percent else (slice(90, 150), factors[VT])
    found = method(network, changed(measured, VT, lambda v: 1.02 * v, when)).factors[VT].ratio
    assert found.value == pytest.approx(abs(true), abs=1e-4)


def test_a_vts_recent_step_is_in_its_factors_sigma():
    network, measured, factors = at_fir(references=REFERENCES)
    found = lse(network, changed(measured, VT, lambda v: 1.004 * v, slice(480, None))).factors[VT].ratio
    assert abs(found.value - abs(factors[VT]) / 1.004) < 3 * found.sigma


@pytest.mark.parametrize(("method", "frames"), [(lse, 30), (iterative, 2), (iterative, FRAMES)])
def test_frames_that_share_their_errors_do_not_pass_for_independent(method, frames):
    network, measured, factors = at_fir(SLOW, frames, references=REFERENCES)
    assert np.abs(factor_errors(method(network, measured), factors)).max() < 4.5


def test_one_window_that_breaks_a_sum_does_not_cost_the_sum():
    network, measured, _ = at_fir()
    assert not lse(network, changed(measured, REST, lambda v: 0.7 * v, slice(90, 120))).findings


def test_the_noise_of_an_idle_bus_is_no_missing_current():
    network, true = at_fir(references=REFERENCES)[0], demo()[1].take(slice(FRAMES))
    idle = changed(true, [name for name in true.channels if "/I" in name], lambda v: v / 100)
    assert not lse(
        network, measure(network, idle, replace(TYPICAL, current_floor_a=0.3, correlation_s=5), 3)[0]
    ).findings


def test_four_windows_of_slow_errors_show_no_missing_current():
    model = replace(TYPICAL, voltage_noise=5e-4, current_noise=5e-4, correlation_s=300)
    found = [each for seed in range(6) for each in lse(*at_fir(model, 120, seed)[:2]).findings]
    assert "kcl_mismatch" not in {each.kind for each in found}


def test_a_sum_that_fails_by_far_more_than_the_classes_costs_no_line():
    network, measured, _ = at_fir()
    solution = iterative(network, changed(measured, REST, lambda v: 3 * v))
    assert_honest(network, solution, demo()[0].parameters, determined=3)
    assert np.mean([line.x_ohm.sigma / line.x_ohm.value for line in solution.lines.values()]) < 0.005


@pytest.mark.parametrize("method", [lse, iterative])
def test_a_false_reference_does_not_spread_to_other_factors(method):
    network, measured, factors = at_fir(references=(*REFERENCES, "ELM/V_FIR"))
    solution = method(network, changed(measured, "ELM/V_FIR", lambda v: 1.02 * v))
    assert np.abs(factor_errors(solution, factors)).max() < 3


def test_a_split_bus_between_two_references_is_in_the_sigmas_of_the_line_that_it_bends():
    network, measured, _ = at_fir(references=(*REFERENCES, "ELM/V_FIR"))
    solution = iterative(
        network, changed(measured, [VT, "ELM/V_FIR", "FIR/I_ELM", "ELM/I_FIR"], lambda v: 1.001 * v)
    )
    assert np.abs(parameter_errors(solution, demo()[0].parameters)[1]).max() < 3


@pytest.mark.parametrize(
    ("others", "best", "serves"), [(0.6, 0.1, True), (0.6, 0.3, False), (0.005, 0.005, True)]
)
def test_a_ct_serves_as_a_reference_if_it_is_much_better_than_the_rest_or_all_but_exact(others, best, serves):
    network, measured, _ = at_fir(limit_percent=others)
    better = edited(network, lambda document: document.update(channel={REST: {"ratio_percent": best}}))
    assert iterative(better, measured).factors[CT].ratio.doubtful != serves


def wls_sigmas_off(network, measured, trial):
    method = registry.method("wls")
    solution = method.solve(phases.evidence_of(network, measured, method))
    return np.abs(parameter_errors(solution, trial.parameters)[1])


def test_angles_whose_errors_are_all_their_pmus_do_not_pass_for_exact():
    trial, random = pegoraro.trial(1, 10), np.random.default_rng(0)
    values = trial.secondary.values
    pmu = np.unique(list(map(station_of, trial.secondary.channels)), return_inverse=True)[1]
    turns = np.exp(1j * random.normal(0, 1e-3, (len(values), pmu.max() + 1)))[:, pmu]
    sizes = np.random.default_rng(1).normal(1, 1e-3, values.shape)
    measured = replace(trial.secondary, values=values * turns * sizes)
    assert np.nanmax(wls_sigmas_off(pegoraro.network(), measured, trial)) < 3.5


@pytest.mark.parametrize("share", [1, 0.15], ids=["all", "a few"])
def test_nameplates_far_outside_their_tolerance_give_way(share):
    trial, random = pegoraro.trial(3, 10), np.random.default_rng(0)

    def spoil(document):
        for entry in document["line"] + document["transformer"]:
            off = 0.3 * (random.random() < share)
            true = trial.parameters[entry["id"]]
            entry.update({name: value * (1 + off * random.uniform(-1, 1)) for name, value in true.items()})
            entry["tolerance_percent"] = 2

    measured = trial.measured(PmuErrors(1e-3, 1e-3))
    assert np.nanmax(wls_sigmas_off(edited(pegoraro.network(), spoil), measured, trial)) < 3


def test_white_noise_is_not_weighed_as_slow_by_chance():
    method, errors = registry.method("wls"), []
    for trial in (pegoraro.trial(seed, 10) for seed in range(4)):
        evidence = phases.evidence_of(pegoraro.network(), trial.measured(PmuErrors(1e-3, 1e-3, 0.5)), method)
        errors.append(parameter_errors(method.solve(evidence), trial.parameters)[0][:, 1])
    assert rms(errors) < 1.36


def test_few_repeats_make_no_channel_seem_much_quieter_than_its_like():
    phasors = 1 + 1e-3 * noise(10 * 40).reshape(10, 40)
    found = noise_of_repeats(phasors, np.array([0, 5]), np.arange(40), np.arange(40) < 20, common=False)
    assert found.magnitude.min() > 1e-6 / 2.5
