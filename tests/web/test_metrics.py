import math

import pytest
from prometheus_client import REGISTRY
from prometheus_client.parser import text_string_to_metric_families

from linecal.estimators.solution import Estimate, LineEstimate
from linecal.model.results import Finding
from linecal.pipeline.records import StreamReport
from linecal.runtime.metrics import observe_report
from tests.support.prometheus import promtool
from tests.support.results import NOON_S, made_up_network, made_up_results
from tests.support.serving import serving

ODD = 'São "A"\\1\n} 5'


def scrape(served, name, **labels):
    return [
        sample.value
        for family in text_string_to_metric_families(served.client.get("/metrics").text)
        for sample in family.samples
        if sample.name == f"linecal_{name}" and sample.labels.items() >= labels.items()
    ]


def test_results_are_exported_in_base_units_under_their_own_names_and_promtool_agrees():
    network = made_up_network(ids=[ODD])
    line = LineEstimate(Estimate(5, 0.04), Estimate(40, 0.2), Estimate(400, 5))
    findings = [Finding(kind="line_open", subject=name, message="Open.") for name in ("L1", "L2")]
    results = made_up_results(network, lines={ODD: line}, findings=findings)
    angle_deg = results.channels[1].angle_deg.value
    with serving(network) as served:
        served.publish(results)
        for name, labels, value in [
            ("line_resistance_ohms", {"line": ODD}, 5),
            ("line_susceptance_sigma_siemens", {"line": ODD}, 5e-6),
            ("line_departure_ratio", {"line": ODD, "parameter": "susceptance"}, -0.2),
            ("line_departure_sigma_ratio", {"line": ODD, "parameter": "resistance"}, 0.01),
            ("channel_angle_radians", {"channel": "S0/I0"}, math.radians(angle_deg)),
            ("channel_departure_ratio", {"channel": "S0/I0", "quantity": "angle"}, angle_deg / 0.5),
            ("findings", {"kind": "line_open"}, 2),
            ("lines", {"status": "ok"}, 3),
            ("result_end_timestamp_seconds", {}, NOON_S),
        ]:
            assert scrape(served, name, **labels) == [pytest.approx(value)], name
        promtool("check", "metrics", input=served.client.get("/metrics").text)


def test_a_value_that_becomes_undetermined_loses_its_series(served, network):
    served.publish(made_up_results(network))
    assert len(scrape(served, "line_departure_ratio", line="L0")) == 3
    served.publish(made_up_results(network, NOON_S + 60, vague=["L0", "S0/I0"]))
    for name in ("line_departure_ratio", "line_reactance_ohms"):
        assert scrape(served, name, line="L0") == []
    for name in ("channel_departure_ratio", "channel_factor_ratio"):
        assert scrape(served, name, channel="S0/I0") == []
    assert scrape(served, "line_status", line="L0", status="weak") == [1]


def test_staleness_follows_the_clock_and_a_method_without_results_is_stale(served, network):
    served.publish(made_up_results(network))
    assert scrape(served, "result_stale") == [0, 1]
    served.board.clock.now += 300
    assert scrape(served, "result_stale") == [1, 1]


def test_series_for_each_entry_can_be_switched_off(network):
    with serving(network, entry_metrics=False) as served:
        served.publish(made_up_results(network))
        text = served.client.get("/metrics").text
    assert "linecal_lines{" in text
    assert "linecal_line_" not in text
    assert "linecal_channel_" not in text


def test_reported_totals_count_once_across_repeats_and_restarts():
    for late in (5, 5, 7, 2):
        observe_report(StreamReport("counted", 30, (), 0, 0, {"late": late}, 0.9))
    assert REGISTRY.get_sample_value("linecal_left_out_total", {"stream": "counted", "cause": "late"}) == 9
    assert REGISTRY.get_sample_value("linecal_window_completeness_ratio", {"stream": "counted"}) == 0.9
