"""streamot accept."""

from argparse import Namespace
from threading import Event

from ..pipeline.decisions import decide
from .display import Display


def main(options: Namespace, display: Display, stop: Event) -> int:
    events = decide(options.checkpoint, "accept", options.column, key=options.key)
    for event in events:
        display.event(event)
    if not events:
        display.note("no incident was open" + f" in {options.column!r}" * (options.column is not None))
    return 0
