"""Skipping bad rows."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..kernels.jit import Array

Result = TypeVar("Result")


def placed(error: InputError, places: Array) -> InputError:
    """The error with its row numbers mapped through `places`, the rows' indices in a larger batch."""
    return InputError(error.cause, [row if row < 0 else places[row] for row in error.rows], error.column)


def without_bad_rows(
    attempt: Callable[[Array], Result], places: Array, reject: Callable[[InputError], None]
) -> tuple[Result | None, Array]:
    """Call `attempt` on the row indices `places`, dropping the rows that it rejects until it succeeds.

    Returns its result and the remaining indices. `reject` gets each error, with its rows mapped through `places`.
    Negative numbers, for rows from before this call, are kept as they are. An error that names no row is raised.
    """
    while len(places):
        try:
            return attempt(places), places
        except InputError as error:
            if error.row is None:
                raise
            reject(placed(error, places))
            places = np.delete(places, [row for row in error.rows if row >= 0])
    return None, places
