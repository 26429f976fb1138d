"""Things that look like a failing instrument, and failing instruments that hide. Each case has one cause."""

import numpy as np
import pytest

from linecal.model.network_file import parse_network
from linecal.model.time import HOUR_US
from linecal.simulate.realistic import RealisticGrid
from tests.support.logs import LONE, START_H, Logs

LONG, SHORT, TRANSFORMER = "ELM-CEDAR", "ROWAN-OAK", "BIRCH-MAPLE"
PAIRED, AT_SHORT, AT_TRANSFORMER = "OAK/V_PINE", "ROWAN/V_OAK", "MAPLE/V_BIRCH"


def ageing_while_its_line_is_open(logs):
    logs.move(PAIRED, 0.05, 40, 80).gain[PAIRED][40:120] = 0


def ageing_of_a_lone_vt(logs):
    logs.move(AT_SHORT, 0.045, 120, 12).amperes[SHORT] *= 0.3


def one_odd_hour_of_a_lone_vt(logs):
    logs.gain[LONE][166] *= 1.003


def steady(logs):
    logs.amperes[LONG], logs.lagging_a[LONG] = 500 + 0.05 * logs.wander(3), 0 * logs.hours


def a_steady_load_in_a_warm_spell(logs):
    steady(logs)
    logs.air_c += 25 * logs.ramp(40, 72)


def a_load_that_only_creeps_on_a_compensated_line(logs):
    steady(logs)
    logs.amperes[LONG] += 100 * logs.ramp(20, 140)
    logs.x_ohm[LONG] *= 0.5


def calm_hours_on_a_hot_line(logs):
    logs.amperes[LONG] += 500
    logs.own_k[LONG] += 14 * (logs.hours > 164)


def a_rare_tap(logs):
    logs.lone.add(AT_TRANSFORMER)
    logs.tap[TRANSFORMER] = 1.0 * (logs.hours > 100)


def a_tap_late_in_the_last_hour(logs):
    logs.lone.add(AT_TRANSFORMER)
    logs.tap[TRANSFORMER] = 0.2 * (logs.hours == logs.hours[-1])


def a_capacitor_that_has_just_come_between_two_vts(logs):
    logs.gain[PAIRED][-1] *= np.exp(6e-4 + 3e-3j)


def a_capacitor_that_is_mostly_between_two_vts(logs):
    logs.gain[PAIRED] *= np.exp((6e-4 + 2e-3j) * logs.wander(0.1)[:56].repeat(3) * (logs.hours % 24 < 15))


def a_cts_curve_at_a_light_load(logs, amperes=180):
    logs.shunt_s[SHORT] *= 0.1
    logs.amperes[SHORT] = np.where(logs.hours < 160, 900.0, amperes)
    logs.gain["ROWAN/I_OAK"] *= 1 - 1.3 / logs.amperes[SHORT]


def a_cts_curve_at_next_to_no_load(logs):
    a_cts_curve_at_a_light_load(logs, 20)


def one_of_two_reactors_that_goes_out(logs):
    logs.shunt_s[LONG] *= 0.1 + 0.9 * np.outer([0, 1], logs.hours > 130)


@pytest.mark.parametrize(
    "cause",
    [
        ageing_while_its_line_is_open,
        ageing_of_a_lone_vt,
        one_odd_hour_of_a_lone_vt,
        a_steady_load_in_a_warm_spell,
        a_load_that_only_creeps_on_a_compensated_line,
        calm_hours_on_a_hot_line,
        a_rare_tap,
        a_tap_late_in_the_last_hour,
        a_capacitor_that_has_just_come_between_two_vts,
        a_capacitor_that_is_mostly_between_two_vts,
        a_cts_curve_at_a_light_load,
        a_cts_curve_at_next_to_no_load,
        one_of_two_reactors_that_goes_out,
    ],
)
def test_nothing_is_named_for(cause):
    for seed in range(2):
        logs = Logs(seed=seed)
        cause(logs)
        assert not logs.named()


@pytest.mark.parametrize(
    ("hours", "seed", "vt", "percent", "at_h"),
    [
        (3, 0, PAIRED, 0.2, 2),
        (8, 0, LONE, 0.2, 5),
        (12, 0, AT_TRANSFORMER, 1.2, 6),
        (600, 4, LONE, 0.07, 340),
    ],
    ids=["in the first hours", "in a young memory", "as large as a tap", "small among the weather's changes"],
)
def test_a_step_is_named(hours, seed, vt, percent, at_h):
    assert Logs(hours, seed).move(vt, percent, at_h).named() == {("step", vt)}


@pytest.mark.parametrize(("percent", "angle_rad"), [(0.25, 2.4e-3), (0.1, 1.3e-3)])
def test_a_lone_vt_whose_angle_steps_too_is_not_taken_for_another_x(percent, angle_rad):
    logs = Logs().move(AT_SHORT, percent, 160)
    logs.gain[AT_SHORT][160:] *= np.exp(1j * angle_rad)
    assert logs.named() == {("step", AT_SHORT)}


def test_a_step_is_not_hidden_by_a_change_of_b_that_is_no_reactors():
    logs = Logs().move(LONE, 0.3, 120).move(AT_SHORT, 0.2, 140)
    logs.amperes[LONG] *= 0.3
    logs.shunt_s[LONG][:, 120:] *= 1.02
    logs.shunt_s[SHORT] *= 0.1
    logs.gain["ROWAN/I_OAK"][140:] *= np.exp(1e-3j)
    assert logs.named() == {("step", LONE), ("step", AT_SHORT)}


@pytest.mark.parametrize(("vt", "percent", "over_h"), [("FIR/V_ELM", 1.2, 1), ("PINE/V_FIR", 1, 0)])
def test_a_vt_that_lines_and_a_transformer_share_steps_once_though_it_may_pass_for_a_tap(vt, percent, over_h):
    document = RealisticGrid(0).network().to_document()
    for end in (each[side] for each in document["line"] + document["transformer"] for side in ("from", "to")):
        end["v"] = vt if vt.startswith(end["bus"]) else end["v"]
    logs = Logs(24, network=parse_network(document | {"channel": {}})).move(vt, percent, 20, over_h)
    assert [each.signals for each in logs.health()[0]] == [(vt,)]


def test_a_steady_load_hides_no_drift():
    logs = Logs().move(LONE, 0.2, 40, 72)
    steady(logs)
    assert logs.named() == {("drift", LONE)}


def test_a_step_in_mid_hour_has_its_whole_size():
    (moved,), _ = Logs().move(PAIRED, 0.2, 150, 1).health()
    assert moved.size.real == pytest.approx(0.002, rel=0.1)


def test_an_old_step_keeps_its_hour_and_a_noisy_neighbour_does_not_crowd_it_out():
    logs = Logs(600).move(PAIRED, 0.3, 101)
    assert [each.since_us // HOUR_US - START_H for each in logs.health()[0]] == [101]
    logs.gain["OAK/V_ROWAN"] *= 1 + 5e-4 * logs.wander(0.1)
    assert ("step", PAIRED) in logs.named()


def test_a_vt_that_keeps_jumping_has_changed_once():
    logs = Logs()
    logs.gain[PAIRED][100:] *= 1 + 0.002 * (logs.hours[100:] // 6 % 2)
    assert len(logs.health()[0]) == 1


@pytest.mark.parametrize(("vt", "percent", "at_h", "over_h"), [(PAIRED, 0.14, 40, 72), (LONE, 0.3, 30, 48)])
def test_the_hours_of_a_drift_are_set_apart_and_those_after_it_are_not(vt, percent, at_h, over_h):
    for seed in range(3):
        (moved,), _ = Logs(seed=seed).move(vt, percent, at_h, over_h).health()
        start_h, end_h = (each / HOUR_US - START_H for each in moved.change[:2])
        assert start_h <= at_h + over_h / 8 * (vt == LONE) - 8 * (vt == PAIRED)
        assert at_h + 0.85 * over_h <= end_h < at_h + over_h + 24


def test_a_lone_vts_gross_step_hides_no_drift_of_a_pair():
    logs = Logs(seed=1).move(LONE, 0.6, 100).move("ELM/V_FIR", -0.14, 30, 72).move("ELM/V_CEDAR", 0.1, 140)
    assert logs.named() == {("step", LONE), ("drift", "ELM/V_FIR"), ("step", "ELM/V_CEDAR")}


def test_a_quick_drift_at_a_node_is_not_laid_on_the_far_end():
    assert not any(AT_SHORT in each for each in Logs(32).move("OAK/V_ROWAN", 0.5, 8, 24).named())


def test_where_the_drops_hardly_tell_two_vts_apart_both_are_named():
    logs = Logs(100, 9).move("ELM/V_FIR", 0.05, 98)
    for line in (LONG, "ELM-FIR"):
        logs.amperes[line] += 400
    assert logs.named() == {("step", "ELM/V_FIR", "ELM/V_CEDAR")}


def test_healthy_wander_and_a_young_memory_cast_little_doubt():
    logs = Logs(12, 1)
    logs.gain[PAIRED] *= 1 + 1.5e-4 * logs.ramp(0, 12)
    doubts = logs.health()[1]
    assert doubts[PAIRED] < 2.5e-5
    assert doubts[LONE] < 1.5e-4
