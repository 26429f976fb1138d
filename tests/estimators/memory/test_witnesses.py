"""Which instrument is named, from weeks of logs."""

import numpy as np
import pytest

from linecal.estimators.memory import hearing
from linecal.estimators.memory.alarms import alarms_of
from linecal.estimators.memory.store import Log
from linecal.estimators.memory.witnesses import Witness
from linecal.model.time import HOUR_US
from tests.support.logs import LONE, START_H, Logs

LONG_LINE = "ELM-CEDAR"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", [LONE, "ELM/V_CEDAR", "ELM/V_FIR", "PINE/V_FIR", "OAK/V_PINE"])
def test_a_drift_is_named_by_the_day_after_whoever_shares_the_node(name, seed):
    percent = 0.14 * (-1) ** seed
    (moved,), _ = Logs(136, seed).move(name, percent, 40, 72).health()
    assert (moved.signals, moved.stepped) == ((name,), False)
    assert 100 * moved.size.real == pytest.approx(percent, rel=0.35)
    assert moved.since_us / HOUR_US - START_H == pytest.approx(40, abs=24)


def test_a_network_of_several_regions_is_heard_whole(monkeypatch):
    monkeypatch.setattr(hearing, "_REGION", 5)
    lone = LONE, "LARCH/V_FIR", "ROWAN/V_OAK"
    logs = Logs()
    for k, name in enumerate(lone):
        logs.move(name, 0.25, 100 + 20 * k)
    assert logs.named() == {("step", name) for name in lone}


def test_the_other_lines_tell_a_warm_front_from_a_drift_that_it_mimics_or_hides():
    logs = Logs()
    logs.air_c += 25 * logs.ramp(40, 72)
    assert not logs.named()
    assert logs.move(LONE, 0.14, 40, 72).named() == {("drift", LONE)}


@pytest.mark.parametrize("seed", range(4))
def test_a_healthy_month_names_nothing(seed):
    assert not Logs(720, seed).named()


def test_a_line_that_strays_further_than_most_is_heard_the_less():
    for seed in range(3):
        logs = Logs(seed=seed)
        logs.own_k[LONG_LINE] *= 6
        assert not logs.named()


@pytest.mark.parametrize("hours", [62, 168, 600])
def test_a_lone_vts_step_stays_a_step_as_its_hours_are_thinned(hours):
    (moved,), _ = Logs(hours).move(LONE, -0.2, 61).health()
    assert (moved.signals, moved.stepped) == ((LONE,), True)
    assert moved.since_us / HOUR_US - START_H == pytest.approx(61, abs=12 * (hours > 100))


@pytest.mark.parametrize("percent", [0.2, 0.9])
def test_a_step_beside_a_transformer_is_named_though_it_may_pass_for_a_tap(percent):
    assert Logs().move("PINE/V_FIR", percent, 50).named() == {("step", "PINE/V_FIR")}


@pytest.mark.parametrize(
    ("stepping", "drifting"),
    [(LONE, LONE), (LONE, "ELM/V_FIR"), ("ELM/V_CEDAR", LONE), ("OAK/V_PINE", "OAK/V_ROWAN")],
)
def test_a_step_hides_no_drift_and_blames_no_other(stepping, drifting):
    logs = Logs().move(stepping, 0.3, 100).move(drifting, -0.14, 30, 72)
    assert logs.named() == {("step", stepping), ("drift", drifting)}


def test_two_vts_of_a_node_that_step_on_different_days_are_both_named():
    logs = Logs().move("ELM/V_FIR", 0.3, 110).move("ELM/V_CEDAR", 0.2, 140)
    assert logs.named() == {("step", "ELM/V_FIR"), ("step", "ELM/V_CEDAR")}


@pytest.mark.parametrize("name", [LONE, "OAK/V_PINE"])
def test_a_move_too_small_to_name_is_doubted(name):
    healthy = Logs().health()[1]
    moved, doubts = Logs().move(name, 0.055, 110, 50).health()
    assert not moved
    assert doubts[name] > max(1.3 * healthy[name], 1.5e-4)
    assert doubts["OAK/V_ROWAN"] < 1e-4


def test_switched_reactors_and_a_bypassed_capacitor_neither_accuse_a_vt_nor_hide_one():
    logs = Logs()
    logs.shunt_s[LONG_LINE][1] -= 350e-6j * (logs.hours % 24 > 13)
    logs.x_ohm[LONG_LINE][[*range(100, 110), 166, 167]] *= 1.5
    assert not logs.named()
    assert logs.move(LONE, 0.14, 40, 72).named() == {("drift", LONE)}


def test_an_hour_that_is_out_by_itself_accuses_nobody():
    logs = Logs()
    logs.gain["ROWAN/V_OAK"][160] *= 1.003
    for name in ("OAK/V_MAPLE", "FIR/V_ELM", "BIRCH/V_CEDAR", "ALDER/V_CEDAR"):
        logs.gain[name][166] *= 1.003
    assert not logs.named()


def test_a_capacitor_that_was_briefly_in_between_two_vts_is_no_step():
    logs = Logs(6)
    logs.gain["OAK/V_PINE"][0] *= np.exp(-8e-4 + 0.06j)
    assert not logs.named()


def test_a_vt_beyond_a_capacitor_that_carries_little_is_not_compared_with_its_bus():
    logs = Logs()
    logs.gain["OAK/V_PINE"] *= np.exp(1e-3j * logs.wander(2))
    logs.gain["OAK/V_PINE"] *= np.exp(3e-3j * logs.ramp(40, 72))
    assert not logs.named()


def test_days_of_calm_on_a_hot_line_are_no_drift():
    logs = Logs()
    logs.amperes["ROWAN-OAK"] += 500
    logs.own_k["ROWAN-OAK"] += 25 * logs.ramp(60, 48)
    assert not logs.named()


def test_a_vt_stays_named_while_its_line_is_open():
    logs = Logs().move("OAK/V_PINE", 0.2, 100)
    logs.gain["OAK/V_PINE"][-5:] = 0
    assert logs.named() == {("step", "OAK/V_PINE")}


def test_a_restless_angle_hides_no_small_step_of_the_ratio():
    logs = Logs().move("OAK/V_PINE", 0.05, 150)
    logs.gain["OAK/V_PINE"] *= np.exp(7e-5j * logs.wander(0.1))
    assert logs.named() == {("step", "OAK/V_PINE")}


def test_a_small_step_that_one_hour_has_averaged_is_named():
    assert Logs().move("OAK/V_PINE", 0.055, 150, 1).named() == {("step", "OAK/V_PINE")}


def test_a_pair_that_is_noisy_or_swings_with_the_day_has_wider_limits():
    logs = Logs()
    logs.gain["OAK/V_PINE"] *= 1 + 3e-4 * logs.wander(0.1)
    logs.gain["FIR/V_ELM"] *= 1 + 4e-4 * np.sin(logs.hours * np.pi / 12) + 7e-4 * logs.ramp(40, 72)
    assert not logs.named()


def test_rain_and_a_cts_curve_at_a_light_load_are_no_step_of_it():
    logs, line = Logs(), "LARCH-FIR"
    logs.amperes[line] = np.select([logs.hours < 150, logs.hours < 160], [200, 60], 20.0)
    logs.shunt_s[line] += 0.04 * np.abs(logs.shunt_s[line]) * (logs.hours // 10 == 12)
    assert not logs.named()
    logs = Logs()
    logs.amperes["ROWAN-OAK"] = np.where(logs.hours < 160, 900, 180.0)
    logs.gain["ROWAN/I_OAK"] *= 1 - 1.3 / logs.amperes["ROWAN-OAK"]
    assert not logs.named()


@pytest.mark.parametrize(("last", "alarms"), [([3, 0, 3, 0, 0, 0], 0), ([3, 3, 3, 3, 3, 3], 1)])
def test_two_showers_an_hour_apart_are_no_step_of_a_ct(last, alarms):
    percent = np.append(np.zeros(24), last)
    start_us, none = HOUR_US * np.arange(len(percent)), np.zeros(len(percent))
    log = Log(start_us, start_us + HOUR_US, none, none + 1, none, none, none, none)
    witness = Witness(None, log, percent / 100 + 0j, {"near": 1, "far": -1}, none + 0.02, 0.02)
    assert len([each for each in alarms_of(witness) if each.move.stepped]) == alarms
