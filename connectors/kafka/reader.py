"""The thread that owns the consumer, and fetches and decodes while the model works."""

import queue
import threading
from contextlib import suppress
from dataclasses import dataclass, field

from .decoding import Decoded, Decoding
from .partitions import Partitions


@dataclass(frozen=True)
class Delivery:
    """Messages in order. Once they are read, so is all before `reached`: markers, aborted messages and gaps too."""

    decoded: list[Decoded] = field(default_factory=list)
    reached: dict[int, int] = field(default_factory=dict)
    last: bool = False


class Reader:
    def __init__(self, partitions: Partitions, decoding: Decoding) -> None:
        self._partitions, self._decoding = partitions, decoding
        self._deliveries: queue.Queue[Delivery | BaseException] = queue.Queue(2)
        self._stopping = threading.Event()
        if decoding.registry:
            decoding.registry.stopping = self._stopping
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def next(self, wait: float) -> Delivery:
        try:
            delivery = self._deliveries.get(timeout=wait)
        except queue.Empty:
            return Delivery()
        if isinstance(delivery, BaseException):
            raise delivery
        return delivery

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
                messages = partitions.poll(0.1)
                reached = {number: at for number, at in partitions.fetched.items() if not partitions.holds(number)}
                if messages != [] or reached != told:
                    self._hand_over(Delivery(list(self._decoding.decode(messages or [])), reached, messages is None))
                if messages is None:
                    return
                told = reached
        except BaseException as error:
            self._hand_over(error)

    def _hand_over(self, delivery: Delivery | BaseException) -> None:
        while not self._stopping.is_set():
            with suppress(queue.Full):
                return self._deliveries.put(delivery, timeout=0.1)
