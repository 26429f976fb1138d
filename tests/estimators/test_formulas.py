"""Karaarslan's three methods, and what all the published methods do with unusual networks and data."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tomlkit

from linecal.model.network_file import parse_network
from linecal.pipeline.estimate import EstimateStage
from linecal.pipeline.files import window_settings
from linecal.pipeline.propagate import PropagateStage
from linecal.pipeline.records import SiteEstimate, WindowPiece
from linecal.pipeline.window import WindowStage
from linecal.pipeline.wire import decode, encode
from linecal.simulate import errors, grids
from linecal.simulate.operation import Variation
from tests.benchmarks.three_phase import matrix_errors
from tests.support import field, opendss, phases
from tests.support.commands import linecal
from tests.support.phases import MAIN, WANG_LINE, ZERO, percent_off, sigmas_off
from tests.support.services import Deployment

METHODS = ("single", "double", "phase-ls", "iterative", "wls")
LINE = [(0, WANG_LINE)]


def test_phase_ls_finds_opendss_line_where_the_formulas_show_their_bias():
    line, true = opendss.untransposed_line()
    truth = line.parameters()
    results = phases.solve(phases.tree_network([(0, line)]), true, "single", "double", "phase-ls")
    found = results.pop("phase-ls").lines[0]
    assert all(abs(percent_off(found, truth, name)) < 1e-4 for name in MAIN + ZERO)
    assert max(matrix_errors(found, line)) < 1e-4
    for biased in (each.lines[0] for each in results.values()):
        assert abs(percent_off(biased, truth, "r_ohm")) > 5
        assert abs(percent_off(biased, truth, "x_ohm")) > 0.5
        assert all(abs(sigmas_off(biased, truth, name)) < 1.5 for name in MAIN)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("three_phase", [False, True])
def test_exact_data_give_lines_with_reactors_and_transformers(method, three_phase):
    # `double` takes the two frames of a pair to be at one frequency.
    variation = Variation(frequency_hz=0) if method == "double" else Variation()
    scenario = grids.demo(grids.Metering(transformers=True, three_phase=three_phase), variation)
    network = scenario.with_references(scenario.network.channels).network
    assert network.transformers
    assert any(line.to_end.reactor_mvar for line in network.lines)
    for line in phases.solve(network, scenario.minutes(12), method).lines:
        truth = scenario.parameters[line.id]
        assert line.x_ohm.determined
        assert [getattr(line, name).value for name in MAIN] == pytest.approx(
            [truth[name] for name in MAIN], rel=0.003, abs=0.02
        )


@pytest.mark.parametrize("spoil", ["one frame", "gaps", "repeats"])
def test_poor_data_give_no_confident_wrong_number(spoil):
    scenario = grids.demo(grids.Metering(transformers=True, three_phase=True))
    true, model = scenario.minutes(12), errors.TYPICAL
    if spoil == "one frame":
        true = true.take(slice(1))
    if spoil == "repeats":  # nothing dithers the rounding, so the frames show no noise
        true = replace(
            true, values=true.values[::60].repeat(30, axis=0)[np.arange(360) % 180], frequency_hz={}
        )
        model = errors.ErrorModel(voltage_step_v=12, current_step_a=0.65)
    measured, _ = errors.measure(scenario.network, true, model, seed=1)
    if spoil == "gaps":
        values = measured.values
        values[np.random.default_rng(0).random(values.shape) < 0.003] = np.nan
        values[:, 5], values[:, 40], values[:180, 70] = np.nan, 0, np.nan
    for method, results in phases.solve(scenario.network, measured, *METHODS).items():
        assert results.converged
        scores = [
            sigmas_off(line, scenario.parameters[line.id], name)
            for line in results.lines
            for name in MAIN
            if getattr(line, name) and getattr(line, name).determined
        ]
        assert scores or (method, spoil) == ("double", "one frame")
        assert np.abs(scores).max(initial=0) < 4.5


@pytest.mark.parametrize("method", METHODS)
def test_phasors_of_no_line_determine_nothing(method):
    true = phases.tree_phasors(LINE, frames=300)
    junk = replace(true, values=true.values * np.exp(7j * np.random.default_rng(0).random(true.values.shape)))
    line = phases.solve(phases.tree_network(LINE), junk, method).lines[0]
    assert not any(getattr(line, name) and getattr(line, name).determined for name in MAIN + ZERO)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_with_nothing_to_solve_says_what_it_needs(method):
    true, network = phases.tree_phasors(LINE, frames=30), phases.tree_network(LINE, "")
    document = network.to_document()
    del document["line"][0]["to"]["i"]
    one_ended = phases.solve(parse_network(document), true, method)
    true.values[:, 0] = np.nan
    for results, words in ((one_ended, "Give `v` and `i`"), (phases.solve(network, true, method), "overlap")):
        assert results.lines[0].x_ohm is None
        assert any(each.kind == "method_needs" and words in each.message for each in results.findings)


def test_double_asks_for_a_second_load():
    results = phases.solve(phases.tree_network(LINE), phases.tree_phasors(LINE, frames=1), "double")
    assert results.lines[0].x_ohm is None
    assert [(each.subject, "different loads" in each.message) for each in results.findings] == [("0", True)]


def test_the_summaries_survive_the_wire():
    lines, methods, settings = [*LINE, (1, WANG_LINE)], ("kalman", *METHODS), window_settings("all")
    network = phases.tree_network(lines, "VI", injections=True)
    measured, _ = phases.noisy(network, phases.tree_phasors(lines, frames=300))
    window, estimate = WindowStage(network, settings), EstimateStage(network, settings, methods)
    propagate = PropagateStage(network, settings, methods)
    for record in (*window.accept_measurements(measured), *window.close()):
        (estimate if isinstance(record, WindowPiece) else propagate).accept(record)
    for record in estimate.flush():
        propagate.accept(decode(encode(record), SiteEstimate)[0])
    assert {each.method: each for each in propagate.solve()} == phases.solve(network, measured, *methods)


def test_the_service_reports_the_zero_sequence(tmp_path):
    network = phases.tree_network(LINE, "VI")
    measured, _ = phases.noisy(network, phases.tree_phasors(LINE, frames=600))
    (tmp_path / "network.toml").write_text(tomlkit.dumps(network.to_document()))
    window = {"every_s": 5, "length_s": 5}
    with Deployment(tmp_path, tmp_path / "network.toml", methods=["kalman"], window=window) as service:
        service.start()
        service.play(measured)
        line = service.results_of(600)["kalman"]["lines"][0]
    assert line["x0_ohm"]["determined"]
    assert line["x0_ohm"]["value"] == pytest.approx(WANG_LINE.parameters()["x0_ohm"], rel=0.01)
    assert line["phase_matrices"]["x_ohm"][0][2]["value"] == pytest.approx(23.97, rel=0.01)


def test_the_command_gives_the_matrices_of_a_real_line(data):
    case = "line-d-2022"
    run = linecal(
        "estimate", field.FOLDER / case / "network.toml", *field.files(case), "--method", "phase-ls", "--json"
    )
    line = json.loads(run.stdout)["lines"][0]
    assert line["x_ohm"]["value"] == pytest.approx(field.register(case)["x_ohm"], rel=0.02)
    assert line["sequence_matrices"]["x_ohm"][1][1]["value"] == line["x_ohm"]["value"]
