"""The propagate stage: the estimates, memory and streams topics into the results topic.

One process works: the one to which the group gives partition 0 of the estimates. The others stand by.
"""

import json
from collections.abc import Iterable

from linecal.model.network import Network
from linecal.model.service import Service
from linecal.pipeline.records import ResultRecord
from linecal.runtime.child import Child
from linecal.runtime.kafka.dead_letters import DeadLetters
from linecal.runtime.kafka.group import Commit, Tenure, take_part
from linecal.runtime.kafka.link import Link
from linecal.runtime.kafka.reader import Reader, Record, whole
from linecal.runtime.kafka.sender import Message, Sender
from linecal.runtime.publishing import Publisher
from linecal.runtime.work.solving import Solving

NOTE_VERSION = 1
_QUIET_S = 0.05
_TYPES = ("line", "channel", "finding")


class PropagateWorker:
    def __init__(self, link: Link, network: Network, service: Service) -> None:
        self._link = link
        self.child = Child(
            Solving,
            network,
            service,
            lines=len(network.branch),
            beat=link.pulse("propagate").beat,
            keep_freed=True,
        )
        self._methods = set(service.methods)
        self._fresh = False
        self._dead = DeadLetters("propagate")

    async def session(self) -> None:
        await self._renew_child()
        async with Sender(self._link) as sender:
            await take_part(self._link, "propagate", "estimates", lambda tenure: self._work(tenure, sender))

    async def _renew_child(self) -> None:
        if not (self._fresh and self.child.usable):
            await self.child.start()
        self._fresh = True

    async def _work(self, tenure: Tenure, sender: Sender) -> None:
        await self._renew_child()
        if 0 not in tenure.partitions:
            self._link.pulse("propagate").stand_by()
            await tenure.ended.wait()
            return
        self._fresh = False
        if retired := await self.child.call("retire", await self._published(tenure)):
            await tenure.confirm()
            await sender.send(_messages(retired))
        link = self._link
        starts = whole(link, "estimates", "streams") | (whole(link, "memory") if link.remembers else {})
        async with Reader(link, "propagate", starts, compacted=True) as reader:
            waiting, firsts = True, dict[str, dict[int, int]]()
            while True:
                records = await reader.poll(_QUIET_S if waiting else 0.5)
                tenure.check()
                await self._read(records, sender)
                # Until it has caught up, the stage knows less than its predecessor had published.
                if reader.caught_up:
                    link.working("propagate")
                    waiting, due = await self.child.call("outlook", bool(records))
                    if due:
                        await self._advance(tenure, sender, firsts, bool(records))
                        note = self._note(firsts) or tenure.commits.get(0, Commit(0)).note
                        await tenure.commit({0: Commit(reader.positions[tenure.topic, 0], note)})
                        link.progressed("propagate")

    async def _read(self, records: list[Record], sender: Sender) -> None:
        memory, estimates = self._link.settings.topic("memory"), self._link.settings.topic("estimates")
        letters = []
        if own := [each for each in records if each.topic == memory]:
            refused = await self.child.call("read_memory", [(each.key, each.value) for each in own])
            letters += [self._dead.letter(own[index], reason) for index, reason in refused]
        if own := [each for each in records if each.topic != memory]:
            refused = await self.child.call("read", [(each.topic == estimates, each.value) for each in own])
            letters += [self._dead.letter(own[index], reason) for index, reason in refused]
        await sender.send(letters)

    async def _advance(
        self, tenure: Tenure, sender: Sender, firsts: dict[str, dict[int, int]], more_coming: bool
    ) -> None:
        """Notes in `firsts` where each method's last records begin in the results topic, by partition."""

        async def publish(method: str, records: list[ResultRecord]) -> None:
            await tenure.confirm()
            written = await sender.send(_messages(records))
            firsts[method] = {place.partition: offset for place, offset in written.items()}

        publisher = Publisher(publish)
        async for item in self.child.stream("advance", more_coming):
            await publisher.take(item)

    def _note(self, firsts: dict[str, dict[int, int]]) -> str | None:
        """For the commit: where a successor finds every method's last records."""
        if firsts.keys() != self._methods:
            return None
        partitions = sorted(set[int]().union(*firsts.values()))[:100]
        starts = [(n, min(own[n] for own in firsts.values() if n in own)) for n in partitions]
        return json.dumps([NOTE_VERSION, starts])

    async def _published(self, tenure: Tenure) -> set[str]:
        """The keys that have a value. A whole solve writes them all, so earlier records need no reading."""
        starts = whole(self._link, "results")
        try:
            version, firsts = json.loads(tenure.commits.get(0, Commit(0)).note)
            if version == NOTE_VERSION:
                starts = {place: dict(firsts).get(place[1]) for place in starts}
        except (ValueError, TypeError):
            pass  # no solve yet, or an operator's reset: read it all
        keys: set[str] = set()
        async with Reader(self._link, "propagate", starts, compacted=True) as reader:
            while not reader.caught_up:
                for record in await reader.poll(0.5):
                    (keys.discard if record.value is None else keys.add)(record.key)
                tenure.check()
        return {key for key in keys if key.count("/") >= 2 and key.partition("/")[0] in _TYPES}


def _messages(records: Iterable[ResultRecord]) -> list[Message]:
    return [Message("results", record.key, record.value) for record in records]
