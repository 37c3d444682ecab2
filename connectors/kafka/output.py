"""Rows to a Kafka topic, exactly once."""

import os
from contextlib import closing
from typing import Any

import pyarrow as pa
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from streamot.errors import InputError
from streamot.pipeline.protocols import RowSink
from streamot.pipeline.signals import interruptible

from ..sinks.rows import json_rows
from .address import Address
from .client import CONNECT_MS, close_producer, connect
from .properties import read_properties
from .sink import producer_for

_HEADER = "streamot-id"
#: Milliseconds after which a row that the broker has not accepted stops the run.
_DELIVERY_TIMEOUT_MS = 600_000


class KafkaOutput(RowSink):
    """Each row is a JSON message. Its key is its value in the `key` column, or else the id of the run.

    Rows are sent only after a checkpoint has stored them, along with the topic's end offsets. Each message has its
    row's number in a header. A resumed run reads the topic from those offsets, and sends only the missing rows.
    """

    def __init__(self, url: str, kafka_config: str | os.PathLike[str] | None = None, key: str | None = None) -> None:
        self._address, self._properties = Address.parse(url, ()), read_properties(kafka_config).client
        self.identity, self._key = str(self._address), key
        self._producer: Any = None

    @property
    def is_holding(self) -> bool:  # type: ignore[override]
        return bool(self._held)

    def open(self, position: Any, run: str) -> None:
        self._producer = producer_for(self._address, self._properties, "rows", _DELIVERY_TIMEOUT_MS)
        position = position or {"count": 0, "held": [], "ends": []}
        #: Each row's number, key and value.
        self._held: list[list[Any]] = position["held"]
        self._run, self._count = run, position["count"]
        try:
            self._ends, arrived = self._read_from(dict(position["ends"]))
        except KafkaError as error:
            raise InputError(f"cannot read back from {self._address}: {error}") from None
        self._held = [row for row in self._held if self._id(row[0]) not in arrived]

    def _id(self, number: int) -> bytes:
        return f"{self._run}-{number}".encode()

    def _read_from(self, starts: dict[int, int]) -> tuple[dict[int, int], set[bytes]]:
        """The end offsets and, if any rows are pending, the ids of the messages between `starts` and those ends."""
        settings = {"enable_auto_commit": False, "auto_offset_reset": "earliest"}
        with closing(connect(KafkaConsumer, self._address, self._properties, **settings)) as consumer:
            topic, arrived = self._address.topic, set[bytes]()
            ends = consumer.end_offsets([TopicPartition(topic, each) for each in self._producer.partitions_for(topic)])
            if self._held:
                consumer.assign(list(ends))
                for each, end in ends.items():
                    consumer.seek(each, min(starts.get(each.partition, 0), end))
                with interruptible():
                    while any(consumer.position(each) < end for each, end in ends.items()):
                        for messages in consumer.poll(200).values():
                            arrived.update(dict(each.headers).get(_HEADER, b"") for each in messages)
        return {each.partition: end for each, end in ends.items()}, arrived

    def write_rows(self, table: pa.Table) -> None:
        keys = map(str, table[self._key].to_pylist()) if self._key else [self._run] * len(table)
        rows = zip(keys, json_rows(table), strict=True)
        self._held = [*self._held, *([self._count + i, key, value.decode()] for i, (key, value) in enumerate(rows))]
        self._count += len(table)

    def flush(self) -> Any:
        return {"count": self._count, "held": self._held, "ends": [[*each] for each in sorted(self._ends.items())]}

    def saved(self) -> None:
        try:
            with interruptible():
                sent = [
                    self._producer.send(
                        self._address.topic, value.encode(), key.encode(), [(_HEADER, self._id(number))]
                    )
                    for number, key, value in self._held
                ]
                self._producer.flush()
                places = [each.get() for each in sent]
        except KafkaError as error:
            raise InputError(f"cannot write rows to {self._address}: {error}") from None
        self._ends |= {place.partition: place.offset + 1 for place in places}
        self._held = []

    def close(self) -> None:
        if self._producer is not None:
            close_producer(self._producer, CONNECT_MS / 1000)
