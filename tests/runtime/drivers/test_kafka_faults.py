"""Faults on real Apache Kafka. Each run must end with the results of an undisturbed one."""

import random
import signal
from dataclasses import replace

import psutil

from linecal.pipeline import wire
from linecal.pipeline.records import StreamReport
from tests.support import ieee118, undisturbed
from tests.support.commands import free_port
from tests.support.services import eventually
from tests.support.topics import Topics

HALF_HOUR = {"horizon_s": 1800}
"""So that the horizon slides, and a successor must not read from the topic's beginning."""


def test_kill_9_of_each_worker_in_mid_window_changes_nothing(broker, deploy):
    service = deploy(broker.bootstrap, window=HALF_HOUR)
    topics, records = Topics(broker, service), undisturbed.numbered(undisturbed.batches(ieee118.measured()))
    stages = ("serve", "propagate", "estimate", "window")
    processes = {stage: service.start(stage) for stage in stages}
    processes["window"].wait_for("holds partitions")
    topics.write("frames", records[:61])  # 40 windows, and 20 frames of the next
    service.results_of(900)
    service.until(
        lambda: topics.is_done("window", "frames") and topics.is_done("estimate", "windows"), "commits"
    )

    children = [child for process in processes.values() for child in process.family()[1:]]
    topics.write("frames", records[61:70])
    for process in processes.values():
        process.kill()
    assert len(children) == 2
    eventually(lambda: not any(map(_lives, children)), "the numerics to die with their parents")
    topics.write("frames", records[70:])
    processes = {stage: service.start(stage) for stage in reversed(stages)}

    service.settles_on(undisturbed.ieee118_results(**HALF_HOUR))
    topics.assert_no_step_back()
    report, _ = wire.decode(topics.read("streams")[-1].value(), StreamReport)
    assert (report.frames, report.left_out) == (1800, {})
    for process in processes.values():
        process.terminate()


def _lives(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_workers_share_the_partitions_and_a_standby_takes_over_from_a_frozen_one(broker, deploy):
    service = deploy(broker.bootstrap, window=HALF_HOUR)
    topics, records = Topics(broker, service), undisturbed.numbered(undisturbed.batches(ieee118.measured()))
    service.start("serve")
    first = service.start("window", "estimate", "propagate")
    first.wait_for("holds partitions", 3)
    second = service.start("window", "estimate", "propagate")
    topics.write("frames", records[:20])
    second.wait_for("the propagate stage stands by")
    second.wait_for("holds partitions [1, 3]", 2)
    topics.write("frames", records[20:50])
    service.results_of(900)

    topics.write("frames", records[50:60])
    first.popen.send_signal(signal.SIGSTOP)
    second.wait_for("the propagate stage holds partitions [0]")
    topics.write("frames", records[60:])
    expected = undisturbed.ieee118_results(**HALF_HOUR)
    service.settles_on(expected)

    first.popen.send_signal(signal.SIGCONT)
    second.terminate()
    service.until(lambda: service.is_ready(first), "the first worker")
    service.settles_on(expected)
    first.terminate()
    topics.assert_no_step_back()


def test_a_frozen_and_then_killed_broker_loses_nothing_and_is_logged_once(broker, deploy):
    service, frames = deploy(broker.bootstrap, kafka={"request_timeout_s": 2}), ieee118.measured()
    process = service.start()
    service.play(frames.take(slice(610)))
    service.results_of(600)
    with broker.frozen():
        service.play(frames.take(slice(610, 1000)))
        service.until(lambda: not service.is_ready(process), "the outage to show")
    service.results_of(990)

    service.until(lambda: service.is_ready(process), "the stages")
    before = process.log.count("is unreachable")
    broker.kill()
    try:
        service.play(frames.take(slice(1000, None)))
        process.wait_for("is unreachable", before + 1)
        assert service.metric(process, "linecal_spool_bytes") > 0
    finally:
        broker.start()
    service.settles_on(undisturbed.ieee118_results())
    assert process.log.count("is unreachable") == before + 1, process.log
    assert "never retrieved" not in process.log
    assert "is back" in process.log.rpartition("is unreachable")[2]
    assert service.metric(process, "linecal_spool_dropped_frames_total") == 0
    with broker.frozen():
        process.terminate()


def test_a_standby_receiver_inherits_a_torn_spool_from_one_that_never_reached_kafka(broker, deploy):
    service, frames = deploy(broker.bootstrap), ieee118.measured()
    cut_off = service.start("receive", LINECAL_KAFKA__BOOTSTRAP=f"127.0.0.1:{free_port()}")
    cut_off.wait_for("is unreachable")
    standby = service.start()
    standby.wait_for("the receive stage stands by")

    def spooled(at_least):
        files = sorted(service.folder.glob("state/spool/*/*.spool"))
        return files and sum(file.stat().st_size for file in files) > at_least and files

    service.play(frames.take(slice(900)))
    service.play(frames.take(slice(900, 930)))
    files = eventually(lambda: spooled(930 * 54 * 8), "the spool")
    eventually(lambda: cut_off.log.count("closed the connection") == 2, "the last batch")
    assert cut_off.log.count("is unreachable") == 1
    cut_off.popen.send_signal(signal.SIGSTOP)
    files[-1].write_bytes(files[-1].read_bytes()[:-5000])  # into the last window's frames
    cut_off.kill()

    standby.wait_for("is torn or damaged")
    assert 0 < service.metric(standby, "linecal_spool_dropped_frames_total") <= 30
    service.play(frames.take(slice(900, None)))
    service.settles_on(undisturbed.ieee118_results())


def test_duplicated_reordered_late_and_poisoned_records_change_nothing(broker, deploy):
    service, frames = deploy(broker.bootstrap), ieee118.measured()
    topics, batches = Topics(broker, service), undisturbed.batches(frames, frames=10)
    process = service.start("window", "estimate", "propagate", "serve")
    process.wait_for("holds partitions")

    records, chance = undisturbed.numbered(batches), random.Random(5)
    disturbed = [record for at in range(0, 180, 3) for record in chance.sample(records[at : at + 3], 3)]
    disturbed[60:60] = disturbed[20:60]
    wrong = replace(frames, values=frames.values * 1.5).take(slice(150, 160))
    disturbed[150:150] = undisturbed.numbered(undisturbed.batches(wrong)[:1], first=1)
    good = records[0][1]
    poison = {
        "not a linecal record": b"\xff\xfe nonsense",
        "checksum": good[:-1] + bytes([good[-1] ^ 1]),
        "upgrade linecal": good[:2] + b"\x09" + good[3:],
        "": wire.encode(replace(batches[0], config=b"no configuration")),
    }
    disturbed[100:100] = [(batches[0].stream, value) for value in poison.values()]
    for name in ("windows", "estimates", "streams", "results"):
        topics.write(name, [("line/" + service.settings["methods"][0] + "/8-9", b"{poison")])
    topics.write("frames", [*disturbed, records[-1]])
    expected = undisturbed.ieee118_results()
    service.settles_on(expected)
    assert service.metric(process, "linecal_left_out_total", cause="late") == 10

    pieces = [
        (record.key(), record.value()) for record in topics.read("windows") if record.value()[:2] == b"LC"
    ]
    topics.write("windows", chance.sample(pieces, len(pieces)))
    service.until(lambda: topics.is_done("estimate", "windows"), "the repeated pieces")
    service.settles_on(expected)

    letters = [(dict(each.headers()), each.value()) for each in topics.read("dead-letters")]
    assert {headers["stage"] for headers, _ in letters} == {b"window", b"estimate", b"propagate", b"serve"}
    for words, value in poison.items():
        assert any(words.encode() in headers["reason"] for headers, kept in letters if kept == value)
    assert service.metric(process, "linecal_dead_letters_total", stage="window") == 4
    process.terminate()
