"""Optimal transport between two unbounded streams."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..errors import InputError, check_number, check_optional
from ..kernels.jit import Array
from ..model import settled_seed
from ..state import saved
from ..threads import one_blas_thread
from .base import check_epsilon
from .costs import Cost, cost_kind, default_epsilon
from .coupling import Coupling
from .dual import Potentials
from .estimate import NOTHING_YET, Estimate
from .ledger import DIVERGENCE, VALUE, Ledger
from .pairing import Queue, queue_limit
from .plan import Plan
from .pooling import pool
from .survey import Survey
from .two_streams import Intake, TwoStreamSolver, X, Y, check_regulariser, take_sound


@saved
@dataclass
class ContinuousState:
    intake: Intake
    coupling: Coupling
    compression_error: float | None = None


class ContinuousOT(TwoStreamSolver):
    """Transport between two streams μ and ν, in constant memory and time per row.

    Maximises the dual of min ⟨c, π⟩ + ε·KL(π | μ⊗ν), as in section 5 of Genevay, Cuturi, Peyré and
    Bach (2016), over a fixed set of features in place of a growing kernel expansion.

    Blocks of the two streams are paired in order. When one stream is too far ahead, its blocks are
    paired with recent blocks of the other. Rows are dropped only while the other has sent next to
    nothing; `usage` keeps the counts.

    Without a `half_life`, results are for all rows so far. If a stream has changed on the way, or is
    sorted, they come from an even sample of it.

    Parameters
    ----------
    epsilon
        The regularisation, above 0. By default a tenth of the mean cost within the streams.
    cost, half_life
        As for `SemiDiscreteOT`.
    seed
        For the random Fourier features.
    debias
        Also solve each stream against itself, for `divergence`. It takes three times as long.
    n_features
        The number of random Fourier features for each potential.
    regulariser
        "entropy", or "chi2" for ε·χ²(π | μ⊗ν) in place of the KL term.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> ot = ContinuousOT(debias=True, seed=0)
    >>> ot.learn_many(x=random.normal(0, 1, (30_000, 2)), y=random.normal([3, 0], 1, (30_000, 2)))
    >>> round(ot.divergence().value)
    9
    >>> ot.transform_many([[0, 1]]).round()
    array([[3., 1.]])
    """

    _state: ContinuousState
    _viewed: Coupling | None

    def __init__(
        self,
        epsilon: float | None = None,
        cost: Cost = "sqeuclidean",
        half_life: float | None = None,
        seed: int | None = None,
        *,
        debias: bool = False,
        n_features: int = 256,
        regulariser: str = "entropy",
    ) -> None:
        check_epsilon(epsilon)
        cost_kind(cost)
        check_optional("half_life", half_life, 1)
        check_optional("seed", seed, whole=True)
        check_number("n_features", n_features, 1, whole=True)
        check_regulariser(regulariser)
        self.epsilon, self.cost, self.half_life, self.seed = epsilon, cost, half_life, seed
        self.debias, self.n_features, self.regulariser = debias, n_features, regulariser
        self._plan = Plan(cost, epsilon, regulariser == "chi2", float(half_life or math.inf), debias, n_features)
        surveys = [] if half_life else [Survey(), Survey()]
        self._restore(ContinuousState(Intake(surveys=surveys), Coupling(settled_seed(seed))))

    @property
    def epsilon_(self) -> float:
        return view.epsilon if (view := self._view()) else math.nan

    @property
    def compression_error(self) -> float | None:
        """If this solver came from `KernelSGD.compress`: the potentials' change over their own deviation."""
        return self._state.compression_error

    def estimate(self) -> Estimate:
        """`n` counts the rows used of the stream that has given fewer."""
        return self._estimate(VALUE)

    def divergence(self) -> Estimate:
        """The Sinkhorn divergence OT(μ, ν) − ½·OT(μ, μ) − ½·OT(ν, ν), which is 0 for equal streams."""
        if not self.debias:
            raise InputError("the divergence needs a solver made with debias=True")
        estimate = self._estimate(DIVERGENCE)
        return replace(estimate, value=max(estimate.value, 0.0))

    def flush(self) -> None:
        """Learn from every waiting row now, as at the end of finite streams."""
        if not self._intake.empty_side:
            with self._undone_if_the_cost_fails(self._intake.copy()), one_blas_thread():
                self._learn(self._intake, self._state.coupling, everything=True)
        self._viewed = None

    def _estimate(self, kind: int) -> Estimate:
        return self._read(view, kind) if (view := self._view()) else NOTHING_YET

    def _read(self, view: Coupling, kind: int) -> Estimate:
        started = bool(self._state.coupling.duals)
        n = min(queue.used + (0 if started else queue.waiting) for queue in self._intake.queues)
        return view.ledger.estimate(kind, n, view.epsilon, settled=bool(view.fitted))

    @property
    def _limit(self) -> int:
        """How far one stream may be ahead of the other."""
        assert self._intake.layout is not None
        return int(min(queue_limit(self._intake.layout.width), max(self._plan.half_life, 2 * self._plan.block)))

    def _fork(self, intake: Intake) -> ContinuousState:
        coupling = self._state.coupling.preview()
        coupling.scored = {}
        return replace(self._state, intake=intake, coupling=coupling)

    def _has_work(self) -> bool:
        waiting = [queue.waiting for queue in self._intake.queues]
        return min(waiting) >= self._plan.block or max(waiting) > self._limit

    def _consume(self) -> None:
        self._viewed = None
        with one_blas_thread():
            self._learn(self._intake, self._state.coupling, everything=False)

    def _learn(self, intake: Intake, coupling: Coupling, everything: bool) -> None:
        plan, queues, limit = self._plan, intake.queues, self._limit
        block, (x, y) = plan.block, queues
        while not everything and min(x.waiting, y.waiting) >= block:
            coupling.add(plan, [take_sound(intake, X, block), take_sound(intake, Y, block)])
        while max(x.waiting, y.waiting) > (0 if everything else limit):
            ready = [queue.waiting >= (1 if everything else block) for queue in queues]
            # Standing in with only a few rows of the slow stream would fit the potentials to those few.
            if not (everything or coupling.duals):
                for queue in queues:
                    queue.drop_to(limit)
                return
            sizes = [queue.waiting if queue.waiting < 1.25 * block else block for queue in queues]
            coupling.add(plan, [take_sound(intake, s, sizes[s]) if ready[s] else None for s in (X, Y)])

    def _view(self) -> Coupling | None:
        """What answers queries: the coupling that has learned the streams, unless their order has misled it."""
        if self._viewed is None and not self._intake.empty_side:
            with one_blas_thread():
                view = self._up_to_date(self._intake, self._state.coupling)
                if self._shows_change(view):
                    view = self._without_order(view)
            self._viewed = view
        return self._viewed

    def _shows_change(self, coupling: Coupling | None = None) -> bool:
        """Whether queries must solve afresh on samples of the streams, which takes up to a second."""
        surveyed = zip(self._intake.surveys, (coupling or self._state.coupling).sides, strict=False)
        return any(side.moments and survey.shows_change(side.moments) for survey, side in surveyed)

    def _up_to_date(self, intake: Intake, coupling: Coupling) -> Coupling:
        """The coupling with the blocks that are due learned; before the first fit, one fitted to all rows so far."""
        if coupling.duals and not coupling.due:
            return coupling
        view = coupling.preview()
        if not view.duals:
            self._learn(intake.copy(), view, everything=True)
        if view.duals:
            view.settle(self._plan)
        else:
            view.start(self._plan)
        return view

    def _without_order(self, ordered: Coupling) -> Coupling:
        """A coupling between shuffled samples of the whole streams, unless the `ordered` one agrees with it."""
        random = np.random.default_rng(ordered.seed)
        samples = [random.permutation(survey.sample()) for survey in self._intake.surveys]
        # The first rows of a sorted stream say little about its scale.
        epsilon = self.epsilon or default_epsilon(self.cost, samples)
        epsilon = ordered.epsilon if 0.5 < epsilon / ordered.epsilon < 2 else epsilon
        intake = Intake(self._intake.layout, [Queue([rows], len(rows)) for rows in samples])
        shuffled = self._up_to_date(intake, Coupling(ordered.seed, epsilon))
        own, other = (self._read(view, VALUE) for view in (ordered, shuffled))
        # Its standard error allows for slow wandering, of which the shuffled one knows nothing.
        agrees = abs(own.value - other.value) < 2 * min(own.stderr, 3 * other.stderr)
        return ordered if agrees and own.converged and epsilon == ordered.epsilon else shuffled

    def _potential(self, side: int, points: Array) -> Array:
        view = self._view()
        assert view is not None
        return view.duals[0].potential(view.objective(self._plan), side, points)

    def _recent(self, side: int) -> Array:
        view = self._view()
        assert view is not None
        return view.sides[side].sample()

    def _take_over(self, intake: Intake, samples: list[Array], potentials: Potentials) -> None:
        """Carry on from another solver's potentials, fitted on four fifths of its rows and checked on the rest."""
        plan, coupling = self._plan, self._state.coupling
        self._state.intake = intake
        held = [sample[::5] for sample in samples]
        for side, sample in zip(coupling.sides, samples, strict=True):
            rows = np.delete(sample, np.s_[::5], axis=0) if len(sample) > 1 else sample
            rows = rows[-plan.kept_blocks(rows.shape[1]) * plan.block :]
            side.blocks = np.array_split(rows, -(-len(rows) // plan.block))
            side.count, coupling.age = len(side.blocks), len(rows)
        with one_blas_thread():
            coupling.start(plan, potentials)
        before = [potentials(side, rows) for side, rows in enumerate(held)]
        change = sum(np.square(self._potential(side, rows) - before[side]).mean() for side, rows in enumerate(held))
        self._state.compression_error = float(np.sqrt(change / (sum(part.var() for part in before) or 1)))

    def _branch(self, count: int) -> Self:
        """A start for each of `count` shards: this solver's potentials, with no rows to its name."""
        branch = self.clone()
        if not self._intake.empty_side:
            view = copy.deepcopy(self._up_to_date(self._intake, self._state.coupling))
            view.ledger = Ledger()
            for side in view.sides:
                # Each shard gets its part of the moments, so that merging counts these rows twice at most.
                assert side.moments is not None
                side.moments.absorb(copy.copy(side.moments), 1 / count - 1)
            intake = replace(self._intake.copy(), queues=[Queue(), Queue()], surveys=branch._intake.surveys)
            branch._restore(ContinuousState(intake, view))
        return branch

    def _merged(self, parts: list["ContinuousOT"]) -> Self:
        merged, finished = self.clone(), [copy.deepcopy(part) for part in parts]
        for part in finished:
            part.flush()
        queues = [
            Queue([], 0, sum(each.used for each in side), sum(each.dropped for each in side))
            for side in zip(*(part.usage for part in finished), strict=True)
        ]
        with one_blas_thread():
            coupling = pool(self._plan, [part._up_to_date(part._intake, part._state.coupling) for part in finished])
        surveys = [Survey.merged(side) for side in zip(*(part._intake.surveys for part in finished), strict=False)]
        merged._restore(ContinuousState(replace(finished[0]._intake, queues=queues, surveys=surveys), coupling))
        return merged
