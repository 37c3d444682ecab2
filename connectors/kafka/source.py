"""A Kafka topic as a source."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from kafka import KafkaConsumer
from kafka.errors import KafkaError

from streamot.errors import BadRecordError, InputError, message_at
from streamot.pipeline.protocols import Source

from ..cursor import IDLE, KnownKeys
from .address import Address, Place, parse_place
from .client import connect, fetch_whole_batches
from .commits import Committer
from .decoding import Decoded, Decoder, Decoding
from .messages import NONE, OFFSET, PARTITION, TIME, TURN, Messages
from .partitions import Partitions
from .properties import read_properties
from .reader import Delivery, Reader
from .registry import Registry

#: For each partition: the next offset, and the time and turn of the message before it.
_Offsets = dict[int, tuple[int, int, int]]


class KafkaSource(Source):
    """Committed messages of all partitions, in timestamp order. The options are in docs/how-to/kafka.md.

    A run resumes from its checkpoint alone. The group's offsets are committed only for tools that monitor lag.
    """

    def __init__(
        self,
        url: str,
        start: Place | None = None,
        end: Place | None = None,
        follow: bool = True,
        group: str | None = None,
        kafka_config: str | os.PathLike[str] | None = None,
        decoder: Decoder | None = None,
        accept_gaps: bool = False,
        schema_registry: str | None = None,
        timestamp: str | None = None,
        key: str | None = None,
    ) -> None:
        self._address = address = Address.parse(url, ("start", "end", "group", "timestamp", "key"))
        query = address.query
        self._start = parse_place("start", query.get("start", start or "earliest"), ("earliest", "latest"))
        last = ("never" if follow else "now") if end is None else end
        self._end = parse_place("end", query.get("end", last), ("now", "never"))
        self._group = query.get("group", group or f"streamot.{address.topic}")
        properties = read_properties(kafka_config)
        self._properties, self._accept_gaps = properties.client, accept_gaps
        registry = Registry(urls, properties) if (urls := schema_registry or properties.registry) else None
        self._decoding = Decoding(decoder, registry, query.get("timestamp", timestamp), query.get("key", key))
        self.identity = str(address) + ("" if self._start == "earliest" else f"?start={self._start}")
        self._opened = ExitStack()

    def open(self, position: Any) -> None:
        consumer = connect(
            KafkaConsumer,
            self._address,
            self._properties,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=50,
        )
        fetch_whole_batches(consumer)
        self._reader: Reader | None = None
        self._opened.callback(self._release, consumer)
        position = position or {}
        with self._faults():
            self._partitions = partitions = Partitions(consumer, self._address, self._end, self._accept_gaps)
            partitions.topic.check_id(position.get("topic"))
            # A partition that is not in the checkpoint was added since, so it is read from its beginning.
            starts = partitions.offsets_at("start", "earliest" if position else self._start)
            self._given: _Offsets = {number: (offset, -1, 0) for number, offset in starts.items()}
            self._given |= {number: (offset, time, turn) for number, offset, time, turn in position.get("offsets", ())}
            partitions.assign(self._given)
            partitions.check_offsets()
        self._keys, self._before = KnownKeys(position.get("keys", ())), self._given
        #: The partition and offset of a message that a bad row cut short, and how many of its rows were read.
        self._begun: list[int] | None = position.get("begun")
        self._ready: deque[Decoded] = deque()
        self._last, self._passed, self._delivery = Decoded(IDLE, NONE), 0, Delivery()
        self._reader = Reader(partitions, self._decoding)
        self._committer = None
        if self._group not in ("", "none"):
            self._committer = Committer(self._address, self._properties, self._group)
            self._opened.callback(self._committer.close)

    def read(self, limit: int, wait: float) -> pa.Table | None:
        assert self._reader
        if not self._ready:
            self._catch_up()
            if self._delivery.last:
                return None
            with self._faults():
                self._delivery = self._reader.next(wait)
            self._ready.extend(self._delivery.decoded)
            if not self._ready:
                self._catch_up()
                return IDLE
        self._last = decoded = self._next(limit)
        self._before, self._given, self._passed = self._given, _after(self._given, decoded.messages), 0
        if self._begun and self._begun[:2] == decoded.place(0):
            self._passed, self._begun = self._begun[2], None
        if isinstance(decoded.item, BadRecordError):
            raise BadRecordError(message_at(decoded.item, self.locate(0)))
        return self._keys.complete(decoded.item[self._passed :])

    def _next(self, limit: int) -> Decoded:
        """Up to `limit` one-row messages, or all that were decoded together. A part-read message starts a new table."""
        decoded = self._ready.popleft()
        count = limit if decoded.counts is None else len(decoded.messages)
        if self._begun:
            places = decoded.messages.facts[1:count, [PARTITION, OFFSET]].tolist()
            count = places.index(self._begun[:2]) + 1 if self._begun[:2] in places else count
        if count < len(decoded.messages):
            decoded, rest = decoded.split(count)
            self._ready.appendleft(rest)
        return decoded

    def _catch_up(self) -> None:
        reached = self._delivery.reached
        self._given = self._given | {n: (at, *self._given.get(n, (0, -1, 0))[1:]) for n, at in reached.items()}

    def position(self) -> Any:
        return self._position(self._given, self._begun)

    def position_before(self, row: int) -> Any:
        index, within = self._last.find(row + self._passed)
        given = _after(self._before, self._last.messages[:index])
        return self._position(given, [*self._last.place(index), within] if within else self._begun)

    def _position(self, given: _Offsets, begun: list[int] | None) -> Any:
        offsets = [[number, *entry] for number, entry in sorted(given.items())]
        return {"offsets": offsets, "keys": list(self._keys.names), "topic": self._partitions.topic.id, "begun": begun}

    def locate(self, row: int) -> str:
        index, within = self._last.find(row + self._passed)
        place = "{}, partition {}, offset {}".format(self._address, *self._last.place(index))
        return place if self._last.counts is None else f"{place}, row {within}"

    def origins(self) -> Callable[[int], tuple[str, int | None]]:
        last, passed = self._last, self._passed

        def origin(row: int) -> tuple[str, int]:
            partition, offset = last.place(last.find(row + passed)[0])
            return f"{self._address}, partition {partition}", offset

        return origin

    def lag(self) -> int:
        ends = self._partitions.ends
        return sum(max(ends.get(number, 0) - entry[0], 0) for number, entry in self._given.items())

    def is_up(self) -> bool:
        registry = self._decoding.registry
        return not (self._partitions.outage or (registry and registry.outage))

    def saved(self) -> None:
        if self._committer:
            self._committer.commit({number: entry[0] for number, entry in self._given.items()})

    def close(self) -> None:
        self._opened.close()

    def _release(self, consumer: Any) -> None:
        if self._reader is None or self._reader.stop():
            consumer.close(autocommit=False, timeout_ms=1000)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except KafkaError as error:
            raise InputError(f"cannot read {self._address}: {error}") from None


def _after(given: _Offsets, messages: Messages) -> _Offsets:
    facts = messages.facts[::-1]
    lasts = facts[np.unique(facts[:, PARTITION], return_index=True)[1]][:, [PARTITION, OFFSET, TIME, TURN]]
    return given | {number: (offset + 1, time, turn) for number, offset, time, turn in lasts.tolist()}
