"""Held values. At 10 frames a second, 20 identical frames are held."""

import numpy as np
import pytest

from linecal.c37118.config_frames import encode_config
from linecal.c37118.layout import Layout
from linecal.c37118.measure import measurements_of
from linecal.model.windowing import WindowSettings
from linecal.pipeline.records import FrameBatch
from tests.support.c37118 import config, data, pmu
from tests.support.windows import batch, block, parts, pieces, report, run, stage

FIRST_SECONDS = [start + frame for start in range(0, 500, 100) for frame in range(10)]


@pytest.fixture(params=["stream", "file"])
def through(request):
    def records(own, window=None):
        blocks = parts(own, range(0, len(own), 7))
        return run(*(map(batch, blocks) if request.param == "stream" else blocks), window=window)

    return records


def frozen(slots, first, count, columns=slice(0, 2)):
    own = block(slots)
    own.values[first : first + count, columns] = own.values[first, columns]
    return own


def lost(records):
    """For each window, how many frames lack A/V."""
    return [int(np.isnan(piece.values[:, 0]).sum()) for piece in pieces(records)]


@pytest.mark.parametrize(("first", "expected"), [(95, 10), (84, 4), (107, 3), (109, 1)])
def test_two_seconds_of_identical_frames_are_left_out_wherever_they_cross_the_window(
    through, first, expected
):
    records = through(frozen(range(250), first, 20))
    assert lost(records) == [0, expected, 0]
    assert [piece.held for piece in pieces(records)] == [(), ("A/V", "A/I"), ()]
    assert not np.isnan(pieces(records)[1].values[:, 2:]).any()
    assert 60.75 in pieces(records)[1].frequency_hz
    assert report(records).left_out == {"held": 2 * expected}


def test_a_shorter_run_is_good_data(through):
    assert lost(through(frozen(range(250), 95, 19))) == [0, 0, 0]


def test_one_steady_channel_of_a_live_pmu_is_good_data(through):
    assert lost(through(frozen(range(250), 0, 250, slice(0, 1)))) == [0, 0, 0]


def test_a_run_counts_across_windows_where_only_first_seconds_come(through):
    assert lost(through(frozen(FIRST_SECONDS, 15, 20))) == [0, 5, 10, 5, 0]
    assert lost(through(frozen(FIRST_SECONDS, 15, 19))) == [0] * 5


def test_a_window_with_no_lateness_waits_to_learn_whether_its_last_frames_are_held(through):
    window = stage(WindowSettings(every_s=10, length_s=1, lateness_s=0))
    assert lost(through(frozen(range(250), 105, 20), window)) == [0, 5, 0]


def test_frames_without_the_pmu_do_not_end_its_run(through):
    own = frozen(range(250), 90, 40)
    own.values[1::2, :2] = np.nan
    assert lost(through(own)) == [5, 10, 5]


def test_zeros_stay_zeros(through):
    own = block(range(250))
    own.values[:, :2] = 0
    records = through(own)
    assert all((piece.values[:, :2] == 0).all() and not piece.held for piece in pieces(records))
    assert report(records).left_out == {"zero": 60}


def test_repeated_frames_do_not_make_a_run(through):
    assert lost(through(block([0, 1, *[2] * 30, *range(3, 50)]))) == [0]


@pytest.mark.parametrize("raw", [True, False])
def test_two_pmus_of_one_station_are_judged_apart(raw):
    layout, own = (
        config(pmu("A", ["V"]), pmu("A", ["I"]), pmu("B"), rate=10),
        frozen(range(50), 0, 50, slice(0, 1)),
    )
    frames = data(layout, time_us=own.time_us, values=own.values)
    decoded = measurements_of("s", Layout(layout), Layout(layout).rows(frames))
    (piece,) = pieces(run(FrameBatch("s", encode_config(layout), frames) if raw else decoded))
    assert piece.held == ("A/V",)
