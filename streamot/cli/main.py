"""The entry point: parse, run, and turn faults into one line and an exit status."""

import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from ..errors import InputError
from . import parser
from .terminal import printable


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = parser.build().parse_args(arguments)
        from ..pipeline.signals import stop_on_signals
        from .display import Display

        with stop_on_signals(deliver=False) as stop, Display() as display:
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
        print("streamot: error: this is a fault in streamot or in code that it called", file=sys.stderr)
        return 3
