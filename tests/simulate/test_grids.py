"""The simulated truth."""

import numpy as np
import pytest
from pypower.api import case118, ppoption, runpf

from linecal.formats.grid_models import read_grid_model
from linecal.model.errors import InputError
from linecal.simulate import grids
from linecal.simulate.power_flow import Circuit, PowerFlow
from tests.support.cases import case_path

SCENARIOS = {
    "demo": lambda: grids.demo(variation=grids.Variation(frequency_hz=0.3)),
    "case14": lambda: grids.from_case(
        case_path("case14"), grids.Metering(transformers=True, shared_vts=True)
    ),
    "case118 at 345 kV": lambda: grids.from_case(case_path("case118"), grids.Metering(kv=345)),
    "case300": lambda: grids.from_case(case_path("case300"), grids.Metering(transformers=True)),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_true_phasors_meet_the_line_equations_and_the_current_sums(name):
    scenario = SCENARIOS[name]()
    network, true = scenario.network, scenario.minutes(3)
    value = dict(zip(true.channels, true.values.T, strict=True))
    speed = next(iter(true.frequency_hz.values())) / network.frequency_hz
    for branch in network.branch.values():
        r, x, b = scenario.parameters[branch.id].values()
        (v1, i1), (v2, i2) = (
            (value[end.v[0]], value[end.i[0]] + 1e-6j * network.reactor_us(end) / speed * value[end.v[0]])
            for end in branch.ends
        )
        v1, i1, y = v1 / branch.turns, i1 * branch.turns, 0.5e-6j * b * speed
        np.testing.assert_allclose(v1 - (r + 1j * x * speed) * (i1 - y * v1), v2, rtol=1e-10)
        np.testing.assert_allclose(i1 + i2, y * (v1 + v2), atol=1e-6)
    for bus in network.buses:
        currents = [value[s.id] for s in network.signals.values() if s.kind == "i" and s.bus == bus.id]
        assert np.abs(sum(currents)).max() < 1e-5


def test_the_power_flow_agrees_with_pypower():
    solved, _ = runpf(case118(), ppoption(VERBOSE=0, OUT_ALL=0))
    flow = PowerFlow(Circuit(read_grid_model(case_path("case118"))))
    np.testing.assert_allclose(flow.magnitude, solved["bus"][:, 7], atol=1e-5)
    np.testing.assert_allclose(np.degrees(flow.angle), solved["bus"][:, 8], atol=1e-3)


def test_the_state_is_a_function_of_time_alone():
    scenario = grids.demo()
    whole = scenario.minutes(3)
    np.testing.assert_allclose(scenario.at(whole.time_us[40:45]).values, whole.values[40:45], rtol=1e-9)


def test_loads_vary_independently_and_phasors_turn_with_the_frequency():
    hour = grids.demo().minutes()
    loads = np.abs(
        hour.values[:, [hour.channels.index(f"{bus}/I_REST") for bus in ("BIRCH", "CEDAR", "OAK")]]
    )
    assert (loads.std(axis=0) / loads.mean(axis=0) > 0.01).all()
    assert np.linalg.eigvalsh(np.corrcoef(loads.T))[0] > 0.02
    true = grids.one_line().continuous(20)
    turning_hz = (
        np.gradient(np.unwrap(np.angle(true.values[:, true.channels.index("A/V_B")]))) * 30 / (2 * np.pi)
    )
    np.testing.assert_allclose(60 + turning_hz, true.frequency_hz["A"], atol=3e-4)


def test_nameplates_are_wrong_but_within_the_bound():
    scenario = grids.demo()
    errors = [abs(line.x_ohm / scenario.parameters[line.id]["x_ohm"] - 1) for line in scenario.network.lines]
    assert min(errors) > 0
    assert 0.05 < max(errors) <= 0.1


def test_three_phases_are_balanced():
    true = grids.one_line(metering=grids.Metering(three_phase=True)).continuous(1)
    a, b = (true.values[:, true.channels.index(f"A/V{phase}_B")] for phase in "AB")
    np.testing.assert_allclose(np.angle(b / a, deg=True), -120)


def test_a_voltage_that_the_case_lacks_is_refused_with_those_that_it_has():
    with pytest.raises(InputError, match=r"138.*345 kV"):
        grids.from_case(case_path("case118"), grids.Metering(kv=500))
