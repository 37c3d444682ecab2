"""Ground costs, and their form for the float32 kernels."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from ..errors import CheckpointError, InputError
from ..kernels import costs as kernels
from ..kernels.jit import Array
from ..kernels.softmin import ABSENT, exponentiate

#: A name, or a function from points of shapes (n, d) and (m, d) to costs of shape (n, m).
Cost: TypeAlias = str | Callable[[Array, Array], Array]

#: Points that differ by less than this share of their size give no scale.
ROUNDING = 1e-14

# Cosine distance is half the squared distance between unit vectors.
_KINDS = {"sqeuclidean": kernels.DOT, "cosine": kernels.DOT, "euclidean": kernels.EUCLIDEAN, "l1": kernels.L1}
_KINDS["cityblock"] = _KINDS["manhattan"] = kernels.L1
_METRICS = {kernels.DOT: "sqeuclidean", kernels.EUCLIDEAN: "euclidean", kernels.L1: "cityblock"}


def cost_kind(cost: Cost) -> int:
    if callable(cost):
        return kernels.GIVEN
    if not isinstance(cost, str) or cost.lower() not in _KINDS:
        raise InputError(f"cost must be 'sqeuclidean', 'euclidean', 'l1', 'cosine' or a function, got {cost!r}")
    return _KINDS[cost.lower()]


def is_cosine(cost: Cost) -> bool:
    return isinstance(cost, str) and cost.lower() == "cosine"


def embed(cost: Cost, points: Array) -> Array:
    """Points as the cost sees them."""
    if not is_cosine(cost):
        return points
    norms = np.sqrt(2 * np.einsum("ij,ij->i", points, points))
    if (zero := np.flatnonzero(norms == 0)).size:
        raise InputError("the cosine cost is undefined for a row of zeros", zero.tolist())
    return points / norms[:, None]


def call_cost(cost: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
    """A user's costs, checked. The function gets copies, which it is free to change."""
    costs = np.array(cost(x.copy(), y.copy()), float, order="C")
    if costs.shape != (len(x), len(y)):
        raise InputError(
            f"the cost function must map arrays of shapes {x.shape} and {y.shape} "
            f"to shape {(len(x), len(y))}, got shape {costs.shape}"
        )
    if (faulty := np.flatnonzero(~np.isfinite(costs).all(axis=1))).size:
        raise InputError("the cost function gave a value that is not finite", faulty.tolist())
    return costs


def try_cost(cost: Cost, points: Array, others: Array) -> None:
    """Try a user's cost on every row first, so that a fault leaves the state as it was."""
    if callable(cost):
        for start in range(0, len(points), 256):
            try:
                call_cost(cost, points[start : start + 256], others)
            except InputError as error:
                raise InputError(error.cause, [start + row for row in error.rows]) from None


def probe_cost(cost: Cost, points: Array) -> Array:
    """A few values of a user's cost, by which a checkpoint knows the function again."""
    return call_cost(cost, points[:4], points[-4:]) if callable(cost) else np.empty(0)


def check_probe(cost: Cost, points: Array, probe: Array) -> None:
    if not np.allclose(probe_cost(cost, points), probe, rtol=1e-6, atol=0):
        raise CheckpointError("the cost function is not the one that this checkpoint was made with")


def mirrored(cost: Any) -> Any:
    """The cost with its arguments swapped. The built-in ones are symmetric."""
    return (lambda a, b: np.transpose(cost(b, a))) if callable(cost) else cost


def paired_costs(cost: Cost, x: Array, y: Array) -> Array:
    """c(x_i, y_i) for each i."""
    if callable(cost):
        return np.concatenate([call_cost(cost, x[i : i + 32], y[i : i + 32]).diagonal() for i in range(0, len(x), 32)])
    kind = cost_kind(cost)
    return np.linalg.norm(x - y, 1 if kind == kernels.L1 else 2, axis=1) ** (2 if kind == kernels.DOT else 1)


def exact_costs(cost: Cost, x: Array, y: Array) -> Array:
    """All pairs' costs in float64, between points as the cost sees them."""
    return call_cost(cost, x, y) if callable(cost) else cdist(x, y, _METRICS[cost_kind(cost)])


def median_row(rows: Array) -> Array:
    sample = np.sort(rows[:: len(rows) // 1024 + 1], axis=0)
    return (sample[len(sample) // 2] + sample[(len(sample) - 1) // 2]) / 2


def typical_rows(cost: Cost, rows: Array) -> Array:
    """All that `Ground` needs of some rows. A user's cost may make sense only on real ones."""
    return rows[:64].copy() if callable(cost) else median_row(rows)[None]


class Ground:
    """Costs from any rows to fixed targets, as c(x, y_j) = offset(x) + shift_j + unit·core(x, j).

    Only the core decides where mass goes. It is of order 1 whatever the data's units and origin, so
    float32 holds it; the other two terms stay in float64. `rows` are typical of those to come.
    """

    def __init__(self, cost: Cost, targets: Array, rows: Array | None = None) -> None:
        self.cost, self.targets, self.kind = cost, targets, cost_kind(cost)
        middle = median_row(targets)
        centre = middle if rows is None else median_row(rows)
        local = targets - middle
        squares = np.einsum("ij,ij->i", local, local)
        lengths = np.sqrt(squares.mean()), np.abs(centre - middle).max()
        length = next((float(each) for each in lengths if each > ROUNDING * np.abs(middle).max()), 1.0)
        self.shift, self.unit, self.factor = np.zeros(len(targets)), length, 1 / length
        self.centres = np.array([middle, middle])
        if callable(cost):
            sample = targets[:: len(targets) // 64 + 1]
            self.unit = float(call_cost(cost, sample if rows is None else rows[:64], sample).std()) or 1.0
            self.factor, local = 1 / self.unit, local[:, :0]
        elif self.kind == kernels.DOT:
            self.centres[0], self.unit = centre, length**2
            self.shift = squares - 2 * local @ (centre - middle)
            local *= -2
        local /= length
        self.panels = kernels.to_panels(local)
        self.width = len(self.panels) * kernels.PANEL

    def kernel_rows(self, rows: Array) -> Array:
        """What `core_costs` takes for these rows."""
        return call_cost(self.cost, rows, self.targets) if callable(self.cost) else rows

    def core(self, rows: Array) -> tuple[Array, Array]:
        """The core costs, padded to `width` columns, and the rows' offsets."""
        core = kernels.workspace(len(rows) * self.width).reshape(len(rows), self.width)
        narrow, offsets = np.empty(rows.shape, np.float32), np.empty(len(rows))
        given = self.kernel_rows(rows)
        kernels.core_costs(self.kind, given, self.centres, self.factor, self.panels, narrow, core, offsets)
        return core, offsets

    def blocks(self, rows: Array) -> Iterator[slice]:
        """Slices of rows whose costs fit in the cache."""
        size = max(2**18 // self.width, 16)
        return (slice(start, start + size) for start in range(0, len(rows), size))

    def scores(self, potential: Array, weights: Array, epsilon: float) -> Array:
        """v + ε·log ν, as the soft minimum takes it."""
        scores = np.full(self.width, ABSENT, np.float32)
        scores[: len(self.targets)] = potential + epsilon * np.log(weights)
        return scores

    def softmax(self, core: Array, scores: Array, epsilon: float) -> tuple[Array, Array]:
        """Each row's shares among the targets, and its soft minimum of core − potential, in core units."""
        count = len(self.targets)
        powers, tops = np.empty_like(core), np.empty(len(core), np.float32)
        exponentiate(core, 0, len(core), scores, epsilon, powers, tops)
        sums = powers[:, :count].sum(axis=1, dtype=float)
        return powers[:, :count] / sums[:, None], -tops - epsilon * np.log(sums)

    def spread(self, core: Array) -> tuple[float, Array]:
        """How much the core varies once each row's and target's own level is removed, and the latter."""
        levelled = core[:, : len(self.targets)] - core[:, : len(self.targets)].mean(axis=1, keepdims=True)
        typical = median_row(levelled)
        deviations = (levelled - typical).std(axis=1, dtype=float)
        return float(np.minimum(deviations, 4 * np.quantile(deviations, 0.9)).mean()), typical


def default_epsilon(cost: Cost, samples: list[Array]) -> float:
    """A tenth of the mean cost within the streams, which moving one of them does not change."""
    within = np.mean([_mean_cost(cost, sample, np.roll(sample, len(sample) // 2, axis=0)) for sample in samples])
    return 0.1 * float(within or _mean_cost(cost, samples[0][:1], samples[1][:1]) or 1)


def revised_epsilon(first: float, whole: float) -> float:
    """The first rows of a sorted stream say little about its scale. Their ε stays if it is within a factor of two."""
    return first if 0.5 < whole / first < 2 else whole


def _mean_cost(cost: Cost, x: Array, y: Array) -> float:
    costs = paired_costs(cost, x, y)
    # A constant, or a term in one point alone, changes no plan, and so must not change ε.
    costs = np.abs(costs - (paired_costs(cost, x, x) + paired_costs(cost, y, y)) / 2 if callable(cost) else costs)
    return float(np.minimum(costs, 5 * np.quantile(costs, 0.9) or np.inf).mean())
