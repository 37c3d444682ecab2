"""The thread that owns the consumer, and fetches and decodes while the model works."""

import queue
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from .decoding import Decoded, Decoder, decode
from .partitions import Partitions


@dataclass(frozen=True)
class Delivery:
    """Messages in order. Once they are read, so is all before `reached`: markers, aborted messages and gaps too."""

    decoded: list[Decoded] = field(default_factory=list)
    reached: dict[int, int] = field(default_factory=dict)
    last: bool = False


class Reader:
    def __init__(self, consumer: Any, partitions: Partitions, decoder: Decoder | None) -> None:
        self._consumer, self._partitions, self._decoder = consumer, partitions, decoder
        self._deliveries: queue.Queue[Delivery | Exception] = queue.Queue(2)
        self._commits: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def next(self, wait: float) -> Delivery:
        try:
            delivery = self._deliveries.get(timeout=wait)
        except queue.Empty:
            return Delivery()
        if isinstance(delivery, Exception):
            raise delivery
        return delivery

    def commit(self, offsets: Any) -> None:
        """A commit that fails costs only a stale lag figure, so nothing waits for it."""
        self._commits.put(offsets)

    def stop(self) -> bool:
        """Whether the thread has ended, which frees the consumer."""
        self._stopping.set()
        with suppress(queue.Empty):
            self._deliveries.get_nowait()
        self._thread.join(5)
        return not self._thread.is_alive()

    def _work(self) -> None:
        partitions, told = self._partitions, dict[int, int]()
        try:
            while not self._stopping.is_set():
                while not self._commits.empty():
                    self._consumer.commit_async(self._commits.get())
                messages = partitions.poll(0.1)
                reached = {number: at for number, at in partitions.fetched.items() if not partitions.holds(number)}
                if messages != [] or reached != told:
                    self._hand_over(Delivery(list(decode(messages or [], self._decoder)), reached, messages is None))
                if messages is None:
                    return
                told = reached
        except Exception as error:
            self._hand_over(error)

    def _hand_over(self, delivery: Delivery | Exception) -> None:
        while not self._stopping.is_set():
            with suppress(queue.Full):
                return self._deliveries.put(delivery, timeout=0.1)
