"""Costs that are given as a matrix, dense or sparse, and the pairs that it forbids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.points import LARGEST, read_points

#: A cost forbids its pair if it exceeds the least cost by over _GAP times as much as any ordinary cost does.
_GAP = 1e4
#: A forbidden pair gets a finite cost: the largest allowed cost plus _DETOUR·(range of the allowed costs + ε). That is
#: more than a detour over allowed pairs usually costs, and the solver checks that such pairs carry no mass.
_DETOUR = 100.0


@saved("CostMatrix")
@dataclass(frozen=True, eq=False)
class CostMatrix:
    """A cost matrix as a cost function whose points are row and column numbers. Costs are capped at `ceiling`.

    A dense matrix is stored in `values`. A sparse one is in CSR form, with `columns` as its indices and `starts` as its
    row pointers. A missing pair costs `ceiling`.
    """

    shape: tuple[int, int]
    values: Array
    columns: Array | None = None
    starts: Array | None = None
    ceiling: float = np.inf

    @classmethod
    def read(cls, costs: Any) -> "CostMatrix":
        if not sparse.issparse(costs):
            values = _checked(np.asarray(costs))
            return cls((len(values), values.shape[1]), values)
        if costs.ndim != 2:
            raise InputError(f"wanted a cost matrix of two dimensions, got shape {costs.shape}")
        (given := sparse.csr_array(costs, dtype=float, copy=True)).sum_duplicates()
        if (faulty := np.flatnonzero(~(given.data > -LARGEST))).size:
            rows = np.unique(np.searchsorted(given.indptr, faulty, side="right") - 1).tolist()
            raise InputError(f"wanted a cost, got {given.data[faulty[0]]}", rows, int(given.indices[faulty[0]]))
        return cls(given.shape, np.where(given.data < LARGEST, given.data, np.inf), given.indices, given.indptr)

    def __call__(self, x: Array, y: Array) -> Array:
        rows, columns = x[:, 0].astype(int), y[:, 0].astype(int)
        if self.starts is None or self.columns is None:
            return np.minimum(self.values[rows][:, columns], self.ceiling)
        costs = np.full((len(rows), self.shape[1]), self.ceiling)
        for own, start, end in zip(costs, self.starts[rows].tolist(), self.starts[rows + 1].tolist(), strict=True):
            own[self.columns[start:end]] = np.minimum(self.values[start:end], self.ceiling)
        return costs[:, columns]

    @property
    def points(self) -> list[Array]:
        return [np.arange(count, dtype=float)[:, None] for count in self.shape]

    @property
    def is_finite(self) -> bool:
        return self.values.size == self.shape[0] * self.shape[1] and bool(np.isfinite(self.values).all())

    def allowed_costs(self) -> Array | None:
        """The costs of the allowed pairs, or None if no pair is forbidden."""
        forbidden = _forbidden(self.values, max(self.shape))
        if forbidden.all():
            raise InputError("the cost matrix forbids every pair")
        return None if self.is_finite and not forbidden.any() else self.values[~forbidden]

    def with_stand_ins(self, allowed: Array, epsilon: float) -> "CostMatrix":
        return replace(self, ceiling=float(allowed.max() + _DETOUR * (np.ptp(allowed) + epsilon)))


def _checked(given: Array) -> Array:
    # Infinity, and the largest floats that stand for it, are valid in a matrix of costs.
    endless = given >= np.float64(LARGEST) if given.dtype.kind == "f" and given.ndim == 2 else np.False_
    return np.where(endless, np.inf, read_points(np.where(endless, 0, given) if endless.any() else given, None)[0])


def _forbidden(matrix: Array, longer_side: int) -> Array:
    """Where the costs are infinite, or above a gap that leaves most rows a choice."""
    finite = matrix[np.isfinite(matrix)]
    if finite.size and (farthest := finite.max() - finite.min()):
        # Most matrices have costs in the two decades below the gap, and are settled without a sort.
        above = finite - finite.min()
        if not ((above > farthest / _GAP) & (above < farthest / np.sqrt(_GAP))).any():
            levels = np.unique(above[above > 0])
            for gap in np.flatnonzero(levels[1:] > _GAP * levels[:-1]):
                if np.count_nonzero(above <= levels[gap]) >= 2 * longer_side:
                    return matrix - finite.min() > levels[gap]
    return np.isposinf(matrix)
