"""Events to a Kafka topic."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError, KafkaTimeoutError

from streamot.errors import InputError
from streamot.pipeline.protocols import Sink, to_json

from .address import Address
from .client import CONNECT_MS, connect, no_such_topic, read_properties

log = logging.getLogger("streamot")


class KafkaSink(Sink):
    """At least once: no checkpoint is written until the broker has all events before it.

    An event sent again after a crash has the same `id`. All events of a run share a key, and so their order.
    """

    def __init__(self, url: str, kafka_config: str | os.PathLike[str] | None = None) -> None:
        self._address, self._properties = Address.parse(url, ()), read_properties(kafka_config)
        self.identity = str(self._address)
        self._producer: Any = None
        self._sent: list[Any] = []

    def open(self, position: Any, run: str) -> None:
        self._run = run
        settings = {"max_block_ms": CONNECT_MS, "delivery_timeout_ms": 2**31 - 1, "acks": "all"}
        self._producer = connect(KafkaProducer, self._address, self._properties, **settings)
        with suppress(KafkaError):
            if self._producer.partitions_for(self._address.topic):
                return
        raise no_such_topic(self._address)

    def write(self, event: Mapping[str, Any]) -> None:
        name = f"{self._run}-{event['event']}-{event.get('row', event.get('rows'))}"
        name += f"-{event['key']}" if "key" in event else ""
        value = to_json({**event, "id": name}).encode()
        self._sent.append(self._patiently(lambda: self._producer.send(self._address.topic, value, self._run.encode())))
        if len(self._sent) >= 1000:
            self.flush()

    def flush(self) -> None:
        sent, self._sent = self._sent, []
        for future in sent:
            self._patiently(lambda future=future: future.get(CONNECT_MS / 1000))

    def _patiently(self, attempt: Any) -> Any:
        waits = 0
        while True:
            try:
                return attempt()
            except KafkaTimeoutError:
                if (waits := waits + 1).bit_count() == 1:
                    log.warning("%s is not answering; waiting to send events", self._address)
            except KafkaError as error:
                raise InputError(f"cannot write events to {self._address}: {error}") from None

    def close(self) -> None:
        if self._producer is not None:
            self._producer.close(timeout=CONNECT_MS / 1000)
