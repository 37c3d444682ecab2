"""The gradient of the value in the points. At the optimum, it is that of ⟨c, π⟩ with the plan held fixed."""

from collections.abc import Iterable

import numpy as np

from ...kernels.costs import DOT, EUCLIDEAN
from ...kernels.jit import Array
from ..costs import Cost, cost_kind, embed, exact_costs, is_cosine, median_row

#: Central differences take steps of this share of a column's usual spread, which balances rounding against curvature.
_STEP = 1e-5


def gradient_of(cost: Cost, x: Array, y: Array, plan: Iterable[tuple[slice, Array]]) -> tuple[Array, Array]:
    """The gradients with respect to x and y. `plan` yields a block of rows at a time."""
    kind, sources, targets = cost_kind(cost), embed(cost, x), embed(cost, y)
    if kind not in (DOT, EUCLIDEAN):
        return _by_differences(cost, x, y, plan)
    origin = median_row(targets)
    sources, targets, in_x, in_y = sources - origin, targets - origin, np.empty(x.shape), np.zeros(y.shape)
    for block, pulls in plan:
        # Each pair pulls its points together: in proportion to their distance, or with a force of 1.
        rows = sources[block]
        if kind == DOT:
            pulls *= 2
        else:
            pulls /= np.where((distances := exact_costs(cost, rows, targets)) > 0, distances, np.inf)
        in_x[block] = pulls.sum(axis=1)[:, None] * rows - pulls @ targets
        in_y += pulls.sum(axis=0)[:, None] * targets - pulls.T @ rows
    return (_through_scaling(x, in_x), _through_scaling(y, in_y)) if is_cosine(cost) else (in_x, in_y)


def _through_scaling(points: Array, gradient: Array) -> Array:
    """Apply the chain rule through the cosine cost's scaling of the points to a norm of 1/√2."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    along = np.einsum("ij,ij->i", gradient, points)[:, None] * points / lengths**2
    return (gradient - along) / (np.sqrt(2) * lengths)


def _by_differences(cost: Cost, x: Array, y: Array, plan: Iterable[tuple[slice, Array]]) -> tuple[Array, Array]:
    both, in_x, in_y = np.vstack([x, y]), np.empty(x.shape), np.zeros(y.shape)
    spreads = np.quantile(np.abs(both - median_row(both)), 0.9, axis=0)
    moves = np.diag(_STEP * np.where(spreads > 0, spreads, spreads.max() or 1))
    for block, part in plan:
        rows = x[block]
        for column, move in enumerate(moves):
            slopes = exact_costs(cost, rows + move, y) - exact_costs(cost, rows - move, y)
            in_x[block, column] = np.einsum("ij,ij->i", part, slopes) / (2 * move[column])
            slopes = exact_costs(cost, rows, y + move) - exact_costs(cost, rows, y - move)
            in_y[:, column] += np.einsum("ij,ij->j", part, slopes) / (2 * move[column])
    return in_x, in_y
