"""The semi-dual between two finite marginals, and the one loop in which every solver maximises it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..kernels.jit import Array
from ..kernels.softmin import sweep
from ..threads import side_by_side
from .costs import median_row
from .marginal import Marginal, dot
from .scaling import Scaling
from .targets import Targets

#: At most CACHE_BYTES of costs are cached. The rest are recomputed in each pass.
CACHE_BYTES = 256 * 2**20
#: The most blocks swept in parallel. Each gives a number for every target, so this bounds the memory of a pass.
_AT_ONCE = 64
#: The steps that L-BFGS remembers, and those over which the gain in value is measured.
_MEMORY, _GAIN_STEPS = 12, 4
#: An error under _NEAR_ROUNDING is near float32's precision. It has stalled if it falls by under a tenth in _PATIENCE
#: passes, or in as many passes as it took to get there if that is more.
_NEAR_ROUNDING, _PATIENCE = 1e-4, 100
#: The most passes at each ε on the way down to the one that is wanted.
_STAGE_PASSES = 30
#: In careful annealing, every point must get its mass to within this share at each ε, however small that mass is.
STAGE_TOL = 0.02
#: Far points need a tighter tolerance, since even a little misplaced mass is costly for them.
_FAR_TOL = 1e-4


@dataclass(frozen=True)
class DualPoint:
    """A potential v in core units, the semi-dual's value there, each row's soft minimum and each target's mass.

    Each target has a `lack` of mass, which Sinkhorn's `step` in v makes up if the rows' potential stays as it is.
    `gain` is by how much the value rose in the last few steps, and is infinite before the first.
    """

    v: Array
    value: float
    minima: Array
    received: Array
    lack: Array
    step: Array
    gain: float = math.inf

    @property
    def error(self) -> float:
        return float(np.abs(self.lack).sum())


class SemiDual:
    """The semi-dual from `x` to the marginal of `ground`. Rows come in blocks, which are SAG's mini-batches."""

    def __init__(self, ground: Targets, x: Marginal, fewest_blocks: int = 1) -> None:
        self.ground, self.x, self.y, count = ground, x, ground.marginal, len(x.points)
        size = min(-(-count // fewest_blocks), max(200, 2**19 // ground.width))
        self.blocks = [slice(start, start + size) for start in range(0, count, size)]
        self.passes, self.offsets = 0.0, np.zeros(count)
        #: What it costs a usual row to reach each far target.
        self.far_costs = (
            np.abs(ground.exact(median_row(x.points)[None], ground.far)[0]) if len(ground.far) else np.empty(0)
        )
        self._cache: dict[int, Array] = {}

    def core(self, index: int) -> Array:
        if (found := self._cache.get(index)) is None:
            found, self.offsets[self.blocks[index]] = self.ground.core(self.x.points[self.blocks[index]])
            if self.blocks[index].stop * self.ground.width * 4 <= CACHE_BYTES:
                self._cache[index] = found
        return found

    def sweeper(self, v: Array, epsilon: float, sent: Array) -> Callable[[int], tuple[Array, Array]]:
        """A function from a block's index to the mass that each target gets from it, padded, and its soft minima."""
        scores = self.ground.scores(v, self.y.masses, epsilon)

        def run(index: int) -> tuple[Array, Array]:
            core, block = self.core(index), self.blocks[index]
            if not len(self.far_costs):
                return sweep(core, sent[block], scores, epsilon)
            rows = Marginal(self.x.points[block], sent[block])
            return self.ground.sweep(rows, core, self.offsets[block], v, scores, epsilon)

        return run

    def at(self, v: Array, epsilon: float) -> DualPoint:
        """Evaluate the semi-dual at v. This takes one pass over the costs, or two if the rows' marginal is relaxed."""
        x, y, ground = self.x, self.y, self.ground
        v = ground.levelled(v)
        if scaling := self._scaling:
            minima = scaling.minima(ground.scores(v, y.masses, epsilon), epsilon)
            sent, value = self.sent(minima, epsilon)
            received, self.passes = scaling.received(sent)[: len(v)], self.passes + 2
        else:
            received, minima = self._pass(v, epsilon, x.masses)
            sent, value = self.sent(minima, epsilon)
            if not x.constraint.is_exact:
                received, _ = self._pass(v, epsilon, sent)
        step = epsilon * np.log(y.masses / np.maximum(received, 1e-300))
        if y.constraint.is_exact:
            return DualPoint(v, value + y.mean(v), minima, received, y.masses - received, step)
        # The value is taken after Sinkhorn's step, where it is smooth in v even under a cap.
        response = y.response(own := v + step + ground.shift / ground.unit, epsilon, ground.unit)
        logs, value = response.log_density(own), value + y.mean(response.score(own) - ground.shift / ground.unit)
        return DualPoint(v, value, minima, received, y.masses * np.exp(logs) - received, step + epsilon * logs)

    @cached_property
    def _scaling(self) -> Scaling | None:
        """Cached exponentials, if they save a second pass and fit in CACHE_BYTES beside the costs."""
        count = len(self.x.masses)
        if self.x.constraint.is_exact or len(self.far_costs) or 2 * 4 * count * self.ground.width > CACHE_BYTES:
            return None
        return Scaling(self.blocks, [*map(self.core, range(len(self.blocks)))], self.ground.is_worth_threads(count))

    def sent(self, minima: Array, epsilon: float) -> tuple[Array, float]:
        """The mass that each row sends, and the rows' term in the semi-dual, less their mean offset."""
        if (x := self.x).constraint.is_exact:
            return x.masses, x.mean(minima)
        offsets = self.offsets / self.ground.unit
        response = x.response(own := minima + offsets, epsilon, self.ground.unit)
        return x.masses * np.exp(response.log_density(own)), x.mean(response.score(own) - offsets)

    def _pass(self, v: Array, epsilon: float, sent: Array) -> tuple[Array, Array]:
        run, threaded = self.sweeper(v, epsilon, sent), self.ground.is_worth_threads(len(sent))
        received, minima = np.zeros(len(v)), np.empty(len(sent))
        for first in range(0, len(self.blocks), _AT_ONCE):
            numbers = range(len(self.blocks))[first : first + _AT_ONCE]
            parts = side_by_side([partial(run, each) for each in numbers], threaded)
            for number, part in zip(numbers, parts, strict=True):
                received += part[0][: len(v)]
                minima[self.blocks[number]] = part[1]
        self.passes += 1
        return received, minima

    def misplaced_cost(self, point: DualPoint) -> float:
        """The cost of the mass that far targets lack or have in excess, which can be large even for little mass."""
        return abs(dot(point.lack[self.ground.far], self.far_costs))

    def rounding(self, point: DualPoint, epsilon: float) -> float:
        """About how far the value may be off for the rounding of the rows' soft minima, and of far potentials."""
        sizes, precision = np.abs(point.minima), np.full(len(point.minima), np.finfo(np.float32).epsneg, float)
        precision[self.ground.far_rows(self.x.points)] = np.finfo(float).epsneg
        return dot(self.sent(point.minima, epsilon)[0], precision * sizes)

    def potentials(self, point: DualPoint) -> tuple[Array, Array]:
        """The rows' soft minima, and v, in the cost's own units."""
        return point.minima * self.ground.unit + self.offsets, self.ground.shift + self.ground.unit * point.v


def iterate(
    problem: SemiDual, steps: Iterator[DualPoint], point: DualPoint, done: Callable[[DualPoint], bool], most: float
) -> DualPoint:
    """Take steps until a point is `done`, `most` passes are used up, or the error stalls."""
    best, since, values = point, problem.passes, [point.value]
    while not done(point) and problem.passes < most:
        point = next(steps)
        values = [*values[-_GAIN_STEPS:], point.value]
        point = replace(point, gain=point.value - values[0])
        if point.error < 0.9 * best.error:
            best, since = point, problem.passes
        elif best.error < _NEAR_ROUNDING and problem.passes - since > max(_PATIENCE, since):
            return min(best, point, key=lambda each: each.error)
    return point


def anneal(problem: SemiDual, v: Array, spread: float, epsilon: float, most: float) -> Array:
    """ε-scaling: lower ε from the `spread` of the costs, where a few passes find the potential's broad shape."""
    blur = spread / 3
    while blur > 2 * epsilon and problem.passes < most:
        point = _stage(problem, v, blur, lambda point: point.error <= 0.03, most)
        v, blur = point.v + point.step, blur / 3
    return v


def anneal_carefully(problem: SemiDual, epsilon: float, most: float = math.inf) -> Array:
    """ε-scaling from as high as the costs of the farthest points, so that their mass is placed correctly too."""
    v = np.zeros(len(problem.y.masses))
    blur = max(float(np.ptp(problem.core(index)[:, : len(v)], axis=1).max()) for index in range(len(problem.blocks)))
    blur = max(blur, problem.far_costs.max(initial=0))

    far, tolerances = problem.ground.far, np.full(len(v), STAGE_TOL)
    tolerances[far] = _FAR_TOL

    def done(point: DualPoint) -> bool:
        return point.gain < math.inf and bool((np.abs(point.lack / problem.y.masses) < tolerances).all())

    last = v[far]
    while (blur := blur / 4) > epsilon and problem.passes < most:
        v = _stage(problem, v, blur, done, most).v.copy()
        # A far point's potential is nearly linear in ε, and Sinkhorn would be slow to follow it.
        v[far], last = v[far] + (v[far] - last) * (1 - max(epsilon / blur, 0.25)) / 3, v[far]
    return v


def _stage(problem: SemiDual, v: Array, blur: float, done: Callable[[DualPoint], bool], most: float) -> DualPoint:
    point = problem.at(v, blur)
    return iterate(problem, sinkhorn(problem, point, blur), point, done, min(problem.passes + _STAGE_PASSES, most))


def sinkhorn(problem: SemiDual, point: DualPoint, epsilon: float) -> Iterator[DualPoint]:
    """Sinkhorn in the log domain, accelerated by L-BFGS; one point for each pass.

    Sinkhorn's step serves as the initial inverse Hessian. A step that lowers the value is shortened, and finally
    replaced by the plain Sinkhorn step, which never lowers it.
    """
    past: list[tuple[Array, Array, float]] = []
    step_size, y = 1.0, problem.y
    while True:
        direction, scale = point.lack.copy(), epsilon / y.masses
        np.divide(point.step, direction, scale, where=abs(direction) > 1e-6 * y.masses)
        # A target that should get almost no mass has almost no gradient, however far its potential has to move.
        unseen = point.step - scale * direction
        shares = []
        for move, gradient_change, curvature in reversed(past):
            shares.append(dot(move, direction) / curvature)
            direction -= shares[-1] * gradient_change
        direction *= scale * (np.clip(past[-1][2] / dot(past[-1][1], scale * past[-1][1]), 1, 100) if past else 1)
        for move, gradient_change, curvature in past:
            direction += (shares.pop() - dot(gradient_change, direction) / curvature) * move
        trial = problem.at(point.v + step_size * (direction + unseen), epsilon)
        if past and not no_worse(trial, point, epsilon):
            past, step_size = (past, step_size / 3) if step_size > 0.1 else ([], 1.0)
        else:
            move, gradient_change = trial.v - point.v, point.lack - trial.lack
            if (curvature := dot(move, gradient_change)) > 0:
                past = [*past[-_MEMORY:], (move, gradient_change, curvature)]
            point, step_size = trial, min(3 * step_size, 1.0)
        yield point


def symmetric(problem: SemiDual, point: DualPoint, epsilon: float) -> Iterator[DualPoint]:
    """Symmetric Sinkhorn, for a marginal against itself: average the potential with its c-transform at each step."""
    ground = problem.ground
    while True:
        yield (
            point := problem.at((point.v + point.minima + (problem.offsets - ground.shift) / ground.unit) / 2, epsilon)
        )


def no_worse(trial: DualPoint, point: DualPoint, epsilon: float) -> bool:
    # The allowance is float32's rounding in the value.
    return trial.value >= point.value - 3e-8 * (abs(point.value) + epsilon)
