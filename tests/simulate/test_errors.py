"""The simulated instruments."""

import numpy as np
import pytest

from linecal.simulate import grids
from linecal.simulate.errors import WANG, ErrorModel, Meters, measure
from tests.support import ieee118

LINE = grids.one_line()


def leftover(measured, factors, true):
    return measured.values * [factors[name] for name in true.channels] - true.values


def test_factors_undo_the_ratio_errors_and_a_reference_has_none():
    true = LINE.continuous(1)
    measured, factors = measure(LINE.network, true, ErrorModel(limits=(5, 5)))
    assert np.abs(leftover(measured, factors, true)).max() < 1e-9
    assert factors["A/V_B"] == factors["A/I_B"] == 1
    assert abs(factors["B/V_A"] - 1) > 1e-3


@pytest.mark.parametrize(("three_phase", "share"), [(False, 3), (True, 3**0.5)])
def test_errors_have_the_sigma_that_the_network_file_implies(three_phase, share):
    network = grids.demo(grids.Metering(three_phase=three_phase, references=0)).network
    factors = np.array([list(Meters(network, ErrorModel(), seed).factors.values()) for seed in range(20)])
    assert np.abs(factors).std() == pytest.approx(0.006 / share, rel=0.08)
    assert np.angle(factors, deg=True).std() == pytest.approx(0.5 / share, rel=0.08)


def test_wangs_quantisation_is_as_large_as_in_his_stored_draw(data):
    true = ieee118.noise_free()
    ours = leftover(*ieee118.draw(0, WANG), true).std(axis=0)
    stored = leftover(ieee118.measured(), ieee118.measured_factors(), true).std(axis=0)
    np.testing.assert_allclose(ours, stored, rtol=0.15)


def test_correlated_noise_keeps_its_size_and_its_memory_across_blocks():
    true = LINE.continuous(300)
    meters = Meters(LINE.network, ErrorModel(voltage_noise=3e-4, correlation_s=0.2))
    column = true.channels.index("A/V_B")
    measured = np.concatenate([meters.measure(block).values[:, column] for block in grids.blocks(true, 0.1)])
    noise = measured / true.values[:, column] - 1
    assert noise.std() == pytest.approx(3e-4 / 3**0.5, rel=0.08)
    assert (noise[6:] * noise[:-6].conj()).mean().real / noise.var() == pytest.approx(np.exp(-1), abs=0.08)
