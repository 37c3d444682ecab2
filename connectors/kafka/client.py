"""Connecting with kafka-python. All use of its private interface is in this module."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from kafka import TopicPartition
from kafka.errors import KafkaError
from kafka.record import MemoryRecords, MemoryRecordsBuilder

from streamot.errors import InputError, warn

from .address import Address
from .messages import TIMESTAMP, unpack

#: How long a first connection may take.
CONNECT_MS = 5000
#: How old a client's knowledge of the cluster may get.
METADATA_MS = 3000
#: A topic counts as deleted once it has been missing from the metadata for this long, in seconds. A broker that is
#: starting up may omit it briefly.
_MISSING_SECONDS = 5.0


@cache
def fetched_records() -> Any:
    """A replacement for kafka-python's `PartitionRecords` that yields whole batches, or None if its self-test fails."""
    try:
        records = _subclass_fetcher()
        (builder := MemoryRecordsBuilder(2, 0, 1024)).append(7, b"key", b"value")
        builder.close()
        trial = unpack(0, records(0, TopicPartition("trial", 0), MemoryRecords(bytes(builder.buffer()))).take())
        return records if (trial.values.to_pylist(), trial.facts[0, TIMESTAMP]) == ([b"value"], 7) else None
    except Exception:
        # Private parts can change in any way.
        return None


def _subclass_fetcher() -> Any:
    from kafka.consumer.fetcher import Fetcher
    from kafka.record.default_records import DefaultRecord, DefaultRecordBatch

    class WholeBatch(DefaultRecordBatch):  # type: ignore[misc]
        """Yields the whole batch as one record for `messages.unpack`, with fields of the batch header as its key."""

        __slots__ = ()

        def __iter__(self) -> Iterator[Any]:
            self._maybe_uncompress()
            timed = self.timestamp_type != self.LOG_APPEND_TIME
            header = self.records_count, self.base_offset, self.first_timestamp if timed else self.max_timestamp, timed
            yield DefaultRecord(0, self.last_offset, 0, 0, header, memoryview(self._buffer)[self._pos :], [])

    class WholeBatches:
        def __init__(self, records: Any) -> None:
            self._records = records

        def next_batch(self) -> Any:
            if isinstance(batch := self._records.next_batch(), DefaultRecordBatch):
                batch.__class__ = WholeBatch
            return batch

    class FetchedRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
        """kafka-python still checks each batch and drops aborted ones, but does not split it into records."""

        def __init__(self, offset: int, partition: Any, records: Any, **options: Any) -> None:
            super().__init__(offset, partition, WholeBatches(records), **options)

        def _contains_abort_marker(self, batch: Any) -> bool:
            # Compaction can leave a transaction's marker as an empty batch, on which kafka-python 3.0 fails.
            try:
                return super()._contains_abort_marker(batch)
            except StopIteration:
                return False

    return FetchedRecords


class TopicWatch:
    """Notices from a client's own metadata, without waiting, that its topic was deleted or recreated.

    Brokers before Kafka 2.8 give topics no `id`.
    """

    def __init__(self, client: Any, address: Address) -> None:
        self._cluster, self._address = _metadata(client), address
        # The client's own method is public, but may wait for the brokers.
        owner = self._cluster or client
        self._partitions = getattr(owner, "partitions_for_topic", None) or owner.partitions_for
        self.id = self._current_id()
        self._missing_since: float | None = None

    def partitions(self) -> set[int]:
        return set(self._partitions(self._address.topic) or ())

    def check(self) -> None:
        self.check_id(self.id)
        self._missing_since = None if self.partitions() else self._missing_since or time.monotonic()
        if self._missing_since and time.monotonic() - self._missing_since > _MISSING_SECONDS:
            raise InputError(f"{self._address}: the topic was deleted, or this client may no longer use it")

    def check_id(self, known: str | None) -> None:
        if known and (current := self._current_id()) and current != known:
            raise InputError(
                f"{self._address}: the topic was deleted and recreated, so the offsets that were read "
                "are those of other messages. Start with a new checkpoint folder"
            )

    def _current_id(self) -> str | None:
        found = self._cluster and self._cluster.topic_id(self._address.topic)
        return found.hex if found and found.int else None


def _metadata(client: Any) -> Any:
    """The client's private cluster metadata, or None if it lacks the expected interface."""
    found = (vars(client).get(name) for name in ("_cluster", "_metadata"))
    return next(
        (each for each in found if all(hasattr(each, name) for name in ("topic_id", "partitions_for_topic", "config"))),
        None,
    )


class _ConnectionFailure(logging.Handler):
    """Captures why a connection failed: kafka-python raises only a timeout, and logs the cause."""

    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        found = re.search(r"failed: (.*) \(backoff", record.getMessage())
        # An answer from the broker says more than a later attempt that was cut short.
        answered = "Authentication" in self.cause or "SSL" in self.cause
        if found and not answered and not (self.cause and "Timeout" in found[1]):
            self.cause = found[1]


def connect(client: Any, address: Address, properties: dict[str, Any], **settings: Any) -> Any:
    if "sasl_plain_password" in properties:
        # At the debug level these log every byte sent, the login included.
        for wire in map(logging.getLogger, ("kafka.net", "kafka.protocol")):
            wire.setLevel(max(wire.getEffectiveLevel(), logging.INFO))
    logger, complaint = logging.getLogger("kafka.net.manager"), _ConnectionFailure()
    logger.addHandler(complaint)
    common = {
        "bootstrap_servers": address.servers,
        "bootstrap_timeout_ms": CONNECT_MS,
        "reconnect_backoff_max_ms": 2000,
        "metadata_max_age_ms": METADATA_MS,
        "client_id": "streamot",
    }
    common |= {name: False for name in ("allow_auto_create_topics", "metrics_enabled") if name in client.DEFAULT_CONFIG}
    try:
        connected = client(**common | properties | settings)
    except (KafkaError, ValueError, OSError) as error:
        cause, servers = complaint.cause or str(error), ",".join(address.servers)
        user = properties.get("sasl_plain_username")
        if "Authentication" in cause:
            raise InputError(f"Kafka at {servers} refused the username or password of {user!r}") from None
        # A broker disconnects when it refuses a login, and the client may see the disconnect before the refusal.
        if "disconnected" in cause:
            login = f"the username and password of {user!r}, and " if user else ""
            certificate = "the client's certificate, and " if "ssl_context" in properties and not user else ""
            cause = f"it hung up; check {login}{certificate}security.protocol"
        raise InputError(f"cannot connect to Kafka at {servers}: {cause}") from None
    finally:
        logger.removeHandler(complaint)
    # kafka-python 3.0 does not hand this setting on, and would create a topic whose name is mistyped.
    if metadata := _metadata(connected):
        metadata.config["allow_auto_create_topics"] = False
    return connected


def fetch_whole_batches(consumer: Any) -> None:
    """Make the consumer return whole batches as records, for `messages.unpack`. If it cannot, warn."""
    if (records := fetched_records()) and hasattr(fetcher := vars(consumer).get("_fetcher"), "PartitionRecords"):
        vars(fetcher)["PartitionRecords"] = records
    else:
        warn("this release of kafka-python has unexpected internals, so messages are read one by one, and slowly")


def close_producer(producer: Any, seconds: float) -> None:
    """Force the producer to close. If a flush times out, kafka-python raises an error and leaves it running."""
    try:
        producer.close(timeout=seconds)
    except KafkaError:
        with suppress(KeyError, AttributeError):
            vars(producer)["_sender"].force_close()
            vars(producer)["_closed"] = True


def no_such_topic(address: Address) -> InputError:
    return InputError(f"Kafka at {','.join(address.servers)} has no topic {address.topic!r} that this client may use")
