"""streamot monitor."""

import hashlib
import os
import re
import shlex
import warnings
from argparse import Namespace
from threading import Event
from typing import Any

from ..drift.events import BREAK
from ..drift.watching.detector import Detector
from ..drift.watching.keys import KeyedDetector, KeyedState
from ..drift.watching.state import MonitorState
from ..errors import InputError
from ..monitors.keyed import KeyedMonitor
from ..monitors.single import DriftMonitor
from ..pipeline.connect import check_apart
from ..pipeline.loop import Summary
from ..pipeline.reference import fit_monitor
from ..pipeline.resume import change_reference
from ..storage.model import core_of
from ..storage.older.monitors import is_outdated
from ..storage.store import checkpoint_files, read_checkpoint
from ..tables.columns import listing
from .display import Display
from .running import profile_at, source_for, stream
from .settings import PROFILE, from_profile, monitor_maker


def main(options: Namespace, display: Display, stop: Event) -> int:
    if [options.source, options.reference, options.labels].count("-") > 1:
        raise InputError("standard input cannot be both the stream and its reference or labels")
    source = source_for(options.source, options)
    check_apart([source], [options.report])
    resuming = bool(options.checkpoint and checkpoint_files(options.checkpoint))
    monitor, context = _monitor(options, display, resuming)
    if options.new_reference and resuming:
        if options.reference is None:
            raise InputError("--new-reference needs a --reference")
        fresh = monitor.clone()
        if change_reference(options.checkpoint, options.keep_checkpoints, fresh, source.identity, context):
            display.note("continuing with the new reference")
    if isinstance(monitor, KeyedMonitor):
        options.on_error = options.on_error or "skip"
    summary = stream(source, monitor, options, display, stop, context)
    if (
        options.fail_on_drift
        and not (summary.drifts and summary.rows)
        and (cause := _why_nothing_was_tested(monitor, summary))
    ):
        raise InputError(f"cannot tell whether there is drift: {cause}")
    is_open = core_of(monitor).is_off
    if is_open and options.checkpoint and (options.scheduled or options.fail_on_drift):
        display.note(_open_alarm(core_of(monitor), options.checkpoint))
    return int(
        (options.scheduled and (is_open or summary.silent))
        or (options.fail_on_drift and (is_open or summary.new_drifts > 0))
    )


def _open_alarm(core: Detector | KeyedDetector, checkpoint: str) -> str:
    """Explain an exit status of 1, whose alarm may have been printed by an earlier run."""
    has_drift = core.settings()["alerts"] == "all"
    columns = [name for name, severity in core.severities.items() if has_drift or severity == BREAK]
    return (
        f"an alarm is open{f' about {listing(columns)}' if columns else ''}. Fix the data, or if the change was meant, "
        f"run: streamot accept --checkpoint {shlex.quote(checkpoint)}"
    )


def _monitor(options: Namespace, display: Display, resuming: bool) -> tuple[Any, dict[str, Any]]:
    """Build the monitor, and the context that a checkpoint must match for the run to resume."""
    if options.reference is None:
        return monitor_maker(options)(), {"reference": None}
    # A checkpoint holds the fitted reference, whose source may have expired since.
    context, needed = {"reference": _identify(options.reference)}, not resuming or options.new_reference
    # A topic's address is checked even on resuming, so that no message repeats one with a password in it.
    was_profile = resuming and str(_stored_context(options).get("reference")).startswith(PROFILE)
    if needed or was_profile or os.path.isfile(options.reference) or options.reference.lower().startswith("kafka:"):
        reference = source_for(options.reference, options, follow=False)
        check_apart([reference], [options.report, options.checkpoint, *options.events])
        if (profile := profile_at(reference)) is not None:
            monitor, identity = from_profile(profile, reference.identity, options)
            return monitor, {"reference": identity}
    monitor = (make := monitor_maker(options))()
    if needed or _gains_by_refitting(options):
        display.doing("fitting the reference")
        monitor = fit_monitor(reference, make, skip=(options.on_error or ("skip" if options.key else "")) == "skip")
    return monitor, context


def _stored_context(options: Namespace) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        run = read_checkpoint(options.checkpoint).run
    return run.context if run else {}


def _why_nothing_was_tested(monitor: DriftMonitor | KeyedMonitor, summary: Summary) -> str | None:
    if not summary.rows:
        return f"all {summary.skipped:,} rows were bad" if summary.skipped else "the stream has no rows"
    monitors = monitor.monitors.values() if isinstance(monitor, KeyedMonitor) else [monitor]
    states = [core_of(each).state for each in monitors]
    if not any(state.watch and state.rows > state.watch.recent.first for state in states):
        return "the stream ended during the warm-up, before a reference was learned"
    return None


def _gains_by_refitting(options: Namespace) -> bool:
    """Whether the checkpoint has an earlier release's fit, and the reference is a file that is known to be the same."""
    if not os.path.isfile(options.reference):
        return False
    with warnings.catch_warnings(action="ignore"):
        checkpoint = read_checkpoint(options.checkpoint)
    state = checkpoint.state
    states = [state.shared, *state.own.values()] if isinstance(state, KeyedState) else [state]
    outdated = any(isinstance(each, MonitorState) and is_outdated(each.given_baseline) for each in states)
    return outdated and _stored_context(options) == {"reference": _identify(options.reference)}


def _identify(reference: Any) -> str | None:
    """Identify a reference without reading all of it. A file is identified by its size and its first and last MiB."""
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
