"""The entry point: parse, run, and turn errors into one line and an exit status."""

import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from threading import Event

from ..errors import InputError
from . import config
from .terminal import printable


def main(arguments: Sequence[str] | None = None) -> int:
    # Python has None for a stream that was closed when it started. The run still serves its sinks and its exit status.
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115 - it lasts as long as the process
    try:
        options = config.parse(sys.argv[1:] if arguments is None else arguments)
        from ..pipeline.signals import stop_on_signals
        from .display import Display

        # fit and compile cannot stop cleanly part-way, so a signal ends them at once.
        signals = nullcontext(Event()) if options.command in ("fit", "compile") else stop_on_signals(deliver=False)
        with signals as stop, Display() as display:
            return import_module(f"streamot.cli.{options.command}").main(options, display, stop)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"streamot: error: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:
            raise
        # Python's own status for a crash is 1, which here means drift.
        traceback.print_exc()
        print("streamot: error: this is a bug in streamot or in code that it called", file=sys.stderr)
        return 3
