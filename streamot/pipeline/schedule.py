"""A monitor that a scheduler runs over a folder. If a file was corrected, its rows are replayed."""

import json
import logging
from dataclasses import replace
from typing import Any
from zlib import crc32

from ..drift.events import DRIFT, RECOVERED, SETTLED_KIND
from ..drift.settings import FREE
from ..monitors.keyed import KeyedMonitor
from ..storage.checkpoint import Checkpoint
from ..storage.model import core_of
from ..storage.state import DamagedError
from ..storage.store import Store, checkpoint_files, read_checkpoint
from ..tables.columns import listing
from .protocols import Source
from .resume import RunState
from .task import Event

log = logging.getLogger("streamot")

#: The number of recent events that are remembered, so that a replay does not send them again.
_MOST_SENT = 5000


def rewound(store: Store, latest: Checkpoint, source: Source) -> Checkpoint:
    """The latest checkpoint, with its model and position rewound to before any file that has changed since.

    If no checkpoint that old is kept, they are rewound to the start.
    """
    run: RunState = latest.run
    changes = source.changes_since(run.positions[0])
    if not (corrected := [name for name, was_read in changes.items() if was_read]):
        return latest
    log.info("replaying from before %s, which changed", listing(corrected, 3))
    run = replace(run, is_replaying=True, has_new_files=run.has_new_files or len(corrected) < len(changes))
    for path in reversed(checkpoint_files(store.folder)):
        try:
            old = read_checkpoint(path)
        except DamagedError:
            continue
        is_alike = (old.run.context, old.run.sources) == (run.context, run.sources) and _fit(old) == _fit(latest)
        if is_alike and not any(source.changes_since(old.run.positions[0]).values()):
            kept = {name: getattr(old.run, name) for name in ("positions", "rows", "skipped", "origins", "decided")}
            return replace(latest, state=old.state, run=replace(run, **kept))
    count = len(run.sources)
    start = replace(run, positions=[None] * count, rows=[0] * count, skipped=0, origins=[], decided=0)
    return replace(latest, state=core_of(latest.model().clone()).snapshot(), run=start)


def _fit(checkpoint: Checkpoint) -> list[Any]:
    return [value for name, value in checkpoint.settings.items() if name not in FREE]


def should_send(state: RunState, event: Event) -> bool:
    """Record an event as sent, and return True, unless it is one that a replay has raised again."""
    facts = [event.get(name) for name in ("event", "columns", "key", "where")] + [event.get("time", event.get("row"))]
    if (mark := crc32(json.dumps(facts).encode())) in state.sent and state.is_replaying:
        return False
    state.sent = [*state.sent[1 - _MOST_SENT :], mark]
    if event["event"] == DRIFT:
        told = state.alarming.setdefault(event.get("key"), [])
        told += [column for column in event["columns"] if column not in told]
    elif event["event"] in (RECOVERED, SETTLED_KIND) and not event.get("still_open"):
        state.alarming.pop(event.get("key"), None)
    return True


def retractions(state: RunState, model: Any) -> list[Event]:
    """After a replay, a recovery event for each open alarm that the corrected files do not raise."""
    monitors: Any = model.monitors if isinstance(model, KeyedMonitor) else {None: model}
    events = []
    for key, columns in state.alarming.items():
        watch = core_of(monitors[key]).state.watch if key in monitors else None
        if watch and not watch.incidents.alarming:
            event = {"event": RECOVERED, "row": watch.end, "onset": watch.end, "distance": 0.0, "columns": columns}
            events.append(
                event | {"changes": ["the corrected rows show no fault"]} | ({} if key is None else {"key": key})
            )
    return events
