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
    """Serialise a model in the checkpoint format, for example for the state store of a stream processor.

    Parameters
    ----------
    model
        A monitor, a solver or a `Solution`.
    shared
        The fitted `DriftMonitor` of which the model is a clone. Only the small running state is then written, without
        the reference and without the history for a report.

    Returns
    -------
    bytes
        What `from_bytes` reads.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> fitted = streamot.DriftMonitor(np.random.default_rng(0).normal(size=(3000, 8)), seed=0)
    >>> len(to_bytes(fitted.clone(), shared=fitted)) < len(to_bytes(fitted)) / 2
    True
    """
    checkpoint = Checkpoint.of(model)
    if shared is not None:
        running = checkpoint.state.running(_checked(shared, checkpoint).state)
        checkpoint = replace(checkpoint, kind=_RUNNING, state=running)
    return encode(checkpoint)


def from_bytes(data: bytes, *, shared: Any = None, cost: Any = None, text_model: Any = None) -> Any:
    """Rebuild a model from bytes.

    Parameters
    ----------
    data
        What `to_bytes` returned.
    shared
        The same fitted monitor that `to_bytes` was given, if any.
    cost
        The cost function, if the model had one of your own. Checkpoints hold no code.
    text_model
        The function that embeds texts, if the model had one.

    Returns
    -------
    model
        A monitor, a solver or a `Solution`, which goes on where it stopped.

    Examples
    --------
    >>> import streamot
    >>> router = streamot.Router([[0.0], [1.0]])
    >>> router.route_one([0.9])
    1
    >>> from_bytes(to_bytes(router)).loads
    array([0., 1.])
    """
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
