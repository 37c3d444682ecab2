"""A queue of events for a receiver that may be unavailable."""

import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import Any, ClassVar

from streamot.errors import warn
from streamot.pipeline.protocols import Sink, event_id, to_json

from ..outage import Outage, RefusedError, UnavailableError

#: Seconds to wait for undelivered events: at a checkpoint, and when the run is told to stop.
_CHECKPOINT_WAIT, _STOP_WAIT = 1.0, 3.0
#: Events that are handed to `deliver` at once.
_BATCH = 1000


class Outbox(Sink):
    """Delivers events in order and at least once, on a thread of its own. Its position holds those still waiting.

    An event that is sent again after a crash has the same `id`.
    """

    #: Seconds without a delivery after which a finished run stops waiting.
    patience: ClassVar[float]

    def __init__(self, name: str) -> None:
        """`name` goes into messages, and so must hold no secret."""
        self._name, self._outage = name, Outage(name)
        self._waiting: deque[str] = deque()
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._fault: Exception | None = None
        self._delivered_at, self._cause = 0.0, ""
        #: Events that were rejected because of their content. They are retried after all the others.
        self._refused = set[str]()

    @abstractmethod
    def deliver(self, lines: list[str]) -> int:
        """Send one or more leading events; return how many arrived.

        Raise `UnavailableError` to retry, `InputError` to stop.
        """

    def line(self, event: Mapping[str, Any]) -> str:
        return to_json({**event, "id": event_id(self.run, event)})

    def open(self, position: Any, run: str) -> None:
        self.run, self._waiting = run, deque(position or ())
        self._closing.clear()
        threading.Thread(target=self._work, daemon=True).start()

    def write(self, event: Mapping[str, Any]) -> None:
        with self._changed:
            self._waiting.append(self.line(event))
            self._changed.notify_all()

    def observe(self, summary: Any, model: Any) -> None:
        if self._fault:
            raise self._fault

    def flush(self) -> Any:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting or self._outage or self._fault, _CHECKPOINT_WAIT)
            return list(self._waiting)

    def undelivered(self) -> int:
        return len(self._waiting)

    def drain(self, stop: threading.Event) -> None:
        start = stopped = time.monotonic()
        with self._changed:
            while self._waiting and not self._fault:
                now = time.monotonic()
                stopped = stopped if stop.is_set() else now
                if now - stopped > _STOP_WAIT or now - max(start, self._delivered_at) > self.patience:
                    return
                self._changed.wait(0.1)

    def conclude(self, kept: bool) -> None:
        self.observe(None, None)
        if self._waiting:
            fate = (
                "they are kept in the checkpoint, and the same command sends them"
                if kept
                else "a checkpoint would keep them"
            )
            warn(f"{len(self._waiting):,} event(s) could not be delivered to {self._name}{self._cause}; {fate}")

    def close(self) -> None:
        self._closing.set()
        with self._changed:
            self._changed.notify_all()

    def _wait_after(self, error: UnavailableError, line: str) -> None:
        """Wait until the next attempt. An event that was rejected for its content does not hold up the others."""
        self._cause, is_refused = f" ({error})" * bool(str(error)), isinstance(error, RefusedError)
        self._outage.note(str(error), *["refuses an event"] * is_refused)
        pause = min(max(error.pause, self._outage.back_off), threading.TIMEOUT_MAX)
        with self._changed:
            if is_own := isinstance(error, RefusedError) and error.own:
                self._refused.add(line)
                self._waiting.rotate(-1)
            self._changed.wait_for(
                lambda: self._closing.is_set() or (is_own and not self._refused.issuperset(self._waiting)), pause
            )

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing.is_set())
                lines = list(islice(self._waiting, _BATCH))
            if self._closing.is_set():
                return
            try:
                count = self.deliver(lines)
            except UnavailableError as error:
                self._wait_after(error, lines[0])
                continue
            except Exception as error:
                self._fault = error
                return
            self._outage.end()
            self._refused.discard(lines[0])
            with self._changed:
                for _ in range(count):
                    self._waiting.popleft()
                self._delivered_at = time.monotonic()
                self._changed.notify_all()
