from dataclasses import replace

import numpy as np
import pytest

from linecal.model.network import PARAMETERS
from linecal.model.network_file import parse_network
from linecal.pipeline.files import run_recordings, window_settings
from linecal.simulate.realistic import RealisticGrid
from tests.support.stages import assert_true
from tests.support.week import FACTORS, Score, single_hour


def test_rain_that_stops_as_the_load_rises_blames_no_ct():
    grid = RealisticGrid(1, sick=())
    corona = grid.minutes(grid.hour(39), grid.hour(40)).g_us
    assert (corona[0] > 5 * corona[-1]).any()
    results = single_hour(grid, 39)
    assert {finding.kind for finding in results.findings} <= {"not_one_node"}
    assert_true(results, grid.truth(grid.hour(39), grid.hour(40)))


@pytest.mark.parametrize(("seed", "hour", "blameless"), [(3, 7, False), (0, 6, True)])
def test_a_corona_that_follows_the_load_on_every_line_leaves_the_sigmas_honest(seed, hour, blameless):
    grid = RealisticGrid(seed, ["corona"], sick=())
    span, document = (grid.hour(hour), grid.hour(hour + 1)), grid.network().to_document()
    network = parse_network(document | {"bus": [bus | {"complete": False} for bus in document["bus"]]})
    (block,) = grid.measurements(*span)
    values, column = block.values.copy(), block.channels.index
    for line in network.lines:
        load = np.abs(values[:, column(line.from_end.i[0])])
        g_s = 0.04e-6 * line.b_us * (load - load.min()) / (np.ptp(load) + 1e-9)
        for end in line.ends:
            values[:, column(end.i[0])] += g_s / 2 * values[:, column(end.v[0])]
    run = run_recordings(network, [[replace(block, values=values)]], ["joint"], window_settings("minute"))
    score = Score().add(grid, run.results["joint"], *span)
    assert not score.far_out(*PARAMETERS, *FACTORS)
    assert not (blameless and score.wrong_findings)
    assert score.determined("x_ohm") > 0.8


def test_a_memory_that_begins_in_rain_gives_no_negative_corona():
    grid = RealisticGrid(0, sick=())
    frames = grid.measurements(grid.hour(0), grid.hour(10))
    results = run_recordings(grid.network(), [frames], ["joint"], window_settings("minute")).results["joint"]
    score = Score().add_document(grid, results)
    assert not score.wrong_findings
    assert score.rms("x_ohm") < 1
    assert all(line.g_us.value > -4 * line.g_us.sigma for line in results.lines if line.g_us)
