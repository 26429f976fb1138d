"""A bus's summary of odd frames. Each test has one cause, and fails without what allows for it."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators.reduce.statistic import BUSES
from linecal.simulate import errors
from tests.support.joint import changed, demo, edited, evidence, solve
from tests.support.one_bus import FRAMES, REST, VT, at_fir, noise

WINDOW = np.arange(FRAMES) // 30


def summary(network, measured, bus="FIR"):
    return evidence(network, measured).of(BUSES)[f"bus/{bus}"]


@pytest.mark.parametrize(
    ("when", "read"), [(WINDOW < 7, 0.95), (WINDOW % 4 == 1, 0.7)], ids=["at first", "now and then"]
)
def test_an_unlisted_current_does_not_hide_by_bending_the_sum(when, read):
    network, measured, _ = at_fir()
    assert summary(network, changed(measured, REST, lambda v: read * v, when)).failed_frames == when.sum()


def with_spare_bay(seed):
    network, measured, _ = at_fir(seed=seed)
    values = np.column_stack([measured.values, 4 * noise(FRAMES, seed)])
    return solve(
        edited(network, lambda document: document["injection"].append({"bus": "FIR", "i": "FIR/I_SPARE"})),
        replace(measured, channels=(*measured.channels, "FIR/I_SPARE"), values=values),
    )


def test_a_spare_bay_that_reads_noise_raises_no_finding():
    assert not any(with_spare_bay(seed).findings for seed in range(3))


def test_one_odd_window_at_the_end_is_no_step_of_a_vt():
    network, measured, _ = at_fir()
    assert summary(network, changed(measured, VT, lambda v: 1.004 * v, WINDOW == 19)).since_s.max() < 60


def test_no_windows_are_merged_into_a_stretch_in_which_a_vt_stepped():
    network, measured, _ = at_fir()
    stepped = changed(measured, VT, lambda v: 1.004 * v, WINDOW > 9)
    found = [summary(network, each) for each in (measured, stepped)]
    assert [BUSES.is_plain(each, each.frames) for each in found] == [True, False]


def test_a_quiet_vt_among_noisy_ones_does_not_pass_for_exact():
    scenario, true = demo()
    measured, _ = errors.measure(scenario.network, true.take(slice(FRAMES)), errors.TYPICAL)
    for seed, name in enumerate(["BIRCH/V_CEDAR", "BIRCH/V_HAZEL"]):
        measured = changed(measured, name, lambda v, seed=seed: v * (1 + 1e-3 * noise(FRAMES, seed)))
    least = errors.TYPICAL.voltage_noise**2 / FRAMES / 10
    assert (summary(scenario.network, measured, "BIRCH").variance > least).all()


def test_one_second_does_not_show_how_well_two_vts_agree():
    network, measured, factors = at_fir(replace(errors.TYPICAL, voltage_noise=1e-3, correlation_s=5), 30)
    found = summary(network, measured)
    true = found.readings * [factors[name] for name in (VT, "FIR/V_HAZEL", "FIR/V_LARCH")]
    assert (np.abs(true / true.mean() - 1) < 3 * np.sqrt(found.variance)).all()
