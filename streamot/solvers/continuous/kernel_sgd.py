"""The paper's kernel SGD between two streams."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from ...errors import InputError, check_number, check_optional
from ...kernels import expansion as kernel
from ...kernels.continuous import agreement, marginals
from ...kernels.forms import narrowed
from ...kernels.jit import Array
from ...kernels.simd import padded
from ...kernels.softmin import ABSENT
from ...storage.model import settled_seed
from ...storage.schemas import saved
from ..base import check_epsilon
from ..costs import Cost, Ground, cost_kind, default_epsilon, median_row, paired_costs
from ..estimate import NOTHING_YET, Estimate
from .ascent import DualAscent
from .core import ContinuousCore
from .coupling import Coupling
from .pairing import queue_limit
from .settings import Settings
from .sketching.sample import Cloud
from .state import ContinuousState
from .transport import Transport
from .two_streams import Intake, TwoStreamCore, X, Y, check_regulariser, take_sound

#: Pairs from which the defaults are taken, and the number learned together.
_BLOCK = 256
#: Features that take the place of an expansion at its budget.
_FEATURES = 512


@saved("Expansion")
@dataclass
class Expansion:
    """u = ε·Σ α_k·κ(·, x_k) and v likewise. `centres` holds the points scaled for the kernel, by column."""

    epsilon: float
    step: float
    radius: float
    origins: Array
    bandwidths: Array
    points: Array
    centres: Array
    alphas: Array
    count: int = 0

    def scaled(self, side: int, points: Array) -> Array:
        return narrowed(points, self.origins[side], math.sqrt(math.log2(math.e)) / self.bandwidths[side])

    def potential(self, side: int, points: Array) -> Array:
        values = np.empty(len(points))
        kernel.evaluate(self.centres[side], self.alphas, self.count, self.scaled(side, points), values)
        return self.epsilon * values

    def learn(self, cost: Cost, chi2: bool, x: Array, y: Array) -> None:
        end = self.count + len(x)
        if (lacking := padded(end) - len(self.alphas)) > 0:
            more = max(lacking, len(self.alphas))
            self.points = np.pad(self.points, [(0, 0), (0, more), (0, 0)])
            self.centres, self.alphas = (
                np.pad(self.centres, [(0, 0), (0, 0), (0, more)]),
                np.pad(self.alphas, (0, more)),
            )
        costs, rule = paired_costs(cost, x, y) / self.epsilon, (self.step / self.epsilon, self.radius / self.epsilon)
        kernel.learn(self.scaled(X, x), self.scaled(Y, y), costs, *rule, chi2, self.centres, self.alphas, self.count)
        self.points[:, self.count : end], self.count = (x, y), end


@saved("KernelState")
@dataclass
class KernelState:
    """After the budget, `successor` holds the state of the solver that carries on, and shares `intake`."""

    seed: int
    intake: Intake
    expansion: Expansion | None = None
    successor: ContinuousState | None = None


class KernelAscent(TwoStreamCore):
    """What stands behind a `KernelSGD`, with the same settings."""

    kind = "KernelSGD"
    state: KernelState
    _successor: Transport | None
    _viewed: Expansion | None

    def __init__(
        self,
        epsilon: float | None,
        seed: int | None,
        cost: Cost,
        regulariser: str,
        step: float | None,
        radius: float | None,
        bandwidth: float | None,
        budget: int,
    ) -> None:
        check_epsilon(epsilon)
        check_optional("seed", seed, whole=True)
        cost_kind(cost)
        check_regulariser(regulariser)
        for name, value in {"step": step, "radius": radius, "bandwidth": bandwidth}.items():
            check_optional(name, value, above=True)
        check_number("budget", budget, _BLOCK, whole=True)
        self.epsilon, self.seed, self.cost, self.regulariser = epsilon, seed, cost, regulariser
        self.step, self.radius, self.bandwidth, self.budget = step, radius, bandwidth, budget
        self.restore(KernelState(settled_seed(seed), Intake()))

    @property
    def epsilon_(self) -> float:
        if self._successor:
            return self._successor.epsilon_
        return view.epsilon if (view := self.view()) else math.nan

    @property
    def compression_error(self) -> float | None:
        return self._successor.state.compression_error if self._successor else None

    def compress(self, n_features: int) -> ContinuousCore:
        if self._successor is None and self.view() is None:
            raise InputError("there is nothing to compress: x or y is empty so far")
        settings, intake = (self.epsilon_, self.cost, None, self.state.seed, False, n_features), self.intake.copy()
        if view := self.view():
            for queue in intake.queues:
                if (ahead := view.count - queue.used) > 0:
                    queue.take(ahead)
        solver, transport = (
            ContinuousCore(*settings, self.regulariser, False),
            self._heir(self.epsilon_, intake, n_features),
        )
        transport.dual.take_over([self.recent(X), self.recent(Y)], self.coupling().potential)
        solver.restore(transport.state)
        return solver

    def estimate(self) -> Estimate:
        """Before compression: the dual objective on all pairs of the last 2,048 rows."""
        if self._successor:
            return self._successor.estimate()
        if (view := self.view()) is None:
            return NOTHING_YET
        x, y = self.recent(X)[-2048:], self.recent(Y)[-2048:]
        u, v, ground = view.potential(X, x), view.potential(Y, y), Ground(self.cost, y, x)
        core, offsets = ground.core(x)
        f, g = (u - offsets) / view.epsilon, np.full(ground.width, ABSENT, np.float32)
        g[: len(y)] = (v - ground.shift) / view.epsilon
        chi2, scale = self.regulariser == "chi2", np.float32(ground.unit / view.epsilon)
        rows, columns, squares = marginals(core * scale, f.astype(np.float32), g, len(y), chi2)
        scores = u - view.epsilon * (squares + 1 if chi2 else rows.mean(axis=0) - 1)
        squared = max(sum(agreement(halves, len(x))[0] for halves in (rows, columns)) / 2, 0)
        error = min(math.sqrt(2 / math.pi * squared), 2.0)
        stderr = math.sqrt((scores.var() + v.var()) / len(x))
        return Estimate(float(scores.mean() + v.mean()), stderr, error, view.count, error < 0.2 and view.count >= 2048)

    def fork(self, intake: Intake) -> KernelState:
        # An expansion only grows, and of what lies past its count only the coefficients are read.
        expansion = (own := self.state.expansion) and replace(own, alphas=own.alphas.copy())
        successor = self._successor.fork(intake) if self._successor else None
        return KernelState(self.state.seed, intake, expansion, successor)

    def has_work(self) -> bool:
        return self._successor.has_work() if self._successor else True

    def forget_view(self) -> None:
        self._viewed = None
        if self._successor:
            self._successor.forget_view()

    def consume(self) -> None:
        state, queues = self.state, self.intake.queues
        while not self._successor:
            size = min(_BLOCK, self.budget - (state.expansion.count if state.expansion else 0))
            if min(queue.waiting for queue in queues) < size:
                assert state.intake.layout is not None
                for queue in queues:
                    queue.drop_to(queue_limit(state.intake.layout.width))
                return
            state.expansion = self._extend(state.expansion, state.intake, size)
            if state.expansion.count >= self.budget:
                self._successor = solver = self._heir(state.expansion.epsilon, state.intake)
                samples = list(state.expansion.points[:, : state.expansion.count])
                solver.dual.take_over(samples, state.expansion.potential)
                state.expansion, state.successor = None, solver.state
        self._successor.consume()

    def _extend(self, expansion: Expansion | None, intake: Intake, size: int) -> Expansion:
        x, y = take_sound(intake, X, size), take_sound(intake, Y, size)
        count = min(len(x), len(y))
        for queue, surplus in zip(intake.queues, (len(x) - count, len(y) - count), strict=True):
            queue.discount(surplus)
        if expansion is None:
            epsilon, d = self.epsilon or default_epsilon(self.cost, [x, y]), x.shape[1]
            step = self.step or epsilon
            origins = np.array([median_row(x), median_row(y)])
            widths = np.array([self.bandwidth or _median_distance(points) or math.sqrt(epsilon) for points in (x, y)])
            empty = np.empty((2, 0, d)), np.empty((2, d, 0), np.float32), np.empty(0, np.float32)
            expansion = Expansion(float(epsilon), step, self.radius or step, origins, widths, *empty)
        expansion.learn(self.cost, self.regulariser == "chi2", x[:count], y[:count])
        return expansion

    def view(self) -> Expansion | None:
        """The expansion with the pairs that wait for a whole block learned."""
        if self._viewed is None and not self._successor:
            view, pairs = self.state.expansion, min(queue.waiting for queue in self.intake.queues)
            self._viewed = self._extend(copy.deepcopy(view), self.intake.copy(), pairs) if pairs else view
        return self._viewed

    def coupling(self) -> Coupling:
        if self._successor:
            return self._successor.coupling()
        view, chi2 = self.view(), self.regulariser == "chi2"
        assert view is not None
        return Coupling(self.cost, view.epsilon, chi2, view.potential, self.recent(X), Cloud.even(self.recent(Y)))

    def recent(self, side: int) -> Array:
        if view := self.view():
            return view.points[side, max(view.count - 10_240, 0) : view.count]
        assert self._successor is not None
        return self._successor.dual.recent(side)

    def _heir(
        self, epsilon: float, intake: Intake, n_features: int = _FEATURES, state: ContinuousState | None = None
    ) -> Transport:
        settings = Settings(self.cost, epsilon, self.regulariser == "chi2", math.inf, False, n_features)
        return Transport(settings, state or ContinuousState(intake, DualAscent(self.state.seed)))

    def restore(self, state: object) -> None:
        self._successor = None
        super().restore(state)
        if successor := self.state.successor:
            successor.intake = self.intake
            self._successor = self._heir(successor.ascent.epsilon, self.intake, state=successor)


def _median_distance(points: Array) -> float:
    distances = pdist(points - points[0])
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
