"""What a run keeps in its checkpoints, and whether a checkpoint belongs to this run."""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import CheckpointError
from ..storage.checkpoint import Checkpoint, stored_settings
from ..storage.model import Core, core_of
from ..storage.schemas import saved
from ..storage.store import Location, Store


@saved("Decision")
@dataclass
class Decision:
    """A call of the monitor's `accept` or `mute`, which is due when the run reaches `row`, and the `events` it gave."""

    id: str
    action: str
    column: str | None
    until: Any
    key: str | None
    row: int = 0
    events: list[dict[str, Any]] = field(default_factory=list)


@saved("RunState")
@dataclass
class RunState:
    """`sources` and `context` identify the run; the rest says how far it has come."""

    sources: list[str]
    context: dict[str, Any]
    positions: list[Any]
    rows: list[int]
    sinks: dict[str, Any] = field(default_factory=dict)
    skipped: int = 0
    drifts: int = 0
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:16])
    silent_since: dict[int, float] = field(default_factory=dict)
    #: Events that are in the outboxes, and may not have reached the other sinks.
    untold: list[dict[str, Any]] = field(default_factory=list)
    #: Where the monitor's latest rows came from.
    origins: list[Any] = field(default_factory=list)
    #: The first `decided` of the decisions have been applied. If no run was going on, their events are `unsent`.
    decisions: list[Decision] = field(default_factory=list)
    decided: int = 0
    unsent: list[dict[str, Any]] = field(default_factory=list)
    #: The first `answered` of the `drifts` were accepted by the user, or belong to an earlier run that `has_finished`.
    answered: int = 0
    has_finished: bool = False
    #: For scheduled runs only: hashes of the events `sent`, the columns that those events left `alarming` for each key,
    #: and the time when rows last arrived (`heard`). A run that replays corrected files may also have new files.
    sent: list[int] = field(default_factory=list)
    alarming: dict[str | None, list[Any]] = field(default_factory=dict)
    heard: float | None = None
    is_replaying: bool = False
    has_new_files: bool = False


def resume(checkpoint: Checkpoint, core: Core, fresh: RunState) -> RunState:
    """Put the checkpoint's state into the model, unless it was made by a different run."""
    if checkpoint.run is None:
        raise CheckpointError("cannot resume: the checkpoint holds a model but no position in a source")
    if len(checkpoint.run.sources) == len(fresh.sources) - 1 and checkpoint.kind == core.kind:
        # Labels arrive late, so their source may be added to a run that has already started.
        for name in ("sources", "positions", "rows"):
            getattr(checkpoint.run, name).append(getattr(fresh, name)[-1])
    before = {"model": checkpoint.kind, "source": checkpoint.run.sources} | checkpoint.settings | checkpoint.run.context
    now = {"model": core.kind, "source": fresh.sources} | stored_settings(core) | fresh.context
    # A different profile changes other settings too, so the reference is checked first and named as the cause.
    for name, value in sorted(now.items(), key=lambda pair: pair[0] not in ("model", "source", "reference")):
        if name not in core.free_settings and not np.array_equal(value, old := before.get(name)):
            change = "" if isinstance(value, np.ndarray) else f" ({_shown(old)}, now {_shown(value)})"
            raise CheckpointError(
                f"cannot resume: the checkpoint was made with another {name}{change}; "
                "use the same one, or another checkpoint folder"
                + ", or --new-reference to go on under this one"
                * (name == "reference" or (bool(core.free_settings) and name in ("columns", "ignore")))
            )
    core.restore(checkpoint.state)
    return checkpoint.run


def _shown(value: Any) -> str:
    return " and ".join(map(str, value)) if isinstance(value, list) else str(value)


def change_reference(folder: Location, keep: int, monitor: Any, source: str, context: dict[str, Any]) -> bool:
    """Replace the checkpoint's monitor with a fresh one at the same row, unless it has this reference already."""
    with Store(folder, keep) as store:
        latest, core = store.latest(), core_of(monitor)
        if latest is None or latest.run is None:
            return False
        settings = [name for name, value in stored_settings(core).items() if latest.settings.get(name) != value]
        if latest.run.context == context and set(settings) <= set(core.free_settings):
            return False
        if (latest.kind, latest.settings.get("key"), latest.run.sources[:1]) != (
            core.kind,
            core.settings().get("key"),
            [source],
        ):
            raise CheckpointError("cannot change the reference: the checkpoint was made with another source or key")
        core.take_over(latest.state)
        store.add(Checkpoint.of(monitor, replace(latest.run, context=context)))
    return True
