"""One line at a time: what `lse` and `kalman` make of it."""

from dataclasses import fields, replace

import numpy as np
import pytest

from linecal.estimators.interface import History
from linecal.estimators.published.per_line.lines import LINES
from linecal.estimators.samples import Samples
from linecal.estimators.wiring.screen import screen
from linecal.model.network import PARAMETERS
from linecal.model.network_file import parse_network
from linecal.model.sites import sites_of
from linecal.pipeline.files import run_recordings
from linecal.simulate import grids
from linecal.simulate.errors import TYPICAL, WITHIN_CLASS, ErrorModel, measure
from tests.support import field
from tests.support.per_line import METHODS, Score, changed, estimate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LINE = grids.one_line()
TRUE = LINE.parameters["A-B"]
HOUR = LINE.minutes()
MEASURED, FACTORS = measure(LINE.network, HOUR, TYPICAL)


def errors_percent(results, truth=TRUE):
    return np.array([100 * (getattr(results.lines[0], name).value / truth[name] - 1) for name in PARAMETERS])


def summary_of(measured, site=None, others=()):
    site = site or sites_of(LINE.network)["line/A-B"]

    def history(each):
        values = each.values[:, [each.channels.index(name) for name in site.channels]]
        windows = [
            Samples(
                site, 0, 30, each.time_us[rows], values[rows], values[rows] == 0, each.frequency_hz["A"][rows]
            )
            for rows in np.arange(len(each)).reshape(-1, 30)
        ]
        windows = [screen(LINE.network, each)[0] for each in windows]
        return History(site, tuple(range(len(windows))), tuple(LINES.digest(LINE.network, windows)))

    return LINES.summarise(LINE.network, [history(each) for each in (measured, *others)])[0]


@pytest.mark.parametrize(
    "line",
    [
        {},
        {"r_ohm": 0.1, "x_ohm": 1.2, "b_us": 15},
        {"r_ohm": 6, "x_ohm": 110, "b_us": 1700, "kv": 765, "load_mw": 1500, "reactor_mvar": 330},
        {"r_ohm": 8, "x_ohm": 14, "b_us": 90, "kv": 110, "load_mw": 40, "frequency_hz": 50},
        {"load_mw": 25},
    ],
    ids=["ordinary", "short", "long with a reactor at one end", "resistive at 50 Hz", "lightly loaded"],
)
def test_without_noise_the_line_and_the_far_factors_are_exact(line):
    scenario = grids.one_line(**line, metering=grids.Metering(limits=(5, 5)))
    measured, factors = measure(scenario.network, scenario.minutes(20), WITHIN_CLASS)
    for results in estimate(scenario.network, measured).values():
        assert np.abs(errors_percent(results, scenario.parameters["A-B"])).max() < 0.02
        assert np.abs(Score().add(results, scenario.parameters, factors).table("factors")[:, 0]).max() < 1e-3


def test_x_and_b_are_referred_to_nominal_frequency_through_a_deep_swing():
    scenario = grids.one_line(reactor_mvar=40, variation=grids.Variation(frequency_hz=0.7))
    measured, _ = measure(scenario.network, scenario.continuous(60), TYPICAL)
    for results in estimate(scenario.network, measured, "all").values():
        assert (np.abs(errors_percent(results, scenario.parameters["A-B"])) < [2, 0.2, 0.2]).all()


def test_the_filter_follows_a_heating_conductor_where_the_partitions_cannot():
    scenario = grids.one_line(variation=grids.Variation(heating_per_hour=0.1))
    now = TRUE | {"r_ohm": TRUE["r_ohm"] * (1 + 0.1 * 59 / 60)}
    found = estimate(scenario.network, measure(scenario.network, scenario.minutes(), TYPICAL)[0])
    assert (np.abs(errors_percent(found["kalman"], now)) < [1, 0.1, 0.1]).all()
    assert found["kalman"].lines[0].r_ohm.determined
    assert abs(errors_percent(found["lse"], now)[0]) > 3
    assert not found["lse"].lines[0].r_ohm.determined


def test_heating_that_goes_with_a_rising_load_is_not_taken_for_a_vt_error():
    scenario = grids.one_line(variation=grids.Variation(common=0.5, own=0, heating_per_hour=0.1))
    now = {"A-B": TRUE | {"r_ohm": TRUE["r_ohm"] * (1 + 0.1 * 59 / 60)}}
    measured, factors = measure(scenario.network, scenario.minutes(), TYPICAL)
    found = estimate(scenario.network, measured)
    assert [Score().add(results, now, factors).false_claims() for results in found.values()] == [0, 0]
    assert abs(errors_percent(found["kalman"], now["A-B"])[0]) < 3


@pytest.mark.parametrize(
    ("channel", "rows", "size"),
    [
        ("B/V_A", slice(7, None, 23), 1.05),
        ("A/I_B", slice(0, 30), 8),
        ("B/I_A", slice(900, 960), 1.03),
        ("B/V_A", slice(1770, None), 0.7),
        ("B/V_A", slice(50, 200), 1e30),
    ],
    ids=[
        "scattered frames",
        "a fault in the first window",
        "two windows",
        "a fault in the last window",
        "garbage",
    ],
)
def test_outliers_move_nothing(channel, rows, size):
    sound, found = summary_of(MEASURED), summary_of(changed(MEASURED, channel, size, rows))
    np.testing.assert_allclose(found.value, sound.value, rtol=5e-4)
    np.testing.assert_allclose(found.basis, sound.basis, rtol=1e-4)
    assert (found.link_covariance[..., 0, 0] < 2 * sound.link_covariance[..., 0, 0]).all()


def test_the_gate_gives_way_to_a_lasting_change():
    bypassed = grids.one_line(x_ohm=60)
    values = np.vstack([HOUR.values[:1350], bypassed.minutes().values[1350:]])
    measured, _ = measure(LINE.network, replace(HOUR, values=values), TYPICAL)
    results = estimate(LINE.network, measured)["kalman"]
    assert (np.abs(errors_percent(results, bypassed.parameters["A-B"])) < [2, 0.2, 0.2]).all()


def test_a_summary_is_the_same_whoever_shares_the_call():
    others = [changed(MEASURED, "B/V_A", 1.05, slice(600, None)), MEASURED.take(slice(90))]
    alone, among = summary_of(MEASURED), summary_of(MEASURED, others=others)
    for each in fields(alone):
        np.testing.assert_allclose(
            getattr(among, each.name), getattr(alone, each.name), rtol=1e-9, atol=1e-30
        )


def test_a_wiring_fault_can_be_mended_after_the_summary():
    wrong = np.array([1, -1, np.exp(2j * np.pi / 3), 0.6])
    miswired = MEASURED
    for name, factor in zip(sites_of(LINE.network)["line/A-B"].channels, wrong, strict=True):
        miswired = changed(miswired, name, factor)
    sound, mended = summary_of(MEASURED), summary_of(miswired).scaled(1 / wrong)
    np.testing.assert_allclose(mended.basis, sound.basis, rtol=1e-5)
    np.testing.assert_allclose(mended.value * mended.unit, sound.value, rtol=1e-4)


@pytest.mark.parametrize("model", [TYPICAL, replace(TYPICAL, correlation_s=5), ErrorModel(None, 12, 0.65)])
def test_a_constant_load_or_one_second_determines_nothing_even_with_a_stray_vt(model):
    steady = grids.one_line(variation=replace(grids.STEADY, frequency_hz=0.02))
    for seed, true in enumerate(
        [steady.minutes(), steady.continuous(60), LINE.continuous(1), HOUR.take(slice(1))]
    ):
        measured = changed(measure(LINE.network, true, model, seed)[0], "B/V_A", 1.03)
        for results in estimate(LINE.network, measured, "all").values():
            line = results.lines[0]
            assert line.status == "weak"
            assert not any(q.determined for q in (line.r_ohm, line.x_ohm, line.b_us, line.to_end.v.ratio))


def test_references_at_both_ends_determine_a_line_under_a_constant_load():
    steady = grids.one_line(variation=grids.STEADY).with_references(["A/V_B", "A/I_B", "B/V_A", "B/I_A"])
    for results in estimate(steady.network, measure(steady.network, steady.minutes(10), TYPICAL)[0]).values():
        assert results.lines[0].r_ohm.determined
        assert np.abs(errors_percent(results)).max() < 0.2


@pytest.mark.parametrize("correlation_s", [0, 2])
def test_intervals_hold_the_truth_on_one_minute_of_data(correlation_s):
    scores = {method: Score() for method in METHODS}
    true = LINE.continuous(60)
    for seed in range(25):
        measured, factors = measure(LINE.network, true, replace(TYPICAL, correlation_s=correlation_s), seed)
        for method, results in estimate(LINE.network, measured, "all").items():
            scores[method].add(results, LINE.parameters, factors)
    for score in scores.values():
        assert score.coverage(*PARAMETERS, "factors") > 0.88
        error, sigma, _ = score.table(*PARAMETERS, "factors").T
        assert np.std(error / sigma) > 0.5
        assert score.determined("x_ohm") == 1


@pytest.mark.parametrize("current", [0, 0.2])
def test_the_time_in_which_a_line_is_open_is_left_out(current):
    opened = changed(MEASURED, "B/V_A", 0.9j, slice(600, None))
    for name in ("A/I_B", "B/I_A"):
        opened = changed(opened, name, current / 700, slice(600, None))
    for results in estimate(LINE.network, opened).values():
        assert (np.abs(errors_percent(results)) < [1, 0.1, 0.1]).all()
        assert "line_open/A-B" in [finding.id for finding in results.findings]


def test_slow_and_gappy_streams_are_enough():
    random = np.random.default_rng(0)
    slow = measure(LINE.network, LINE.continuous(1800, rate=0.1), TYPICAL)[0]
    gappy = replace(
        MEASURED, values=np.where(random.random(MEASURED.values.shape) < 0.2, np.nan, MEASURED.values)
    )
    for measured in (slow, gappy):
        for results in estimate(LINE.network, measured, "all").values():
            assert results.lines[0].status == "ok"
            assert (np.abs(errors_percent(results)) < [2, 0.2, 0.3]).all()


@pytest.mark.parametrize("case", field.IN_SERVICE)
def test_real_lines_are_near_the_register(data, case):
    register = field.register(case)
    for results in estimate(field.network(case), field.recordings(case), "all").values():
        line = results.lines[0]
        assert line.r_ohm.value == pytest.approx(register["r_ohm"], rel=0.3)
        assert line.x_ohm.value == pytest.approx(register["x_ohm"], rel=0.05)
        if line.id == "line-b":
            assert line.to_end.v.ratio.value / line.from_end.v.ratio.value == pytest.approx(1.035, abs=0.002)
            assert "out_of_class/line-b" in [finding.id for finding in results.findings]
            assert line.x_ohm.sigma > 0.01 * line.x_ohm.value, "either VT may be the wrong one"


@pytest.mark.parametrize("case", field.TROUBLED)
def test_troubled_real_lines_give_no_wrong_determined_value(data, case):
    for results in estimate(field.network(case), field.recordings(case), "all").values():
        x = results.lines[0].x_ohm
        assert results.converged
        assert (x is None) == (case == "line-e-2024"), "only the open line has no estimate"
        assert (
            x is None or not x.determined or x.value == pytest.approx(field.register(case)["x_ohm"], rel=0.05)
        )


@pytest.mark.parametrize("method", ["lse", "wls"])
def test_a_negative_x_falls_with_the_frequency(method):
    near_v = 2e5 * np.ones(len(MEASURED))
    time = np.linspace(0, 1, len(MEASURED))
    speed = 1 - 0.02 * time**2
    near_i = 500 * (1 + 0.3 * np.sin(20 * time)) * np.exp(0.2j * np.cos(31 * time))
    far_v = near_v - (0.5 - 20j / speed) * near_i
    values = np.column_stack([near_v, near_i, far_v, -near_i])
    values *= 1 + 1e-5 * np.random.default_rng(0).normal(size=(*values.shape, 2)).view(np.complex128)[..., 0]
    document = LINE.network.to_document() | {"injection": []}
    document["bus"] = [bus | {"complete": False} for bus in document["bus"]]
    document["line"][0] |= {"r_ohm": 0.55, "x_ohm": -22, "b_us": 0}
    channels = "A/V_B", "A/I_B", "B/V_A", "B/I_A"
    block = replace(MEASURED, channels=channels, values=values, frequency_hz={"A": 60 * speed})
    results = run_recordings(parse_network(document), [[block]], [method]).results[method]
    assert results.lines[0].x_ohm.value == pytest.approx(-20, rel=0.002)
