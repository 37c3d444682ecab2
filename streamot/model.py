"""What all models share: settings under their own names, and state that can be saved."""

import inspect
import secrets
from typing import Any, ClassVar

from river import base

#: Stands in checkpoints for a user's function, which they cannot hold.
USER_COST = "<function>"


def settled_seed(seed: int | None) -> int:
    """The seed to keep in a model's state, so that a resumed run draws as the first one would have."""
    return secrets.randbits(63) if seed is None else int(seed)


class Model(base.Base):
    """Its methods with an underscore are for the rest of streamot, and no part of the public interface."""

    _state: Any
    #: Arguments of `__init__` that are not written to checkpoints.
    _unsaved: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _own_class(cls) -> type:
        """The streamot class that this is, or that a user's class extends. It is what a checkpoint loads as."""
        return next(parent for parent in cls.__mro__ if parent.__module__.startswith("streamot."))

    @classmethod
    def _kind(cls) -> str:
        return cls._own_class().__name__

    def _settings(self) -> dict[str, Any]:
        """The arguments that rebuild this model. A run resumes only with the same ones."""
        names = inspect.signature(self._own_class()).parameters
        return {name: getattr(self, name) for name in names if name not in self._unsaved}

    def _snapshot(self) -> Any:
        return self._state

    def _restore(self, state: Any) -> None:
        """Adopt a `_snapshot` of a model with the same settings, or refuse it."""
        self._state = state
