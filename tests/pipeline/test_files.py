"""How the recordings are cut into files and blocks is no matter."""

from dataclasses import replace

import numpy as np
import pytest

from linecal.model.measurements import station_of
from linecal.model.network_file import parse_network
from linecal.pipeline import files
from linecal.simulate import errors, grids

MINUTES, RATE = 6 * 60, 30


def blocks(measured, stations, minutes):
    names = tuple(name for name in measured.channels if station_of(name) in stations)
    columns = [measured.channels.index(name) for name in names]
    for first in range(0, len(measured), minutes * RATE):
        own = slice(first, first + minutes * RATE)
        yield replace(
            measured,
            stream=stations,
            channels=names,
            time_us=measured.time_us[own],
            values=measured.values[own][:, columns],
            frequency_hz={name: hz[own] for name, hz in measured.frequency_hz.items() if name in stations},
        )


@pytest.mark.parametrize("history", [None, lambda _: None], ids=["alone", "with a history"])
def test_a_file_whose_blocks_reach_hours_ahead_of_anothers_loses_no_hour(history, monkeypatch):
    monkeypatch.setattr(files, "_VALUES_BETWEEN_DIGESTS", 10_000)
    scenario = grids.one_line()
    document = scenario.network.to_document()
    document["line"][0]["x_ohm"] *= 1.1
    network = parse_network(document)
    measured = errors.measure(network, scenario.minutes(MINUTES), errors.TYPICAL)[0]
    assert len(measured) == MINUTES * RATE
    one, two = (
        files.run_recordings(network, each, settings=files.window_settings("minute"), history=history)
        for each in (
            [blocks(measured, "AB", 30)],
            [blocks(measured, "A", MINUTES), blocks(measured, "B", 30)],
        )
    )
    assert one.results["joint"].memory_start == two.results["joint"].memory_start is not None
    found = [
        [(own.value, own.sigma) for own in (line.r_ohm, line.x_ohm)]
        for run in (one, two)
        for line in run.results["joint"].lines
    ]
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_a_clock_that_was_ahead_and_corrects_itself_leaves_no_mispaired_window():
    scenario = grids.one_line()
    document = scenario.network.to_document()
    document["line"][0]["x_ohm"] *= 1.1
    network = parse_network(document)
    measured = errors.measure(network, scenario.minutes(50), errors.TYPICAL)[0]
    near, far = (list(blocks(measured, station, 1)) for station in "AB")
    near[:30] = [replace(each, time_us=each.time_us + 600_000_000) for each in near[:30]]
    run = files.run_recordings(network, [near, far], settings=files.window_settings("minute"))
    (line,) = run.results["joint"].lines
    assert line.status == "ok"
    assert abs(line.x_ohm.value - scenario.parameters["A-B"]["x_ohm"]) < 3 * line.x_ohm.sigma
