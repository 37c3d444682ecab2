"""Learning from blocks of two streams: when to fit, refit and restart, and the running estimates."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..kernels.continuous import LEADING
from ..kernels.jit import Array
from ..state import saved
from ..threads import side_by_side
from .costs import Cost, paired_costs
from .dual import Dual, Objective, Outcome, Potentials, fit_dual, sinkhorn_potentials
from .ledger import Ledger
from .merging import check_agreement
from .moments import Moments

#: Rows a side on which the potentials are first fitted, and after which they get features unasked.
_FIRST_FIT, _ALWAYS_RICH = 4096, 32_768


@dataclass(frozen=True)
class Plan:
    """A solver's settings, and the sizes that follow from them."""

    cost: Cost
    epsilon: float | None
    chi2: bool
    half_life: float
    debias: bool
    n_features: int

    @property
    def block(self) -> int:
        return 256 if self.half_life >= 2048 else 128 if self.half_life >= 512 else 64

    @property
    def first_fit(self) -> int:
        return int(min(max(self.half_life, 256), _FIRST_FIT))

    def kept_blocks(self, width: int) -> int:
        return int(min(max(2 * self.half_life, 1024), 8192 if width <= 128 else 4096)) // self.block


@saved
@dataclass
class Side:
    """A stream's recent blocks, of which `fresh` came since the last restart, and `count` in all.

    `watch` follows the blocks' summaries: the one at the last fit, the last, and their jitter.
    """

    blocks: list[Array] = field(default_factory=list)
    count: int = 0
    fresh: int = 0
    moments: Moments | None = None
    watch: Array | None = None

    def sample(self) -> Array:
        return np.concatenate(self.blocks)


@saved
@dataclass
class Coupling:
    """`duals` begins with x against y; when debiasing, x and y against themselves follow.

    `age` counts rows a side since the last restart, and `fitted` is the age at the last fit, or 0.
    `due` holds the numbers of the blocks that are paired and wait to make up a step.
    """

    seed: int
    epsilon: float = math.nan
    sides: list[Side] = field(default_factory=lambda: [Side(), Side()])
    duals: list[Dual] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    due: list[tuple[int, int]] = field(default_factory=list)
    age: int = 0
    fitted: int = 0
    turns: int = 0

    def objective(self, plan: Plan) -> Objective:
        return Objective(plan.cost, self.epsilon, plan.chi2)

    def add(self, plan: Plan, blocks: list[Array | None]) -> None:
        """Take a block of each stream. One that is None is stood in for by a recent block of its stream."""
        self.turns += 1
        arrived = [(side, block) for side, block in zip(self.sides, blocks, strict=True) if block is not None]
        jumps = [self.fitted and math.isfinite(plan.half_life) and _has_jumped(*each) for each in arrived]
        if self._oldest_is_due():
            self.settle(plan)
        for side, block in arrived:
            side.blocks = [*side.blocks[1 - plan.kept_blocks(block.shape[1]) :], block]
            side.count, side.fresh = side.count + 1, side.fresh + 1
        if any(jumps):
            self.age, self.fitted, self.due = 0, 0, []
            for side in self.sides:
                side.fresh = 0
            return
        self.age += max(len(block) for _, block in arrived)
        if not self.fitted:
            if self.age >= plan.first_fit:
                self.start(plan)
            return
        x, y = (
            side.count - 1 - (0 if block is not None else self._pick(side, self.turns))
            for side, block in zip(self.sides, blocks, strict=True)
        )
        self.due.append((x, y))
        for side, block in arrived if self._gains_by_refitting(plan) else []:
            assert side.moments is not None
            side.moments.add(block, 0.5 ** (len(block) / plan.half_life))
        # Later steps take more blocks: their noise falls as with a smaller step, and they can share cores.
        if len(self.due) >= min(
            len(self.sides[0].blocks) // 2,
            len(self.sides[1].blocks) // 2,
            min(self.age, plan.half_life) // (32 * plan.block),
        ):
            self.settle(plan)
            if self._gains_by_refitting(plan) and self.age >= self.fitted + min(self.fitted, plan.half_life / 2):
                self._fit(plan, self._carried(plan), self._wants_features(plan))

    def _oldest_is_due(self) -> bool:
        """Whether a block that waits for its step would be pushed out by the next to come."""
        x, y = (side.count - len(side.blocks) for side in self.sides)
        return any(pair[0] == x or pair[1] == y for pair in self.due)

    def settle(self, plan: Plan) -> None:
        """Score the blocks that are due, and learn from them."""
        if not self.due:
            return
        outcomes, rows = self._evaluate(plan, self.due), len(self.due) * plan.block
        self._record(plan, self.due, outcomes, even=False)
        share = max(1 - (self.age / (self.age + rows)) ** 4, 1 - 0.5 ** (2 * rows / plan.half_life))
        for dual, results in zip(self.duals, outcomes, strict=True):
            dual.step(results, rows, share)
        self.due = []

    def start(self, plan: Plan, start: Potentials | None = None) -> None:
        """Fit the potentials to the blocks gathered since the last restart, and score those."""
        for side in self.sides:
            side.blocks = side.blocks[-side.fresh :]
            sample = side.sample()
            side.moments = Moments.around(sample)
            side.moments.add(sample)
            if math.isfinite(plan.half_life):
                summaries = np.array([_summary(side.moments, block) for block in side.blocks[-16:]])
                jitter = np.square(np.diff(summaries, axis=0)).sum(axis=0) / max(len(summaries) - 1, 1)
                side.watch = np.array([summaries.mean(axis=0), summaries[-1], jitter])
        if math.isnan(self.epsilon):
            self.epsilon = plan.epsilon or default_epsilon(plan.cost, [side.sample() for side in self.sides])
        self.duals, self.ledger = [], Ledger()
        pairs = self._all_pairs(0)
        # Potentials that are handed over are smooth, and are to be matched closely.
        self._fit(plan, [start] if start else [], plan.chi2, stiffness=1e-7)
        self._record(plan, pairs, self._evaluate(plan, pairs))
        if not self.duals[0].rich and self.ledger.shows_error(plan.half_life):
            self._fit(plan, [], rich=True)
            self.ledger = Ledger()
            self._record(plan, pairs, self._evaluate(plan, pairs))

    def _wants_features(self, plan: Plan) -> bool:
        """Where the marginals are mostly noise, as at a small ε or half-life, features would learn only that."""
        overdue = min(self.age, 2 * plan.half_life) >= _ALWAYS_RICH
        return self.ledger.shows_error(plan.half_life) or (
            overdue and self.ledger.error_variance * self.ledger.rows < 1
        )

    def _gains_by_refitting(self, plan: Plan) -> bool:
        """Whether there is only the guide, the sample is still growing, or the guide has terms that no feature has."""
        if not self.duals[0].rich:
            return True
        if self.fitted < plan.kept_blocks(1) * plan.block:
            return self.fitted < 2 * plan.half_life
        frame = self.duals[0].frames[0]
        return frame.landmarks is None and len(frame.centre) > LEADING and self.fitted < min(2 * plan.half_life, 2**24)

    @classmethod
    def merged(cls, plan: Plan, parts: list["Coupling"]) -> "Coupling":
        """Pool the samples, moments and ledgers, and fit the mean of the potentials."""
        rows = np.array([part.ledger.rows for part in parts])
        shares, objective = rows / rows.sum(), parts[0].objective(plan)
        whole = cls(parts[0].seed, objective.epsilon, ledger=Ledger.merged([part.ledger for part in parts]))
        whole.age = int(rows.sum())
        for index, side in enumerate(whole.sides):
            owns = [part.sides[index] for part in parts]
            newest_first = sorted(((age, i) for i, own in enumerate(owns) for age in range(len(own.blocks))))
            kept = newest_first[: plan.kept_blocks(owns[0].blocks[0].shape[1])]
            side.blocks, side.count = [owns[i].blocks[-1 - age] for age, i in kept], len(kept)
            side.moments = Moments.around(side.sample())
            for own in owns:
                assert own.moments is not None
                side.moments.absorb(own.moments)

        def potentials(problem: int, side: int, points: Array) -> Array:
            return np.array([part.duals[problem].potential(objective, side, points) for part in parts])

        def mean(problem: int) -> Potentials:
            return lambda side, points: shares @ potentials(problem, side, points)

        samples = [side.sample()[::16] for side in whole.sides]
        scale = 10 * default_epsilon(plan.cost, samples)
        check_agreement(potentials(0, 0, samples[0]), shares, scale)
        rich = any(part.duals[0].rich for part in parts)
        whole._fit(plan, [mean(problem) for problem in range(len(parts[0].duals))] if rich else [], rich)
        return whole

    def _carried(self, plan: Plan) -> list[Potentials]:
        return [partial(dual.potential, self.objective(plan)) for dual in self.duals if dual.rich]

    def _fit(self, plan: Plan, starts: list[Potentials], rich: bool, stiffness: float = 1e-3) -> None:
        """New frames from the latest moments. Potentials that have no start get one from the sample."""
        objective, samples = self.objective(plan), [side.sample() for side in self.sides]
        features = plan.n_features if rich or starts else 0
        self.duals, self.fitted = [], max(self.age, 1)
        for index, (a, b) in enumerate(_PROBLEMS[: 3 if plan.debias else 1]):
            moments, pair = [self.sides[a].moments, self.sides[b].moments], [samples[a], samples[b]]
            fit = partial(fit_dual, objective, [each for each in moments if each], pair, features, self.seed)
            if index < len(starts) or not features:
                self.duals.append(fit(starts[index] if features else None, stiffness))
                continue
            # The guide is the better start where ε is small for the dimension, and Sinkhorn elsewhere.
            trials = [self._blocks(index, pair) for pair in self._all_pairs(0)[:8]]
            options = [fit(None), fit(sinkhorn_potentials(objective, pair))]
            self.duals.append(max(options, key=lambda d: sum(d.evaluate(objective, *each).value for each in trials)))
        if features and not starts:
            self._rehearse(plan)

    def _rehearse(self, plan: Plan) -> None:
        """A few passes over the sample, with its blocks paired anew in each."""
        pairs = [pair for turn in range(1, 64) for pair in self._all_pairs(turn)][:64]
        for count, pair in enumerate(pairs):
            for dual, outcomes in zip(self.duals, self._evaluate(plan, [pair]), strict=True):
                dual.step(outcomes, plan.block, 4 / (count + 4))

    def _all_pairs(self, turn: int) -> list[tuple[int, int]]:
        x, y = self.sides
        count = max(len(x.blocks), len(y.blocks))
        return [(x.count - 1 - i % len(x.blocks), y.count - 1 - (i + turn) % len(y.blocks)) for i in range(count)]

    def _pick(self, side: Side, turn: int) -> int:
        """How many blocks back to reach."""
        return turn * 7919 % len(side.blocks)

    def _blocks(self, problem: int, pair: tuple[int, int]) -> tuple[Array, Array]:
        a, b = _PROBLEMS[problem]
        first, second = self.sides[a], self.sides[b]
        own = first.blocks[pair[a] - first.count]
        if a != b:
            return own, second.blocks[pair[b] - second.count]
        if len(first.blocks) == 1:
            return own[: (len(own) + 1) // 2], own[len(own) // 2 :]
        # A stream meets itself half the kept blocks away, where its rows have forgotten each other.
        return own, first.blocks[(pair[a] - first.count + len(first.blocks) // 2) % len(first.blocks)]

    def _evaluate(self, plan: Plan, pairs: list[tuple[int, int]]) -> list[list[Outcome]]:
        """For each dual, the outcome of each pair."""
        objective, tasks = self.objective(plan), [(i, pair) for i in range(len(self.duals)) for pair in pairs]

        def evaluate(task: tuple[int, tuple[int, int]]) -> Outcome:
            return self.duals[task[0]].evaluate(objective, *self._blocks(*task))

        outcomes = side_by_side(evaluate, tasks, len(tasks) >= 8 and not callable(plan.cost))
        return [outcomes[start : start + len(pairs)] for start in range(0, len(tasks), len(pairs))]

    def _record(
        self, plan: Plan, pairs: list[tuple[int, int]], outcomes: list[list[Outcome]], even: bool = True
    ) -> None:
        for pair, *results in zip(pairs, *outcomes, strict=True):
            self.ledger.add(pair, results, 1.0 if even else 2.0, math.inf if even else plan.half_life)


_PROBLEMS = [(0, 1), (0, 0), (1, 1)]


def _summary(moments: Moments, block: Array) -> Array:
    """A block's mean and spread in each coordinate."""
    local = moments.tamed(block)
    return np.concatenate([local.mean(axis=0), 1.5 * np.abs(local).mean(axis=0)])


def _has_jumped(side: Side, block: Array) -> bool:
    """Whether a block is far from where the frames were fitted, and farther than blocks stray anyway."""
    assert side.moments is not None and side.watch is not None
    home, last, jitter = side.watch
    summary = _summary(side.moments, block)
    scale = np.square(home[len(home) // 2 :]).sum()
    gaps, step = np.square(summary - home), np.square(summary - last)
    jumped = gaps.sum() > 0.03 * scale + (3 + 12 / np.sqrt(len(home))) * max(jitter.sum(), 3 * scale / len(block))
    jitter += 0.1 * (step - jitter)
    last[:] = summary
    return bool(jumped)


def default_epsilon(cost: Cost, samples: list[Array]) -> float:
    """A tenth of the mean cost within the streams, which moving one of them does not change."""
    within = np.mean([_mean_cost(cost, sample, np.roll(sample, len(sample) // 2, axis=0)) for sample in samples])
    return 0.1 * float(within or _mean_cost(cost, samples[0][:1], samples[1][:1]) or 1)


def _mean_cost(cost: Cost, x: Array, y: Array) -> float:
    costs = np.abs(paired_costs(cost, x, y))
    return float(np.minimum(costs, 5 * np.quantile(costs, 0.9) or np.inf).mean())
