"""From raw frames to results: what a troubled stream does to a line's estimate."""

import json
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest
import tomlkit

from linecal.model.time import SECOND_US, from_iso
from linecal.model.windowing import WindowSettings
from linecal.pipeline.estimate import EstimateStage
from linecal.pipeline.propagate import PropagateStage
from linecal.pipeline.records import FrameBatch, WindowPiece
from linecal.pipeline.window import WindowStage
from linecal.simulate import errors, grids
from linecal.simulate.pdc import Pdc
from linecal.simulate.pdc_frames import outputs_for
from tests.support.commands import linecal
from tests.support.devices import Receiver, wait_for

SETTINGS = WindowSettings(horizon_s=600)


@cache
def line():
    """The scenario, and the first seconds of 8 minutes as measured."""
    scenario = grids.one_line()
    return scenario, errors.measure(scenario.network, scenario.minutes(8), errors.TYPICAL, 1)[0]


def at(bus, block):
    names = [name for s in line()[0].network.signals.values() if s.bus == bus for name in s.channels]
    columns = [block.channels.index(name) for name in names]
    return replace(block, channels=tuple(names), values=block.values[:, columns])


def batches(block, stream="pdc"):
    (output,) = outputs_for(block, count(1), 60)
    seconds = (block.take(slice(first, first + 30)) for first in range(0, len(block), 30))
    return [FrameBatch(stream, output.cfg3, output.encode(second)) for second in seconds]


def solve(frame_batches):
    network = line()[0].network
    window, methods = WindowStage(network, SETTINGS), ["kalman"]
    estimate, propagate = (
        EstimateStage(network, SETTINGS, methods),
        PropagateStage(network, SETTINGS, methods),
    )
    for records in [*map(window.accept, frame_batches), window.close()]:
        for record in records:
            (estimate if isinstance(record, WindowPiece) else propagate).accept(record)
        estimate.digest()
    for record in estimate.flush():
        propagate.accept(record)
    return next(propagate.solve())


def assert_as_from_one_clean_stream(results, block=None):
    clean = solve(batches(block or line()[1]))
    assert results.frames == clean.frames == len(block or line()[1])
    ours, theirs = results.lines[0].x_ohm, clean.lines[0].x_ohm
    assert (ours.value, ours.sigma) == pytest.approx((theirs.value, theirs.sigma), rel=1e-6)
    assert ours.value == pytest.approx(line()[0].parameters["A-B"]["x_ohm"], rel=0.03)


def test_redundant_pdcs_count_once_and_either_may_fail():
    block = line()[1]
    with (
        Pdc([block.take(slice(0, 140))]) as first,
        Pdc([block.take(slice(70, None))]) as second,
        Receiver(first.url, second.url) as receiver,
    ):
        wait_for(lambda: first.finished.is_set() and second.finished.is_set() and receiver.idle_marks >= 2)
    assert_as_from_one_clean_stream(solve(receiver.batches))


@pytest.mark.parametrize("fault", [np.nan, 0, "held"])
@pytest.mark.parametrize("name", ["a", "z"])
def test_a_redundant_pdc_fills_in_what_the_other_spoils(fault, name):
    block = line()[1]
    spoilt = replace(block, values=block.values.copy())
    spoilt.values[50:150] = block.values[50] if fault == "held" else fault
    results = solve(batches(spoilt, name) + batches(block, "m"))
    assert_as_from_one_clean_stream(results)
    assert not {finding.kind for finding in results.findings} & {"stale_data", "dead_channel"}


def test_a_stream_that_is_sent_all_over_again_changes_nothing():
    whole = batches(line()[1])
    assert_as_from_one_clean_stream(solve(whole[:7] + whole))


def test_ends_with_different_rates_and_stamps_are_joined_by_slot():
    block = line()[1]
    slow = at("B", block).take(slice(None, None, 3))
    slow = replace(slow, rate=10, time_us=slow.time_us + 11_000)
    results = solve(batches(at("A", block), "fast") + batches(slow, "slow"))
    assert results.frames == len(slow)
    assert results.lines[0].x_ohm.value == pytest.approx(line()[0].parameters["A-B"]["x_ohm"], rel=0.03)


def test_a_pdc_half_an_hour_ahead_evicts_nothing():
    block = line()[1]
    ahead = replace(at("B", block), time_us=block.time_us + 1800 * SECOND_US)
    assert_as_from_one_clean_stream(solve(batches(ahead, "ahead") + batches(block)))


def test_a_repeated_second_without_leap_flags_counts_once():
    block = line()[1]
    leap = replace(block, values=block.values * np.exp(0.3j * np.arange(len(block.channels))))
    assert_as_from_one_clean_stream(solve([*batches(block)[:4], batches(leap)[3], *batches(block)[4:]]))


@pytest.mark.parametrize("kind", ["stale_data", "dead_channel"])
def test_held_values_and_zeros_with_a_good_stat_are_left_out_with_a_finding(kind):
    block = line()[1]
    far = at("B", block)
    far.values[90:180] = far.values[90] if kind == "stale_data" else 0
    results = solve(batches(at("A", block), "near") + batches(far, "far"))
    assert {finding.subject for finding in results.findings if finding.kind == kind} == set(far.channels)
    assert_as_from_one_clean_stream(results, block.take(np.r_[:90, 180 : len(block)]))


def test_a_recorded_stream_is_estimated_as_the_stream_was(tmp_path):
    scenario, block = line()
    (tmp_path / "network.toml").write_text(tomlkit.dumps(scenario.network.to_document()))
    with Pdc([block]) as pdc:
        assert linecal("inspect", pdc.url, "--seconds", 60, "--record", tmp_path / "pdc.c37").returncode == 0
    run = linecal(
        "estimate",
        tmp_path / "network.toml",
        tmp_path / "pdc.c37",
        "--method",
        "kalman",
        "--select",
        "minute",
        "--json",
    )
    results = json.loads(run.stdout)
    assert (results["frames"], from_iso(results["start"])) == (len(block), block.time_us[0])
    assert results["lines"][0]["x_ohm"]["value"] == pytest.approx(solve(batches(block)).lines[0].x_ohm.value)
