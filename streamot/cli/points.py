"""What solve, transform and route share."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from threading import Event
from typing import Any

from ..errors import InputError
from ..pipeline.connect import check_apart, open_rows
from ..pipeline.coordinates import Coordinates
from ..pipeline.loop import Summary
from ..pipeline.protocols import RowSink, Source
from ..pipeline.running import run
from ..pipeline.task import Task
from ..pipeline.writing import Gathering
from .display import Display
from .running import checkpointing, source_for

#: The exit status of a command that a signal stopped before its result was complete.
STOPPED = 130


def gathered(target: str, coordinates: Coordinates, options: Namespace, stop: Event, on_error: str) -> Gathering:
    """Read a whole table. Bad rows must not be skipped where row numbers matter, as they do in a support."""
    source, task = source_for(target, options, follow=False), Gathering(coordinates)
    check_apart([source], [options.output])
    task.summary = run(source, task, on_error=on_error, stop=stop)
    if not task.summary.finished:
        raise KeyboardInterrupt
    if not task.layout:
        raise InputError(f"{source.identity} has no rows")
    return task


def follow(
    source: Source, task: Task, options: Namespace, display: Display, stop: Event, sinks: Sequence[Any], **context: Any
) -> Summary:
    def progress(summary: Summary) -> None:
        display.progress(summary, task.status)

    return run(source, task, list(sinks), **checkpointing(options), context=context, progress=progress, stop=stop)


def output_for(options: Namespace, display: Display, key: str | None) -> RowSink:
    if options.output == "-":
        display.leave_standard_output()
    return open_rows(options.output, kafka_config=options.kafka_config, key=key)


def write_rows(task: Task, output: RowSink, options: Namespace, display: Display, stop: Event, **context: Any) -> int:
    source = source_for(options.source, options)
    if source.identity.partition("?")[0] == output.identity:
        raise InputError(f"cannot write to {output.identity}: it is the source")
    check_apart([source], [output.unfinished])
    context |= {"output": output.identity, "index_column": options.index_column}
    summary = follow(source, task, options, display, stop, [output], **context)
    if output.unfinished and not summary.finished:
        display.note(f"the source has not ended, so the rows so far are in {output.unfinished}")
    show_summary(display, summary, task.conclusion())
    return STOPPED * (not summary.finished and source.is_finite)


def show_summary(display: Display, summary: Summary, facts: Mapping[str, Any]) -> None:
    counts = {"rows": summary.rows, "skipped": summary.skipped, "finished": summary.finished}
    display.event({"event": "summary", **counts, **facts})
