"""Instruments that move from their own past, and conductors' temperatures."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from linecal.estimators.joint.temperature import Hours, fitted
from linecal.estimators.physics.weather import Air
from linecal.model.time import HOUR_US, from_iso
from linecal.model.weather import Weather, WeatherSeries
from linecal.simulate.realistic import RealisticGrid, Sick
from tests.support.stages import STAR, Stages, assert_true, changed, line_of, named, part_of
from tests.support.week import station_weather


@pytest.mark.parametrize(("channel", "percent"), [("OAK/V_PINE", 0.2), ("OAK/V_ROWAN", -0.08)])
def test_a_step_is_named_within_the_hour_with_its_size_and_time_and_stays_named(past, channel, percent):
    at_us = past.end_us + HOUR_US // 2
    blocks, stages = list(changed(past.after, channel, 1 + percent / 100, at_us)), past.resumed()
    for some in (blocks[:3], blocks[3:]):
        results = stages.feed(some).solve()
        (finding,) = (each for each in results.findings if each.kind != "out_of_class")
        assert (finding.kind, finding.subject) == ("factor_step", channel)
        assert abs(from_iso(finding.since) - at_us) <= HOUR_US // 2
        assert float(re.search(r"([\d.]+)%", finding.message)[1]) == pytest.approx(abs(percent), rel=0.25)
    assert_true(results, past.grid.truth(from_iso(results.start), from_iso(results.end)))


def test_a_cts_step_stays_named_at_least_by_its_line(past):
    blocks = changed(past.after, "OAK/I_MAPLE", 1.008, past.end_us + HOUR_US // 2)
    ((kind, subject),) = named(past.resumed().feed(blocks).solve())
    assert kind == "factor_step"
    assert subject in ("OAK/I_MAPLE", "MAPLE-OAK")


def test_a_vt_that_steps_while_no_data_come_is_named_afterwards(past):
    blocks = [*past.last, *changed(past.after[6:8], "OAK/V_PINE", 1.003)]
    assert {subject for _, subject in named(past.resumed().feed(blocks).solve())} == {"OAK/V_PINE"}


def test_the_phase_that_stepped_is_named():
    grid = RealisticGrid(2, three_phase=True, sick=[Sick("OAK/V_PINE", 0.45, 4.5, phase="C")])
    stages = Stages(part_of(grid.network(), STAR)).feed(grid.measurements(grid.hour(0), grid.hour(7)))
    assert {each for each in named(stages.solve()) if each[0] == "factor_step"} == {
        ("factor_step", "OAK/V_PINE_C")
    }


def test_no_phase_is_named_when_all_three_step():
    sick = [Sick("OAK/V_PINE", 0.2, 3, phase=each) for each in "ABC"]
    grid = RealisticGrid(2, three_phase=True, sick=sick)
    stages = Stages(part_of(grid.network(), STAR)).feed(grid.measurements(grid.hour(0), grid.hour(5)))
    (subject,) = (subject for kind, subject in named(stages.solve()) if kind == "factor_step")
    assert subject == "OAK/V_PINE_A+OAK/V_PINE_B+OAK/V_PINE_C"


def test_the_sums_at_a_lines_ends_clear_its_cts_of_what_rain_did():
    grid = RealisticGrid(0, sick=())
    document = part_of(grid.network(), ["ELM-CEDAR", "ELM-FIR", "CEDAR-FIR", "BIRCH-CEDAR", "ALDER-CEDAR"])
    results = Stages(document).feed(grid.measurements(grid.hour(0), grid.hour(13))).solve()
    assert "factor_step" not in {kind for kind, _ in named(results)}


def test_the_least_step_in_mid_hour_is_named_at_once_and_parts_no_node():
    grid = RealisticGrid(0, sick=[Sick("BIRCH/V_ALDER1", -0.15, 53.4)])
    document = part_of(grid.network(), ["ALDER-BIRCH-1", "ALDER-BIRCH-2", "BIRCH-CEDAR"])
    results = Stages(document).feed(grid.measurements(grid.hour(49), grid.hour(54))).solve()
    assert named(results) == {("factor_step", "BIRCH/V_ALDER1")}


@pytest.mark.parametrize(
    ("seed", "vt", "at_h", "subject"),
    [(32, "OAK/V_ROWAN", 63.51, "OAK/V_ROWAN"), (21, "ROWAN/V_OAK", 52.28, "ROWAN/V_OAK_B")],
)
def test_in_its_own_hour_a_step_is_laid_at_no_other_end_or_phase(seed, vt, at_h, subject):
    grid = RealisticGrid(seed, three_phase=subject != vt, sick=[Sick(vt, 0.6, at_h, phase="B")])
    blocks = grid.measurements(grid.hour(int(at_h) - 5), grid.hour(int(at_h) + 1))
    assert named(Stages(part_of(grid.network(), STAR)).feed(blocks).solve()) == {("factor_step", subject)}


def test_a_vt_that_the_lines_of_a_bus_share_is_named_by_those_lines():
    grid = RealisticGrid(2, sick=[Sick("OAK/V_PINE", 0.9, 8.5)])
    document = part_of(grid.network(), STAR)
    for line in document["line"]:
        line["to"]["v"] = "OAK/V_PINE"
    results = Stages(document).feed(grid.measurements(grid.hour(0), grid.hour(12))).solve()
    assert named(results) == {("factor_step", "OAK/V_PINE")}


def test_a_slow_drift_is_named_as_one(past):
    grid = RealisticGrid(2, sick=[Sick("OAK/V_PINE", 0.42, 30, over_h=30)])
    blocks = grid.measurements(grid.hour(29), grid.hour(66))
    results = (
        past.resumed().feed(block.take(block.time_us // 60_000_000 % 3 == 0) for block in blocks).solve()
    )
    assert named(results) == {("factor_drift", "OAK/V_PINE")}
    assert abs(from_iso(results.findings[0].since) - grid.hour(30)) < 15 * HOUR_US


def test_r_and_the_temperature_stay_honest_while_a_lone_vt_drifts(past):
    grid = RealisticGrid(2, sick=[Sick("PINE/V_OAK", -0.42, 30, over_h=36)])
    stages = past.resumed(weather=station_weather(grid, grid.hour(90)))
    for start, end in pairwise((29, 42, 48, 54, 60, 90)):
        blocks = grid.measurements(grid.hour(start), grid.hour(end))
        results = stages.feed(block.take(block.time_us // 60_000_000 % 3 == 0) for block in blocks).solve()
        line, true = line_of(results, "PINE-OAK"), grid.truth(grid.hour(end - 1), grid.hour(end))["lines"]
        for name in ("r_ohm", "r20_ohm", "conductor_c"):
            found = getattr(line, name)
            assert abs(found.value - true[line.id][name]) < 3 * found.sigma, (end, name)
    assert named(results) == {("factor_drift", "PINE/V_OAK")}
    assert line.x_ohm.sigma < 1.1 * line_of(past.results, line.id).x_ohm.sigma


def with_weather(past, rows=slice(None), **columns):
    series = station_weather(past.grid, past.end_us).general
    series = WeatherSeries(
        series.time_us[rows], series.air_c[rows], series.wind_ms[rows], series.sun_wm2[rows]
    )
    return past.resumed(weather=Weather(replace(series, **columns))).feed(past.last).solve()


def test_the_weather_gives_the_temperature_and_r_at_20(past):
    assert past.results.lines[0].conductor_c is past.results.lines[0].r20_ohm is None
    results = with_weather(past)
    for line in results.lines:
        for name in ("conductor_c", "r20_ohm"):
            found = getattr(line, name)
            assert abs(found.value - past.truth["lines"][line.id][name]) < 3 * found.sigma
    assert line_of(results, "MAPLE-OAK").conductor_c.determined


def test_stale_or_partial_weather_widens_the_temperatures_sigma(past):
    cases = {}, {"rows": slice(3)}, {"sun_wm2": np.full(31, np.nan)}
    full, stale, sunless = (
        line_of(with_weather(past, **each), "MAPLE-OAK").conductor_c.sigma for each in cases
    )
    assert stale > 1.15 * full
    assert sunless > full


def test_a_lightly_loaded_line_has_no_temperature_to_tell():
    grid = RealisticGrid(2, sick=())
    weather = station_weather(grid, grid.hour(6))
    stages = Stages(part_of(grid.network(), ["BIRCH-CEDAR"]), weather=weather)
    (line,) = stages.feed(grid.measurements(grid.hour(0), grid.hour(6))).solve().lines
    assert grid.minutes(grid.hour(5), grid.hour(6)).size[:, 30].mean() < 150
    assert not line.conductor_c.determined


def test_a_fit_that_ran_wild_gives_no_singular_matrix():
    one = np.ones(9)
    hours = Hours(one, one, np.append(40, 1e21 * one[1:]), one / 2, 300 * one + 0j, one, one == 0)
    found = fitted(hours, Air(15 * one, one, one, 0 * one), 90, 3e-3, 0)
    assert np.isfinite(found.covariance).all()
