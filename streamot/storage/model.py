"""What all models share: a public class, and behind it a core whose settings and state can be saved."""

import inspect
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

from river import base

import streamot

from ..errors import CheckpointError
from .older import pickles
from .state import decode, encode


def settled_seed(seed: int | None) -> int:
    """The seed to keep in a model's state, so that a resumed run draws as the first one would have."""
    return secrets.randbits(63) if seed is None else int(seed)


class Core:
    """The workings of a model, as the rest of streamot sees them. No part of it is public.

    The arguments of `__init__` are the settings, and are kept as attributes of the same names.
    """

    #: The name of the public class, which checkpoints hold.
    kind: ClassVar[str]
    #: The settings that may differ when a run resumes.
    free_settings: ClassVar[tuple[str, ...]] = ()
    state: Any

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild the model. A run resumes only with the same ones."""
        return {name: getattr(self, name) for name in argument_names(type(self))}  # type: ignore[arg-type]

    def configure(self, name: str, value: Any) -> None:
        setattr(self, name, value)

    def snapshot(self) -> Any:
        return self.state

    def restore(self, state: Any) -> None:
        """Adopt a `snapshot` of a model with the same settings, or refuse it."""
        self.state = state


@cache
def argument_names(cls: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(cls).parameters)


CoreType = TypeVar("CoreType", bound=Core)


class Model(base.Base, Generic[CoreType]):
    """A public class. It holds the documentation and the verbs that users call, and its core does the work."""

    _core: CoreType
    #: Attributes other than the settings that the public class sets, and that a pickle leaves out.
    _unsaved: ClassVar[tuple[str, ...]] = ()

    def _attach(self, core: CoreType) -> None:
        vars(self).update(core.settings(), _core=core)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_core" in vars(self) and name in self._core.settings():
            self._core.configure(name, value)
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the state in the checkpoint format, and so names none of streamot's modules."""
        core, settings = self._core, self._core.settings()
        subclass = None if type(self) is public_class(core.kind) else type(self)
        known = {"_core", *settings, *self._unsaved}
        added = {name: value for name, value in (self.__getstate__() or {}).items() if name not in known}
        return restore_model, (core.kind, settings, encode(core.snapshot()), subclass), added

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "_core" not in vars(self):
            kind = next(cls.__name__ for cls in type(self).__mro__ if cls.__module__.startswith("streamot."))
            settings, state, attributes = pickles.read_model(kind, attributes, core_of)
            public_class(kind).__init__(self, **settings)
            self._core.restore(state)
        vars(self).update(attributes)


class Result(ABC):
    """A public value that can be saved. It is its own state, and has the name of its class as its kind."""

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], Any]:
        """Its settings, and itself without what they hold."""

    @abstractmethod
    def _restored(self, settings: dict[str, Any]) -> Any:
        """The inverse of `_stored`."""

    def __reduce__(self) -> tuple[Any, ...]:
        kind, settings, state = parts_of(self)
        return restore_model, (kind, settings, encode(state), None)


def parts_of(model: Model[Any] | Result) -> tuple[str, dict[str, Any], Any]:
    """The kind, the settings and the state."""
    if isinstance(model, Result):
        return type(model).__name__, *model._stored()  # noqa: SLF001
    if not isinstance(model, Model):
        raise CheckpointError(f"wanted a streamot model, got {type(model).__name__}")
    return (core := core_of(model)).kind, core.settings(), core.snapshot()


def from_parts(kind: str, settings: dict[str, Any], state: Any, subclass: Any = None) -> Any:
    if isinstance(state, Result):
        return state._restored(settings)  # noqa: SLF001
    model = object.__new__(subclass or public_class(kind))
    public_class(kind).__init__(model, **settings)
    core_of(model).restore(state)
    return model


def core_of(model: Model[CoreType]) -> CoreType:
    """The one way from a public model to its workings."""
    return model._core  # noqa: SLF001


def public_class(kind: str) -> Any:
    # The name may come from a file, and must not pick a function such as `run`.
    found = getattr(streamot, kind, None)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise CheckpointError(f"the checkpoint holds a {kind!r}, which is no model of this streamot")
    return found


def around(core: Core, cls: Any = None) -> Any:
    """A public model, or one of a user's subclass, around a core that exists already."""
    model: Model[Core] = object.__new__(cls or public_class(core.kind))
    vars(model).update(core.settings() | dict.fromkeys(model._unsaved), _core=core)  # noqa: SLF001
    return model


def sibling(model: Any, core: Core) -> Any:
    """A monitor with this one's class, reference and added attributes, around another core."""
    other = around(core, type(model))
    vars(other).update(vars(model) | vars(other), reference=model.reference)
    return other


def restore_model(kind: str, settings: dict[str, Any], state: bytes, subclass: Any) -> Any:
    """Pickles call this as `streamot.restore_model`, so its name and arguments never change."""
    return from_parts(kind, settings, decode(state), subclass)


restore_model.__module__ = "streamot"
