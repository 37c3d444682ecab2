"""Learning from blocks of two streams: when to fit, refit and restart, and the running estimates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from ...kernels.forms import LEADING
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...threads import one_blas_thread, side_by_side
from ..costs import default_epsilon
from ..estimate import Estimate
from ..gaussian import Moments
from ..potentials.dual import Dual, Objective, Outcome, Potentials, fit_dual, warm_dual
from ..potentials.estimates import RunningEstimates, mean_score
from ..settings import StreamSettings
from .window import Window

#: Rows per side after which the potentials get features even if the marginals show no error.
_FEATURES_FROM_ROWS = 32_768
#: The pair of streams in each dual problem: x against y, x against x, and y against y.
_PROBLEMS = [(0, 1), (0, 0), (1, 1)]
#: The index of a dual problem, and the numbers of the two blocks on which it is evaluated.
Match: TypeAlias = tuple[int, int, int]


@saved("Coupling", idle="resting", windows="sides", estimates="ledger")
@dataclass
class DualAscent:
    """Stochastic ascent on the dual. `duals` holds x against y and, when debiasing, each stream against itself.

    `age` counts rows per side since the last restart, and `fitted` is the age at the last fit, or 0. `due` holds the
    numbers of the paired blocks that wait for the next step. While `idle` it has no duals, and only keeps recent
    blocks and watches for jumps; when `age` reaches `trial`, the solver checks again whether SGD is needed.

    An ascent is `primary` if the user chose SGD, rather than it being the sketches' fallback. It then learns features
    from the first fit, keeps the moments of all rows for its map, and weighs all rows equally in its value.
    """

    seed: int
    epsilon: float = math.nan
    windows: list[Window] = field(default_factory=lambda: [Window(), Window()])
    duals: list[Dual] = field(default_factory=list)
    estimates: RunningEstimates = field(default_factory=RunningEstimates)
    due: list[tuple[int, int]] = field(default_factory=list)
    age: int = 0
    fitted: int = 0
    turns: int = 0
    idle: bool = False
    trial: int = 0
    primary: bool = False

    def __post_init__(self) -> None:
        #: A cache of outcomes under the current potentials. A preview may fill it ahead of the step.
        self.scored: dict[Match, Outcome] = {}

    def preview(self) -> "DualAscent":
        """A copy that can learn ahead for a query. It shares the immutable parts and the cache of outcomes."""
        duals = [replace(dual, coefficients=dual.coefficients.copy()) for dual in self.duals]
        windows, estimates = [side.copy() for side in self.windows], self.estimates.copy()
        preview = replace(self, windows=windows, duals=duals, estimates=estimates, due=list(self.due))
        preview.scored = self.scored
        return preview

    @property
    def started(self) -> bool:
        return self.windows[0].moments is not None

    def objective(self, settings: StreamSettings) -> Objective:
        return Objective(settings.cost, self.epsilon, settings.chi2)

    def settled(self, settings: StreamSettings) -> "DualAscent":
        """This ascent after learning from the blocks that are due; before the first fit, a fit to all blocks so far."""
        if self.started and not self.due:
            return self
        view = self.preview()
        (view.settle if view.started else view.start)(settings)
        return view

    def sample(self, side: int) -> Array:
        """The recent rows of a stream."""
        return self.windows[side].sample()

    def potential(self, settings: StreamSettings, side: int, points: Array) -> Array:
        return self.duals[0].potential(self.objective(settings), side, points)

    def estimate(self, settings: StreamSettings, kind: int, n: int) -> Estimate:
        return self.estimates.estimate(kind, n, self.epsilon, bool(self.fitted), "features")

    def score(self, settings: StreamSettings, kind: int) -> float:
        """The dual objective of the present potentials on the recent rows."""
        return mean_score(self._evaluate(settings, self._all_pairs(0)), kind)

    @property
    def moments(self) -> list[Moments]:
        """The moments of both streams, or an empty list if they are not kept up to date."""
        return [side.moments for side in self.windows if side.moments and self.primary]

    def add(self, settings: StreamSettings, blocks: list[Array | None]) -> bool:
        """Take a block of each stream, and say whether either has jumped. A recent block stands in for a None."""
        x, y = self.windows
        blocks = [self._merge_small_block(settings, x, blocks[0]), self._merge_small_block(settings, y, blocks[1])]
        arrived = [(side, block) for side, block in zip(self.windows, blocks, strict=True) if block is not None]
        if not arrived:
            return False
        self.turns += 1
        watching = self.fitted and math.isfinite(settings.half_life_rows)
        # Both jump detectors must see their block, whatever the first one finds.
        jumps = [side.has_jumped(block) for side, block in arrived] if watching else []
        # A block that waits for its step must not be pushed out by the new one.
        if x.oldest in map(itemgetter(0), self.due) or y.oldest in map(itemgetter(1), self.due):
            self.settle(settings)
        for side, block in arrived:
            side.push(block, settings.kept_blocks(block.shape[1]))
        if any(jumps):
            self.age, self.fitted, self.due, x.fresh, y.fresh = 0, 0, [], 0, 0
            # A slow stream may send no more before the next fit, which must not use its rows from before the jump.
            for (side, _), jumped in zip(arrived, jumps, strict=True):
                del side.blocks[: -1 if jumped else 0]
            return True
        self.age += max(len(arrived[0][1]), len(arrived[-1][1]))
        if not self.fitted and self.age >= settings.first_fit:
            self.start(settings)
        elif self.fitted and not self.idle:
            self._pair(settings, blocks)
        return False

    def _pair(self, settings: StreamSettings, blocks: list[Array | None]) -> None:
        x, y = self.windows
        self.due.append(
            (
                x.stand_in(self.turns) if blocks[0] is None else x.count - 1,
                y.stand_in(self.turns) if blocks[1] is None else y.count - 1,
            )
        )
        refitting = self._gains_by_refitting(settings)
        for side, block in zip(self.windows, blocks, strict=True):
            side.unsummed += (refitting or self.primary) and block is not None
        # Later steps take more blocks: their noise falls as with a smaller step, and they can share cores.
        blocks_per_step = min(self.age, settings.half_life_rows) // (32 * settings.block)
        # Past half the kept blocks, a stream's blocks would meet each other twice.
        if len(self.due) >= min(min(len(x.blocks), len(y.blocks)) // (2 if settings.debias else 1), blocks_per_step):
            self.settle(settings)
            if refitting and self.age >= self.fitted + min(self.fitted, settings.half_life_rows / 2):
                self.fit(settings, self._current_potentials(settings), self._wants_features(settings))

    def _merge_small_block(self, settings: StreamSettings, side: Window, block: Array | None) -> Array | None:
        """Merge a small block, as a flush leaves, into the one before. Alone it would weigh as much as a full one."""
        if block is None or len(block) >= settings.block // 4 or not side.blocks:
            return block
        self.settle(settings)
        joined, self.scored = np.concatenate([side.blocks[-1], block]), {}
        if len(joined) < settings.block + settings.block // 4:
            side.blocks[-1] = joined
            return None
        side.blocks[-1] = joined[: settings.block]
        return joined[settings.block :]

    def settle(self, settings: StreamSettings) -> None:
        """Score the blocks that are due, and learn from them."""
        if not self.due:
            return
        sums = [partial(side.sum_up, settings.half_life_rows) for side in self.windows if side.unsummed]
        outcomes, rows = self._evaluate(settings, self.due, sums), len(self.due) * settings.block
        self._record(settings, self.due, outcomes, even=False)
        share = max(1 - (self.age / (self.age + rows)) ** 4, 1 - 0.5 ** (2 * rows / settings.half_life_rows))
        self._step(outcomes, rows, share)
        self.due = []

    def start(self, settings: StreamSettings, start: Potentials | None = None) -> None:
        """Fit the potentials to the blocks gathered since the last restart, and score those."""
        for side in self.windows:
            side.restart(settings.half_life_rows)
        if math.isnan(self.epsilon):
            samples = [side.sample() for side in self.windows]
            self.epsilon = settings.epsilon or default_epsilon(settings.cost, samples, bool(settings.relaxation.name))
        self.duals, self.estimates = [], RunningEstimates()
        if self.idle:
            self.fitted = max(self.age, 1)
            return
        pairs = self._all_pairs(0)
        # Potentials that are handed over are smooth, and are to be matched closely.
        self.fit(settings, [start] if start else [], settings.chi2 or self.primary, ridge_weight=1e-7)
        self._record(settings, pairs, self._evaluate(settings, pairs))
        if not self.duals[0].has_features and self.estimates.shows_error(settings.half_life_rows):
            self.fit(settings, [], has_features=True)
            self.estimates = RunningEstimates()
            self._record(settings, pairs, self._evaluate(settings, pairs))

    def wake(self, settings: StreamSettings) -> None:
        """Begin to learn, from the recent blocks."""
        self.idle, self.age = False, min(self.age, settings.most_blocks * settings.block)
        self.start(settings)

    def take_over(
        self, settings: StreamSettings, samples: list[Array], potentials: Potentials, revise: bool = False
    ) -> float:
        """Warm-start from other potentials. Return the relative error of the fit on every fifth row, which is held out.

        With `revise`, also learn from all the rows that the fit left out, so that they count in the value.
        """
        rests = []
        for side, sample in zip(self.windows, samples, strict=True):
            places = np.flatnonzero(np.arange(len(sample)) % 5) if len(sample) > 1 else np.zeros(1, int)
            places = places[-settings.kept_blocks(sample.shape[1]) * settings.block :]
            side.blocks = np.array_split(sample[places], -(-len(places) // settings.block))
            side.count, self.age = len(side.blocks), len(places)
            rests.append(np.delete(sample, places, axis=0))
        with one_blas_thread():
            self.start(settings, potentials)
            held = [
                (potentials(s, rows[::5]), self.potential(settings, s, rows[::5])) for s, rows in enumerate(samples)
            ]
            for first in range(0, min(map(len, rests)) if revise else 0, settings.block):
                self.add(settings, [rows[first : first + settings.block].copy() for rows in rests])
        change = sum(np.square(after - before).mean() for before, after in held)
        return float(np.sqrt(change / (sum(before.var() for before, _ in held) or 1)))

    def _wants_features(self, settings: StreamSettings) -> bool:
        """Whether to add features. They would only fit noise where that dominates, as at a small ε or half-life."""
        overdue = min(self.age, 2 * settings.half_life_rows) >= _FEATURES_FROM_ROWS
        return self.estimates.shows_error(settings.half_life_rows) or (
            overdue and self.estimates.error_variance * self.estimates.rows < 1
        )

    def _gains_by_refitting(self, settings: StreamSettings) -> bool:
        """True if there are no features, the sample is still growing, or the base potential has terms they lack."""
        if not self.duals[0].has_features:
            return True
        if self.fitted < settings.most_blocks * settings.block:
            return self.fitted < 2 * settings.half_life_rows
        form = self.duals[0].forms[0]
        return (
            form.landmarks is None
            and len(form.centre) > LEADING
            and self.fitted < min(2 * settings.half_life_rows, 2**24)
        )

    def _current_potentials(self, settings: StreamSettings) -> list[Potentials]:
        return [partial(dual.potential, self.objective(settings)) for dual in self.duals if dual.has_features]

    def fit(
        self, settings: StreamSettings, starts: list[Potentials], has_features: bool, ridge_weight: float = 1e-3
    ) -> None:
        """Rebuild the duals from the latest moments. A dual with no entry in `starts` starts from the sample."""
        objective, samples = self.objective(settings), [side.sample() for side in self.windows]
        features = settings.n_features if has_features or starts else 0
        self.duals, self.fitted, self.scored = [], max(self.age, 1), {}
        for index, (a, b) in enumerate(_PROBLEMS[: 3 if settings.debias else 1]):
            moments, pair = [self.windows[a].moments, self.windows[b].moments], [samples[a], samples[b]]
            problem = objective, [each for each in moments if each], pair, features, self.seed
            if index < len(starts) or not features:
                self.duals.append(fit_dual(*problem, starts[index] if features else None, ridge_weight))
            else:
                trials = [self._blocks(self._match(index, pair)) for pair in self._all_pairs(0)[:16]]
                self.duals.append(warm_dual(*problem, trials))
        if features and not starts:
            self._pretrain(settings)

    def _pretrain(self, settings: StreamSettings) -> None:
        """A few passes over the sample, with its blocks paired anew in each."""
        pairs = [pair for turn in range(1, 64) for pair in self._all_pairs(turn)][:64]
        for count, pair in enumerate(pairs):
            self._step(self._evaluate(settings, [pair]), settings.block, 4 / (count + 4))

    def _all_pairs(self, turn: int) -> list[tuple[int, int]]:
        x, y = self.windows
        count = max(len(x.blocks), len(y.blocks))
        return [(x.count - 1 - i % len(x.blocks), y.count - 1 - (i + turn) % len(y.blocks)) for i in range(count)]

    def _match(self, problem: int, pair: tuple[int, int]) -> Match:
        a, b = _PROBLEMS[problem]
        return problem, pair[a], pair[b] if a != b else self.windows[a].opposite(pair[a])

    def _blocks(self, match: Match) -> tuple[Array, Array]:
        problem, first, second = match
        a, b = _PROBLEMS[problem]
        own = self.windows[a].block(first)
        if (a, first) == (b, second):
            return own[: (len(own) + 1) // 2], own[len(own) // 2 :]
        return own, self.windows[b].block(second)

    def _evaluate(
        self, settings: StreamSettings, pairs: list[tuple[int, int]], other_tasks: Sequence[Callable[[], None]] = ()
    ) -> list[list[Outcome]]:
        """For each pair, the outcome of each dual. `other_tasks` run in parallel with that work."""
        objective, problems = self.objective(settings), range(len(self.duals))
        matches = [[self._match(problem, pair) for problem in problems] for pair in pairs]
        new = [match for each in matches for match in each if match not in self.scored]
        tasks: list[Callable[[], Any]] = [
            partial(self.duals[match[0]].evaluate, objective, *self._blocks(match)) for match in new
        ]
        results: list[Any] = side_by_side([*other_tasks, *tasks], len(tasks) >= 4 and not callable(settings.cost))
        self.scored.update(zip(new, results[len(other_tasks) :], strict=True))
        return [[self.scored[match] for match in each] for each in matches]

    def _step(self, outcomes: list[list[Outcome]], rows: int, share: float) -> None:
        for problem, dual in enumerate(self.duals):
            dual.step([each[problem] for each in outcomes], rows, share)
        self.scored = {}

    def _record(
        self, settings: StreamSettings, pairs: list[tuple[int, int]], outcomes: list[list[Outcome]], even: bool = True
    ) -> None:
        for pair, results in zip(pairs, outcomes, strict=True):
            self.estimates.add(
                pair, results, 1.0 if even or self.primary else 2.0, math.inf if even else settings.half_life_rows
            )
