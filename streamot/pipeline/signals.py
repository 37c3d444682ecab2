"""Stopping between two batches on SIGINT and SIGTERM."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: Seconds for which a read may go on after a signal.
_GRACE = 3.0
#: The reads that are going on, each with its thread.
_reads: dict[object, int] = {}


@contextmanager
def interruptible() -> Iterator[None]:
    """Marks work that changes no saved state, and cannot stop by itself. A signal that it outlasts takes effect."""
    _reads[token := object()] = threading.get_ident()
    try:
        yield
    finally:
        del _reads[token]


def _insist(number: int, left: threading.Event) -> None:
    before = set[object]()
    while not before & (
        now := {token for token, thread in dict(_reads).items() if thread == threading.main_thread().ident}
    ):
        before = now
        if left.wait(_GRACE):
            return
    os.kill(os.getpid(), number)


@contextmanager
def stop_on_signals(deliver: bool) -> Iterator[threading.Event]:
    """An event that the first signal sets; a second acts at once. With `deliver`, the first acts on leaving."""
    stop, left, caught = threading.Event(), threading.Event(), list[int]()
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def catch(number: int, _: object) -> None:
        caught.append(number)
        stop.set()
        restore()
        threading.Thread(target=_insist, args=(number, left), daemon=True).start()

    for number in before:
        signal.signal(number, catch)
    try:
        yield stop
    finally:
        left.set()
        restore()
    if caught and deliver:
        signal.raise_signal(caught[0])
