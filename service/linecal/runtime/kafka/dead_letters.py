"""Records that a stage cannot read: copied to a topic with the reason, counted, and passed over."""

import logging
import time

from linecal.pipeline import wire
from linecal.runtime import metrics
from linecal.runtime.kafka.reader import Record
from linecal.runtime.kafka.sender import Message

log = logging.getLogger(__name__)

VERSION = 1
_LOG_EVERY_S = 60


class DeadLetters:
    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._count = metrics.DEAD_LETTERS.labels(stage)
        self._quiet_until_s = 0.0

    def letter(self, record: Record, reason: str) -> Message:
        place, reason = f"{record.topic}/{record.partition}/{record.offset}", reason[:1000]
        self._count.inc()
        if time.monotonic() >= self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + _LOG_EVERY_S
            log.error("the record %s cannot be read, and goes to the dead letters: %s", place, reason)
        facts = {"version": VERSION, "stage": self._stage, "reason": reason, "key": record.key[:1000]}
        headers = [(name, str(fact).encode(errors="replace")) for name, fact in facts.items()]
        return Message("dead-letters", place, (record.value or b"")[: wire.MAX_BYTES], headers)
