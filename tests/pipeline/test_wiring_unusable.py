"""Faults that no setting mends, or not the obvious one. Every simulated nameplate here is wrong."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from linecal.formats.recordings import read_recording
from linecal.model.network_file import parse_network
from linecal.pipeline.files import run_recordings
from linecal.simulate import errors, grids
from tests.support import field
from tests.support.wiring import multiplied, relabelled

METHODS = ("joint", "lse")


def estimate(network, *recordings, methods=METHODS):
    return list(run_recordings(network, recordings, methods).results.values())


def found(results):
    return {(each.kind, each.subject) for each in results.findings}


def line_of(results, line):
    return next(each for each in results.lines if each.id == line.id)


@cache
def demo(three_phase=True):
    scenario = grids.demo(replace(grids.DEMO_METERING, three_phase=three_phase))
    return scenario, errors.measure(scenario.network, scenario.minutes(12), errors.TYPICAL, 3)[0]


@cache
def lone():
    scenario = grids.one_line()
    return scenario, errors.measure(scenario.network, scenario.minutes(20), errors.TYPICAL, 1)[0]


def without_sums(scenario):
    document = scenario.network.to_document()
    del document["injection"]
    for bus in document["bus"]:
        bus["complete"] = False
    return document


def written(block, channels, values):
    changed = block.values.copy()
    changed[:, [block.channels.index(name) for name in channels]] = values
    return replace(block, values=changed)


def read(block, channels):
    return block.values[:, [block.channels.index(name) for name in channels]]


def noise(block, channels, size):
    random = np.random.default_rng(0).normal(size=(len(block), len(channels), 2))
    return written(block, channels, size * random.view(np.complex128)[..., 0])


def assert_only_that_line_is_lost(scenario, results, line):
    assert line_of(results, line).status == "suspect"
    assert line_of(results, line).x_ohm is None
    for other in results.lines:
        if other.id != line.id:
            assert other.status != "suspect"
            assert other.x_ohm.value == pytest.approx(scenario.parameters[other.id]["x_ohm"], rel=0.02)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("nameplate", [False, True])
@pytest.mark.parametrize(
    ("case", "kind", "subjects"),
    [
        ("line-i-2024", "wrong_kind", {f"south/{kind}{phase}" for kind in "VI" for phase in "ABC"}),
        ("line-j-2024", "ends_mismatch", {"line-j"}),
        ("line-k-2024", "ends_mismatch", {"line-k"}),
        ("line-l-2024", "dead_channel", {"south/VA"}),
        ("line-m-2024", "not_three_phase", {"north/VA+north/VB+north/VC", "north/IA+north/IB+north/IC"}),
        ("line-n-2022", "ends_mismatch", {"line-n"}),
    ],
)
def test_a_real_fault_gets_its_own_name_and_no_setting(case, kind, subjects, nameplate):
    document = field.network(case).to_document()
    document["line"][0] |= field.register(case) if nameplate else {}
    for results in estimate(parse_network(document), *field.recordings(case)):
        assert found(results) == {(kind, subject) for subject in subjects}
        assert not any(" = " in each.message for each in results.findings)
        assert (results.lines[0].status, results.lines[0].x_ohm) == ("suspect", None)


@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize("kind", ["v", "i"])
def test_an_instrument_that_reads_noise_is_one_dead_channel(kind, three_phase):
    scenario, block = demo(three_phase)
    line = scenario.network.lines[3]
    channels = getattr(line.to_end, kind)
    for results in estimate(scenario.network, [noise(block, channels, 60 if kind == "v" else 0.5)]):
        assert found(results) == {("dead_channel", channels[0])}
        assert_only_that_line_is_lost(scenario, results, line)


def test_one_blown_fuse_names_its_phase():
    scenario, block = demo()
    channel = scenario.network.lines[3].to_end.v[1]
    (results,) = estimate(scenario.network, [noise(block, [channel], 60)], methods=["lse"])
    assert found(results) == {("dead_channel", channel)}


def test_kilovolts_read_as_volts_are_a_ratio_and_neither_dead_nor_a_current():
    scenario, block = lone()
    (channel,) = scenario.network.lines[0].to_end.v
    (results,) = estimate(scenario.network, [multiplied(block, [channel], 1e-3)], methods=["lse"])
    assert found(results) == {("wrong_ratio", channel)}
    assert "scale = 1000 " in results.findings[0].message


def test_a_current_listed_as_the_voltage_is_of_the_wrong_kind():
    scenario, block = lone()
    end = scenario.network.lines[0].to_end
    (results,) = estimate(scenario.network, [written(block, end.v, read(block, end.i))], methods=["lse"])
    assert found(results) == {("wrong_kind", end.v[0])}


def test_one_phase_listed_twice_is_not_three_phases():
    scenario, block = demo()
    line = scenario.network.lines[3]
    for results in estimate(scenario.network, [relabelled(block, line.to_end.v, (0, 0, 2))]):
        assert found(results) == {("not_three_phase", "+".join(line.to_end.v))}
        assert_only_that_line_is_lost(scenario, results, line)


@pytest.mark.parametrize("share", [0, 0.7], ids=["another line's", "a part"])
def test_a_current_that_is_not_the_lines_is_no_wrong_ratio(share):
    scenario, block = demo(False)
    line, other = scenario.network.lines[3], scenario.network.lines[6]
    mixed = share * read(block, line.to_end.i) + (1 - share) * 0.3 * read(block, other.to_end.i)
    for results in estimate(scenario.network, [written(block, line.to_end.i, mixed)]):
        assert found(results) == {("ends_mismatch", line.id)}
        assert_only_that_line_is_lost(scenario, results, line)


def test_a_line_that_reads_zero_everywhere_is_open_and_not_four_dead_channels():
    scenario, block = demo(False)
    line = scenario.network.lines[3]
    document = without_sums(scenario)
    channels = [name for end in line.ends for name in (*end.v, *end.i)]
    for results in estimate(parse_network(document), [multiplied(block, channels, 0)]):
        assert found(results) == {("line_open", line.id)}


def test_a_line_that_is_open_at_one_end_has_no_dead_channel():
    scenario, block = lone()
    near, far = scenario.network.lines[0].ends
    block = written(written(block, far.i, 0), near.i, read(block, near.v) * 5e-4j)
    (results,) = estimate(parse_network(without_sums(scenario)), [block], methods=["lse"])
    assert found(results) == {("line_open", scenario.network.lines[0].id)}


@pytest.mark.parametrize("size", [50, 1e6])
def test_one_wild_voltage_costs_only_itself(size):
    scenario, block = lone()
    factor = np.where(np.arange(len(block)) == 315, size, 1)[:, None]
    wild = multiplied(block, scenario.network.lines[0].to_end.v, factor)
    for results, clean in zip(
        estimate(scenario.network, [wild]), estimate(scenario.network, [block]), strict=True
    ):
        assert found(results) == found(clean)
        x, expected = results.lines[0].x_ohm, clean.lines[0].x_ohm
        assert (x.value, x.sigma) == pytest.approx((expected.value, expected.sigma), abs=expected.sigma / 3)


@pytest.mark.parametrize("nameplate", [False, True])
@pytest.mark.parametrize("kinds", ["vi", "v"])
def test_peak_values_never_give_a_wrong_x(kinds, nameplate):
    scenario, block = lone()
    line, document = scenario.network.lines[0], without_sums(scenario)
    for name in () if nameplate else ("r_ohm", "x_ohm", "b_us"):
        del document["line"][0][name]
    channels = [name for end in line.ends for kind in kinds for name in getattr(end, kind)]
    for results in estimate(parse_network(document), [multiplied(block, channels, 2**0.5)]):
        assert all("peak values" in each.message for each in results.findings)
        assert {subject for _, subject in found(results)} == (set(channels) if nameplate else {line.id})
        x = results.lines[0].x_ohm
        assert x.determined == nameplate
        assert abs(x.value - scenario.parameters[line.id]["x_ohm"]) < 3 * x.sigma


@pytest.mark.parametrize(("ratio", "words"), [(0.6, "scale = 1.6667 "), (1.39, "nearest usual mix-up is")])
def test_a_wrong_ratio_names_the_nearest_usual_mix_up(ratio, words):
    scenario, block = demo(False)
    (channel,) = scenario.network.lines[3].to_end.i
    (results,) = estimate(scenario.network, [multiplied(block, [channel], ratio)], methods=["lse"])
    assert found(results) == {("wrong_ratio", channel)}
    assert words in results.findings[0].message
    assert ("5/3" in results.findings[0].message) == (ratio == 0.6)


@pytest.mark.parametrize(("kind", "phase", "factor"), [("v", 0, 1.035), ("v", 2, 0.975), ("i", 1, 0.88)])
def test_one_phase_that_is_off_is_named_and_nothing_else_is_blamed(kind, phase, factor):
    scenario, block = demo()
    line = scenario.network.lines[3 if kind == "v" else 0]
    channel = getattr(line.to_end, kind)[phase]
    for results in estimate(scenario.network, [multiplied(block, [channel], factor)]):
        assert found(results) == {("phase_error", channel)}
        x = line_of(results, line).x_ohm
        assert x.determined
        assert abs(x.value - scenario.parameters[line.id]["x_ohm"]) < 4 * x.sigma


def test_a_grid_that_is_unbalanced_has_no_phase_error():
    scenario, block = demo()
    phase_a = [signal.channels[0] for signal in scenario.network.signals.values()]
    (results,) = estimate(scenario.network, [multiplied(block, phase_a, 1.03)], methods=["lse"])
    assert "phase_error" not in {kind for kind, _ in found(results)}


@pytest.mark.usefixtures("data")
def test_a_real_network_has_its_partial_current_and_its_bad_phase_named():
    folder = field.FOLDER / "grid-2024"
    recordings = [list(read_recording(path)) for path in sorted(folder.glob("*.csv.gz"))]
    (results,) = estimate(field.network("grid-2024"), *recordings, methods=["lse"])
    assert {each for each in found(results) if each[0] != "out_of_class"} == {
        ("ends_mismatch", "hill-cape-1"),
        ("phase_error", "ford_dam2/VA"),
        ("not_one_node", "ford"),
        ("not_one_node", "hill"),  # 1.6° apart, and that angle follows the current
    }
    assert [line.id for line in results.lines if line.status != "ok"] == ["hill-cape-1"]


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("cases", [("line-c-2022", "line-h-2022"), ("line-b-2024", "line-j-2024")])
def test_the_ends_of_two_real_lines_are_no_rotation_reactor_or_lag(cases):
    (north, _), (_, south) = map(field.recordings, cases)
    (results,) = estimate(field.network(cases[0]), north, south, methods=["lse"])
    assert found(results) == {("ends_mismatch", field.line_id(cases[0]))}


@pytest.mark.parametrize("ratio", [1.3, 2**-0.5, 2])
def test_one_wrong_ratio_in_the_vts_at_both_ends_of_a_line_is_named_and_bends_no_value(ratio):
    """The line's own two relations still hold, for another X and B."""
    scenario, measured = demo(three_phase=False)
    line = scenario.network.branch["MAPLE-OAK"]
    vts = [*line.from_end.v, *line.to_end.v]
    (results,) = estimate(scenario.network, [multiplied(measured, vts, ratio)], methods=["joint"])
    assert found(results) == {("wrong_ratio", name) for name in vts}
    x = line_of(results, line).x_ohm
    assert abs(x.value - scenario.parameters[line.id]["x_ohm"]) < 3 * x.sigma < 0.02 * x.value
