"""What the commands that read streams share."""

import os
import time
from argparse import Namespace
from collections.abc import Mapping
from threading import Event
from typing import Any

from ..errors import InputError
from ..pipeline.connect import open_sink, read, source_options
from ..pipeline.loop import Summary
from ..pipeline.protocols import Source
from ..pipeline.running import run
from ..pipeline.tasks import task_for
from ..report.page import write_report
from ..storage.state import MAGIC
from ..storage.store import local
from .display import Display

_REPORT_SECONDS = 60
_READING = ("follow", "encoding", "delimiter", "decimal", "header", "sheet", "accept_gaps")
_KAFKA = ("kafka_config", "decoder", "schema_registry")


def source_for(target: Any, options: Namespace, **overrides: Any) -> Source:
    """Open a source, passing on only the options that its kind of source accepts."""
    given = {name: getattr(options, name) for name in _READING + _KAFKA} | overrides
    taken = source_options(target)
    return read(target, **{name: value for name, value in given.items() if value is not None and name in taken})


def profile_at(source: Source) -> bytes | None:
    """The content of a source that is one file, if that is a profile."""
    return source.content_if(MAGIC)


def checkpointing(options: Namespace) -> dict[str, Any]:
    """The arguments of `run` that every command has a flag for."""
    names = "checkpoint", "checkpoint_rows", "checkpoint_seconds", "keep_checkpoints"
    return {name: getattr(options, name) for name in names} | {"on_error": options.on_error or "stop"}


def stream(
    source: Any, model: Any, options: Namespace, display: Display, stop: Event, context: Mapping[str, Any]
) -> Summary:
    """Run to the end or to a stop, and show the summary."""
    task, report, reported = task_for(model, 1), getattr(options, "report", None), time.monotonic()
    if report and not os.access(local(report).parent, os.W_OK):
        raise InputError(f"cannot write {report}: its folder is missing or read-only")

    def progress(summary: Summary) -> None:
        nonlocal reported
        display.progress(summary, task.status)
        if report and time.monotonic() - reported > _REPORT_SECONDS:
            write_report(model, report)
            reported = time.monotonic()

    sinks = [sink for sink in options.events if sink != "-"]
    if options.metrics_port is not None:
        host = f"[{options.metrics_host}]" if ":" in options.metrics_host else options.metrics_host
        sinks.append(f"prometheus://{host}:{options.metrics_port}")
    summary = run(
        source,
        model,
        [*(open_sink(sink, kafka_config=options.kafka_config) for sink in sinks), display.event],
        **checkpointing(options),
        context=context,
        estimate_every=getattr(options, "every", 1),
        progress=progress,
        stop=stop,
        silence=options.silence,
        labels=source_for(options.labels, options) if getattr(options, "labels", None) else None,
        scheduled=getattr(options, "scheduled", False),
    )
    if report:
        display.doing("writing the report")
        write_report(model, report)
        display.note(f"wrote {report}")
    counts = {"rows": summary.rows, "skipped": summary.skipped} | ({"drifts": summary.drifts} if task.alerts else {})
    display.event({"event": "summary", **counts, "finished": summary.finished, **task.conclusion()})
    if summary.undelivered and not options.checkpoint:
        raise InputError(f"{summary.undelivered:,} event(s) were not delivered")
    return summary
