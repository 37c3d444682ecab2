"""Going on past bad rows."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..kernels.jit import Array

Result = TypeVar("Result")


def placed(error: InputError, places: Array) -> InputError:
    """A fault in some rows, with their numbers replaced by their `places` in a larger batch."""
    return InputError(error.cause, [row if row < 0 else places[row] for row in error.rows], error.column)


def without_bad_rows(
    attempt: Callable[[Array], Result], places: Array, reject: Callable[[InputError], None]
) -> tuple[Result | None, Array]:
    """Try rows, given by their places, leaving out those refused until the rest pass; return the result and the rest.

    `reject` gets each fault with its rows as places. Rows before the call keep their negative
    numbers. A fault that names no row is raised.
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
