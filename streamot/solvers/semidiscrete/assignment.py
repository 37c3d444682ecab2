"""Where rows go under one potential, worked out a few rows at a time and on all cores."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.softmin import draw, largest_shares, sweep
from ...threads import side_by_side
from ..costs import Cost
from ..marginal import Marginal
from ..targets import Targets
from .search import Search

#: Rows are summed in groups of _GROUP, which divides the block size. The sums of _AT_ONCE groups are held at a time.
_GROUP, _AT_ONCE = 128, 16
_ONE = np.array(1.0)


class Geometry(Targets):
    """Targets that can be searched. None is set apart as far, since the kernels of SGD could not treat it so."""

    def __init__(self, cost: Cost, targets: Array, masses: Array, rows: Array | None = None) -> None:
        super().__init__(cost, Marginal(targets, masses), rows, find=False)
        self.masses = masses

    @cached_property
    def search(self) -> Search:
        return Search(self)


class Assignment:
    """The assignment of rows to targets under a potential v and a `blur`, which is ε. Both are in core units."""

    def __init__(self, ground: Geometry, v: Array, blur: float) -> None:
        self.ground, self.v, self.blur = ground, v.copy(), blur
        #: Whether each row has one target, which a search finds exactly.
        self.is_searched = bool(ground.slope and not blur)

    @cached_property
    def _search(self) -> Callable[[Array], tuple[Array, Array]]:
        return self.ground.search.under(self.v)

    @cached_property
    def _scores(self) -> Array:
        return self.ground.scores(self.v, self.ground.masses, self.blur)

    def _by_blocks(self, rows: Array, work: Callable[[slice, Array, Array], Any]) -> None:
        """Give `work` each block of rows, with its core and its offsets."""
        ground = self.ground
        # Compute the cached properties here, so that threads do not race to do it.
        _ = self._scores, ground.panels

        def run(block: slice) -> None:
            work(block, *ground.core(rows[block]))

        side_by_side([partial(run, block) for block in ground.blocks(rows)], ground.is_worth_threads(len(rows)))

    def match(self, rows: Array, uniforms: Array) -> Array:
        """Each row's target, drawn by its shares."""
        if self.is_searched:
            return self._search(rows)[0]
        chosen = np.empty(len(rows), np.int64)
        self._by_blocks(
            rows, lambda at, core, _: np.copyto(chosen[at], draw(core, self._scores, self.blur, uniforms[at]))
        )
        return chosen

    def top(self, rows: Array, k: int) -> tuple[Array, Array]:
        places, shares = np.zeros((len(rows), k), np.int64), np.empty((len(rows), k))
        self._by_blocks(rows, lambda at, core, _: largest_shares(core, self._scores, self.blur, places[at], shares[at]))
        if self.is_searched:
            # float32 may rank a near tie otherwise than the search does.
            best = self._search(rows)[0]
            places[:, 1:] = np.where(places[:, 1:] == best[:, None], places[:, :1], places[:, 1:])
            places[:, 0], shares[:] = best, np.arange(k) == 0
        return places, shares

    def means(self, rows: Array, values: Array | None) -> Array:
        """For each row, the mean of its targets' `values`; without any, its shares themselves."""
        out = np.zeros((len(rows), len(self.v) if values is None else values.shape[1]))
        if self.is_searched and values is not None:
            out[:] = values[self._search(rows)[0]]
        elif self.is_searched:
            out[np.arange(len(rows)), self._search(rows)[0]] = 1
        else:
            gaps = None if values is None else values - values[0].astype(float)
            for block in self.ground.blocks(rows):
                shares, _ = self.ground.softmax(self.ground.core(rows[block])[0], self._scores, self.blur)
                out[block] = shares if values is None else values[0] + shares @ gaps
        return out

    def minima(self, rows: Array) -> Array:
        """The rows' soft minima in the cost's units."""
        return self.receive(rows, np.zeros(len(self.v)))

    def receive(self, rows: Array, received: Array, weigh: Callable[[Array], Array] | Array = _ONE) -> Array:
        """Add the rows' shares to what the targets have `received`, and return their soft minima in the cost's units.

        `weigh` is the mass that each row sends, or a function from the soft minima to that mass. The rows are added in
        their order and in fixed groups, so that the sums do not depend on threads or on calls.
        """
        ground = self.ground
        if self.is_searched:
            chosen, minima = self._search(rows)
            minima = ground.offsets(rows) + ground.unit * minima
            np.add.at(received, chosen, weigh(minima) if callable(weigh) else weigh)
            return minima
        _, values = (self._scores, ground.panels), np.empty(len(rows))
        sent = weigh(self.minima(rows)) if callable(weigh) else weigh * np.ones(len(rows))

        def run(first: int) -> Array:
            group, total = rows[first : first + _GROUP], np.zeros(ground.width)
            for block in ground.blocks(group):
                core, offsets = ground.core(group[block])
                swept, minima = sweep(core, sent[first : first + _GROUP][block], self._scores, self.blur)
                total += swept
                values[first : first + _GROUP][block] = offsets + ground.unit * minima
            return total[: len(received)]

        for start in range(0, len(rows), _GROUP * _AT_ONCE):
            firsts = range(start, len(rows), _GROUP)[:_AT_ONCE]
            for total in side_by_side([partial(run, first) for first in firsts], ground.is_worth_threads(len(rows))):
                received += total
        return values
