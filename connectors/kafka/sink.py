"""Events to a Kafka topic."""

import math
import os
from collections import deque
from contextlib import closing, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError, KafkaTimeoutError

from streamot.errors import InputError

from ..outage import UnavailableError
from ..sinks.outbox import Outbox
from .address import Address
from .client import CONNECT_MS, TopicWatch, close_producer, connect, no_such_topic
from .properties import read_properties

#: Seconds to wait for an event's acknowledgement before the broker counts as unavailable.
_ACK_SECONDS = 3.0


class KafkaSink(Outbox):
    """All events of a run have the same key, so they go to one partition and keep their order."""

    patience = math.inf

    def __init__(self, url: str, kafka_config: str | os.PathLike[str] | None = None) -> None:
        self._address, self._properties = Address.parse(url, ()), read_properties(kafka_config).client
        self.identity = str(self._address)
        super().__init__(self.identity)
        self._producer: Any = None
        #: A future for each event that was handed to the producer, which retries indefinitely.
        self._futures: deque[Any] = deque()

    def open(self, position: Any, run: str) -> None:
        self._producer = producer_for(self._address, self._properties, "events", 2**31 - 1)
        self._topic = TopicWatch(self._producer, self._address)
        # Events can go to a recreated topic too, so its id is not checked.
        self._topic.id = None
        super().open(position, run)

    def deliver(self, lines: list[str]) -> int:
        self._topic.check()
        try:
            for line in lines[len(self._futures) :]:
                self._futures.append(self._producer.send(self._address.topic, line.encode(), self.run.encode()))
            self._futures[0].get(_ACK_SECONDS)
        except KafkaTimeoutError:
            raise UnavailableError("") from None
        except KafkaError as error:
            raise InputError(f"cannot write events to {self._address}: {error}") from None
        self._futures.popleft()
        return 1

    def close(self) -> None:
        super().close()
        if self._producer is not None:
            close_producer(self._producer, 0 if self._futures else CONNECT_MS / 1000)


def producer_for(address: Address, properties: dict[str, Any], what: str, timeout_ms: int) -> Any:
    """A producer that keeps its messages in order, checked for write access. `what` names its output in errors."""
    settings = {"max_block_ms": CONNECT_MS, "delivery_timeout_ms": timeout_ms, "acks": "all"}
    producer = connect(KafkaProducer, address, properties, **settings)
    try:
        with suppress(KafkaError):
            producer.partitions_for(address.topic)
        if not TopicWatch(producer, address).partitions():
            raise no_such_topic(address)
        with closing(connect(KafkaAdminClient, address, properties)) as admin, suppress(KafkaError):
            # Brokers before Kafka 2.3 do not report authorised operations.
            rights = admin.describe_topics([address.topic])[0].get("authorized_operations")
            if rights and "WRITE" not in rights:
                raise InputError(f"cannot write {what} to {address}: this client has no right to write to it")
    except InputError:
        close_producer(producer, 0)
        raise
    return producer
