"""Checkpoint files, and folders of them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import filelock

from ..errors import CheckpointError, warn
from .checkpoint import Checkpoint, decode_checkpoint, to_bytes
from .model import Model, Result
from .state import DamagedError, encode

Location: TypeAlias = str | os.PathLike[str]

_PATTERN = "checkpoint-" + "[0-9]" * 10 + ".streamot"


class InUseError(CheckpointError):
    """Another process holds the folder."""


def local(location: Location) -> Path:
    """A path would take an address for the name of a folder, and with it any password."""
    if found := re.match(r"([a-zA-Z][\w+.-]+)://", os.fspath(location)):
        raise CheckpointError(
            f"checkpoints, profiles and reports are written to a path, not to a {found[1]}:// address"
        )
    return Path(location)


def save(model: Model[Any] | Result, path: Location) -> None:
    """Write a model to one file. The file is replaced whole or not at all.

    Parameters
    ----------
    model
        A monitor, a solver or a `Solution`.
    path
        A local path.

    Examples
    --------
    >>> import streamot
    >>> save(streamot.solve_discrete([[0.0]], [[2.0]]), "solution.streamot")
    >>> load("solution.streamot").transport_cost
    4.0
    """
    write_atomically(local(path), to_bytes(model))


def load(path: Location, *, cost: Any = None, text_model: Any = None) -> Any:
    """Read a model that this or any earlier release has saved.

    Parameters
    ----------
    path
        A file, such as a profile, or a folder of checkpoints, of which the newest undamaged one is read.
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
    >>> save(router, "router.streamot")
    >>> load("router.streamot").loads
    array([0., 1.])
    """
    return read_checkpoint(path).model(cost, text_model)


def history(folder: Location, *, cost: Any = None, text_model: Any = None) -> Iterator[Any]:
    """Read each checkpoint that a folder keeps.

    Parameters
    ----------
    folder
        The `checkpoint` folder of a `run`.
    cost
        The cost function, if the model had one of your own. Checkpoints hold no code.
    text_model
        The function that embeds texts, if the model had one.

    Returns
    -------
    iterator of models
        Oldest first. A damaged checkpoint is skipped with a warning.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> rows, solver = np.random.default_rng(0).normal(size=(4096, 1)), streamot.SemiDiscreteOT([[0.0], [1.0]])
    >>> summary = streamot.run(rows, solver, checkpoint="state", checkpoint_rows=2048, keep_checkpoints=0)
    >>> [model.estimate().n for model in history("state")]
    [0, 2048, 4096]
    """
    if not Path(folder).is_dir():
        raise CheckpointError(f"{folder}: no such folder")
    for path in checkpoint_files(folder):
        try:
            yield read_checkpoint(path).model(cost, text_model)
        except DamagedError as error:
            warn(f"skipped {error}")


def checkpoint_files(folder: Location) -> list[Path]:
    return sorted(Path(folder).glob(_PATTERN))


def read_checkpoint(path: Location) -> Checkpoint:
    if Path(path).is_dir():
        checkpoint, _ = _newest(Path(path))
        if checkpoint is None:
            raise CheckpointError(f"{path}: the folder holds no checkpoint")
        return checkpoint
    try:
        return decode_checkpoint(Path(path).read_bytes())
    except OSError as error:
        raise CheckpointError(f"{path}: {error.strerror}") from None
    except CheckpointError as error:
        raise type(error)(f"{path}: {error}") from None


def _newest(folder: Path) -> tuple[Checkpoint | None, list[Path]]:
    """The newest sound checkpoint, and the damaged files that are newer."""
    damaged: list[Path] = []
    for path in reversed(checkpoint_files(folder)):
        try:
            checkpoint = read_checkpoint(path)
        except DamagedError:
            damaged.append(path)
            continue
        if damaged:
            warn(f"{damaged[0]} is damaged; falling back to the earlier checkpoint {path.name}")
        return checkpoint, damaged
    if damaged:
        raise DamagedError(f"{folder}: every checkpoint is damaged; move them away to start afresh")
    return None, []


def write_atomically(path: Path, data: bytes) -> None:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise CheckpointError(f"cannot write {path}: {error.strerror}; what was saved before is intact") from None
    # The rename itself must reach the disk. Windows cannot open a folder, and needs no such step.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Store:
    """A folder of checkpoints, held by one process at a time. `keep` of 0 keeps them all."""

    def __init__(self, folder: Location, keep: int) -> None:
        self.folder, self.keep = local(folder), keep
        self._lock = filelock.FileLock(self.folder / "lock", timeout=0)
        self._damaged: list[Path] = []

    def __enter__(self) -> "Store":
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise InUseError(f"{self.folder} is in use by another streamot process") from None
        except OSError as error:
            raise CheckpointError(f"cannot keep checkpoints in {self.folder}: {error.strerror}") from None
        for leftover in self.folder.glob(f".{_PATTERN}.*.tmp"):
            leftover.unlink()
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def latest(self) -> Checkpoint | None:
        checkpoint, self._damaged = _newest(self.folder)
        return checkpoint

    def add(self, checkpoint: Checkpoint) -> None:
        paths = checkpoint_files(self.folder)
        number = int(paths[-1].stem.removeprefix("checkpoint-")) + 1 if paths else 0
        write_atomically(self.folder / f"checkpoint-{number:010}.streamot", encode(checkpoint))
        # Only now is it safe to remove any; a damaged file must not use up a sound one's place.
        while self._damaged:
            path = self._damaged.pop()
            path.replace(path.with_suffix(".damaged"))
        for path in checkpoint_files(self.folder)[: -self.keep] if self.keep else []:
            path.unlink()
