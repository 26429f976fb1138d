"""The Kafka driver: each stage reads its topic, and writes the next.

Delivery is at least once. A stage commits an offset only when Kafka has acknowledged all that followed
from the records before it, and the commit's note says where a successor must begin reading to rebuild
the stage's state. Every fault is met in one way: drop the clients, make new ones, go on from the commit.
"""

from linecal.runtime.kafka.driver import KafkaDriver

__all__ = ["KafkaDriver"]
