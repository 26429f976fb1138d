"""The topics, and their creation."""

import logging
from dataclasses import dataclass
from typing import Any

from aiokafka import errors
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from linecal.model.kafka import KafkaSettings, TopicName
from linecal.model.windowing import WindowSettings

log = logging.getLogger(__name__)

_USUAL_REPLICATION = 3
_DEAD_LETTERS_S = 14 * 86_400
_HORIZONS_KEPT = 4  # a successor reads back one horizon, or three where a source's clock runs ahead
# Short segments, since the newest is never compacted and every take-over reads it.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(64 * 2**20), "segment.ms": "3600000"}


class TopicRefused(Exception):
    """The cluster answers, but will not make or show a topic."""


@dataclass(frozen=True)
class Topic:
    name: str
    partitions: int
    config: dict[str, str]


def wanted_topics(settings: KafkaSettings, window: WindowSettings) -> list[Topic]:
    def kept(seconds: float) -> dict[str, str]:
        milliseconds = round(seconds * 1000)
        segment_ms = max(milliseconds // 8, 60_000)  # only whole segments are deleted
        return {"cleanup.policy": "delete", "retention.ms": str(milliseconds), "segment.ms": str(segment_ms)}

    retention_s = settings.retention_s
    plans: dict[TopicName, tuple[int, dict[str, str]]] = {
        "frames": (settings.partitions, kept(retention_s)),
        "windows": (settings.partitions, kept(max(retention_s, _HORIZONS_KEPT * window.horizon_s))),
        # A site's estimate is not split, since compaction keeps one record a key.
        "estimates": (1, _COMPACTED | {"max.message.bytes": str(16 * 2**20)}),
        "streams": (1, kept(max(retention_s, 86_400)) | _COMPACTED | {"cleanup.policy": "compact,delete"}),
        "results": (1, _COMPACTED if settings.compact_results else kept(retention_s)),
        "dead-letters": (1, kept(_DEAD_LETTERS_S)),
    }
    topics = []
    for name, (partitions, config) in plans.items():
        own = settings.topic_config.get(name, {})
        given = {key: value if isinstance(value, str) else str(value).lower() for key, value in own.items()}
        # The broker's clock, so that a client's wrong one neither is refused nor hastens retention.
        config = {"message.timestamp.type": "LogAppendTime", **config, **given}
        topics.append(Topic(settings.topic(name), partitions, config))
    return topics


async def partition_counts(admin: Any, names: list[str] | None) -> dict[str, int]:
    """Of those that exist. Asking by name makes a broker create a missing topic, if it does that."""
    described = await admin.describe_topics(names)
    return {each["topic"]: len(each["partitions"]) for each in described if not each["error_code"]}


async def create_missing(admin: Any, topics: list[Topic], replication: int | None) -> None:
    existing = await partition_counts(admin, None)
    missing = [topic for topic in topics if topic.name not in existing]
    if not missing:
        return
    copies = replication or min(_USUAL_REPLICATION, len((await admin.describe_cluster())["brokers"]))
    in_sync = {"min.insync.replicas": str(max(1, copies - 1))}
    new = [
        NewTopic(each.name, each.partitions, copies, topic_configs=in_sync | each.config) for each in missing
    ]
    for name, code, *detail in (await admin.create_topics(new)).topic_errors:  # returned, not raised
        if code == errors.NoError.errno:
            log.info("created the topic %s", name)
        elif code != errors.TopicAlreadyExistsError.errno:
            raise TopicRefused(
                f"{name} cannot be created: {errors.for_code(code).__name__} {detail[0] or ''}"
            )


async def warn_of_differences(admin: Any, topics: list[Topic], counts: dict[str, int]) -> None:
    """An existing topic is never altered: it may be its administrator's."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic.name) for topic in topics]
    actual = {
        name: {key: value for key, value, *_ in entries}
        for response in await admin.describe_configs(resources)
        for _, _, _, name, entries in response.resources
    }
    for topic in topics:
        has = actual.get(topic.name, {}) | {"partitions": str(counts[topic.name])}
        wanted = topic.config | {"partitions": str(topic.partitions)}
        for key in ("partitions", "cleanup.policy", "retention.ms"):
            if key in has and key in wanted and has[key] != wanted[key]:
                log.warning(
                    "the topic %s has %s = %s, not the service file's %s, and is used as it is",
                    *(topic.name, key, has[key], wanted[key]),
                )
