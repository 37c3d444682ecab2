"""`run`: it opens the sources, the sinks and the checkpoints, and turns the loop."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from datetime import timedelta
from typing import Any

from ..errors import InputError, check_number
from ..monitors.keyed import KeyedMonitor
from ..monitors.single import DriftMonitor
from ..storage.store import Location, Store
from ..tables.times import duration_seconds
from .connect import check_apart, inherit_undelivered, open_sink, read
from .loop import Loop, Summary
from .resume import RunState, resume
from .schedule import rewound
from .signals import stop_on_signals
from .silence import Silences
from .task import Task
from .tasks import WithLabels, task_for

log = logging.getLogger("streamot")


def run(
    source: Any,
    model: Any,
    events: Any = (),
    *,
    checkpoint: Location | None = None,
    checkpoint_rows: int = 1_000_000,
    checkpoint_seconds: float = 30,
    keep_checkpoints: int = 3,
    context: Mapping[str, Any] | None = None,
    on_error: str = "stop",
    estimate_every: int = 10_000,
    progress: Callable[[Summary], object] | None = None,
    stop: threading.Event | None = None,
    silence: str | timedelta | None = None,
    labels: Any = None,
    scheduled: bool = False,
) -> Summary:
    """Feed a source to a model until it ends or is stopped.

    Parameters
    ----------
    source
        Anything that `read` takes; for a solver between two streams, a pair of them.
    model
        A monitor or a solver. It is updated in place, on resuming too.
    events
        Where events go: a path, an address, a function of one dict, a `Sink`, or a list of these.
    checkpoint
        A folder. The run resumes from it, and saves to it at the start and at the end.
    checkpoint_rows, checkpoint_seconds
        The run also saves after this number of rows or of seconds, whichever comes first.
    keep_checkpoints
        The number of checkpoints that the folder keeps; 0 keeps all.
    context
        JSON values that a checkpoint must share to be resumed, such as a version of the data.
    on_error
        "stop" at a bad row with an `InputError`, after saving all before it; or "skip" it, count it and log it.
    estimate_every
        A solver reports an estimate each time this number of rows has come; less often if a
        `ContinuousOT` without a half-life finds that a stream has changed. That solver works its estimate
        out afresh only when the rows have grown by a tenth, or by half a half-life, and repeats it in between.
        A `Quantizer` reports none.
    progress
        A function that is called with the `Summary` so far between batches, and while the sources are idle.
    stop
        Ends the run cleanly when set. By default SIGINT and SIGTERM do, and then take their course.
    silence
        A duration such as "10m". A source that gives no rows for this long raises a "silence" event, and a
        "resumed" one when it does again. A Python iterator must yield empty batches for that to be seen.
    labels
        A source of late labels for a monitor's `add_labels`. It may be added to a run that resumes.
    scheduled
        For a monitor that is run regularly over a folder, with a `checkpoint`. A file that has changed since it was
        read is monitored again. A run that finds no new rows raises a "silence" event, unless the last came within
        `silence`.

    Returns
    -------
    Summary
        The counts of rows and alarms, and whether the source ended.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> random = np.random.default_rng(0)
    >>> rows = ({"price": random.normal(40 if i < 3000 else 47, 3)} for i in range(4000))
    >>> summary = run(rows, streamot.DriftMonitor(seed=0), lambda event: print(event["columns"]))
    ['price']
    >>> summary.rows, summary.drifts
    (4000, 1)
    """
    check_number("checkpoint_rows", checkpoint_rows, 1, whole=True)
    check_number("checkpoint_seconds", checkpoint_seconds, above=True)
    check_number("keep_checkpoints", keep_checkpoints, whole=True)
    check_number("estimate_every", estimate_every, 1, whole=True)
    if on_error not in ("stop", "skip"):
        raise InputError(f"on_error must be 'stop' or 'skip', got {on_error!r}")
    limit = None if silence is None else duration_seconds("silence", silence)
    task = model if isinstance(model, Task) else task_for(model, estimate_every)
    task.strict = on_error == "stop"
    if scheduled and (checkpoint is None or not isinstance(model, DriftMonitor | KeyedMonitor)):
        raise InputError("a scheduled run needs a monitor and a checkpoint (--checkpoint)")
    limit = limit or (math.inf if scheduled else None)
    if task.sources > 1 and not (isinstance(source, list | tuple) and len(source) == task.sources):
        raise InputError(f"{type(model).__name__} needs a pair of sources")
    sources = [read(each) for each in (source if task.sources > 1 else [source])]
    if labels is not None:
        task = WithLabels(task)
        sources.append(read(labels))
    sinks = [open_sink(each) for each in (events if isinstance(events, list | tuple) else [events])]
    # A sink to a file is known by the file's path.
    check_apart(sources, [checkpoint, *(sink.identity for sink in sinks if os.path.isabs(sink.identity))])
    state = RunState(
        [each.identity for each in sources], dict(context or {}), [None] * len(sources), [0] * len(sources)
    )

    with ExitStack() as stack:
        stop = stop or stack.enter_context(stop_on_signals(deliver=True))
        store = None if checkpoint is None else stack.enter_context(Store(checkpoint, keep_checkpoints))
        if store and (latest := store.latest()):
            is_same = scheduled and latest.run and latest.run.sources[0] == sources[0].identity
            state = resume(rewound(store, latest, sources[0]) if is_same else latest, task.core, state)
            log.info("resuming after %s rows", f"{sum(state.rows[: task.sources]):,}")
        task.prepare(sources)
        for each, position in zip(sources, state.positions, strict=True):
            stack.enter_context(closing(each)).open(position)
        inherit_undelivered(sinks, state.sinks)
        for sink in sinks:
            stack.enter_context(closing(sink)).open(state.sinks.get(sink.identity), state.id)
        silences = Silences(sources[: task.sources], limit, state.silent_since)
        loop = Loop(task, sources, sinks, state, store, silences, scheduled)
        # Saved before any event is written, so that a crash at any point finds the sinks' start.
        loop.save()
        try:
            loop.send_pending()
            loop.apply_decisions()
            loop.observe()
            while loop.live and not stop.is_set():
                loop.step(checkpoint_rows - loop.unsaved)
                loop.apply_decisions()
                if (
                    state.untold
                    or any(output.is_holding for output in loop.outputs)
                    or loop.unsaved >= checkpoint_rows
                    or time.monotonic() - loop.last_save >= checkpoint_seconds
                ):
                    loop.save()
                loop.send_pending()
                summary = loop.observe()
                if progress:
                    progress(summary)
        except BaseException as error:
            loop.abandon(stop, hurry=not isinstance(error, Exception))
            raise
        loop.end(stop)
        if not loop.live:
            task.finish()
            for output in loop.outputs:
                output.finish()
        return loop.summary()
