"""`accept` and `mute` for a monitor that lives in a folder of checkpoints, whether it is running or not.

A command writes its decision to a file there. The process that holds the folder's lock applies the decision, saves a
checkpoint and removes the file.
"""

import json
import time
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..errors import CheckpointError, InputError, warn
from ..monitors.keyed import KeyedMonitor
from ..monitors.single import DriftMonitor
from ..storage.checkpoint import Checkpoint
from ..storage.store import InUseError, Location, Store, local, read_checkpoint, write_atomically
from .resume import Decision, RunState
from .task import Event

_PATTERN = "decision-*.json"
#: Seconds for which a command waits for a running monitor, and seconds between its polls.
_TIMEOUT, _PAUSE = 30, 0.05


def decide(folder: Location, action: str, column: str | None, until: Any = None, key: str | None = None) -> list[Event]:
    """Return the events that the decision gives. The monitor's own run sends them to its sinks."""
    if not Path(folder).is_dir() or (checkpoint := read_checkpoint(folder)).run is None:
        raise CheckpointError(f"{folder} is not the checkpoint folder of a run")
    decision = Decision(f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}", action, column, until, key)
    # Try it on a copy first, so that any error is reported to the user who made the decision.
    _apply(decision, checkpoint.model())
    write_atomically(path := local(folder) / _PATTERN.replace("*", decision.id), json.dumps(asdict(decision)).encode())
    deadline = time.monotonic() + _TIMEOUT
    while path.exists():
        try:
            _apply_to_stopped(folder)
        except InUseError:
            if time.monotonic() > deadline:
                warn("the monitor is busy; it will apply this once it has finished its batch")
                return []
            time.sleep(_PAUSE)
    return next((each.events for each in read_checkpoint(folder).run.decisions if each.id == decision.id), [])


def _apply_to_stopped(folder: Location) -> None:
    with Store(folder, keep=0) as store:
        checkpoint, files = store.latest(), waiting_files(store)
        assert checkpoint is not None
        checkpoint.run.unsent += apply_due(checkpoint.run, model := checkpoint.model(), files, is_over=True)
        store.add(Checkpoint.of(model, checkpoint.run))
        for path in files:
            path.unlink()


def waiting_files(store: Store) -> list[Path]:
    return sorted(store.folder.glob(_PATTERN))


def apply_due(state: RunState, model: Any, files: list[Path], is_over: bool = False) -> list[Event]:
    """Load the decisions in `files`. Apply those whose row has been reached, or all if the run `is_over`."""
    for path in files:
        try:
            decision = replace(Decision(**json.loads(path.read_bytes())), row=state.rows[0])
        except (ValueError, TypeError):
            warn(f"ignoring {path}, which holds no decision")
            continue
        state.decisions += [decision] * (decision.id not in [each.id for each in state.decisions])
    events = []
    while state.decided < len(state.decisions) and (is_over or state.decisions[state.decided].row <= state.rows[0]):
        decision, state.decided = state.decisions[state.decided], state.decided + 1
        try:
            decision.events = _apply(decision, model)
        except InputError as error:
            warn(f"cannot {decision.action}: {error}")
        events += decision.events
        state.answered = state.drifts if decision.action == "accept" else state.answered
    return events


def _apply(decision: Decision, model: Any) -> list[Event]:
    if not isinstance(model, DriftMonitor | KeyedMonitor):
        raise InputError(f"only a monitor can {decision.action}, and this is a {type(model).__name__}")
    if decision.key is not None and not isinstance(model, KeyedMonitor):
        raise InputError("this monitor has no keys")
    key = {} if decision.key is None else {"key": decision.key}
    if decision.action == "accept":
        return [event.to_dict() for event in model.accept(decision.column, **key)]
    model.mute(decision.column, decision.until, **key)
    return []
