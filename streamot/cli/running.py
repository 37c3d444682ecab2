"""What the commands that read streams share."""

from argparse import Namespace
from collections.abc import Mapping
from threading import Event
from typing import Any

from ..pipeline.connect import open_sink, read, source_options
from ..pipeline.loop import Summary, run
from ..pipeline.protocols import Source
from ..pipeline.tasks import task_for
from .display import Display

_READING = ("follow", "encoding", "delimiter", "decimal", "header")


def source_for(target: Any, options: Namespace, **overrides: Any) -> Source:
    """A source with those of the command's options that its kind takes."""
    given = {name: getattr(options, name) for name in _READING} | overrides
    taken = source_options(target)
    return read(target, **{name: value for name, value in given.items() if value is not None and name in taken})


def stream(
    source: Any, model: Any, options: Namespace, display: Display, stop: Event, context: Mapping[str, Any]
) -> Summary:
    """Run to the end or to a stop, and show the summary."""
    task = task_for(model, 1)
    summary = run(
        source,
        model,
        [*(open_sink(sink) for sink in options.events if sink != "-"), display.event],
        checkpoint=options.checkpoint,
        checkpoint_rows=options.checkpoint_rows,
        checkpoint_seconds=options.checkpoint_seconds,
        keep_checkpoints=options.keep_checkpoints,
        context=context,
        on_error=options.on_error,
        estimate_every=getattr(options, "every", 1),
        progress=lambda summary: display.progress(summary, task.status),
        stop=stop,
    )
    counts = {"rows": summary.rows, "skipped": summary.skipped} | ({} if task.every else {"drifts": summary.drifts})
    display.event({"event": "summary", **counts, "finished": summary.finished, **task.status()})
    return summary
