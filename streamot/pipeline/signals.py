"""Stopping between two batches on SIGINT and SIGTERM."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: Seconds for which an `interruptible` block may continue after a signal.
_GRACE = 3.0
#: The `interruptible` blocks in progress, each with the id of its thread.
_reads: dict[object, int] = {}


@contextmanager
def interruptible() -> Iterator[None]:
    """Marks work that changes no saved state and cannot poll for a stop. A signal interrupts it after `_GRACE`."""
    _reads[token := object()] = threading.get_ident()
    try:
        yield
    finally:
        del _reads[token]


def _resend_if_blocked(number: int, left: threading.Event) -> None:
    """Send the signal again if the main thread stays in one `interruptible` block for `_GRACE` seconds."""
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
    """Yield an event that the first SIGINT or SIGTERM sets. A second signal goes straight to the previous handler.

    With `deliver`, the first signal is raised again on leaving the block.
    """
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
        threading.Thread(target=_resend_if_blocked, args=(number, left), daemon=True).start()

    for number in before:
        signal.signal(number, catch)
    try:
        yield stop
    finally:
        left.set()
        restore()
    if caught and deliver:
        signal.raise_signal(caught[0])
