"""Driving the window stage with a line whose two ends are the PMUs A and B."""

from itertools import pairwise

import numpy as np

from linecal.c37118.config_frames import encode_config
from linecal.model.measurements import Measurements
from linecal.model.network_file import parse_network
from linecal.model.windowing import WindowSettings
from linecal.pipeline.records import FrameBatch, StreamReport, WindowPiece
from linecal.pipeline.window import WindowStage
from tests.support.c37118 import T0, config, data, phasors, pmu

RATE = 10
CHANNELS = ("A/V", "A/I", "B/V", "B/I")
SETTINGS = WindowSettings(every_s=10, length_s=1, lateness_s=2)


def network(**channels):
    ends = {
        side: {"bus": bus, "v": f"{bus}/V", "i": f"{bus}/I"} for side, bus in (("from", "A"), ("to", "B"))
    }
    buses = [{"id": bus, "kv": 345} for bus in "AB"]
    return parse_network(
        {"frequency_hz": 60, "bus": buses, "line": [{"id": "L", **ends}], "channel": channels}
    )


def stage(settings=SETTINGS, **channels):
    return WindowStage(network(**channels), settings)


def block(slots, rate=RATE, stream="s"):
    """Frames at these slots after T0. Values are exact on the wire, and may be changed in place."""
    time_us = T0 + np.rint(np.asarray(slots) * 1e6 / rate).astype(np.int64)
    values = phasors(time_us, 4).astype(np.complex64).astype(complex)
    return Measurements(
        stream,
        rate,
        time_us,
        CHANNELS,
        values,
        {"A": np.full(len(values), 60.25), "B": np.full(len(values), 60.75)},
    )


def batch(own, **fields):
    layout = config(pmu("A"), pmu("B"), rate=round(own.rate if own.rate >= 1 else -1 / own.rate))
    fields = {"stat": 0x8000 * np.isnan(own.values[:, ::2]) * np.isnan(own.values[:, 1::2])} | fields
    frames = data(layout, time_us=own.time_us, values=own.values, frequency_hz=[60.25, 60.75], **fields)
    return FrameBatch(own.stream, encode_config(layout), frames)


def idle(stream="s"):
    return FrameBatch(stream, b"", b"")


def parts(own, places):
    edges = sorted({0, len(own), *(place % len(own) for place in places)})
    return [own.take(slice(first, end)) for first, end in pairwise(edges)]


def feed(window, items):
    outputs = (
        window.accept(i) if isinstance(i, FrameBatch) else window.accept_measurements(i) for i in items
    )
    return [record for output in outputs for record in output]


def run(*items, window=None):
    window = window or stage()
    return feed(window, items) + window.close()


def pieces(records, site="line/L"):
    return [record for record in records if isinstance(record, WindowPiece) and record.site == site]


def report(records):
    return [record for record in records if isinstance(record, StreamReport)][-1]


def slots_in(records, rate=RATE):
    return [round((time - T0) * rate / 1e6) for piece in pieces(records) for time in piece.time_us.tolist()]


def plain(records):
    """The pieces, in a form that can be compared."""
    return [
        (
            r.site,
            r.start_us,
            r.time_us.tolist(),
            r.channels,
            r.values.tobytes(),
            r.frequency_hz.tobytes(),
            r.held,
        )
        for r in records
        if isinstance(r, WindowPiece)
    ]
