"""SGD on the dual between two streams: pairing their blocks, and answering queries."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ...kernels.jit import Array
from ...threads import one_blas_thread
from ..costs import default_epsilon
from ..estimate import Estimate
from .ascent import DualAscent
from .coupling import Coupling
from .dual import Potentials
from .estimates import VALUE, RunningEstimates
from .pairing import Queue, queue_limit
from .settings import Settings
from .sketching.sample import Cloud
from .state import ContinuousState
from .two_streams import Intake, X, Y, take_sound


class Sketcher(Protocol):
    """What else takes the blocks of rows."""

    def take(self, intake: Intake, ascent: DualAscent, blocks: list[Array | None]) -> None:
        """Give the ascent a block of either stream, or of both."""

    def take_surplus(self, intake: Intake, side: int, count: int) -> None:
        """Remove so many rows that have found no partner."""


class DualSolver:
    """Works on a `state`. Its `view` is the ascent as queries see it, with waiting rows learned."""

    def __init__(self, settings: Settings, state: ContinuousState, sketcher: Sketcher | None) -> None:
        self.settings, self.state, self._sketcher = settings, state, sketcher
        self._viewed: DualAscent | None = None

    def forget_view(self) -> None:
        self._viewed = None

    @property
    def has_work(self) -> bool:
        waiting = [queue.waiting for queue in self.state.intake.queues]
        return min(waiting) >= self.settings.block or max(waiting) > self._limit

    @property
    def _limit(self) -> int:
        """How far one stream may be ahead of the other."""
        layout, settings = self.state.intake.layout, self.settings
        assert layout is not None
        return int(min(queue_limit(layout.width), max(settings.half_life, 2 * settings.block)))

    def learn(
        self, intake: Intake, ascent: DualAscent, everything: bool, after_each: Callable[[], None] = lambda: None
    ) -> None:
        queues, limit = intake.queues, self._limit
        block, (x, y) = self.settings.block, queues

        def take(sizes: list[int]) -> None:
            blocks = [take_sound(intake, side, size) if size else None for side, size in enumerate(sizes)]
            if self._sketcher:
                self._sketcher.take(intake, ascent, blocks)
            else:
                ascent.add(self.settings, blocks)
            after_each()

        while not everything and min(x.waiting, y.waiting) >= block:
            take([block, block])
        while max(x.waiting, y.waiting) > (0 if everything else limit):
            # Standing in with only a few rows of the slow stream would fit the potentials to those few.
            if not (everything or ascent.started):
                for side in (side for side in (X, Y) if queues[side].waiting > limit):
                    if self._sketcher:
                        self._sketcher.take_surplus(intake, side, queues[side].waiting - limit)
                    else:
                        queues[side].drop_to(limit)
                return
            sizes = [queue.waiting if queue.waiting < 1.25 * block else block for queue in queues]
            take([size * (everything or size >= block) for size in sizes])

    def view(self) -> DualAscent:
        """The ascent that has learned the streams, unless their order has misled it. Both must have rows."""
        if self._viewed is None:
            with one_blas_thread():
                view = self.up_to_date(self.state.intake, self.state.ascent)
                self._viewed = self._without_order(view) if self.shows_change(view) else view
        return self._viewed

    def estimate(self, kind: int, view: DualAscent | None = None) -> Estimate:
        view, started = view or self.view(), self.state.ascent.started
        n = min(queue.used + (0 if started else queue.waiting) for queue in self.state.intake.queues)
        return view.estimates.estimate(kind, n, view.epsilon, settled=bool(view.fitted))

    def coupling(self) -> Coupling:
        view, settings = self.view(), self.settings
        potential = partial(view.duals[0].potential, view.objective(settings))
        return Coupling(
            settings.cost, view.epsilon, settings.chi2, potential, self.recent(X), Cloud.even(self.recent(Y))
        )

    def recent(self, side: int) -> Array:
        return self.view().marginals[side].sample()

    def shows_change(self, ascent: DualAscent | None = None) -> bool:
        """Whether queries must solve afresh on samples of the streams, which takes up to a second."""
        sampled = zip(self.state.intake.reservoirs, (ascent or self.state.ascent).marginals, strict=False)
        return any(side.moments and reservoir.shows_change(side.moments) for reservoir, side in sampled)

    def up_to_date(self, intake: Intake, ascent: DualAscent) -> DualAscent:
        """The ascent with the blocks that are due learned; before the first fit, one fitted to all rows so far."""
        if ascent.started and not ascent.due:
            return ascent
        view = ascent.preview()
        if not view.started:
            self.learn(intake.copy(), view, everything=True)
        if view.started:
            view.settle(self.settings)
        else:
            view.start(self.settings)
        return view

    def _without_order(self, ordered: DualAscent) -> DualAscent:
        """An ascent between shuffled samples of the whole streams, unless the `ordered` one agrees with it."""
        random, intake = np.random.default_rng(ordered.seed), self.state.intake
        samples = [random.permutation(reservoir.sample()) for reservoir in intake.reservoirs]
        epsilon = self.settings.epsilon or revised_epsilon(
            ordered.epsilon, default_epsilon(self.settings.cost, samples)
        )
        if ordered.resting:
            return replace(ordered, epsilon=epsilon)
        fresh = Intake(intake.layout, [Queue([rows], len(rows)) for rows in samples])
        shuffled = self.up_to_date(fresh, DualAscent(ordered.seed, epsilon))
        own, other = (self.estimate(VALUE, view) for view in (ordered, shuffled))
        # Its standard error allows for slow wandering, of which the shuffled one knows nothing.
        agrees = abs(own.value - other.value) < 2 * min(own.stderr, 3 * other.stderr)
        return ordered if agrees and own.converged and epsilon == ordered.epsilon else shuffled

    def take_over(self, samples: list[Array], potentials: Potentials) -> None:
        """Carry on from another solver's potentials, fitted on four fifths of its rows and checked on the rest."""
        settings, ascent, held = self.settings, self.state.ascent, [sample[::5] for sample in samples]
        for side, sample in zip(ascent.marginals, samples, strict=True):
            rows = np.delete(sample, np.s_[::5], axis=0) if len(sample) > 1 else sample
            rows = rows[-settings.kept_blocks(rows.shape[1]) * settings.block :]
            side.blocks = np.array_split(rows, -(-len(rows) // settings.block))
            side.count, ascent.age = len(side.blocks), len(rows)
        with one_blas_thread():
            ascent.start(settings, potentials)
        before, own = [potentials(side, rows) for side, rows in enumerate(held)], self.coupling().potential
        change = sum(np.square(own(side, rows) - before[side]).mean() for side, rows in enumerate(held))
        self.state.compression_error = float(np.sqrt(change / (sum(part.var() for part in before) or 1)))

    def branch(self, count: int) -> DualAscent:
        """A start for each of `count` shards: these potentials, with no rows to their name."""
        view = copy.deepcopy(self.up_to_date(self.state.intake, self.state.ascent))
        view.estimates = RunningEstimates()
        for side in view.marginals:
            # Each shard gets its part of the moments, so that merging counts these rows twice at most.
            assert side.moments is not None
            side.moments.absorb(copy.copy(side.moments), 1 / count - 1)
        return view


def revised_epsilon(first: float, whole: float) -> float:
    """The first rows of a sorted stream say little about its scale. Their ε stays if it is within a factor of two."""
    return first if 0.5 < whole / first < 2 else whole
