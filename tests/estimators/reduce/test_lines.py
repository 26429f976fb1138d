"""A line's summary of odd frames. Each test has one cause, and fails without what allows for it."""

from dataclasses import replace

import numpy as np

from tests.support.lone_lines import USUAL_NOISE, minutes, simulated

QUARTER_HOUR = minutes(16)


def test_a_twins_outage_is_a_new_state_though_the_load_leaps_with_it():
    """In so few windows, the leap and the fall of X could pass for one slope."""
    seconds = minutes(7)
    coupled, alone = (
        simulated(seconds, 100, amperes, line=(4.1, x_ohm, 540))
        for amperes, x_ohm in ((250, 45.8), (500, 44))
    )
    values = np.where(seconds[:, None, None] < 200, coupled.values, alone.values)
    noise = 4 * np.array(USUAL_NOISE)
    lines = replace(alone, values=values, twins=True).noisy(noise).noisy(noise / 2, 100, 2)
    assert all(len(each.frames) > 1 for each in lines.summaries())


def test_a_fault_that_takes_the_voltage_down_is_no_open_line():
    lines = simulated(QUARTER_HOUR, 4).noisy().times(np.array([0.2, 4, 0.2, 4]), frames=slice(90, 120))
    assert [each.open_frames for each in lines.summaries()] == [0] * 4


def test_a_noisy_ct_on_a_light_load_is_not_taken_for_a_bend_in_its_curve():
    lines = simulated(QUARTER_HOUR, 24, amperes=40, swing=0.02).noisy().plus([0, 2, 0, 0.1])
    assert np.nanmax(lines.sigmas_off()) < 3
