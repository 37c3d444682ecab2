"""Ground costs, and their form for the float32 kernels."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from ..errors import CheckpointError, InputError
from ..kernels import costs as kernels
from ..kernels.jit import Array
from ..kernels.simd import padded
from ..kernels.softmin import ABSENT, exponentiate

#: A name, or a function from points of shapes (n, d) and (m, d) to costs of shape (n, m).
Cost: TypeAlias = str | Callable[[Array, Array], Array]

#: Relative differences under ROUNDING are treated as rounding error, and set no scale.
ROUNDING = 1e-14
#: An outlier is over _OUTLYING times as far from the median as the 75th percentile. Normal data has almost none.
_OUTLYING = 4

# Cosine distance is half the squared distance between unit vectors.
_KINDS = {
    "sqeuclidean": kernels.DOT,
    "cosine": kernels.DOT,
    "euclidean": kernels.EUCLIDEAN,
    "l1": kernels.L1,
    "dot": kernels.INNER,
}
_KINDS["cityblock"] = _KINDS["manhattan"] = kernels.L1
_SLOPES = {kernels.DOT: 2, kernels.INNER: 1}
_METRICS = {kernels.DOT: "sqeuclidean", kernels.EUCLIDEAN: "euclidean", kernels.L1: "cityblock"}


def cost_kind(cost: Cost) -> int:
    if callable(cost):
        return kernels.GIVEN
    if not isinstance(cost, str) or cost.lower() not in _KINDS:
        raise InputError(f"cost must be 'sqeuclidean', 'euclidean', 'l1', 'cosine', 'dot' or a function, got {cost!r}")
    return _KINDS[cost.lower()]


def is_cosine(cost: Cost) -> bool:
    return isinstance(cost, str) and cost.lower() == "cosine"


def embed(cost: Cost, points: Array) -> Array:
    """The points on which the cost is computed: scaled to a norm of 1/√2 for the cosine cost, else unchanged."""
    if not is_cosine(cost):
        return points
    norms = np.sqrt(2 * np.einsum("ij,ij->i", points, points))
    if (zero := np.flatnonzero(norms == 0)).size:
        raise InputError("the cosine cost is undefined for a row of zeros", zero.tolist())
    return points / norms[:, None]


def call_cost(cost: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
    """A user's costs, checked. The function gets copies, which it is free to change."""
    costs = np.array(cost(np.array(x, float), np.array(y, float)), float, order="C")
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
    """A few values of a user's cost function: a fingerprint that is checked when a checkpoint is loaded."""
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
    if (kind := cost_kind(cost)) == kernels.INNER:
        return -np.einsum("ij,ij->i", x, y)
    return np.linalg.norm(x - y, 1 if kind == kernels.L1 else 2, axis=1) ** (2 if kind == kernels.DOT else 1)


def exact_costs(cost: Cost, x: Array, y: Array) -> Array:
    """The cost matrix in float64, between points that have been through `embed`."""
    if callable(cost):
        return call_cost(cost, x, y)
    return -x @ y.T if (kind := cost_kind(cost)) == kernels.INNER else cdist(x, y, _METRICS[kind])


def runs_of(points: Array) -> Iterator[slice]:
    """Slices of whole panels, whose copies in float64 take a few megabytes."""
    size = padded(2**19 // (points.shape[1] + 1) + 1, kernels.PANEL)
    return (slice(start, start + size) for start in range(0, len(points), size))


def row_hashes(rows: Array) -> Array:
    """A 64-bit hash of each row."""
    bits = np.ascontiguousarray(rows + np.float64(0.0)).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    # Round numbers differ only in their high bits, which a product would push out.
    return (bits ^ bits >> 32) @ factors


def row_uniforms(rows: Array, seed: int | None) -> Array:
    """Two uniform numbers for each row. With the rows' own bits mixed in, one seed can serve for every batch."""
    return (np.random.default_rng(seed).random((2, len(rows))) + row_hashes(rows) / 2.0**64) % 1


def median_row(rows: Array) -> Array:
    sample = np.sort(rows[:: len(rows) // 1024 + 1], axis=0).astype(float, copy=False)
    return (sample[len(sample) // 2] + sample[(len(sample) - 1) // 2]) / 2


def typical_rows(cost: Cost, rows: Array) -> Array:
    """The rows on which to centre a `GroundCost`: the median, or real rows for a user's cost, which may need them."""
    return rows[:64].copy() if callable(cost) else median_row(rows)[None]


class GroundCost:
    """The ground cost from any rows to fixed targets, split as c(x, y_j) = offset(x) + shift_j + unit·core(x, j).

    Only the core decides where mass goes. It is of order 1 whatever the data's units and origin, so float32 holds it;
    the other two terms stay in float64. A value "in core units" has been divided by `unit`; ε in core units is called
    `blur`. `rows` are typical of the rows that will be queried.
    """

    def __init__(self, cost: Cost, targets: Array, rows: Array | None = None) -> None:
        self.cost, self.targets, self.kind = cost, targets, cost_kind(cost)
        #: The core is −slope times an inner product; the slope is 0 for costs of any other form.
        self.slope = _SLOPES.get(self.kind, 0)
        middle = median_row(targets)
        centre = middle if rows is None else median_row(rows)
        squares, self.shift = np.empty(len(targets)), np.zeros(len(targets))
        for run in runs_of(targets):
            local = targets[run] - middle
            squares[run] = np.einsum("ij,ij->i", local, local)
            if self.slope:
                self.shift[run] = (
                    squares[run] - 2 * local @ (centre - middle) if self.kind == kernels.DOT else -local @ centre
                )
        lengths = np.sqrt(squares.mean()), np.abs(centre - middle).max()
        self._length = next((float(each) for each in lengths if each > ROUNDING * np.abs(middle).max()), 1.0)
        self.unit, self.factor = self._length ** (2 if self.slope else 1), 1 / self._length
        self.centres = np.array([centre if self.slope else middle, middle])
        if callable(cost):
            sample = targets[:: len(targets) // 64 + 1]
            self.unit = float(call_cost(cost, sample if rows is None else rows[:64], sample).std()) or 1.0
            self.factor = 1 / self.unit
        self.width = padded(len(targets), kernels.PANEL)

    @cached_property
    def panels(self) -> Array:
        """The targets as the kernels take them. A large support may never need this copy."""
        width = 0 if callable(self.cost) else self.targets.shape[1]
        panels = kernels.workspace(self.width * width).reshape(self.width // kernels.PANEL, width, kernels.PANEL)
        for run in runs_of(self.targets):
            part = kernels.to_panels(
                (self.targets[run] - self.centres[1])[:, :width] * (-self.slope or 1) / self._length
            )
            panels[run.start // kernels.PANEL :][: len(part)] = part
        return panels

    def offsets(self, rows: Array) -> Array:
        """The rows' offsets, as `core` returns them, for a built-in cost."""
        kernels.row_offsets(self.kind, rows, self.centres, offsets := np.empty(len(rows)))
        return offsets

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
        """The spread of the core costs once row and target effects are removed, and the target effects."""
        levelled = core[:, : len(self.targets)] - core[:, : len(self.targets)].mean(axis=1, keepdims=True)
        typical = median_row(levelled)
        deviations = (levelled - typical).std(axis=1, dtype=float)
        return float(np.minimum(deviations, 4 * np.quantile(deviations, 0.9)).mean()), typical


#: The name under which pickles of earlier releases refer to this class.
Ground = GroundCost


def without_outliers(points: Array) -> Array:
    """Drop outliers. An unbalanced plan will leave them behind, so they must not set the default ε."""
    distances = np.linalg.norm(points - median_row(points), axis=1)
    return points[distances <= (_OUTLYING * np.quantile(distances, 0.75) or np.inf)]


def usual_spread(cost: Cost, rows: Array, targets: Array) -> float:
    """The spread of the costs, estimated from a sample of the points without its outliers."""
    rows, targets = (without_outliers(each[:: len(each) // 1024 + 1].astype(float)) for each in (rows, targets))
    ground = GroundCost(cost, targets, rows)
    return ground.unit * ground.spread(ground.core(rows[:: len(rows) // 128 + 1])[0])[0]


def default_epsilon(cost: Cost, samples: list[Array], trimmed: bool = False) -> float:
    """A tenth of the mean cost within the streams, which does not change if one stream is translated."""
    samples = [without_outliers(each) for each in samples] if trimmed else samples
    within = np.mean([_mean_cost(cost, sample, np.roll(sample, len(sample) // 2, axis=0)) for sample in samples])
    return 0.1 * float(within or _mean_cost(cost, samples[0][:1], samples[1][:1]) or 1)


def revised_epsilon(first: float, whole: float) -> float:
    """Keep the `first` rows' ε unless the `whole` stream's differs by a factor of 2 or more, as on sorted data."""
    return first if 0.5 < whole / first < 2 else whole


def _mean_cost(cost: Cost, x: Array, y: Array) -> float:
    costs = paired_costs(cost, x, y)
    # A constant, or a term in one point alone, changes no plan, and so must not change ε.
    costs = np.abs(costs - (paired_costs(cost, x, x) + paired_costs(cost, y, y)) / 2 if callable(cost) else costs)
    return float(np.minimum(costs, 5 * np.quantile(costs, 0.9) or np.inf).mean())
