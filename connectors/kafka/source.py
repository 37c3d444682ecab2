"""A Kafka topic as a source."""

import logging
import os
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import pyarrow as pa
from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError

from streamot.errors import BadRecordError, InputError, message_at
from streamot.pipeline.protocols import Source

from ..cursor import IDLE, KnownKeys
from .address import Address, Place, parse_place
from .client import CONNECT_MS, connect, read_properties
from .decoding import Decoded, Decoder
from .partitions import Partitions
from .reader import Delivery, Reader

log = logging.getLogger("streamot")


class KafkaSource(Source):
    """Committed messages of all partitions, in timestamp order. The options are in docs/kafka.md.

    The position in the checkpoint is the only one read. The group's offsets are written for lag tools.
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
    ) -> None:
        self._address = address = Address.parse(url, ("start", "end", "group"))
        query = address.query
        self._start = parse_place("start", query.get("start", start or "earliest"), ("earliest", "latest"))
        last = ("never" if follow else "now") if end is None else end
        self._end = parse_place("end", query.get("end", last), ("now", "never"))
        self._group = query.get("group", group or f"streamot.{address.topic}")
        self._properties, self._decoder, self._accept_gaps = read_properties(kafka_config), decoder, accept_gaps
        self.identity = str(address) + ("" if self._start == "earliest" else f"?start={self._start}")
        self._consumer: Any = None

    def open(self, position: Any) -> None:
        self._uncommitted: dict[TopicPartition, OffsetAndMetadata] = {}
        self._consumer = connect(
            KafkaConsumer,
            self._address,
            self._properties,
            group_id=self._group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            metadata_max_age_ms=3000,
            fetch_max_wait_ms=50,
        )
        with self._faults():
            self._partitions = partitions = Partitions(self._consumer, self._address, self._end, self._accept_gaps)
            # A partition that the checkpoint does not know was added since, and is all news.
            starts = partitions.offsets_at("earliest" if position else self._start)
            #: For each partition: the next offset, and the time and turn of the last message given out.
            self._given = {number: (offset, -1, 0) for number, offset in starts.items()}
            self._given |= (
                {number: (offset, *clock) for number, offset, *clock in position["offsets"]} if position else {}
            )
            partitions.assign(self._given)
            partitions.check_offsets()
        self._keys = KnownKeys(position["keys"] if position else ())
        self._ready: deque[Decoded] = deque()
        self._last, self._delivery = Decoded(IDLE, []), Delivery()
        self._reader = Reader(self._consumer, partitions, self._decoder)

    def read(self, limit: int, wait: float) -> pa.Table | None:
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
        self._last = decoded = self._ready.popleft()
        if isinstance(decoded.item, pa.Table) and decoded.counts is None and len(decoded.messages) > limit:
            self._ready.appendleft(Decoded(decoded.item[limit:], decoded.messages[limit:]))
            self._last = decoded = Decoded(decoded.item[:limit], decoded.messages[:limit])
        for message in {message.partition: message for message in decoded.messages}.values():
            self._given[message.partition] = message.offset + 1, message.time, message.turn
        if isinstance(decoded.item, BadRecordError):
            raise BadRecordError(message_at(decoded.item, self.locate(0)))
        return self._keys.complete(decoded.item)

    def _catch_up(self) -> None:
        for number, offset in self._delivery.reached.items():
            self._given[number] = offset, *self._given.get(number, (0, -1, 0))[1:]

    def position(self) -> Any:
        return {
            "offsets": [[number, *entry] for number, entry in sorted(self._given.items())],
            "keys": list(self._keys.names),
        }

    def locate(self, row: int) -> str:
        within = ""
        if self._last.counts is not None:
            starts = [0, *accumulate(self._last.counts)]
            index = bisect_right(starts, row) - 1
            row, within = index, f", row {row - starts[index]}"
        message = self._last.messages[row]
        return f"{self._address}, partition {message.partition}, offset {message.offset}{within}"

    def lag(self) -> int:
        ends = self._partitions.ends
        return sum(max(ends.get(number, 0) - entry[0], 0) for number, entry in self._given.items())

    def saved(self) -> None:
        self._uncommitted = {
            TopicPartition(self._address.topic, number): OffsetAndMetadata(entry[0], "", -1)
            for number, entry in self._given.items()
        }
        self._reader.commit(self._uncommitted)

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        # The reader exists only if `open` got that far.
        if consumer is not None and (not hasattr(self, "_reader") or self._reader.stop()):
            try:
                if self._uncommitted:
                    consumer.commit(self._uncommitted, CONNECT_MS)
            except KafkaError as error:
                log.warning(
                    "could not commit offsets to the group %s, so lag tools will be behind: %s", self._group, error
                )
            consumer.close(autocommit=False, timeout_ms=1000)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except KafkaError as error:
            raise InputError(f"cannot read {self._address}: {error}") from None
