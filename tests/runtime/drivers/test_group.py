"""A stage's seat in its consumer group, on real Apache Kafka."""

import asyncio
import secrets

from linecal.model.kafka import KafkaSettings
from linecal.model.windowing import WindowSettings
from linecal.runtime.kafka.group import take_part
from linecal.runtime.kafka.link import Link
from linecal.runtime.tasks import race


def test_a_member_that_joined_before_its_topic_existed_gets_the_partitions(broker):
    settings = KafkaSettings(bootstrap=broker.bootstrap, prefix=f"test-{secrets.token_hex(4)}", partitions=2)

    async def run():
        link, dealt = Link(settings, WindowSettings()), asyncio.Queue()

        async def work(tenure):
            dealt.put_nowait(tenure.partitions)
            await tenure.ended.wait()

        async def create_the_topics_late():
            assert await dealt.get() == []
            await race(link.watch(), held())

        async def held():
            while not (partitions := await dealt.get()):
                pass
            found.extend(partitions)

        async with asyncio.timeout(40):
            await race(take_part(link, "window", "frames", work), create_the_topics_late())

    found = []
    asyncio.run(run())
    assert found == [0, 1]
