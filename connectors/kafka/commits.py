"""Committing offsets to a consumer group, so that tools can monitor the lag."""

import logging
import queue
import threading
from typing import Any

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.errors import AuthorizationError, KafkaError

from streamot.errors import InputError

from .address import Address
from .client import CONNECT_MS, connect

log = logging.getLogger("streamot")


class Committer:
    """Commits on its own client and thread, so that reading never depends on the group."""

    def __init__(self, address: Address, properties: dict[str, Any], group: str) -> None:
        self._address, self._properties, self._group = address, properties, group
        self._offsets: queue.SimpleQueue[dict[int, int] | None] = queue.SimpleQueue()
        self._consumer: Any = None
        self._failing = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def commit(self, offsets: dict[int, int]) -> None:
        if self._thread.is_alive():
            self._offsets.put(offsets)

    def close(self) -> None:
        self._offsets.put(None)
        self._thread.join(CONNECT_MS / 1000)

    def _work(self) -> None:
        going = True
        while going:
            waiting = [self._offsets.get()]
            while not self._offsets.empty():
                waiting.append(self._offsets.get())
            latest = next(filter(None, reversed(waiting)), None)
            going = (latest is None or self._send(latest)) and None not in waiting
        if self._consumer is not None:
            self._consumer.close(autocommit=False, timeout_ms=1000)

    def _send(self, offsets: dict[int, int]) -> bool:
        """Commit the offsets. Return False if it is pointless to try again."""
        topic = self._address.topic
        try:
            self._consumer = self._consumer or connect(
                KafkaConsumer, self._address, self._properties, group_id=self._group, enable_auto_commit=False
            )
            entries = {TopicPartition(topic, number): OffsetAndMetadata(at, "", -1) for number, at in offsets.items()}
            self._consumer.commit(entries, CONNECT_MS)
        except AuthorizationError:
            log.warning(
                "this client has no right to the group %s, so lag tools will not see it. "
                "Name another with ?group=NAME, or none with ?group=none",
                self._group,
            )
            return False
        except (KafkaError, InputError) as error:
            if not self._failing:
                log.warning(
                    "could not commit offsets to the group %s, so lag tools will be behind: %s", self._group, error
                )
            self._failing = True
        else:
            self._failing = False
        return True
