"""A clock's jump is believed once it is sustained. The horizon here is ten minutes."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.model.sites import sites_of
from linecal.model.time import SECOND_US, from_iso
from linecal.model.windowing import WindowSettings
from linecal.pipeline.estimate.digesting import Digester, Job
from linecal.pipeline.estimate.guard import Guard
from linecal.pipeline.files import run_recordings
from linecal.pipeline.horizon import Horizon
from linecal.pipeline.records import WindowPiece
from linecal.pipeline.window import WindowStage
from linecal.simulate.scenario import START_US
from tests.support.clocks import MINUTE_US, RATE, SETTINGS, Stages, line, minutes, side_by_side

HOUR_S = 3600
WEEKS_1024_S = 1024 * 7 * 86400


def span(results):
    """The first and last window, in minutes."""
    return tuple((from_iso(time) - START_US) // MINUTE_US for time in (results.start, results.end))


def numbers(results):
    (entry,) = results.lines
    return span(results), results.frames, entry.r_ohm, entry.x_ohm, entry.b_us


def digester(network):
    return Digester(Guard(network), [], SETTINGS.length_s)


def horizon_of(pieces):
    network = line()[0]
    site = next(iter(sites_of(network).values()))
    horizon = Horizon(network, site, SETTINGS)
    for piece in pieces:
        if piece.site == site.key and horizon.add(piece):
            horizon.slide()
    digester(network).staying([Job(site, horizon, each) for each in horizon.windows.values()])
    return horizon


@pytest.mark.parametrize("ahead_s", [60, 6 * HOUR_S, -6 * HOUR_S])
@pytest.mark.parametrize("place", [0, 4, 119])
def test_three_stray_stamps_cost_only_themselves(ahead_s, place):
    (block,), (strays,) = minutes(8, 9), minutes(8, 9, ahead_s)
    disturbed = [block.take(slice(place + 1)), strays.take(slice(3)), block.take(slice(place + 1, None))]
    results = Stages().feed(minutes(0, 8), disturbed, minutes(9, 12))
    assert results == Stages().feed(minutes(0, 12))


def test_strays_of_several_seconds_in_mid_window_cost_only_themselves():
    (block,), (strays,) = minutes(8, 9), minutes(8, 9, 6 * HOUR_S)
    disturbed = [block.take(slice(4)), strays.take(slice(4 * RATE)), block.take(slice(4, None))]
    assert Stages().feed(minutes(0, 8), disturbed) == Stages().feed(minutes(0, 9))


def test_three_strays_that_end_a_recording_are_left_out():
    blocks = [*minutes(0, 5), next(minutes(5, 6, 6 * HOUR_S)).take(slice(3))]
    assert span(run_recordings(line()[0], [blocks], ["lse"], SETTINGS).results["lse"]) == (0, 4)


@pytest.mark.parametrize("ahead_s", [6 * HOUR_S, -WEEKS_1024_S])
def test_the_horizon_outlasts_an_excursion_of_two_windows(ahead_s):
    stages = Stages()
    results = stages.feed(minutes(0, 8), minutes(8, 10, ahead_s), minutes(10, 13))
    # The first five seconds after a step back are late, and with them that minute's window.
    clean = [*minutes(0, 8), *minutes(11 if ahead_s > 0 else 10, 13)]
    assert numbers(results) == numbers(Stages().feed(clean))
    assert not horizon_of(stages.pieces).stepped_back


def test_data_that_resume_after_an_outage_give_a_result_from_their_first_window():
    stages = Stages()
    assert span(stages.feed(minutes(0, 8), minutes(8, 9, 2 * HOUR_S))) == (128, 128)
    assert horizon_of(stages.pieces).settled_us == START_US + 7 * MINUTE_US
    stages.feed(minutes(9, 11, 2 * HOUR_S))
    horizon = horizon_of(stages.pieces)
    assert (horizon.settled_us, horizon.aside) == (START_US + 130 * MINUTE_US, {})


@pytest.mark.parametrize("frames", [1, 4, RATE])
def test_a_sparse_recording_loses_no_window(frames):
    blocks = [next(minutes(k, k + 1, k * 540)).take(slice(frames)) for k in range(8)]
    settings = WindowSettings(horizon_s=86400)
    assert run_recordings(line()[0], [blocks], ["lse"], settings).results["lse"].frames == 8 * frames


@pytest.mark.parametrize("ahead_s", [300, HOUR_S, 3 * 86400])
def test_a_clock_that_ran_fast_and_is_put_right_is_followed_within_minutes(ahead_s):
    stages = Stages()
    assert span(stages.feed(minutes(0, 8, ahead_s), minutes(8, 11)))[1] == 7 + ahead_s // 60
    results = stages.feed(minutes(11, 12))
    assert span(results)[1] == 11
    if ahead_s > 600:
        assert numbers(results) == numbers(Stages().feed(minutes(9, 12)))
    assert horizon_of(stages.pieces).stepped_back


def test_a_clock_put_right_while_the_window_stage_was_down_is_followed():
    stages = Stages()
    stages.feed(minutes(0, 8, HOUR_S))
    stages.window = WindowStage(line()[0], SETTINGS)
    assert span(stages.feed(minutes(8, 11))) == (8, 10)


def test_two_sources_that_are_put_right_together_lose_no_window():
    fast, right = (side_by_side(minutes(*own, "A"), minutes(*own, "B")) for own in [(0, 8, 300), (8, 13, 0)])
    results = Stages().feed(fast, right)
    assert (span(results), results.frames) == ((5, 12), 8 * RATE)
    assert numbers(Stages().feed(fast[:8], right[2:])) == numbers(results)


def test_what_one_source_stamped_ahead_never_meets_the_others_later_frames():
    wrong = side_by_side(minutes(4, 8, 300, "A"), minutes(4, 8, 0, "B"))
    before, after = (side_by_side(minutes(*own, 0, "A"), minutes(*own, 0, "B")) for own in [(0, 4), (8, 14)])
    assert numbers(Stages().feed(before, wrong, after))[:2] == ((9, 13), 5 * RATE)


def test_what_was_joined_while_one_source_ran_ahead_goes_when_it_is_put_right():
    wrong = side_by_side(minutes(0, 12, 300, "A"), minutes(0, 12, 0, "B"))
    after = side_by_side(minutes(12, 16, 0, "A"), minutes(12, 16, 0, "B"))
    assert numbers(Stages().feed(wrong, after))[:2] == ((13, 15), 3 * RATE)


def test_one_source_that_falls_years_behind_leaves_the_horizon_as_it_was():
    before = side_by_side(minutes(0, 6, 0, "A"), minutes(0, 6, 0, "B"))
    wrong = side_by_side(minutes(6, 12, -WEEKS_1024_S, "A"), minutes(6, 12, 0, "B"))
    stages = Stages()
    assert numbers(stages.feed(before, wrong))[:2] == ((0, 5), 6 * RATE)
    assert not horizon_of(stages.pieces).stepped_back


@pytest.mark.parametrize("end", [9, 10, 11, 12, 14])
@pytest.mark.parametrize("ahead_s", [300, HOUR_S])
def test_the_pieces_that_a_horizon_names_restore_it_in_mid_jump(end, ahead_s):
    stages = Stages()
    stages.feed(minutes(0, 5), minutes(5, 8, ahead_s), minutes(8, end))
    so_far = list(stages.pieces)
    needed = horizon_of(so_far).starts_us()
    stages.feed(minutes(end, 15))
    restored = horizon_of(
        [piece for piece in so_far if piece.start_us in needed] + stages.pieces[len(so_far) :]
    )
    steady = horizon_of(stages.pieces)
    assert list(restored.windows) == list(steady.windows)
    recent = digester(line()[0]).recent
    for one, other in zip(recent(restored), recent(steady), strict=True):
        np.testing.assert_array_equal(one.values, other.values)


def test_a_whole_recording_keeps_rows_that_are_out_of_order():
    blocks = [replace(b, time_us=b.time_us + 86400 * SECOND_US) for b in minutes(0, 5)] + list(minutes(5, 10))
    results = run_recordings(line()[0], [blocks], ["lse"]).results["lse"]
    assert results.frames == sum(map(len, blocks)) - 5 * RATE
    assert not results.findings


@pytest.mark.parametrize("seed", range(25))
def test_after_any_faults_of_two_clocks_the_horizon_comes_to_hold_the_true_windows(seed):
    random, window, pieces = np.random.default_rng(seed), WindowStage(line()[0], SETTINGS), []
    ahead_s = dict.fromkeys("AB", 0)
    for minute in range(30):
        if minute < 14 and random.random() < 0.4:
            jump_s = int(random.choice([0, 0, 60, -60, 300, -300, HOUR_S, 6 * HOUR_S, -WEEKS_1024_S]))
            ahead_s |= dict.fromkeys(random.choice(["A", "B", "AB"]), jump_s)
        for station in random.permutation(["A", "B"]):
            (block,) = minutes(minute, minute + 1, ahead_s[station] * (minute < 14), station)
            pieces += [own for own in window.accept_measurements(block) if isinstance(own, WindowPiece)]
    horizon = horizon_of(pieces)
    for samples, true in zip(digester(line()[0]).recent(horizon), minutes(20, 30), strict=True):
        columns = [true.channels.index(name) for name in horizon.site.channels]
        np.testing.assert_array_equal(samples.values, true.values[:RATE, columns].astype(np.complex64))
