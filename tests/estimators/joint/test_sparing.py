"""Work that the joint estimate spares itself changes no answer."""

from dataclasses import replace

import numpy as np

from linecal.estimators.joint import METHOD
from linecal.estimators.solution import Solution
from linecal.model.network_file import parse_network
from linecal.simulate import errors, grids
from tests.support.joint import changed, evidence, published, solve


def one_line():
    scenario = grids.one_line()
    document = scenario.network.to_document()
    document["line"][0]["x_ohm"] = 1.1 * scenario.parameters["A-B"]["x_ohm"]
    return scenario, parse_network(document)


def test_periods_come_unasked_only_where_one_contradicts_the_whole():
    scenario, network = one_line()
    moving = steady = errors.measure(network, scenario.minutes(30), errors.TYPICAL)[0]
    more_s = 0.5e-6j * scenario.parameters["A-B"]["b_us"] * np.linspace(-0.4, 0.4, len(steady))
    for voltage, current in (("A/V_B", "A/I_B"), ("B/V_A", "B/I_A")):
        drawn = more_s * steady.values[:, steady.channels.index(voltage)]
        moving = changed(moving, current, drawn.__add__)
    solutions = [solve(network, each) for each in (steady, moving)]
    assert [len(each.lines["A-B"].evidence.periods) for each in solutions] == [0, 3]
    calm, rising = (
        [own.b_us.value for own in published(network, each).lines[0].evidence.periods] for each in solutions
    )
    assert np.ptp(calm) < 0.01 * calm[0]
    assert rising[2] > 1.5 * rising[0]


def test_a_warm_start_that_leads_nowhere_is_soon_given_up():
    scenario = grids.demo()
    now = evidence(scenario.network, errors.measure(scenario.network, scenario.minutes(5), errors.TYPICAL)[0])
    cold = METHOD.solve(now)
    start = cold.warm_start
    x = start.x.copy()
    x[start.names["x"][1]] *= -30
    x[start.names["b"][1]] *= -30
    warm = METHOD.solve(replace(now, previous=Solution(warm_start=replace(start, x=x))))
    assert warm.iterations <= cold.iterations + 12
    assert warm.lines.keys() == cold.lines.keys()
    for name, line in cold.lines.items():
        assert abs(warm.lines[name].x_ohm.value - line.x_ohm.value) < 1e-4 * line.x_ohm.sigma
