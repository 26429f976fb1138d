"""A network file whose frequency_hz is not the PMUs'."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.c37118.config_frames import encode_config
from linecal.model.network_file import parse_network
from linecal.pipeline import wire
from linecal.pipeline.estimate import EstimateStage
from linecal.pipeline.files import run_recordings
from linecal.pipeline.propagate import PropagateStage
from linecal.pipeline.records import FrameBatch, SiteEstimate
from linecal.simulate import errors, grids
from linecal.simulate.operation import Variation
from tests.support import c37118, windows


def recorded(frequency_hz, **options):
    scenario = grids.one_line(frequency_hz=frequency_hz, **options)
    return scenario, errors.measure(scenario.network, scenario.minutes(20), errors.TYPICAL)[0]


@pytest.mark.parametrize("stations", ["AB", "A"])
@pytest.mark.parametrize(("true_hz", "stated_hz"), [(60, 50), (50, 60)])
def test_data_at_the_other_frequency_give_no_value_and_name_the_setting(true_hz, stated_hz, stations):
    scenario, block = recorded(true_hz)
    block = replace(block, frequency_hz={name: block.frequency_hz[name] for name in stations})
    network = parse_network(scenario.network.to_document() | {"frequency_hz": stated_hz})
    for results in run_recordings(network, [[block]], ["joint", "kalman", "lse"]).results.values():
        assert [(line.status, line.x_ohm) for line in results.lines] == [("no_data", None)]
        (finding,) = results.findings
        assert (finding.kind, finding.subject) == ("wrong_frequency", "frequency_hz")
        assert f"frequency_hz = {true_hz}" in finding.message


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_an_excursion_of_a_few_percent_is_used(nominal_hz):
    scenario, block = recorded(nominal_hz, variation=Variation(frequency_hz=1.5))
    assert np.abs(block.frequency_hz["A"] / nominal_hz - 1).max() > 0.02
    results = run_recordings(scenario.network, [[block]]).results["joint"]
    assert results.frames == len(block)
    assert results.lines[0].x_ohm.value == pytest.approx(scenario.parameters["A-B"]["x_ohm"], rel=0.01)


@pytest.mark.parametrize(
    ("nominal_hz", "reported_hz", "wrong"), [(50, np.nan, True), (60, np.nan, False), (50, 59.9, False)]
)
def test_only_a_stream_without_freq_is_judged_by_its_configuration(nominal_hz, reported_hz, wrong):
    config = c37118.config(*(c37118.pmu(name, nominal_hz=nominal_hz) for name in "AB"), rate=windows.RATE)
    batch = FrameBatch("s", encode_config(config), c37118.data(config, 50, frequency_hz=reported_hz))
    stages = windows.network(), windows.SETTINGS, ["lse"]
    estimate, propagate = EstimateStage(*stages), PropagateStage(*stages)
    for piece in windows.pieces(windows.run(batch)):
        estimate.accept(piece)
    for record in estimate.flush():
        propagate.accept(wire.decode(wire.encode(record), SiteEstimate)[0])
    (results,) = propagate.solve()
    assert any(each.kind == "wrong_frequency" for each in results.findings) == wrong
