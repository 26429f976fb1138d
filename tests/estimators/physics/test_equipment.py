"""Equipment as it really stands, where the network file cannot say it all. Each case has one cause."""

import numpy as np
import pytest

from linecal.model.network import PARAMETERS
from tests.support.equipped import EARLIER, distributed, equipped, pi, ratio, series, shunt
from tests.support.lone_lines import I_TO, V_TO, continuous, rms, simulated

LONG, USUAL, WINDINGS = (6, 100, 1400), (4.1, 44, 540), (0.3, 13, 0)
TRANSFORMER = {"r_ohm": 0.31, "x_ohm": 13.5, "ratio": 1}
TAPPED = TRANSFORMER | {"tap_percent": 1.25}


def nameplate(line, times=1.05, **more):
    return {name: times * value for name, value in zip(PARAMETERS, line, strict=True)} | more


def reactor(microsiemens, **more):
    return {"reactor_mvar": microsiemens * 345**2 / 1e6} | more


def kinds(solution):
    return {each.kind for each in solution.findings}


def capacitor_line(place, inserted, keys, **more):
    z, half = -50j * inserted, distributed(*LONG, 0.5)
    parts = {
        "halves": [series(z / 2), pi(*LONG), series(z / 2)],
        "middle": [half, series(z), half],
        "lumped": [pi(6, 100 + z.imag, 1400)],
        "end": [pi(*LONG), series(z)],
    }
    return equipped(parts[place], LONG, nameplate(LONG) | keys, exact=True, **more)


@pytest.mark.parametrize("place", ["halves", "middle", "lumped"])
def test_a_bypass_shows_the_line_finely_wherever_its_capacitor_stands(place):
    lines = capacitor_line(place, ~EARLIER, {"series_capacitor_ohm": 50}, count=12)
    errors, sigmas = lines.scored(lines.solve())
    assert rms(errors / sigmas) < 1
    assert np.abs(errors[:, 0].mean()) < sigmas[:, 0].mean()
    assert sigmas[:, 2].max() < 0.001 * 1400


def test_an_undeclared_capacitor_that_is_bypassed_is_not_taken_for_a_reactor():
    lines = capacitor_line("end", EARLIER, {})
    solution = lines.solve()
    assert kinds(solution) == {"parameter_mismatch"}
    assert np.abs(np.divide(*lines.scored(solution)))[:, 1:].max() < 4


def test_a_switch_that_the_data_leave_open_is_not_published():
    keys = nameplate(LONG, series_capacitor_ohm=10)
    solution = equipped([pi(*LONG)], LONG, keys, swing=0).solve(references=False)
    assert {each.state.capacitor_in for each in solution.lines.values()} == {None}


def test_a_reactor_of_half_its_rating_is_neither_in_nor_out():
    lines = equipped([pi(*LONG), shunt(-350j)], LONG, nameplate(LONG, 1.005), to_end=reactor(700))
    solution = lines.solve()
    assert all("neither in nor out" in each.message for each in solution.findings)
    assert len(solution.findings) == len(solution.lines)
    assert all(each.b_us.doubtful for each in solution.lines.values())


def test_a_reactor_a_little_off_its_rating_is_in():
    keys, to_end = nameplate(LONG, 1.005, tolerance_percent=1), reactor(700, reactor_tolerance_percent=1)
    solution = equipped([pi(*LONG), shunt(-630j)], LONG, keys, to_end=to_end).solve()
    assert not solution.findings
    assert all(each.state.to_reactor_in for each in solution.lines.values())


def test_a_step_that_is_stated_for_another_position_still_gives_the_tap():
    parts = [ratio(1 + (12 - 2 * EARLIER) * 0.0125 / 1.06), pi(*WINDINGS)]
    solution = equipped(parts, WINDINGS, TAPPED, exact=True).solve()
    assert {each.state.tap for each in solution.lines.values()} <= {11, 12}


def test_taps_on_the_to_side_cost_x_nothing():
    low, high = [pi(*WINDINGS), ratio(1 / (1 - 0.05 * EARLIER))], [ratio(1 + 0.05 * EARLIER), pi(*WINDINGS)]
    low, high = (equipped(parts, WINDINGS, TAPPED, exact=True) for parts in (low, high))
    (errors, sigmas), (_, usual) = low.scored(low.solve()), high.scored(high.solve())
    assert np.abs(errors / sigmas).max() < 4
    assert sigmas[:, 1].mean() < 1.5 * usual[:, 1].mean()


def test_a_transformer_at_its_stated_ratio_carries_a_calibration_across():
    lines = equipped([pi(*WINDINGS)], WINDINGS, TRANSFORMER)
    errors, sigmas = lines.scored(lines.solve())
    assert np.abs(errors / sigmas).max() < 4
    assert sigmas[:, 1].max() < 0.002 * 13


def test_a_ratio_that_is_off_by_less_than_any_tap_is_no_tap_changer():
    assert not equipped([ratio(1.002), pi(*WINDINGS)], WINDINGS, TRANSFORMER, exact=True).solve().findings


def test_a_transformers_instruments_that_are_far_apart_are_not_yet_a_tap():
    lines = equipped([pi(*WINDINGS)], WINDINGS, TRANSFORMER).times(1.008, V_TO).times(0.992, I_TO)
    assert "tap_changer" not in kinds(lines.solve(references=False))


def test_a_b_in_the_wrong_unit_leaves_room_for_the_corona():
    lines = equipped([shunt(4), pi(*USUAL), shunt(4)], USUAL, nameplate(USUAL, b_us=5.4))
    assert rms(lines.sigmas_off(references=False)) < 1.5


def test_a_ct_whose_class_has_a_flat_limit_still_has_a_curve():
    to_ct = {"class": "0.2S", "rated_a": 2000}
    lines = equipped([pi(*USUAL)], USUAL, nameplate(USUAL), swing=0.35, count=12, to_ct=to_ct)
    curve = (4e-4 - 4e-4j) * np.log(np.abs(lines.values[..., I_TO]) / 2000)
    assert rms(lines.times(1 + curve, I_TO).sigmas_off()) < 1.65


def test_a_vt_that_follows_the_frequency_a_few_times_too_far_is_in_the_sigmas():
    seconds = continuous(20)
    dip = -0.008 * np.exp(-(((seconds - 10) / 3) ** 2))
    lines = simulated(seconds, 24, amperes=600 * (1 + 8 * dip), swing=0.002, swing_s=5, detuning=dip)
    response = np.random.default_rng(3).normal(0, 0.06, (24, 2)) @ [1, 1j]
    assert lines.times(1 + dip[:, None] * response, V_TO).noisy().sigmas_off().max() < 4
