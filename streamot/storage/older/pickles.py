"""Models as the first release pickled them: all their attributes, where later pickles hold checkpoint bytes."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

import streamot

from .formats import rebuild
from .modules import Pickled

#: The attributes that a model had besides its settings.
_WORKINGS = {
    *("_state", "_held", "_reader", "_apart", "_shared", "_own", "monitors", "reference"),
    *("_masses", "_targets", "_extent", "_steps", "_ground", "_settled", "_plan", "_viewed", "_successor"),
}
#: Cached attributes that were pickled with a class's fields, and are recomputed.
_CACHED = {
    "Baseline": "tables optional",
    "Coupling": "scored",
    "Encoder": "owners categorical labels positional places all_numbers codes",
    "FeatureMap": "tables legend",
}


def read_model(
    kind: str, attributes: dict[str, Any], core_of: Callable[[Any], Any]
) -> tuple[dict[str, Any], Any, dict[str, Any]]:
    """A pickled model's settings, its state, and the attributes that its user or a subclass added."""
    names = inspect.signature(getattr(streamot, kind)).parameters.keys() - _WORKINGS
    settings = {name: value for name, value in attributes.items() if name in names}
    added = {name: value for name, value in attributes.items() if name not in names | _WORKINGS}
    if kind != "KeyedMonitor":
        return settings, renewed(attributes["_state"]), added

    # The inner monitors were unpickled first, so they are already migrated.
    shared = core_of(attributes["_shared"])
    own, keys = ({key: core_of(each).state for key, each in attributes[name].items()} for name in ("_own", "monitors"))
    running = {key: state.running(own.get(key, shared.state)) for key, state in keys.items()}
    state = rebuild("KeyedState", {"shared": shared.state, "own": own, "keys": running}, 1)
    return settings | shared.settings(), state, added


def renewed(value: Any) -> Any:
    """Pickled state as today's, by way of the migrations from format 1."""
    if isinstance(value, Pickled):
        cached = _CACHED.get(value.stored_as, "").split()
        return rebuild(
            value.stored_as, {name: renewed(item) for name, item in vars(value).items() if name not in cached}, 1
        )
    if type(value) in (list, tuple):
        return type(value)(map(renewed, value))
    # The monitors of a KeyedMonitor shared their arrays, and one from a buffer may be read-only.
    return np.require(value, requirements="W") if isinstance(value, np.ndarray) else value
