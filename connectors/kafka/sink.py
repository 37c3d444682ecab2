"""Events to a Kafka topic."""

import math
import os
from collections import deque
from contextlib import closing, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError, KafkaTimeoutError

from streamot.errors import InputError

from ..outage import AwayError
from ..sinks.outbox import Outbox
from .address import Address
from .client import CONNECT_MS, TopicWatch, close_producer, connect, no_such_topic
from .properties import read_properties

#: Seconds after which a broker that has not confirmed an event is called away.
_CONFIRMING = 3.0


class KafkaSink(Outbox):
    """All events of a run share a key, and so their order."""

    patience = math.inf

    def __init__(self, url: str, kafka_config: str | os.PathLike[str] | None = None) -> None:
        self._address, self._properties = Address.parse(url, ()), read_properties(kafka_config).client
        self.identity = str(self._address)
        super().__init__(self.identity)
        self._producer: Any = None
        #: One for each event that the producer has, and tries to send for ever.
        self._futures: deque[Any] = deque()

    def open(self, position: Any, run: str) -> None:
        settings = {"max_block_ms": CONNECT_MS, "delivery_timeout_ms": 2**31 - 1, "acks": "all"}
        self._producer = connect(KafkaProducer, self._address, self._properties, **settings)
        self._topic = TopicWatch(self._producer, self._address)
        with suppress(KafkaError):
            self._producer.partitions_for(self._address.topic)
        if not self._topic.partitions():
            raise no_such_topic(self._address)
        # A recreated topic serves as well as the first.
        self._topic.id = None
        with closing(connect(KafkaAdminClient, self._address, self._properties)) as admin, suppress(KafkaError):
            # Brokers before Kafka 2.3 do not tell.
            rights = admin.describe_topics([self._address.topic])[0].get("authorized_operations")
            if rights and "WRITE" not in rights:
                raise InputError(f"cannot write events to {self._address}: this client has no right to write to it")
        super().open(position, run)

    def deliver(self, lines: list[str]) -> int:
        self._topic.check()
        try:
            for line in lines[len(self._futures) :]:
                self._futures.append(self._producer.send(self._address.topic, line.encode(), self.run.encode()))
            self._futures[0].get(_CONFIRMING)
        except KafkaTimeoutError:
            raise AwayError("") from None
        except KafkaError as error:
            raise InputError(f"cannot write events to {self._address}: {error}") from None
        self._futures.popleft()
        return 1

    def close(self) -> None:
        super().close()
        if self._producer is not None:
            close_producer(self._producer, 0 if self._futures else CONNECT_MS / 1000)
