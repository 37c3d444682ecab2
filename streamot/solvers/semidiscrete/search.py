"""Each row's exact cheapest target, for the costs whose core is an inner product."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ...kernels import screen, tree
from ...kernels.jit import Array
from ...threads import side_by_side
from ..costs import GroundCost

#: Writes the chosen target and its score for some rows.
_Finder: TypeAlias = Callable[[Array, Array, Array], None]
#: The tree beats screening up to _MOST_DIMENSIONS dimensions, given at least _FEWEST·2**dimensions points.
_MOST_DIMENSIONS, _FEWEST = 3, 64
#: The most points in a leaf of the tree.
_LEAF = 12
#: The size in bytes of a batch of rows that is screened together, so that it stays in the L1 cache.
_SCREENED_BYTES = 2**14
#: Threads pay off from _THREADED_ROWS rows in a tree, or _THREADED_PRODUCTS products of coordinates in screening.
_THREADED_ROWS, _THREADED_PRODUCTS = 1024, 2**24


class Search:
    """A search index, built once per ground cost. Scores are v − core = x·z + v, for centred x and z in core units."""

    def __init__(self, ground: GroundCost) -> None:
        self.ground, (count, width) = ground, ground.targets.shape
        self._middle, self._factor = ground.centres[1], ground.slope * ground.factor
        if width <= _MOST_DIMENSIONS and count >= _FEWEST * 2**width:
            self._tree: _Tree | None = _Tree((ground.targets - self._middle) * self._factor)
        else:
            self._tree, self._screen = None, screen.screen_of(ground.targets, self._factor)

    def under(self, v: Array) -> Callable[[Array], tuple[Array, Array]]:
        """For a potential: a function from rows to their targets, and to their least core less that potential."""
        ground = self.ground
        if self._tree:
            return partial(self._run, self._tree.finder(v), _THREADED_ROWS // 2, _THREADED_ROWS)
        parts = ground.targets, self._middle, self._factor, self._screen, v, screen.ceilings_of(v, self._screen)

        def find(rows: Array, chosen: Array, best: Array) -> None:
            screen.best_by_screening(rows, *parts, chosen, best)

        size = min(max(_SCREENED_BYTES // (2 * ground.targets.shape[1]), 64), 256) // 4 * 4
        return partial(self._run, find, size, _THREADED_PRODUCTS // ground.targets.size)

    def _run(self, find: _Finder, size: int, threaded_from: int, rows: Array) -> tuple[Array, Array]:
        chosen, best, ground = np.empty(len(rows), np.int64), np.empty(len(rows)), self.ground

        def run(part: slice) -> None:
            find((rows[part] - ground.centres[0]) * ground.factor, chosen[part], best[part])

        tasks = [partial(run, slice(start, start + size)) for start in range(0, len(rows), size)]
        side_by_side(tasks, len(rows) >= threaded_from)
        return chosen, -best


class _Tree:
    def __init__(self, points: Array) -> None:
        (count, width), depth = points.shape, int(np.ceil(np.log2(len(points) / _LEAF)))
        self.order = tree.halving_order(points, depth, 0)
        self.points = points = points[self.order]
        means, inverses, boxes = [np.zeros((1, width))], [np.zeros((1, width, width))], [np.zeros((1, 2, width))]
        for level in range(depth + 1):
            sizes = np.diff(edges := np.arange(2**level + 1) * count >> level)
            low, high = (extreme.reduceat(points, edges[:-1]) for extreme in (np.minimum, np.maximum))
            # The box grows by the rounding of its centre, and of a score.
            boxes.append(np.stack([low + high, high - low + 1e-14 * (abs(low) + abs(high))], axis=1) / 2)
            means.append(np.add.reduceat(points, edges[:-1]) / sizes[:, None])
            gaps = points - means[-1].repeat(sizes, axis=0)
            scatter = np.stack([np.add.reduceat(gaps * gaps[:, [k]], edges[:-1]) for k in range(width)], axis=1)
            # Without a ridge, a flat node would get a steep slope across itself, and so a loose bound.
            ridge = 1e-3 * np.trace(scatter, axis1=1, axis2=2)[:, None, None] + 1e-100
            inverses.append(np.linalg.inv(scatter + ridge * np.eye(width)))
        self.nodes = [np.concatenate(each) for each in (means, inverses, boxes)]

    def finder(self, v: Array) -> _Finder:
        planes = tree.fit_planes(self.points, bias := v[self.order], *self.nodes)

        def find(rows: Array, chosen: Array, best: Array) -> None:
            tree.best_by_bounds(rows, self.points, bias, planes, chosen, best)
            chosen[:] = self.order[chosen]

        return find
