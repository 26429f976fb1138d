"""Writing records, and knowing that they were written."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import MessageSizeTooLargeError, ProducerClosed
from aiokafka.partitioner import murmur2

from linecal.model.kafka import TopicName
from linecal.pipeline import wire
from linecal.runtime.kafka.client import finish
from linecal.runtime.kafka.link import Link
from linecal.runtime.tasks import together

log = logging.getLogger(__name__)

_RECORDS_A_BATCH = 1000  # building one holds up the event loop


class Message(NamedTuple):
    topic: TopicName
    key: str
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


class TooLarge(Exception):
    def __init__(self, message: Message) -> None:
        super().__init__(
            f"the record {message.key} has {len(message.value or b'')} bytes, which the topic of "
            f"{message.topic} refuses; raise its max.message.bytes"
        )


class Sender:
    """After any error, make a new one: aiokafka's producer can be left with a gap in its sequence."""

    def __init__(self, link: Link) -> None:
        self._link = link
        compression = link.settings.compression
        self._producer = AIOKafkaProducer(
            **link.options(),
            acks="all",
            enable_idempotence=True,
            max_batch_size=wire.MAX_BYTES,
            compression_type=None if compression == "none" else compression,
        )

    async def __aenter__(self) -> Self:
        try:
            async with self._link.bounded():
                await self._producer.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        # Whatever is unacknowledged will be sent again from its source. Left alone, `stop` would keep
        # retrying it, and it could land after newer records.
        if task := self._producer._sender.sender_task:
            task.cancel()
        self._producer._message_accumulator.fail_all(ProducerClosed())
        await finish(self._producer.stop())

    async def send(self, messages: Iterable[Message]) -> dict[Any, int]:
        """Returns once Kafka has acknowledged them all, with the first offset written in each partition.

        A partition has one batch under way at a time, so after a failure it holds a prefix of its messages.
        """
        link, firsts = self._link, dict[Any, int]()
        shares: dict[tuple[str, int], list[Message]] = defaultdict(list)
        for message in messages:
            topic = link.settings.topic(message.topic)
            count = link.partitions[topic]
            shares[topic, _hash(message.key) % count if count > 1 else 0].append(message)
        if shares:
            await together(
                *(self._send(TopicPartition(*place), own, firsts) for place, own in shares.items())
            )
        return firsts

    async def _send(self, place: Any, messages: list[Message], firsts: dict[Any, int]) -> None:
        at = 0
        while at < len(messages):
            batch = self._producer.create_batch()
            for _, key, value, headers in messages[at : at + _RECORDS_A_BATCH]:
                if batch.append(key=key.encode(), value=value, timestamp=None, headers=list(headers)) is None:
                    break
            try:
                async with self._link.bounded():
                    sending = await self._producer.send_batch(batch, place.topic, partition=place.partition)
                    firsts.setdefault(place, (await sending).offset)
            except MessageSizeTooLargeError:
                largest = max(messages[at : at + batch.record_count()], key=lambda m: len(m.value or b""))
                raise TooLarge(largest) from None
            at += batch.record_count()


@lru_cache(maxsize=2**17)
def _hash(key: str) -> int:
    """As Kafka's own client has it."""
    return int(murmur2(key.encode())) & 0x7FFFFFFF
