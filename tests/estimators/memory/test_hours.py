"""What days do to a line, and must not do to its memory. Each case has one cause."""

import numpy as np
import pytest

from linecal.estimators.memory.store import Stretch, bounded
from linecal.model.time import HOUR_US
from tests.support.hours import REACH_US, Hours
from tests.support.lone_lines import I_TO, V_TO, rms


def states(hours):
    return {len({each.state for each in memory.stretches}) for memory in hours.memories.values()}


def test_days_with_another_x_do_not_blur_the_present_one():
    plain, switched = Hours(12), Hours(12)
    switched.x_ohm[:, :6] *= 1.04
    (_, errors, sigmas), (_, _, usual) = switched.solve(), plain.solve()
    assert np.abs(errors / sigmas).max() < 3
    assert sigmas[:, 1].mean() < 1.7 * usual[:, 1].mean()


def test_a_vt_that_swings_with_the_day_as_the_load_does_is_in_the_sigmas():
    hours = Hours()
    hours.gain[..., V_TO] *= 1 + (1e-4 + 1e-4j) * hours.day
    assert rms(np.divide(*hours.solve()[1:])) < 1.4


def test_a_vts_response_to_a_frequency_that_follows_the_load_does_not_average_away():
    hours = Hours(72, 2)
    hours.detuning -= 5e-3 * (hours.amperes.real / 500 - 1)
    hours.gain[..., V_TO] *= 1 + hours.detuning * np.array([0.02 + 0.02j, -0.02j])
    assert np.abs(np.divide(*hours.solve()[1:])).max() < 2.6


def test_a_thin_conductor_that_warms_by_day_is_in_one_state_throughout():
    hours = Hours(line=(15, 44, 540))
    hours.r_ohm *= 1 + 0.05 * hours.day
    hours.solve()
    assert states(hours) == {1}


def test_vts_that_wander_further_than_most_part_no_state():
    hours = Hours(24)
    hours.gain[..., V_TO] *= 1 + 3e-4 * hours.random.normal(size=(24, 3, 2)) @ [1, 1j]
    hours.solve()
    assert states(hours) == {1}


def test_hours_with_a_reversed_ct_are_not_remembered():
    hours = Hours(12)
    hours.gain[:, 2:8, :, I_TO] *= -1
    assert np.abs(np.divide(*hours.solve()[1:])).max() < 3


@pytest.mark.parametrize(
    ("options", "noise"),
    [({"line": (20, 220, 1400)}, 1), ({"swing": 0}, 5)],
    ids=["a wide angle", "a still load"],
)
def test_sound_hours_that_look_miswired_are_remembered(options, noise):
    hours = Hours(6, **options)
    hours.noise *= noise
    hours.solve()
    assert states(hours) == {1}


def test_nearly_idle_hours_do_not_spoil_a_long_horizons_r():
    hours = Hours(12, line=(4.1, 44, 54))
    hours.amperes[:, 3:6] *= 0.02
    _, errors, sigmas = hours.solve(horizon_h=12)
    assert np.abs(errors / sigmas).max() < 3
    assert sigmas[:, 0].max() < 0.03 * 4.1


def test_a_few_odd_hours_cost_the_solver_no_steps():
    plain, odd = Hours(48, 2), Hours(48, 2)
    odd.x_ohm[:, 5] *= 1.03
    odd.b_us[:, 15] *= 0.8
    odd.gain[:, 25, :, I_TO] *= 1.02
    assert odd.solve()[0].iterations <= plain.solve()[0].iterations + 2


def test_wet_hours_leave_a_line_in_one_state():
    hours = Hours(24)
    wet = (hours.hours >= 6) * (hours.hours < 20) * hours.random.uniform(0, 1, (24, 3))
    hours.g_us += 10 * wet
    hours.amperes *= 1 + 0.6 * wet
    assert rms(np.divide(*hours.solve(references=False)[1:])) < 1
    assert states(hours) == {1}


def test_dry_hours_are_not_merged_into_a_memory_that_began_in_rain():
    hours = Hours(16)
    hours.g_us += 10 * (hours.hours < 4)
    assert rms(np.divide(*hours.solve(references=False)[1:])) < 1
    assert states(hours) == {2}


def kept(state_at, hours):
    """The stretches after so many hours."""
    rows, stretches = np.ones((1, 1, 1, 1), complex), ()
    for hour in range(hours):
        last = Stretch(hour * HOUR_US, (hour + 1) * HOUR_US, state_at(hour), 1, rows, np.ones(1), 0)
        stretches = bounded([*stretches, last], np.ones((1, 1, 1)), REACH_US // 6)
    return stretches


def test_a_stretch_that_passes_out_of_reach_takes_no_more_than_a_quarter_with_it():
    assert max(each.hours for each in kept(lambda hour: hour // 6 % 3, 400)) <= 30
    assert max(each.hours for each in kept(lambda hour: 0, 400)) <= 30


def test_brief_states_of_long_ago_do_not_force_the_latest_hours_together():
    stretches = kept(lambda hour: hour if hour < 8 else 0, 110)
    assert stretches[-2].hours < 6
