"""Stopping between two batches on SIGINT and SIGTERM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_on_signals(deliver: bool) -> Iterator[threading.Event]:
    """An event that the first signal sets; a second acts at once. With `deliver`, the first acts on leaving."""
    stop, caught = threading.Event(), list[int]()
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def catch(number: int, _: object) -> None:
        caught.append(number)
        stop.set()
        restore()

    for number in before:
        signal.signal(number, catch)
    try:
        yield stop
    finally:
        restore()
    if caught and deliver:
        signal.raise_signal(caught[0])
