"""SGD on the dual between two streams: pairing their blocks, and answering queries."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError, check_number, check_optional
from ...kernels.jit import Array
from ...storage.model import settled_seed
from ...storage.state import saved
from ...tables.embedding import Embedding
from ...tables.warm_up import WarmUp
from ...threads import one_blas_thread
from ..base import check_epsilon
from ..costs import Cost, cost_kind, default_epsilon
from ..estimate import NOTHING_YET, Estimate
from .ascent import DualAscent
from .dual import Potentials
from .estimates import DIVERGENCE, VALUE, RunningEstimates
from .pairing import Queue, queue_limit
from .pooling import pool
from .reservoir import Reservoir
from .settings import Settings
from .two_streams import Intake, TwoStreamCore, X, Y, check_regulariser, take_sound


@saved("ContinuousState", ascent="coupling")
@dataclass
class ContinuousState:
    """`flushed` counts the rows that had come at the last flush. A solver that standardises keeps both
    streams' `first_rows` until it has its `embedding`. `history` holds what a run has reported.
    """

    intake: Intake
    ascent: DualAscent
    compression_error: float | None = None
    flushed: int = 0
    first_rows: list[WarmUp] = field(default_factory=lambda: [WarmUp(), WarmUp()])
    embedding: Embedding | None = None
    history: list[dict[str, Any]] = field(default_factory=list)


class FeatureSGD(TwoStreamCore):
    """The dual on features, with the settings of a `ContinuousOT`."""

    kind = "ContinuousOT"
    state: ContinuousState
    _viewed: DualAscent | None

    def __init__(
        self,
        epsilon: float | None,
        cost: Cost,
        half_life: float | None,
        seed: int | None,
        debias: bool,
        n_features: int,
        regulariser: str,
    ) -> None:
        check_epsilon(epsilon)
        cost_kind(cost)
        check_optional("half_life", half_life, 1)
        check_optional("seed", seed, whole=True)
        check_number("n_features", n_features, 1, whole=True)
        check_regulariser(regulariser)
        self.epsilon, self.cost, self.half_life, self.seed = epsilon, cost, half_life, seed
        self.debias, self.n_features, self.regulariser = debias, n_features, regulariser
        self.tuning = Settings(cost, epsilon, regulariser == "chi2", float(half_life or math.inf), debias, n_features)
        self.restore(self.fresh_state(settled_seed(seed)))

    def fresh_state(self, seed: int) -> ContinuousState:
        return ContinuousState(
            Intake(reservoirs=[] if self.half_life else [Reservoir(), Reservoir()]), DualAscent(seed)
        )

    @property
    def epsilon_(self) -> float:
        return view.epsilon if (view := self.view()) else math.nan

    @property
    def compression_error(self) -> float | None:
        return self.state.compression_error

    def estimate(self) -> Estimate:
        return self.answer(VALUE)

    def divergence(self) -> Estimate:
        if not self.debias:
            raise InputError("the divergence needs a solver made with debias=True")
        estimate = self.answer(DIVERGENCE)
        return replace(estimate, value=max(estimate.value, 0.0))

    def flush(self) -> None:
        if not self.intake.empty_side:
            with self._undone_if_the_cost_fails(self.intake.copy()), one_blas_thread():
                self._learn(self.intake, self.state.ascent, everything=True)
        self.forget_view()

    def answer(self, kind: int) -> Estimate:
        return self.read_off(view, kind) if (view := self.view()) else NOTHING_YET

    def read_off(self, view: DualAscent, kind: int) -> Estimate:
        started = self.state.ascent.started
        n = min(queue.used + (0 if started else queue.waiting) for queue in self.intake.queues)
        return view.estimates.estimate(kind, n, view.epsilon, settled=bool(view.fitted))

    @property
    def _limit(self) -> int:
        """How far one stream may be ahead of the other."""
        assert self.intake.layout is not None
        return int(min(queue_limit(self.intake.layout.width), max(self.tuning.half_life, 2 * self.tuning.block)))

    def fork(self, intake: Intake) -> ContinuousState:
        ascent = self.state.ascent.preview()
        ascent.scored = {}
        return replace(self.state, intake=intake, ascent=ascent)

    def has_work(self) -> bool:
        waiting = [queue.waiting for queue in self.intake.queues]
        return min(waiting) >= self.tuning.block or max(waiting) > self._limit

    def consume(self) -> None:
        self.forget_view()
        with one_blas_thread():
            self._learn(self.intake, self.state.ascent, everything=False)

    def _learn(self, intake: Intake, ascent: DualAscent, everything: bool) -> None:
        queues, limit = intake.queues, self._limit
        block, (x, y) = self.tuning.block, queues
        while not everything and min(x.waiting, y.waiting) >= block:
            self.add(intake, ascent, [take_sound(intake, X, block), take_sound(intake, Y, block)])
        while max(x.waiting, y.waiting) > (0 if everything else limit):
            ready = [queue.waiting >= (1 if everything else block) for queue in queues]
            # Standing in with only a few rows of the slow stream would fit the potentials to those few.
            if not (everything or ascent.started):
                for side in (side for side in (X, Y) if queues[side].waiting > limit):
                    self.drop(intake, side, queues[side].waiting - limit)
                return
            sizes = [queue.waiting if queue.waiting < 1.25 * block else block for queue in queues]
            self.add(intake, ascent, [take_sound(intake, s, sizes[s]) if ready[s] else None for s in (X, Y)])

    def add(self, intake: Intake, ascent: DualAscent, blocks: list[Array | None]) -> None:
        ascent.add(self.tuning, blocks)

    def drop(self, intake: Intake, side: int, count: int) -> None:
        intake.queues[side].drop_to(intake.queues[side].waiting - count)

    def view(self) -> DualAscent | None:
        """What answers queries: the ascent that has learned the streams, unless their order has misled it."""
        if self._viewed is None and not self.intake.empty_side:
            with one_blas_thread():
                view = self.up_to_date(self.intake, self.state.ascent)
                if self.shows_change(view):
                    view = self._without_order(view)
            self._viewed = view
        return self._viewed

    def shows_change(self, ascent: DualAscent | None = None) -> bool:
        """Whether queries must solve afresh on samples of the streams, which takes up to a second."""
        sampled = zip(self.intake.reservoirs, (ascent or self.state.ascent).marginals, strict=False)
        return any(side.moments and reservoir.shows_change(side.moments) for reservoir, side in sampled)

    def up_to_date(self, intake: Intake, ascent: DualAscent) -> DualAscent:
        """The ascent with the blocks that are due learned; before the first fit, one fitted to all rows so far."""
        if ascent.started and not ascent.due:
            return ascent
        view = ascent.preview()
        if not view.started:
            self._learn(intake.copy(), view, everything=True)
        if view.started:
            view.settle(self.tuning)
        else:
            view.start(self.tuning)
        return view

    def _without_order(self, ordered: DualAscent) -> DualAscent:
        """An ascent between shuffled samples of the whole streams, unless the `ordered` one agrees with it."""
        random = np.random.default_rng(ordered.seed)
        samples = [random.permutation(reservoir.sample()) for reservoir in self.intake.reservoirs]
        # The first rows of a sorted stream say little about its scale.
        epsilon = self.epsilon or default_epsilon(self.cost, samples)
        epsilon = ordered.epsilon if 0.5 < epsilon / ordered.epsilon < 2 else epsilon
        if ordered.resting:
            return replace(ordered, epsilon=epsilon)
        intake = Intake(self.intake.layout, [Queue([rows], len(rows)) for rows in samples])
        shuffled = self.up_to_date(intake, DualAscent(ordered.seed, epsilon))
        own, other = (self.read_off(view, VALUE) for view in (ordered, shuffled))
        # Its standard error allows for slow wandering, of which the shuffled one knows nothing.
        agrees = abs(own.value - other.value) < 2 * min(own.stderr, 3 * other.stderr)
        return ordered if agrees and own.converged and epsilon == ordered.epsilon else shuffled

    def potential(self, side: int, points: Array) -> Array:
        view = self.view()
        assert view is not None
        return view.duals[0].potential(view.objective(self.tuning), side, points)

    def recent(self, side: int) -> Array:
        view = self.view()
        assert view is not None
        return view.marginals[side].sample()

    def take_over(self, intake: Intake, samples: list[Array], potentials: Potentials) -> None:
        """Carry on from another solver's potentials, fitted on four fifths of its rows and checked on the rest."""
        settings, ascent = self.tuning, self.state.ascent
        self.state.intake, ascent.resting = intake, False
        held = [sample[::5] for sample in samples]
        for side, sample in zip(ascent.marginals, samples, strict=True):
            rows = np.delete(sample, np.s_[::5], axis=0) if len(sample) > 1 else sample
            rows = rows[-settings.kept_blocks(rows.shape[1]) * settings.block :]
            side.blocks = np.array_split(rows, -(-len(rows) // settings.block))
            side.count, ascent.age = len(side.blocks), len(rows)
        with one_blas_thread():
            ascent.start(settings, potentials)
        before = [potentials(side, rows) for side, rows in enumerate(held)]
        change = sum(np.square(self.potential(side, rows) - before[side]).mean() for side, rows in enumerate(held))
        self.state.compression_error = float(np.sqrt(change / (sum(part.var() for part in before) or 1)))

    def branch_state(self, count: int) -> ContinuousState:
        """A start for each of `count` shards: this solver's potentials, with no rows to its name."""
        fresh = self.fresh_state(settled_seed(self.seed))
        if self.intake.empty_side:
            return fresh
        view = copy.deepcopy(self.up_to_date(self.intake, self.state.ascent))
        view.estimates = RunningEstimates()
        for side in view.marginals:
            # Each shard gets its part of the moments, so that merging counts these rows twice at most.
            assert side.moments is not None
            side.moments.absorb(copy.copy(side.moments), 1 / count - 1)
        intake = replace(self.intake.copy(), queues=[Queue(), Queue()], reservoirs=fresh.intake.reservoirs)
        return ContinuousState(intake, view)

    def merged_state(self, parts: list["FeatureSGD"]) -> ContinuousState:
        finished = [copy.deepcopy(part) for part in parts]
        for part in finished:
            part.flush()
        return self.pooled(finished)

    def pooled(self, finished: list["FeatureSGD"]) -> ContinuousState:
        queues = [
            Queue([], 0, sum(each.used for each in side), sum(each.dropped for each in side))
            for side in zip(*(part.usage for part in finished), strict=True)
        ]
        with one_blas_thread():
            ascent = pool(self.tuning, [part.up_to_date(part.intake, part.state.ascent) for part in finished])
        reservoirs = [
            Reservoir.merged(side) for side in zip(*(part.intake.reservoirs for part in finished), strict=False)
        ]
        return ContinuousState(replace(finished[0].intake, queues=queues, reservoirs=reservoirs), ascent)
