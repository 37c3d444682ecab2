"""A model as bytes."""

import time
from dataclasses import dataclass, replace
from typing import Any

import streamot

from .errors import CheckpointError
from .model import USER_COST, Model
from .state import decode, encode, saved

_RUNNING = "DriftMonitor, running state"


@saved
@dataclass(frozen=True)
class Checkpoint:
    """A model's class name, settings and state; and, from a run, where its sources and sinks stood."""

    kind: str
    settings: dict[str, Any]
    state: Any
    time: float
    run: Any = None

    @classmethod
    def of(cls, model: Model, run: Any = None) -> "Checkpoint":
        if not isinstance(model, Model):
            raise CheckpointError(f"wanted a streamot model, got {type(model).__name__}")
        return cls(model._kind(), model._settings(), model._snapshot(), time.time(), run)

    def model(self, cost: Any = None) -> Any:
        if self.kind == _RUNNING:
            raise CheckpointError("this is a monitor's running state; pass the fitted monitor as shared=...")
        settings = self.settings
        if settings.get("cost") == USER_COST:
            if not callable(cost):
                raise CheckpointError("the model was saved with a cost function; pass it again as cost=...")
            settings = settings | {"cost": cost}
        # The name comes from a file, and must not pick a function such as `run`.
        make = getattr(streamot, self.kind, None)
        if not (isinstance(make, type) and issubclass(make, Model)):
            raise CheckpointError(f"the checkpoint holds a {self.kind!r}, which is no model of this streamot")
        model = make(**settings)
        model._restore(self.state)
        return model


def to_bytes(model: Model, *, shared: Any = None) -> bytes:
    """A model in the checkpoint format.

    With `shared`, the fitted monitor of which this one is a clone, only the small running state is
    written: not the reference, nor the record for a report.
    """
    checkpoint = Checkpoint.of(model)
    if shared is not None:
        checkpoint = replace(
            checkpoint, kind=_RUNNING, state=checkpoint.state.running(_checked(shared, checkpoint)._state)
        )
    return encode(checkpoint)


def from_bytes(data: bytes, *, shared: Any = None, cost: Any = None) -> Any:
    """The model that `to_bytes` wrote, given the same `shared` monitor or `cost` function, if it had one."""
    checkpoint = decode_checkpoint(data)
    if checkpoint.kind != _RUNNING or shared is None:
        return checkpoint.model(cost)
    return _checked(shared, checkpoint)._follower(checkpoint.state)


def _checked(shared: Any, checkpoint: Checkpoint) -> Any:
    if not isinstance(shared, Model) or shared._kind() != "DriftMonitor":
        raise CheckpointError(f"shared must be a DriftMonitor, not a {type(shared).__name__}")
    if checkpoint.kind not in (shared._kind(), _RUNNING) or checkpoint.settings != shared._settings():
        raise CheckpointError("the state was made by another model or with other settings than the shared monitor's")
    return shared


def decode_checkpoint(data: bytes) -> Checkpoint:
    checkpoint = decode(data)
    if not isinstance(checkpoint, Checkpoint):
        raise CheckpointError("this is not the checkpoint of a model")
    return checkpoint
