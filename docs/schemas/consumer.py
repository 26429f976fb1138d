"""Print each line's reactance as it is published: python consumer.py 127.0.0.1:9092 linecal.results"""

import asyncio
import json
import sys

from aiokafka import AIOKafkaConsumer


async def follow(bootstrap: str, topic: str) -> None:
    # No group, and from the start: the topic is compacted, so that gives the latest of everything.
    async with AIOKafkaConsumer(topic, bootstrap_servers=bootstrap, auto_offset_reset="earliest") as consumer:
        async for message in consumer:
            if message.value is None:  # a tombstone: the entry under this key is gone
                continue
            record = json.loads(message.value)
            if record["schema"] != 1:
                sys.exit(f"schema {record['schema']} is newer than this program")
            if (record["type"], record["method"]) != ("line", "joint"):
                continue
            x = record["x_ohm"]
            if record["status"] == "ok" and x["determined"]:
                print(f"{record['id']}: X = {x['value']:.3f} +/- {x['sigma']:.3f} ohm", flush=True)
            else:
                print(f"{record['id']}: {record['status']}, keep the nameplate", flush=True)


asyncio.run(follow(*sys.argv[1:]))
