"""Each case holds one thing that would mislead the search for wrong nameplates but for one allowance."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators.suspects.examine import examine_phasors
from linecal.estimators.suspects.snapshots import gather
from tests.support import field
from tests.support.branches import BUS_VT, branch, reading
from tests.support.mistakes import mistakes
from tests.support.zhang import Study, with_nameplates

X = "x_ohm"
HIGH = {"2-4 x_ohm": 1.2}
SMALL = Study("case14")
NAMES = SMALL.names


def absent(names, snapshots):
    return dict.fromkeys(names, np.where(snapshots, np.nan, 1))


CASES = {
    "an R of next to nothing": ({"2-4 r_ohm": 0.001}, {"seed": 1}),
    "SCADA whose noise is far from the first guess": (HIGH, {"scada": True, "scatter": 0.04, "seed": 1}),
    "an R that is a little off too": (
        HIGH | {"2-4 r_ohm": 1.02},
        {"scada": True, "snapshots": 4, "noise": (0.02, 0.02), "seed": 1},
    ),
    "ratios beyond their class, and angles less so": (
        HIGH,
        {"limits": (1.5, 0.5), "declared": {"ratio_percent": 0.1, "angle_deg": 0.1}, "seed": 1},
    ),
    "most stations report less often": (
        HIGH,
        {"snapshots": 40, "meters": absent(NAMES[4:-6], np.arange(40) % 4 > 0)},
    ),
}


@pytest.mark.parametrize(("wrong", "options"), CASES.values(), ids=CASES)
def test_just_the_wrong_value_is_named_despite(wrong, options):
    assert mistakes(wrong, **options) == []


def test_an_x_too_far_off_to_follow_is_not_determined():
    report = SMALL.examine(SMALL.network({("2-4", X): 0.01}), SMALL.draw(1))
    assert [
        each.estimate.doubtful for each in report.suspects if (each.branch, each.parameter) == ("2-4", X)
    ] == [True]


def test_a_first_step_from_far_off_does_not_cost_the_other_nameplates_their_trust():
    study = replace(SMALL, scada=True)
    report = study.examine(study.network({("2-4", X): 0.4}), study.draw(1, noise=1e-4))
    assert report.suspects[0].estimate.sigma < 1e-4 * study.flows.true("2-4", X)
    assert report.spread[X] == 0


def test_nameplates_that_are_off_by_about_the_noise_settle_quickly():
    study, random = Study(), np.random.default_rng(1)
    wrong = {
        (name, each): 1 + 0.002 * random.uniform(-1, 1)
        for name in study.flows.ids
        for each in ("r_ohm", X, "b_us")
    }
    assert study.examine(study.network(wrong | {("23-32", X): 1.3}), study.draw(1)).rounds < 6


def test_a_meter_that_would_have_to_be_absurdly_wrong_casts_no_doubt():
    wrong = {("2-4", X): 1.2, ("2-4", "r_ohm"): 1.04, ("2-4", "b_us"): 1.1}
    report = SMALL.examine(SMALL.network(wrong), SMALL.draw(1))
    assert report.suspects
    assert not report.groups


def test_of_twins_with_no_meter_the_sound_one_gets_no_precise_wrong_value():
    study = Study(scada=True, snapshots=4).lacking("42-49", "42-49-2")
    report = study.examine(study.network({("42-49", X): 1.3}), study.draw(0))
    assert {each.branch for each in report.suspects} == {"42-49", "42-49-2"}
    for each in report.suspects:
        assert abs(each.estimate.value - study.flows.true(each.branch, X)) < 4 * each.estimate.sigma


def test_a_vt_that_seldom_reports_costs_the_others_no_snapshots():
    case = branch(bus=True, stated={"x_ohm": 60})
    network, block = reading(case, BUS_VT, lambda t: np.where(np.arange(len(t)) % 10, np.nan, 1))
    report = examine_phasors(network, gather(network, [block]))
    assert report.snapshots == len(block)
    assert report.suspects[0].estimate.value == pytest.approx(44.4, rel=0.02)


@pytest.mark.parametrize(("factor", "reported"), [(1.0005, []), (1.003, ["B4/V"])])
def test_a_bias_is_reported_only_if_an_engineer_would_act_on_it(factor, reported):
    snapshots = SMALL.draw(0, noise=1e-5)
    snapshots.values[NAMES.index("B4/V")] *= factor
    report = SMALL.examine(SMALL.network({("2-4", X): 1.2}), snapshots)
    assert [each.id for each in report.bad_measurements] == reported


def test_ten_frames_of_a_real_line_blame_no_instrument(data):
    network = field.network("line-c-2022")
    network = with_nameplates(network, dict.fromkeys(network.branch, field.register("line-c-2022")))
    frames = [block.take(slice(400, 410)) for (block,) in field.recordings("line-c-2022")]
    report = examine_phasors(network, gather(network, frames))
    assert (report.snapshots, report.suspects, report.bad_measurements) == (10, (), ())


def test_a_frequency_of_zero_from_a_pmu_that_lost_it_moves_no_x():
    network, block = branch(stated={"x_ohm": 60})
    lost = np.where(np.arange(len(block)) % 3, block.frequency_hz["A"], 0)
    block = replace(block, frequency_hz=block.frequency_hz | {"A": lost})
    (found,) = (
        each for each in examine_phasors(network, gather(network, [block])).suspects if each.parameter == X
    )
    assert found.estimate.value == pytest.approx(44.4, rel=0.02)


def test_a_reactor_that_is_not_declared_follows_the_frequency_as_a_reactor():
    network, block = branch(km=300, sway_hz=0.5, minutes=60)
    hz = block.frequency_hz["A"]
    block.values[:, 3] += -450e-6j * 60 / hz * block.values[:, 2]
    block.values[:, 1] += -450e-6j * 60 / hz * block.values[:, 0]
    found = {
        each.parameter: each.estimate for each in examine_phasors(network, gather(network, [block])).suspects
    }
    assert found["b_us"].value == pytest.approx(1350 - 2 * 450, rel=0.02)
