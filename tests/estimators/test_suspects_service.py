from dataclasses import replace

import numpy as np
import pytest

from linecal.estimators.suspects.snapshots import gather
from linecal.formats.exports import reviewed
from linecal.model.network_file import parse_network
from linecal.pipeline.files import run_recordings, window_settings
from linecal.simulate import errors, grids
from tests.support.branches import branch, step
from tests.support.wiring import multiplied
from tests.support.zhang import with_nameplates

X = "x_ohm"
HIDDEN = "FIR-HAZEL"


@pytest.fixture(scope="module")
def demo():
    scenario = grids.demo(replace(grids.DEMO_METERING, limits=(5, 5)))
    return scenario, errors.measure(scenario.network, scenario.minutes(30), errors.WANG, 0)[0]


def live(network, *recordings):
    blocks = [grids.blocks(each) for each in recordings]
    return run_recordings(network, blocks, ["joint", "suspects"], window_settings("minute")).results


def mismatches(results):
    return [each.subject for each in results["suspects"].findings if each.kind == "parameter_mismatch"]


def half_measured(scenario, factor):
    """One line has lost the PMU channels of its to end, so the joint estimate leaves it out."""
    document = with_nameplates(scenario.network, scenario.parameters, {(HIDDEN, X): factor}).to_document()
    line = next(line for line in document["line"] if line["id"] == HIDDEN)
    line["to"] = {"bus": line["to"]["bus"]}
    return parse_network(document)


def test_of_nameplates_that_are_all_off_only_one_beyond_its_tolerance_raises_a_finding(demo):
    scenario, measured = demo
    document = scenario.network.to_document()
    next(line for line in document["line"] if line["id"] == HIDDEN)[X] = 1.4 * scenario.parameters[HIDDEN][X]
    assert mismatches(live(parse_network(document), measured)) == [HIDDEN]


def test_a_line_measured_at_one_end_is_found_and_its_correction_is_exported(demo):
    scenario, measured = demo
    network = half_measured(scenario, 1.3)
    results = live(network, measured)
    assert mismatches(results) == [HIDDEN]
    changes = reviewed(network, results["joint"], corrections=results["suspects"]).changes
    (change,) = (each for each in changes if each.branch == HIDDEN)
    assert (change.parameter, change.method) == (X, "suspects")
    assert abs(change.new.value - scenario.parameters[HIDDEN][X]) < 3.5 * change.new.sigma


def test_sources_at_different_rates_with_missing_frames_still_make_snapshots(demo):
    scenario, measured = demo
    slow = np.array([name.startswith(("FIR", "ELM")) for name in measured.channels])

    def part(columns, **more):
        names = tuple(name for name, kept in zip(measured.channels, columns, strict=True) if kept)
        return replace(measured, channels=names, values=measured.values[:, columns], **more)

    frames = np.arange(len(measured))
    recordings = part(~slow).take(frames % 150 != 0), part(slow, stream="slow", rate=10).take(frames % 3 == 0)
    assert mismatches(live(half_measured(scenario, 1.3), *recordings)) == [HIDDEN]


def test_a_long_recording_is_sampled_alike_however_it_is_cut():
    scenario = grids.one_line()
    measured = scenario.continuous(300)
    whole, cut = gather(scenario.network, [measured]), gather(scenario.network, grids.blocks(measured, 7))
    assert len(whole.time_us) == 2000
    np.testing.assert_array_equal(whole.values, cut.values)
    assert np.histogram(whole.time_us, 10)[0].min() > 150


def test_a_branch_that_joint_bears_out_is_not_blamed_for_a_switching():
    network, block = branch(minutes=60, shunt_us=step(-300j, 0, 0.2), stated={"far_mvar": 36})
    results = live(network, block)
    assert results["joint"].lines[0].b_us.value == pytest.approx(540, rel=0.03)
    assert mismatches(results) == []


def test_an_error_that_all_instruments_share_is_in_a_corrections_sigma():
    scenario = grids.demo(replace(grids.DEMO_METERING, references=0))
    measured = errors.measure(scenario.network, scenario.minutes(30), errors.TYPICAL, 0)[0]
    currents = [name for name in measured.channels if "/I" in name]
    results = live(half_measured(scenario, 1.3), multiplied(measured, currents, 1.002))
    (x,) = (line.x_ohm for line in results["suspects"].lines if line.id == HIDDEN)
    assert abs(x.value - scenario.parameters[HIDDEN][X]) < 3 * x.sigma
