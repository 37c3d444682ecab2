"""streamot mute."""

from argparse import Namespace
from threading import Event

from ..pipeline.decisions import decide
from .display import Display


def main(options: Namespace, display: Display, stop: Event) -> int:
    decide(options.checkpoint, "mute", options.column, options.until, options.key)
    display.event({"event": "muted", "column": options.column, "until": options.until})
    return 0
