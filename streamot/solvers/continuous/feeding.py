"""Feeds the queued rows to the solvers, and switches from one solver to the next."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..costs import call_cost
from ..intake.clock import SLOTS
from ..intake.two_streams import Blocks, X, Y, drawn
from ..kernel_sgd.expansion import Expansion
from ..kernel_sgd.settings import BLOCK, KernelSettings
from ..kernel_sgd.warm import WarmExpansion
from ..settings import StreamSettings
from ..sketches.plan import Plan
from ..sketches.sample import Cloud
from ..sketches.solver import SketchSolver
from .state import TransportState

#: While sketches answer, SGD stays idle until a plan between _TRIAL_ROWS recent rows has a crowding above _CROWDED.
_TRIAL_ROWS, _CROWDED = 384, 0.25
#: The check is repeated each time the streams have grown by a factor of _GROWTH.
_GROWTH = 4
#: When rows are paired by time, the default ε is fixed once each stream has given _ROWS_FOR_EPSILON rows.
_ROWS_FOR_EPSILON = 1024


def has_work(settings: StreamSettings, state: TransportState) -> bool:
    waiting = [queue.waiting for queue in state.intake.queues]
    if state.intake.clock or is_expanding(settings, state):
        return True
    return min(waiting) >= settings.block or max(waiting) > state.intake.lead_limit(settings)


def is_expanding(settings: StreamSettings, state: TransportState) -> bool:
    """Whether kernel SGD has yet to reach its budget."""
    return isinstance(settings, KernelSettings) and state.compression_error is None


def feed(settings: StreamSettings, state: TransportState, everything: bool, after_step: Callable[[], None]) -> None:
    """Learn from whole blocks, and leave the queues within their limits; or learn from `everything`."""
    intake = state.intake
    if intake.clock:
        return _feed_by_time(settings, state, everything, after_step)
    if isinstance(settings, KernelSettings):
        _feed_expansion(settings, state, everything)
    if not is_expanding(settings, state):
        # A fast stream may run ahead only after the first fit, which would otherwise use too few of the slow one's
        # rows.
        for blocks in intake.blocks(settings, everything, alone=lambda: state.ascent.started):
            _feed_blocks(settings, state, blocks)
            after_step()
    for side, queue in enumerate(intake.queues):
        if (surplus := queue.waiting - intake.lead_limit(settings)) > 0 and state.sketches:
            state.sketches[side] = state.sketches[side].with_block(intake.take(side, surplus))
        elif surplus > 0:
            queue.drop(surplus)
    return None


def _feed_expansion(settings: KernelSettings, state: TransportState, everything: bool) -> None:
    ascent = state.ascent
    while is_expanding(settings, state):
        # The first rows set the defaults, and a warm start needs more of them.
        size = settings.first_fit if ascent.primary and not state.expansion else BLOCK
        size = min(size, max(settings.budget - (state.expansion.count if state.expansion else 0), 1))
        if (pairs := min(queue.waiting for queue in state.intake.queues)) < (1 if everything else size):
            return
        x, y = state.intake.take_pairs(min(size, pairs))
        expansion = state.expansion = state.expansion or (
            WarmExpansion.fitted(settings, ascent.seed, x, y) if ascent.primary else Expansion.start(settings, x, y)
        )
        expansion.learn(settings, x, y)
        if expansion.count >= settings.budget:
            samples, ascent.epsilon = list(expansion.points[:, : expansion.count]), expansion.epsilon
            state.compression_error = ascent.take_over(
                settings, samples, partial(expansion.potential, settings), ascent.primary
            )
            state.expansion = None


def _feed_blocks(settings: StreamSettings, state: TransportState, blocks: Blocks) -> None:
    ascent, sketches, (x, y) = state.ascent, state.sketches, drawn(blocks)
    if callable(settings.cost) and ascent.idle and x is not None and y is not None:
        # Evaluate a user's cost here, where a failure can be rolled back, so that it does not first fail in a query.
        call_cost(settings.cost, x, y)
    jumped = ascent.add(settings, [x, y])
    for side, block in enumerate(blocks if sketches else ()):
        if block is not None:
            sketches[side] = sketches[side].restarted(block) if jumped else sketches[side].with_block(block)
    due = settings.falls_back and ascent.idle and ascent.fitted and ascent.age >= ascent.trial
    if due and any(each.cells for each in sketches):
        ascent.trial, samples = _GROWTH * ascent.age, [ascent.sample(X), ascent.sample(Y)]
        first, second = (Cloud.even(rows[np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(int)]) for rows in samples)
        if Plan.between(settings.cost, ascent.epsilon, first, second).crowding > _CROWDED:
            ascent.wake(settings)


def _feed_by_time(
    settings: StreamSettings, state: TransportState, everything: bool, after_step: Callable[[], None]
) -> None:
    clock, sketches, ascent = state.intake.clock, state.sketches, state.ascent
    assert clock
    for both, end in state.intake.periods(settings, everything):
        sketches[:] = [sketch.extended(*rows) for sketch, rows in zip(sketches, both, strict=True)]
        if end is None:
            continue
        counts = [each.count for each in sketches]
        if not clock.marks or end // (SLOTS // 2) > clock.marked:
            clock.marks, clock.marked = counts, end // (SLOTS // 2)
        if math.isnan(ascent.epsilon) and min(counts) >= _ROWS_FOR_EPSILON:
            ascent.epsilon = SketchSolver(settings, sketches, state.intake, math.nan, {}).epsilon(sketches)
        after_step()
