"""What a run keeps in its checkpoints, and whether a checkpoint belongs to this run."""

import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import CheckpointError
from ..storage.checkpoint import Checkpoint, stored_settings
from ..storage.model import Core
from ..storage.state import saved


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


def resume(checkpoint: Checkpoint, core: Core, fresh: RunState) -> RunState:
    """Put the checkpoint's state into the model, unless it was made by a different run."""
    if checkpoint.run is None:
        raise CheckpointError("cannot resume: the checkpoint holds a model but no position in a source")
    before = {"model": checkpoint.kind, "source": checkpoint.run.sources} | checkpoint.settings | checkpoint.run.context
    now = {"model": core.kind, "source": fresh.sources} | stored_settings(core) | fresh.context
    for name, value in now.items():
        if not np.array_equal(value, old := before.get(name)):
            change = "" if isinstance(value, np.ndarray) else f" ({_shown(old)}, now {_shown(value)})"
            raise CheckpointError(
                f"cannot resume: the checkpoint was made with another {name}{change}; "
                "use the same one, or another checkpoint folder"
            )
    core.restore(checkpoint.state)
    return checkpoint.run


def _shown(value: Any) -> str:
    return " and ".join(map(str, value)) if isinstance(value, list) else str(value)
