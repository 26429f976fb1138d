"""The screen's quick look at many windows together says what its close look at each one says."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators.samples import Samples, Stack
from linecal.estimators.wiring import screen
from linecal.model.sites import sites_of
from linecal.simulate import errors, grids


def spoilt(site, block, random):
    """Each signal is left alone, or loses some frames, or all; by absence or as zeros."""
    values = block.values[:30, [block.channels.index(name) for name in site.channels]].copy()
    currents_open = random.random() < 0.3
    for signal, own in zip(site.signals, site.columns, strict=True):
        frames = random.random(30) < random.choice([0, 0, 0.2, 1])
        values[frames, own] = random.choice([0, np.nan])
        if currents_open and signal.kind == "i":
            values[:, own] = 0
    zero = values == 0
    return Samples(site, 0, 30, block.time_us[:30], np.where(zero, np.nan, values), zero, np.full(30, 60.0))


@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize("kind", ["line", "bus"])
def test_gaps_and_open_lines_are_screened_as_they_would_be_alone(three_phase, kind, monkeypatch):
    scenario = grids.demo(replace(grids.DEMO_METERING, three_phase=three_phase))
    network, random = scenario.network, np.random.default_rng(0)
    block = errors.measure(network, scenario.minutes(1), errors.TYPICAL)[0]
    site = next(each for each in sites_of(network).values() if each.kind == kind)
    windows = [spoilt(site, block, random) for _ in range(150)]
    alone = [screen.screen(network, each) for each in windows]

    looked_at, close_look = [], screen.screen
    monkeypatch.setattr(screen, "screen", lambda *given: looked_at.append(1) or close_look(*given))
    stack = Stack.of(windows)
    found = screen.screen_stack(network, stack)
    for k, (samples, shown) in enumerate(alone):
        assert found.get(k, screen.ScreenedWindow()) == shown
        np.testing.assert_array_equal(stack[k].values, samples.values)
    assert len(looked_at) < len(windows) / 2
