"""streamot monitor."""

import hashlib
import os
import re
import warnings
from argparse import Namespace
from functools import partial
from threading import Event
from typing import Any

from ..drift.keyed import KeyedMonitor
from ..drift.monitor import DriftMonitor
from ..drift.watching.keys import KeyedState
from ..drift.watching.state import MonitorState
from ..errors import InputError
from ..pipeline.connect import check_apart
from ..pipeline.loop import Summary
from ..pipeline.reference import fit_monitor
from ..storage.model import core_of
from ..storage.store import checkpoint_files, read_checkpoint
from .display import Display
from .running import source_for, stream

_SETTINGS = (
    "false_alarm_every",
    "seed",
    "min_distance",
    "after_drift",
    "warm_up",
    "columns",
    "ignore",
    "time_column",
    "categories",
)


def main(options: Namespace, display: Display, stop: Event) -> int:
    if options.source == options.reference == "-":
        raise InputError("standard input cannot be both the stream and its reference")
    source = source_for(options.source, options)
    check_apart([source], [options.report])
    settings = {name: getattr(options, name) for name in _SETTINGS}
    make: Any = partial(DriftMonitor, **settings)
    if options.key is not None:
        if options.report:
            raise InputError("there is no report for --key; monitor one key's rows to get its report")
        limits = {"max_keys": options.max_keys, "expire_after": options.expire_after}
        make = partial(KeyedMonitor, options.key, **limits, **settings)
        options.on_error = options.on_error or "skip"
    elif options.expire_after is not None:
        raise InputError("--expire-after needs --key")
    monitor = make()
    if options.reference is not None and options.reference.lower().startswith("kafka://"):
        # Checked even on resuming, so that no message repeats an address with a password in it.
        source_for(options.reference, options)
    # A checkpoint holds the fitted reference, whose source may have expired since.
    resuming = options.checkpoint and checkpoint_files(options.checkpoint)
    if options.reference is not None and (not resuming or _gains_by_refitting(options)):
        display.doing("fitting the reference")
        reference = source_for(options.reference, options, follow=False)
        check_apart([reference], [options.report, options.checkpoint, *options.events])
        monitor = fit_monitor(reference, make, skip=options.on_error == "skip")
    summary = stream(source, monitor, options, display, stop, {"reference": _identify(options.reference)})
    if options.fail_on_drift and not summary.drifts and (cause := _why_nothing_was_judged(monitor, summary)):
        raise InputError(f"cannot tell whether there is drift: {cause}")
    return int(options.fail_on_drift and summary.drifts > 0)


def _why_nothing_was_judged(monitor: DriftMonitor | KeyedMonitor, summary: Summary) -> str | None:
    if not summary.rows:
        return f"all {summary.skipped:,} rows were bad" if summary.skipped else "the stream has no rows"
    monitors = monitor.monitors.values() if isinstance(monitor, KeyedMonitor) else [monitor]
    states = [core_of(each).state for each in monitors]
    if not any(state.watch and state.rows > state.watch.first for state in states):
        return "the stream ended before it had made its reference"
    return None


def _gains_by_refitting(options: Namespace) -> bool:
    """Whether the checkpoint has an earlier release's fit, and the reference is a file that is known to be the same."""
    if not os.path.isfile(options.reference):
        return False
    with warnings.catch_warnings(action="ignore"):
        checkpoint = read_checkpoint(options.checkpoint)
    state = checkpoint.state
    states = [state.shared, *state.own.values()] if isinstance(state, KeyedState) else [state]
    outdated = any(
        isinstance(each, MonitorState) and (fit := each.given_baseline) and fit.first_format for each in states
    )
    return (
        outdated
        and checkpoint.run is not None
        and checkpoint.run.context == {"reference": _identify(options.reference)}
    )


def _identify(reference: Any) -> str | None:
    """What tells one reference from another without reading it all: for a file, its size and its ends."""
    if not isinstance(reference, str) or "://" in reference:
        # The address of an object store may hold a login, and settings that can change.
        lake = isinstance(reference, str) and not reference.lower().startswith(("kafka:", "file:"))
        return re.sub(r"(?<=//)[^/]*:[^/]*@|\?\w+=.*", "", reference) if lake else reference and str(reference)
    if not os.path.isfile(reference):
        return os.path.abspath(reference)
    with open(reference, "rb") as file:
        size, head = os.fstat(file.fileno()).st_size, file.read(2**20)
        file.seek(max(size - 2**20, 0))
        return f"a file of {size:,} bytes, digest {hashlib.sha256(head + file.read()).hexdigest()[:12]}"
