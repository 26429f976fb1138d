"""The live feed."""

import threading
from itertools import islice

import numpy as np

from linecal.simulate import grids, simulation

START_S = grids.START_US / 1e6


def seconds_of(blocks):
    return np.concatenate([block.time_us for block in blocks]) / 1e6 - START_S


def test_the_past_comes_as_first_seconds_and_the_present_as_every_frame():
    clock = [START_S + 10.5]
    feed = simulation.demo().live(3, threading.Event(), lambda: clock[0])
    seconds = seconds_of(islice(feed, 3 + 10 + 2))
    np.testing.assert_allclose(seconds[:90:30], [-180, -120, -60])
    np.testing.assert_allclose(seconds[90:], np.arange(312) / 30, atol=1e-5)

    clock[0] += 86_400
    assert seconds_of(islice(feed, 1))[0] == 86_400 - 180, (
        "after a long pause, only the same span of the past"
    )


def test_no_frame_is_sent_before_its_time():
    stop = threading.Event()
    readings = iter(np.arange(0.05, 1, 0.3))

    def clock():
        now = next(readings, None)
        if now is None:
            stop.set()
        return START_S + (now or 0.95)

    assert 0.5 < seconds_of(simulation.demo().live(0, stop, clock)).max() < 0.95
