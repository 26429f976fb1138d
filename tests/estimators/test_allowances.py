"""Errors that leave no residual: they are in the sigma where their cause is, and only there."""

from types import SimpleNamespace

import numpy as np
import pytest

from linecal.estimators import allowances, registry
from linecal.estimators.solution import Estimate, LineEstimate, MatrixEstimate, Solution
from linecal.model.network_file import parse_network
from linecal.model.sites import sites_of
from linecal.simulate import grids
from linecal.simulate.errors import TYPICAL, measure
from linecal.simulate.untransposed import overhead_line
from tests.support import lone_lines, phases
from tests.support.opendss import untransposed_line
from tests.support.per_line import changed, estimate

POSITIVE_SEQUENCE = ("joint", "lse", "wls", "single", "double")
WITH_REACTOR = grids.one_line(6, 110, 1700, kv=765, load_mw=1500, reactor_mvar=330)


def declared(**keys):
    document = WITH_REACTOR.network.to_document()
    document["line"][0] |= {"r_ohm": 6.5, "x_ohm": 102, "b_us": 1820}
    document["line"][0]["to"] |= keys
    return parse_network(document)


def worst(results, truth):
    return max(abs(phases.sigmas_off(results.lines[0], truth, name)) for name in phases.MAIN)


def test_a_reactor_off_its_rating_is_in_every_methods_sigma():
    network = declared(reactor_mvar=330 / 1.024, reactor_tolerance_percent=2.5)
    measured, _ = measure(network, WITH_REACTOR.minutes(30), TYPICAL)
    methods = [name for name in registry.NAMES if name != "suspects"]
    for method, results in estimate(network, measured, methods=methods).items():
        assert worst(results, WITH_REACTOR.parameters["A-B"]) < 3, method


def allowed(network):
    exact = MatrixEstimate(np.ones((3, 3, 3)), np.zeros((3, 3, 3)))
    line = LineEstimate(b_us=Estimate(1700, 0), b0_us=Estimate(1100, 0), phase_matrices=exact)
    evidence = phases.evidence_of(network, WITH_REACTOR.minutes(1))
    return allowances.with_allowances("kalman", evidence, Solution({"A-B": line})).lines["A-B"]


@pytest.mark.parametrize("percent", [0, 1, 2.5])
def test_b_and_b0_gain_the_reactors_tolerance_over_root_three(percent):
    line = allowed(declared(reactor_tolerance_percent=percent))
    expected = 330 / 765**2 * 1e6 * percent / 100 / 3**0.5
    assert [line.b_us.sigma, line.b0_us.sigma] == pytest.approx([expected, expected])
    np.testing.assert_allclose(line.phase_matrices.sigma[2], expected * np.eye(3))


def test_a_file_without_a_reactor_tolerance_keeps_its_fingerprints():
    ends = {
        key: {"bus": bus, "v": f"{bus}/V", "i": f"{bus}/I", "reactor_mvar": 40}
        for key, bus in (("from", "A"), ("to", "B"))
    }
    buses = [{"id": bus, "kv": 345} for bus in "AB"]
    network = parse_network({"frequency_hz": 60, "bus": buses, "line": [{"id": "A-B", **ends}]})
    assert network.lines[0].to_end.reactor_tolerance_percent == 2.5
    assert (network.fingerprint, sites_of(network)["line/A-B"].fingerprint) == (
        "7a55721e9f802b6c",
        "25d1c8a9f7cf3475",
    )


def run(line, true, references, seed, methods=POSITIVE_SEQUENCE):
    network = phases.tree_network([(0, line)], references, off=1.08)
    return phases.solve(network, phases.noisy(network, true, seed=seed)[0], *methods)


@pytest.mark.parametrize("line", [phases.WANG_LINE, overhead_line(120)], ids=["Wang's", "flat"])
@pytest.mark.parametrize("references", ["VI", "all"])
def test_steady_unbalance_on_an_untransposed_line_is_in_the_sigma(line, references):
    for seed in range(2):
        true = phases.tree_phasors([(0, line)], 600, steady=0.04, varying=0, seed=seed)
        for method, results in run(line, true, references, seed).items():
            assert worst(results, line.parameters()) < 3.5, method
            assert results.lines[0].x_ohm.determined


def test_the_unbalance_of_opendss_loads_is_in_the_sigma():
    line, true = untransposed_line(150)
    for method, results in run(line, true, "all", 0).items():
        assert worst(results, line.parameters()) < 3, method


@pytest.mark.parametrize("references", ["", "VI"])
def test_unequal_errors_of_the_phases_are_not_taken_for_unbalance(references):
    line = overhead_line(120).transposed()
    network = phases.tree_network([(0, line)], references)
    true = phases.tree_phasors([(0, line)], 60, varying=0)
    exact = Solution({"0": LineEstimate(Estimate(0, 0), Estimate(1, 0), Estimate(1, 0))})
    reader = SimpleNamespace(statistics=allowances.needs("joint"))
    sigmas = []
    for seed in range(100):
        evidence = phases.evidence_of(network, phases.noisy(network, true, seed=seed)[0], reader)
        found = allowances.with_allowances("joint", evidence, exact).lines["0"]
        sigmas.append([found.x_ohm.sigma, found.b_us.sigma])
    assert np.mean(sigmas) < 2e-5


def test_a_fault_of_a_few_cycles_is_not_taken_for_unbalance():
    line = overhead_line(120).transposed()
    true = phases.tree_phasors([(0, line)], varying=0)
    faulted = changed(changed(true, "L0F/IA", 20, slice(900, 903)), "L0T/IA", 20, slice(900, 903))
    sound, found = (run(line, each, "VI", 0, ["lse"]).lines[0].x_ohm for each in (true, faulted))
    assert found.sigma < 1.5 * sound.sigma
    assert abs(found.value - line.parameters()["x_ohm"]) < 4 * found.sigma


def test_the_time_in_which_a_line_is_open_does_not_water_down_its_unbalance():
    network = phases.tree_network([(0, phases.WANG_LINE)])
    measured = phases.tree_phasors([(0, phases.WANG_LINE)], 1800, steady=0.04, varying=0)
    exact = Solution({"0": LineEstimate(Estimate(0, 0), Estimate(1, 0), Estimate(1, 0))})

    def sigma():
        evidence = phases.evidence_of(network, measured, SimpleNamespace(statistics=allowances.needs("lse")))
        return allowances.with_allowances("lse", evidence, exact).lines["0"].x_ohm.sigma

    closed = sigma()
    noise = np.random.default_rng(0).normal(0, 0.2, (1500, 6, 2)) @ [1, 1j]
    measured.values[300:, [3, 4, 5, 9, 10, 11]] = noise
    assert sigma() == pytest.approx(closed, rel=0.1)


def test_a_rated_ct_widens_a_method_that_has_no_curve_and_no_rating_does_not():
    document = declared(reactor_tolerance_percent=0).to_document()
    assert allowed(parse_network(document)).b_us.sigma == 0
    document["instruments"] = {"ct": {"class": "0.5", "rated_a": 2000}}
    assert 0.002 < allowed(parse_network(document)).b_us.sigma / 1700 < 0.005


def test_a_cts_curve_is_in_the_sigmas_of_a_method_that_has_none():
    """At a fifth of their rating, class 0.5 CTs read 0.2% low and 6′ ahead, and their slopes differ."""
    lines = lone_lines.simulated(lone_lines.minutes(16), 1, swing=0.3, line=(4.1, 44, 60)).noisy(1e-6)
    curves = np.log(np.abs(lines.values[..., 1::2]) / 3000) * [0.0012 - 0.001j, 0.002 - 0.0016j]
    document = lines.network().to_document() | {"instruments": {"ct": {"class": "0.5", "rated_a": 3000}}}
    rated = SimpleNamespace(network=parse_network(document | {"channel": {}}))
    plain = lines.times(np.exp(curves), slice(1, None, 2)).solve("lse")
    before, after = (
        np.abs(np.divide(*lines.scored(each)))
        for each in (plain, allowances.with_allowances("kalman", rated, plain))
    )
    assert (before > 2.4).all()
    assert (after < 2.5).all()
