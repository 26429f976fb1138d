"""The service without a broker."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np

from linecal.model.measurements import station_of
from linecal.pipeline import wire
from linecal.pipeline.records import StreamReport
from tests.support import ieee118, undisturbed
from tests.support.commands import free_port, linecal
from tests.support.services import METHODS, eventually


def stored(service, query):
    with closing(sqlite3.connect(service.folder / "state" / "horizon.sqlite", timeout=60)) as db:
        return db.execute(query).fetchall()


def test_a_fast_replay_gives_the_history_a_point_for_each_window(deploy):
    service = deploy(methods=["lse"])
    process = service.start()
    service.play(ieee118.measured().take(slice(300)))
    service.results_of(300)
    assert len(service.get("/api/v1/lines/68-81/history").json()["points"]) == 10

    second = linecal("run", service.file)
    assert second.returncode == 2
    assert "another linecal process is using this folder" in second.stderr
    process.terminate()


def test_kill_9_and_a_changed_network_file_lose_nothing_and_the_store_stays_bounded(deploy):
    service, frames = deploy(methods=["lse"], window={"horizon_s": 1800}), ieee118.measured()
    process = service.start()
    service.play(frames.take(slice(610)))
    service.results_of(610)
    process.family()[1].kill()  # the numerics alone, as when memory runs out
    service.play(frames.take(slice(610, 1210)))
    service.results_of(900)
    assert process.log.count("the estimation failed") == 1

    service.play(frames.take(slice(1210, 1510)))
    eventually(lambda: process.log.count("closed the connection") == 3, "the last batch")
    service.until(lambda: _spooled_or_stored(service, frames.time_us[1509]), "the spool")
    process.kill()
    process = service.start()
    service.play(frames.take(slice(1510, None)))
    service.settles_on(undisturbed.ieee118_results(methods=("lse",), horizon_s=1800))
    assert stored(service, "SELECT count(DISTINCT start_us) FROM pieces") == [(30,)]
    process.terminate()

    def change(document):
        document["line"][0]["x_ohm"] *= 1.05
        document["channel"][document["line"][1]["to"]["i"]] = {"scale": 1.01}

    network = service.edit_network(change)
    service.start()
    service.settles_on(undisturbed.results(network, undisturbed.batches(frames), ["lse"], horizon_s=1800))


def _spooled_or_stored(service, time_us):
    second = int(time_us // 1_000_000).to_bytes(4, "big")
    reports = [wire.decode(data, StreamReport)[0] for (data,) in stored(service, "SELECT data FROM reports")]
    if any(report.last_us >= time_us for report in reports):
        return True
    return any(file.read_bytes().count(second) >= 10 for file in service.folder.glob("state/spool/*/*.spool"))


def test_a_silent_source_holds_up_the_others_for_a_bounded_time_only(deploy):
    service, frames = deploy(sources=2), ieee118.measured()
    far = np.array([station_of(name) == "BUS10" for name in frames.channels])
    parts = [
        replace(frames, channels=tuple(np.array(frames.channels)[own].tolist()), values=frames.values[:, own])
        for own in (~far, far)
    ]
    parts = [parts[0].take(slice(330)), parts[1].take(slice(300))]
    service.start()
    for source, part in enumerate(parts):
        service.play(part, source)
    batches = [batch for n, part in enumerate(parts) for batch in undisturbed.batches(part, stream=str(n))]
    expected = undisturbed.results(ieee118.network(), batches)
    assert len({line["data_end"] for line in expected[METHODS[0]]["lines"]}) == 2
    service.settles_on(expected)


def test_a_worker_borrows_the_http_port_only_until_the_serve_stage_wants_it(deploy):
    service = deploy(f"127.0.0.1:{free_port()}")
    shared = {"LINECAL_HTTP__LISTEN": f"127.0.0.1:{service.port}", "LINECAL_METRICS__LISTEN": None}
    worker = service.start("window", **shared)
    service.until(lambda: service.get("/healthz"), "the borrowed port")
    assert service.get("/readyz").status_code == 503
    assert service.get("/openapi.json").status_code == 404

    server = service.start("serve", **shared)
    service.until(lambda: (answer := service.get("/openapi.json")) and answer.is_success, "the API")
    worker.wait_for("serving http://127.0.0.1:", 2)
    for process in (worker, server):
        process.terminate()
