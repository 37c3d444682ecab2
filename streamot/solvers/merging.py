"""Combining solvers that learned from disjoint shards."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, warn
from ..kernels import tally
from ..kernels.jit import Array
from ..storage.model import Model, core_of

Mergeable = TypeVar("Mergeable")


def merge(solvers: Iterable[Mergeable]) -> Mergeable:
    """Combine solvers that have learned from disjoint shards of the same data.

    The shards must be alike, so deal the rows out at random, and not by time or by customer.

    Parameters
    ----------
    solvers
        All `SemiDiscreteOT` or all `ContinuousOT`, with the same settings except for the seed. They are left unchanged.

    Returns
    -------
    SemiDiscreteOT or ContinuousOT
        A new solver that stands for all their rows, and can go on learning.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> shards = np.random.default_rng(0).normal(size=(4, 10_000, 2))
    >>> solvers = [streamot.SemiDiscreteOT([[0, 0], [1, 1]]) for _ in shards]
    >>> for solver, rows in zip(solvers, shards):
    ...     solver.learn_many(rows)
    >>> merge(solvers).estimate().n
    40000
    """
    given: list[Any] = list(solvers)
    parts: list[Any] = [core_of(each) if isinstance(each, Model) else each for each in given]
    if not parts or not hasattr(parts[0], "merged_state"):
        raise InputError("merge takes one or more SemiDiscreteOT, or one or more ContinuousOT")
    if parts[0].config.half_life is not None:
        raise InputError("solvers with a half_life cannot be merged: their rows have no common age")
    first = parts[0].settings()
    for solver, other in zip(given[1:], parts[1:], strict=True):
        if type(other) is not type(parts[0]):
            raise InputError(f"cannot merge a {parts[0].kind} with a {type(solver).__name__}")
        for name, value in other.settings().items():
            if name != "seed" and not np.array_equal(value, first[name]):
                raise InputError(f"cannot merge solvers that differ in {name}")
    learned = [part for part in parts if part.has_rows]
    if any(usage.used + usage.waiting for part in parts if not part.has_rows for usage in getattr(part, "usage", ())):
        warn("left out solvers that have rows of only one of their two streams")
    if any(part.layout != learned[0].layout for part in learned):
        raise InputError("cannot merge solvers whose columns differ in name or order")
    if len({part.epsilon_ for part in learned}) > 1:
        raise InputError("cannot merge solvers that each chose their own epsilon; give them all the same one")
    merged = given[parts.index(learned[0]) if learned else 0].clone()
    if learned:
        core_of(merged).restore(learned[0].merged_state(learned))
    return merged


def merge_tallies(tallies: Sequence[Array], shares: Array) -> Array:
    merged = np.average(tallies, axis=0, weights=shares)
    merged[..., tally.SQUARED_WEIGHTS] = shares**2 @ np.array(tallies)[..., tally.SQUARED_WEIGHTS]
    merged[..., tally.LAST_GAP] = 0
    return merged


def check_agreement(potentials: Array, shares: Array, scale: float) -> None:
    """Warn if the shards' potentials, one in each row, differ by much of the costs' `scale`."""
    levelled = potentials - potentials.mean(axis=1, keepdims=True)
    if shares @ np.square(levelled - shares @ levelled).mean(axis=1) > (0.15 * scale) ** 2:
        warn("the shards are not alike, so the merged value is too high; deal rows out at random")
