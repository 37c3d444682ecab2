"""Two threads that work while the model does: one owns the consumer and fetches, and the other decodes."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from .decoding import Decoded, Decoding
from .messages import NONE, Messages
from .partitions import Partitions

#: Seconds for which a thread blocks before it checks whether it should stop.
_WAIT = 0.1


@dataclass(frozen=True)
class Delivery:
    """Messages in order. After them each partition is at its offset in `reached`, past any markers, aborts and gaps."""

    decoded: list[Decoded] = field(default_factory=list)
    reached: dict[int, int] = field(default_factory=dict)
    last: bool = False


class Reader:
    def __init__(self, partitions: Partitions, decoding: Decoding) -> None:
        self._partitions, self._decoding = partitions, decoding
        self._fetched: queue.Queue[tuple[Messages | None, dict[int, int]] | BaseException] = queue.Queue(1)
        self._deliveries: queue.Queue[Delivery | BaseException] = queue.Queue(2)
        self._stopping = threading.Event()
        if decoding.registry:
            decoding.registry.stopping = self._stopping
        self._threads = [
            threading.Thread(target=self._work, args=stage, daemon=True)
            for stage in ((self._fetch, self._fetched), (self._decode, self._deliveries))
        ]
        for thread in self._threads:
            thread.start()

    def next(self, wait: float) -> Delivery:
        return _take(self._deliveries, wait) or Delivery()

    def stop(self) -> bool:
        """Stop the threads. Return whether the fetching thread has ended, so that the consumer can be closed."""
        self._stopping.set()
        for thread in self._threads:
            thread.join(5)
        return not self._threads[0].is_alive()

    def _fetch(self) -> Iterator[tuple[Messages | None, dict[int, int]]]:
        partitions, told = self._partitions, dict[int, int]()
        while not self._stopping.is_set():
            messages = partitions.poll(_WAIT)
            reached = {number: at for number, at in partitions.fetched.items() if not partitions.holds(number)}
            if messages is None or len(messages) or reached != told:
                yield messages, reached
            if messages is None:
                return
            told = reached

    def _decode(self) -> Iterator[Delivery]:
        while not self._stopping.is_set():
            if fetched := _take(self._fetched, _WAIT):
                messages, reached = fetched
                yield Delivery(list(self._decoding.decode(messages or NONE)), reached, messages is None)
                if messages is None:
                    return

    def _work(self, stage: Callable[[], Iterator[Any]], out: queue.Queue[Any]) -> None:
        """Run one stage. An exception is queued after the items that came before it."""
        try:
            for item in stage():
                self._hand_over(item, out)
        except BaseException as error:
            self._hand_over(error, out)

    def _hand_over(self, item: Any, out: queue.Queue[Any]) -> None:
        while not self._stopping.is_set():
            with suppress(queue.Full):
                return out.put(item, timeout=_WAIT)


def _take(items: queue.Queue[Any], wait: float) -> Any:
    try:
        item = items.get(timeout=wait)
    except queue.Empty:
        return None
    if isinstance(item, BaseException):
        raise item
    return item
