"""A stage's seat in its consumer group: which partitions it holds, and their commits.

The group's consumer reads nothing. Records come through a `Reader` made for each tenure, so no record
of an old assignment can reach a new one.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError

from linecal.model.kafka import TopicName
from linecal.runtime import metrics
from linecal.runtime.kafka.client import finish
from linecal.runtime.kafka.link import Link
from linecal.runtime.tasks import Job, race

log = logging.getLogger(__name__)

NOTE_CHARACTERS = 4000
"""A broker takes 4,096 by default."""
_LOOK_EVERY_S = 0.5
_METADATA_AGE_MS = 5000
"""A group that forms before its topic does, as when a broker comes back empty, idles until the next look."""


class Commit(NamedTuple):
    offset: int
    """The records before it are done, and their output acknowledged."""
    note: str = ""
    """What else a successor needs."""


class Revoked(Exception):
    """The group has dealt its partitions anew."""


class Tenure:
    """The time between two rebalances."""

    def __init__(self, link: Link, stage: str, consumer: Any, topic: str, partitions: list[int]) -> None:
        self.topic = topic
        self.partitions = partitions
        self.commits: dict[int, Commit] = {}
        self.ended = asyncio.Event()
        self._link = link
        self._stage = stage
        self._consumer = consumer

    def check(self) -> None:
        if self.ended.is_set():
            raise Revoked

    async def fetch_commits(self) -> None:
        places = [TopicPartition(self.topic, partition) for partition in self.partitions]
        async with self._link.bounded():
            # The consumer's own `committed` leaves the note out.
            found = await self._consumer._coordinator.fetch_committed_offsets(places)
        self.commits = {
            p.partition: Commit(c.offset, c.metadata or "") for p, c in found.items() if c.offset > 0
        }

    async def commit(self, commits: Mapping[int, Commit]) -> None:
        self.check()
        if not commits:
            return
        offsets = {TopicPartition(self.topic, partition): tuple(each) for partition, each in commits.items()}
        try:
            async with self._link.bounded():
                await self._consumer.commit(offsets)
        except (CommitFailedError, IllegalStateError):
            self.ended.set()
        self.check()
        self.commits.update(commits)

    async def confirm(self) -> None:
        """Call this before writing a record that replaces another.

        A process that was frozen or cut off may not know yet that it has a successor. The broker
        refuses its commit, so its older answer never replaces the successor's newer one.
        """
        await self.commit({self.partitions[0]: self.commits.get(self.partitions[0], Commit(0))})


async def take_part(link: Link, stage: str, topic: TopicName, work: Callable[[Tenure], Job]) -> None:
    """Call `work` for each tenure. It ends by raising Revoked."""
    session_s = link.settings.session_timeout_s
    consumer = AIOKafkaConsumer(
        **link.options(longer_s=session_s),  # a join is answered only once dead members have timed out
        group_id=f"{link.settings.prefix}.{stage}",
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        session_timeout_ms=round(1000 * session_s),
        heartbeat_interval_ms=round(1000 * min(1, session_s / 5)),
        metadata_max_age_ms=_METADATA_AGE_MS,
    )
    seat = _Seat(link, stage, consumer, link.settings.topic(topic))
    try:
        async with link.bounded():
            await consumer.start()
        consumer.subscribe([seat.topic], listener=seat)
        await race(seat.watch(), seat.serve(work))
    finally:
        await finish(consumer.stop())


class _Seat(ConsumerRebalanceListener):  # type: ignore[misc]
    """aiokafka swallows a listener's errors, so these only take note, and `watch` raises for them."""

    def __init__(self, link: Link, stage: str, consumer: Any, topic: str) -> None:
        self.topic = topic
        self._link = link
        self._stage = stage
        self._consumer = consumer
        self._tenure: Tenure | None = None
        self._dealt = asyncio.Event()
        self._failure: Exception | None = None

    def on_partitions_revoked(self, revoked: set[Any]) -> None:
        if self._tenure:
            self._tenure.ended.set()

    def on_partitions_assigned(self, assigned: set[Any]) -> None:
        try:
            self._consumer.pause(*assigned)
        except Exception as error:
            self._failure = error
        partitions = sorted(place.partition for place in assigned)
        self._tenure = Tenure(self._link, self._stage, self._consumer, self.topic, partitions)
        self._dealt.set()

    async def watch(self) -> None:
        """Polling is how the consumer reports its errors, and shows that the process lives."""
        while self._failure is None:
            with contextlib.suppress(TimeoutError):  # it waits out a rebalance
                async with asyncio.timeout(_LOOK_EVERY_S):
                    await self._consumer.getmany()
            await asyncio.sleep(_LOOK_EVERY_S)
        raise self._failure

    async def serve(self, work: Callable[[Tenure], Job]) -> None:
        held = None
        while True:
            async with self._link.bounded(longer_s=5 * self._link.settings.session_timeout_s):
                await self._dealt.wait()
            self._dealt.clear()
            tenure = self._tenure
            assert tenure is not None
            if tenure.partitions != held:
                held = tenure.partitions
                share = f"holds partitions {held} of {self.topic}" if held else "stands by"
                log.info("the %s stage %s", self._stage, share)
            metrics.CONSUMER_LAG.labels(self._stage).set(0)
            with contextlib.suppress(Revoked):
                await tenure.fetch_commits()
                await work(tenure)
