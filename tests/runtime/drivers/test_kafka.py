"""The service on real Apache Kafka, when nothing goes wrong."""

import json

import pytest

from tests.support import ieee118, undisturbed
from tests.support.commands import linecal
from tests.support.services import METHODS, numbers
from tests.support.topics import Topics


def test_a_replay_through_kafka_agrees_with_the_embedded_and_file_runs(broker, deploy):
    methods = ("joint", *METHODS)
    service = deploy(broker.bootstrap, methods=methods, kafka={"retention_s": 7200})
    embedded = deploy(methods=methods)
    process, _ = service.start(), embedded.start()
    for each in (service, embedded):
        each.play(ieee118.measured())
    service.settles_on(undisturbed.ieee118_results(methods=methods))
    embedded.settles_on(service.results())
    served = service.results()

    topics = Topics(broker, service)
    entries = topics.entries()
    for method in methods:
        lines = {key: entry for key, entry in entries.items() if key.startswith(f"line/{method}/")}
        assert len(lines) == 10
        assert sum(key.startswith(f"channel/{method}/") for key in entries) == 54
        for line in served[method]["lines"]:
            entry = lines[f"line/{method}/{line['id']}"]
            assert (entry["type"], entry["schema"], entry["method"], entry["frames"]) == (
                "line",
                1,
                method,
                1800,
            )
            assert entry["x_ohm"] == line["x_ohm"]
    assert {entry["type"] for entry in entries.values()} <= {"line", "channel", "finding"}

    for method in methods:
        files = (ieee118.FOLDER / "network.toml", ieee118.FOLDER / "measured.csv.gz")
        run = linecal("estimate", *files, "--method", method, "--select", "minute", "--json")
        from_file, from_kafka = numbers(json.loads(run.stdout)), numbers(served[method])
        assert from_file.keys() == from_kafka.keys()
        for key in (key for key in from_file if key.endswith("/value")):
            # The wire carries singles, whose rounding moves a value by a small part of its uncertainty.
            sigma = from_file[key.removesuffix("value") + "sigma"]
            assert from_kafka[key] == pytest.approx(from_file[key], abs=0.02 * sigma + 1e-9), key

    assert topics.describe("results")["cleanup.policy"] == "compact"
    frames = topics.describe("frames")
    assert (frames["partitions"], frames["retention.ms"]) == (4, "7200000")
    assert topics.describe("windows")["retention.ms"] == str(4 * 3600 * 1000)
    service.until(lambda: topics.is_done("window", "frames"), "the last commit")
    assert service.is_ready(process)
    assert service.metric(process, "linecal_spool_bytes") == 0
    assert service.metric(process, "linecal_consumer_lag_records") == 0
    assert service.metric(process, "linecal_solve_seconds_count", method=methods[0]) >= 1
    process.terminate()


def test_a_changed_network_file_remakes_the_summaries_and_clears_what_is_gone(broker, deploy):
    service = deploy(broker.bootstrap)
    topics, frames = Topics(broker, service), undisturbed.batches(ieee118.measured())
    original = service.settings["network"]

    def misspell(document):
        document["injection"][0]["i"] += "X"

    service.edit_network(misspell)
    process = service.start("window", "estimate", "propagate", "serve")
    process.wait_for("holds partitions", 3)
    topics.write("frames", undisturbed.numbered(frames))
    service.results_of(1800)
    (missing,) = [key for key in topics.entries() if key.startswith(f"finding/{METHODS[0]}/missing_channel/")]
    assert process.log.count("No source has the channel") == 1
    assert "stage failed" not in process.log, "empty topics are no fault"
    process.terminate()

    def change(document):
        del document["injection"][0]
        del document["line"][0]
        document["line"][0]["x_ohm"] *= 1.05
        document["channel"][document["line"][1]["to"]["i"]] = {"scale": 1.01}
        for bus in document["bus"]:
            bus["complete"] = False

    service.change(network=original, methods=list(METHODS[:1]))
    network = service.edit_network(change)
    service.start("window", "estimate", "propagate", "serve")
    expected = undisturbed.results(network, frames, METHODS[:1])
    service.settles_on(expected)
    (document,) = expected.values()
    keys = {
        f"{kind}/{METHODS[0]}/{entry['id']}" for kind in ("line", "channel") for entry in document[f"{kind}s"]
    }
    keys |= {f"finding/{METHODS[0]}/{each['kind']}/{each['subject']}" for each in document["findings"]}
    assert topics.entries().keys() == keys
    assert missing not in keys
