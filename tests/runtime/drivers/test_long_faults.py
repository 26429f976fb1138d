"""Faults at random moments of a running stream. `pytest -m long tests/runtime/drivers` runs them."""

import random
import signal
import time
from dataclasses import replace

import pytest

from linecal.model.service import STAGES
from linecal.model.time import to_iso
from linecal.simulate.scenario import instants
from tests.support import ieee118, undisturbed
from tests.support.broker import QUICK, Broker
from tests.support.topics import Topics

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

WINDOW = {"horizon_s": 1800}
WORKERS = STAGES[1:]


def replay(service, seconds):
    """The hour, with pauses that are too short to count as silence."""
    return service.pdc(ieee118.measured(), speed=3600 / seconds)


def moments(pdc, chance, mean_s):
    while not pdc.finished.wait(chance.uniform(0.5, 1.5) * mean_s):
        yield


def assert_undisturbed(broker, service):
    service.settles_on(undisturbed.ieee118_results(**WINDOW))
    Topics(broker, service).assert_no_step_back()
    assert not Topics(broker, service).read("dead-letters")


@pytest.mark.parametrize("victim", WORKERS)
def test_kill_9_of_one_stage_again_and_again(broker, deploy, victim):
    service = deploy(broker.bootstrap, window=WINDOW)
    service.start(*(stage for stage in STAGES if stage != victim))
    process = service.start(victim)
    with replay(service, 40) as pdc:
        for _ in moments(pdc, random.Random(victim), 11):
            process.kill()
            process = service.start(victim)
        assert_undisturbed(broker, service)


@pytest.mark.parametrize("mode", ["kafka", "embedded"])
def test_kill_9_of_the_receiver_costs_its_last_second_at_most(broker, deploy, mode):
    """Fifteen seconds of frames in real time, all of them used."""
    every_frame = {"every_s": 1, "length_s": 1}
    service = deploy(*[broker.bootstrap] * (mode == "kafka"), window=every_frame)
    frames = ieee118.measured().take(slice(450))
    frames = replace(frames, time_us=instants(int(frames.time_us[0]), 15, 30))
    process = service.start()
    with service.pdc(frames, speed=1):
        service.until(lambda: service.frames_received() > 150, "some frames")
        time.sleep(0.5)  # into the next batch
        process.kill()
        service.start()
        last = to_iso(int(frames.time_us[0]) + 15_000_000)
        (found,) = service.until(
            lambda: [r for r in service.results().values() if r["end"] == last][:1], "the end"
        )
    assert 450 - 30 <= found["frames"] <= 450


def test_workers_join_leave_die_and_freeze(broker, deploy):
    service, chance = deploy(broker.bootstrap, window=WINDOW), random.Random(1)
    service.start("receive", "serve")
    workers = [service.start(*WORKERS[:3]) for _ in range(2)]
    with replay(service, 75) as pdc:
        for turn, _ in enumerate(moments(pdc, chance, 9)):
            worker = workers.pop(0)
            if turn % 3 == 2:
                worker.popen.send_signal(signal.SIGSTOP)
                time.sleep(7)
                worker.popen.send_signal(signal.SIGCONT)
                workers.append(worker)
            else:
                service.until(lambda worker=worker: "runs window" in worker.log, "its start")
                (worker.kill if turn % 3 else worker.terminate)()
                workers.append(service.start(*WORKERS[:3]))
        assert_undisturbed(broker, service)


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_a_broker_with_default_settings_fails_for_longer_than_every_timeout(tmp_path, deploy, fault):
    with Broker(tmp_path / "kafka", settings={}) as broker:
        service = deploy(window=WINDOW, kafka={"bootstrap": broker.bootstrap})
        service.prefix = "linecal"
        processes = [service.start(stage) for stage in reversed(STAGES)]
        with replay(service, 90):
            service.results_of(300)
            if fault == "killed":
                broker.kill()
                time.sleep(45)
                broker.start()
            else:
                with broker.frozen():
                    time.sleep(60)
            assert_undisturbed(broker, service)
        for process in processes:
            assert process.log.count("is unreachable") == 1, process.log
            process.terminate()


def test_one_broker_of_three_dies_for_good(tmp_path, deploy):
    replicated = QUICK | {"offsets.topic.replication.factor": 3, "offsets.topic.num.partitions": 6}
    with Broker(tmp_path, settings=replicated) as broker, broker.companion(2) as second, broker.companion(3):
        service = deploy(f"{second.bootstrap},{broker.bootstrap}", window=WINDOW)
        service.start()
        with replay(service, 40):
            service.results_of(300)
            assert Topics(broker, service).describe("frames")["min.insync.replicas"] == "2"
            second.kill()
            assert_undisturbed(broker, service)


def test_the_service_carries_on_with_a_broker_that_comes_back_empty(tmp_path, deploy):
    frames = ieee118.measured()
    with Broker(tmp_path / "first") as first:
        service = deploy(first.bootstrap, window=WINDOW)
        service.start()
        service.play(frames.take(slice(900)))
        service.results_of(900)
    with Broker(tmp_path / "second", first.ports["PLAINTEXT"]) as second:
        service.play(frames.take(slice(900, None)))
        assert_undisturbed(second, service)


def test_embedded_numerics_are_killed_again_and_again(deploy):
    service = deploy(window=WINDOW)
    process = service.start()
    with replay(service, 40) as pdc:
        for _ in moments(pdc, random.Random(2), 7):
            for child in process.family()[1:]:
                child.kill()
        service.settles_on(undisturbed.ieee118_results(**WINDOW))
