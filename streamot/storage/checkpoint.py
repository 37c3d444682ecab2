"""A model as bytes."""

import time
from dataclasses import dataclass, replace
from typing import Any

from ..errors import CheckpointError
from .model import Core, Model, Result, core_of, from_parts, parts_of, sibling
from .schemas import saved
from .state import decode, encode

#: Stands in checkpoints for a user's function, which they cannot hold.
USER_COST = "<function>"
_RUNNING = "DriftMonitor, running state"


@saved("Checkpoint")
@dataclass(frozen=True)
class Checkpoint:
    """A model's class name, settings and state; and, from a run, where its sources and sinks stood."""

    kind: str
    settings: dict[str, Any]
    state: Any
    time: float
    run: Any = None

    @classmethod
    def of(cls, model: Model[Any] | Result, run: Any = None) -> "Checkpoint":
        kind, settings, state = parts_of(model)
        return cls(kind, _without_functions(settings), state, time.time(), run)

    def model(self, cost: Any = None, text_model: Any = None) -> Any:
        if self.kind == _RUNNING:
            raise CheckpointError("this is a monitor's running state; pass the fitted monitor as shared=...")
        settings = self.settings
        if settings.get("cost") == USER_COST:
            if not callable(cost):
                raise CheckpointError("the model was saved with a cost function; pass it again as cost=...")
            settings = settings | {"cost": cost}
        if text_model is not None and "text_model" in settings:
            settings = settings | {"text_model": text_model}
        elif settings.get("text_model") == USER_COST:
            raise CheckpointError("the model reads its texts with a function; pass that again as text_model=...")
        return from_parts(self.kind, settings, self.state)


def stored_settings(core: Core) -> dict[str, Any]:
    return _without_functions(core.settings())


def _without_functions(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: USER_COST if callable(value) else value for name, value in settings.items()}


def to_bytes(model: Model[Any] | Result, *, shared: Any = None) -> bytes:
    """A model or a `Solution` in the checkpoint format.

    With `shared`, the fitted monitor of which this one is a clone, only the small running state is
    written: not the reference, nor the record for a report.
    """
    checkpoint = Checkpoint.of(model)
    if shared is not None:
        running = checkpoint.state.running(_checked(shared, checkpoint).state)
        checkpoint = replace(checkpoint, kind=_RUNNING, state=running)
    return encode(checkpoint)


def from_bytes(data: bytes, *, shared: Any = None, cost: Any = None, text_model: Any = None) -> Any:
    """The model that `to_bytes` wrote, given the same `shared` monitor, `cost` or `text_model`, if it had one."""
    checkpoint = decode_checkpoint(data)
    if checkpoint.kind != _RUNNING or shared is None:
        return checkpoint.model(cost, text_model)
    return sibling(shared, _checked(shared, checkpoint).follower(checkpoint.state))


def _checked(shared: Any, checkpoint: Checkpoint) -> Any:
    if not isinstance(shared, Model) or core_of(shared).kind != "DriftMonitor":
        raise CheckpointError(f"shared must be a DriftMonitor, not a {type(shared).__name__}")
    core = core_of(shared)
    if checkpoint.kind not in (core.kind, _RUNNING) or checkpoint.settings != stored_settings(core):
        raise CheckpointError("the state was made by another model or with other settings than the shared monitor's")
    return core


def decode_checkpoint(data: bytes) -> Checkpoint:
    checkpoint = decode(data)
    if not isinstance(checkpoint, Checkpoint):
        raise CheckpointError("this is not the checkpoint of a model")
    return checkpoint
