"""What is left out and what is blamed, when something is a little wrong. Each test has one cause."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from linecal.estimators.numerics import tails
from linecal.estimators.numerics.unknowns import Layout
from linecal.simulate import errors, grids
from tests.support.joint import assert_honest, changed, demo, edited, finding_ids, solve
from tests.support.lone_lines import V_TO, minutes, simulated
from tests.support.one_bus import CT, FRAMES, REST, VT, at_fir, noise

RAMP = np.linspace(0, 1, FRAMES)


@cache
def grid(*references):
    """The whole demo grid, with further references."""
    scenario, true = demo()
    marks = {name: {"reference": True} for name in references}
    network = edited(scenario.network, lambda document: document["channel"].update(marks))
    return network, errors.measure(network, true.take(slice(FRAMES)), errors.TYPICAL, 3)[0]


def column(measured, name):
    return measured.values[:, measured.channels.index(name)]


def tapped(measured, amperes):
    """With a load on the line ELM-FIR."""
    tap = amperes * column(measured, VT) / np.abs(column(measured, VT))
    return changed(changed(measured, CT, lambda i: i + tap), REST, lambda i: i - tap)


def test_noisy_currents_that_hardly_vary_are_still_one_lines():
    lines = simulated(minutes(4), swing=0.002).noisy([5e-5, 1e-3, 5e-5, 1e-3], 100)
    assert not lines.solve().findings


def test_families_that_scatter_as_their_priors_say_are_seldom_widened():
    layout, size = Layout(), 400
    layout.add("factor", list(map(str, range(size))), 1.0, family=np.arange(size) // 4)
    drawn = np.random.default_rng(0).normal(size=size)
    assert np.mean(tails.widening(layout.priors(), drawn, np.ones(size)) > 1) < 0.05


@pytest.mark.parametrize(
    ("line", "entry", "gain"),
    [
        ((4.1, 44, 540), {"x_ohm": 44 / 0.9, "tolerance_percent": 10}, 1),
        ((0.4, 4, 0), {}, 1),
        ((4.1, 44, 540), {}, 1.006),
    ],
    ids=["X at its tolerance", "no B", "a VT at its limit"],
)
def test_what_only_noise_puts_beyond_its_limit_is_not_blamed(line, entry, gain):
    lines = replace(simulated(minutes(16), line=line, limit=1e-9), entry=entry)
    assert not lines.times(gain, V_TO).noisy().solve().findings


def test_an_injections_ct_with_usual_noise_keeps_a_sum_of_quiet_ones():
    network, measured, _ = at_fir(errors.ErrorModel(voltage_noise=5e-5, current_noise=1e-5))
    assert REST in solve(network, changed(measured, REST, lambda i: i * (1 + 2e-4 * noise(FRAMES)))).factors


def test_a_steady_unlisted_current_is_not_laid_on_the_cts():
    scenario = grids.demo(grids.DEMO_METERING, grids.STEADY)
    model = replace(errors.TYPICAL, current_noise=1e-3, correlation_s=100)
    measured, _ = errors.measure(scenario.network, scenario.minutes(10), model)

    def unlisted(document):
        document["injection"] = [each for each in document["injection"] if each["bus"] != "FIR"]
        document["channel"].pop(REST, None)

    assert finding_ids(solve(edited(scenario.network, unlisted), measured)) == {"kcl_mismatch/FIR"}


def test_a_vt_whose_own_error_follows_the_load_stays_at_its_node():
    network, measured, _ = at_fir()
    load = np.abs(column(measured, CT))
    assert not solve(
        network, changed(measured, VT, lambda v: v * (1 + 2.8e-3j * load / load.mean()))
    ).findings


def test_a_vt_of_another_phase_pair_is_no_capacitor():
    network, measured, _ = at_fir()
    solution = solve(network, changed(measured, VT, lambda v: v * np.exp(1j * np.pi / 6)))
    assert finding_ids(solution) == {f"out_of_class/{VT}"}


def test_a_ct_that_carries_next_to_nothing_is_not_blamed():
    network, measured, _ = at_fir()
    network = edited(
        network, lambda document: document["injection"].append({"bus": "FIR", "i": "FIR/I_IDLE"})
    )
    idle = 3 * column(measured, VT) / 2e5 * (1 + 0.5 * np.sin(35 * RAMP))
    values = np.column_stack([changed(measured, REST, lambda i: i - idle).values, 0.85 * idle])
    solution = solve(network, replace(measured, channels=(*measured.channels, "FIR/I_IDLE"), values=values))
    assert "FIR/I_IDLE" in solution.factors
    assert not solution.findings


def test_of_several_references_only_the_wrong_one_is_blamed_and_the_other_kind_stay_exact():
    network, measured = grid(VT, CT)
    solution = solve(network, changed(measured, CT, lambda i: 1.02 * i))
    assert finding_ids(solution) == {f"out_of_class/{CT}"}
    assert solution.factors[VT].ratio.sigma == 0


def test_sound_references_are_not_blamed_for_a_tapped_load():
    network, measured = grid(VT, CT)
    assert {each.subject for each in solve(network, tapped(measured, 80)).findings} == {"ELM-FIR"}


def test_one_lines_large_loss_says_little_of_the_others():
    network, measured = grid()
    clean, lossy = (solve(network, each).lines for each in (measured, tapped(measured, 8)))
    assert np.median([lossy[line].r_ohm.sigma / clean[line].r_ohm.sigma for line in clean]) < 1.25
    truth = demo()[0].parameters
    assert np.median([abs(own.x_ohm.value / truth[line]["x_ohm"] - 1) for line, own in lossy.items()]) < 0.01


@pytest.mark.parametrize(("vt", "size"), [("ROWAN/V_OAK", 0.004), ("MAPLE/V_PINE", 0.01)])
def test_a_vt_that_creeps_costs_its_tie_or_some_weight_and_not_its_line(vt, size):
    network, measured = grid()
    solution = solve(network, changed(measured, vt, lambda v: v * (1 + size * RAMP)))
    assert "parameter_mismatch" not in {each.kind for each in solution.findings}
    assert_honest(network, solution, demo()[0].parameters, determined=len(network.lines))
