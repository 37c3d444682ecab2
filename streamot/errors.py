"""Errors, warnings and checks of settings."""

import inspect
import math
import numbers
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Data or a setting that cannot be used. The model is left as it was before the call.

    Parameters
    ----------
    cause
        What is wrong, in words.
    rows
        The rows of the call that have this fault, counted from 0.
    column
        The column at fault, if there is one.

    Attributes
    ----------
    row
        The first of the `rows`, or None.

    Examples
    --------
    >>> import streamot
    >>> try:
    ...     streamot.Router([[0.0], [1.0]]).route_many([{"x": 0.5}, {"x": None}])
    ... except InputError as error:
    ...     print(error.row, error.column)
    1 x
    """

    def __init__(self, cause: str, rows: Sequence[int] = (), column: Hashable | None = None) -> None:
        self.cause = cause
        self.rows = [int(row) for row in rows]
        self.row = self.rows[0] if self.rows else None
        self.column = column
        super().__init__(message_at(self, None if self.row is None else f"row {self.row}"))


class BadRecordError(InputError):
    """A record that a source could not decode. The source has moved past it, so reading may go on.

    It has the parameters of `InputError`. Raise it in your own `Source`, so that a run can skip the record.

    Examples
    --------
    >>> import pathlib, streamot
    >>> _ = pathlib.Path("orders.jsonl").write_text('{"price": 1}\\n{"price": oops}\\n{"price": 3}')
    >>> try:
    ...     list(streamot.read("orders.jsonl"))
    ... except BadRecordError as error:
    ...     print("orders.jsonl, row 1" in error.cause)
    True
    """


class CheckpointError(InputError):
    """A checkpoint that is damaged, is in use, or belongs to another run. It has the parameters of `InputError`.

    Examples
    --------
    >>> import streamot
    >>> try:
    ...     streamot.from_bytes(b"something else")
    ... except CheckpointError as error:
    ...     print(error)
    not a streamot checkpoint, or damaged at its start
    """


class StreamotWarning(UserWarning):
    """Something that the caller should know, which does not stop the work. Python's warning filters apply.

    Examples
    --------
    >>> import warnings, numpy as np, streamot
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", StreamotWarning)
    ...     monitor = streamot.DriftMonitor(np.random.default_rng(0).normal(size=(100, 1)))
    >>> "100 rows" in str(caught[0].message)
    True
    """


def message_at(error: InputError, place: str | None) -> str:
    """An error's message, with its row described as `place`."""
    parts = [place, None if error.column is None else f"column {error.column!r}"]
    where = ", ".join(part for part in parts if part)
    return f"{where}: {error.cause}" if where else error.cause


def warn(message: str) -> None:
    """Warn at the line of the caller's code that entered streamot."""
    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StreamotWarning, stacklevel=level)


def check_number(name: str, value: Any, least: float = 0, *, above: bool = False, whole: bool = False) -> None:
    """Refuse a setting unless it is a finite number from `least` up."""
    kind = numbers.Integral if whole else numbers.Real
    fits = isinstance(value, kind) and not isinstance(value, bool)
    if not (fits and math.isfinite(value) and (value > least if above else value >= least)):
        bound = f"above {least:g}" if above else f"of at least {least:g}"
        raise InputError(f"{name} must be a {'whole' if whole else 'finite'} number {bound}, got {value!r}")


def check_optional(name: str, value: Any, least: float = 0, *, above: bool = False, whole: bool = False) -> None:
    """As `check_number`, for a setting that may be None."""
    if value is not None:
        check_number(name, value, least, above=above, whole=whole)
