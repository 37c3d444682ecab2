"""Merging the ascents of several shards, and branching one ascent into shards."""

import copy

import numpy as np

from ...kernels.jit import Array
from ..costs import default_epsilon
from ..gaussian import Moments
from ..merging import check_agreement
from ..potentials.dual import Potentials
from ..potentials.estimates import RunningEstimates
from ..settings import StreamSettings
from .ascent import DualAscent


def pool(settings: StreamSettings, parts: list[DualAscent]) -> DualAscent:
    """Pool the samples, moments and estimates, and fit the mean of the potentials. Idle parts have no potentials."""
    parts = [part for part in parts if part.estimates.rows] or parts
    rows = np.array([part.estimates.rows or part.age for part in parts])
    shares, objective = rows / rows.sum(), parts[0].objective(settings)
    whole = DualAscent(
        parts[0].seed, objective.epsilon, age=int(rows.sum()), idle=parts[0].idle, primary=parts[0].primary
    )
    for index, side in enumerate(whole.windows):
        owns = [part.windows[index] for part in parts]
        newest_first = sorted(((age, i) for i, own in enumerate(owns) for age in range(len(own.blocks))))
        kept = newest_first[: settings.kept_blocks(owns[0].blocks[0].shape[1])]
        side.blocks, side.count = [owns[i].blocks[-1 - age] for age, i in kept], len(kept)
        side.moments = Moments.around(side.sample())
        for own in owns:
            assert own.moments is not None
            side.moments.absorb(own.moments)
    if whole.idle:
        whole.fitted = whole.age
        return whole
    whole.estimates = RunningEstimates.merged([part.estimates for part in parts])

    def potentials(problem: int, side: int, points: Array) -> Array:
        return np.array([part.duals[problem].potential(objective, side, points) for part in parts])

    def mean(problem: int) -> Potentials:
        return lambda side, points: shares @ potentials(problem, side, points)

    samples = [side.sample()[::16] for side in whole.windows]
    scale = 10 * default_epsilon(settings.cost, samples)
    check_agreement(potentials(0, 0, samples[0]), shares, scale)
    has_features = any(part.duals[0].has_features for part in parts)
    whole.fit(settings, [mean(problem) for problem in range(len(parts[0].duals))] if has_features else [], has_features)
    return whole


def branch(ascent: DualAscent, count: int) -> DualAscent:
    """A warm start for each of `count` shards: these potentials, with empty estimates."""
    ascent = copy.deepcopy(ascent)
    ascent.estimates = RunningEstimates()
    for side in ascent.windows:
        # Each shard gets its part of the moments, so that merging counts these rows twice at most.
        assert side.moments is not None
        side.moments.absorb(copy.copy(side.moments), 1 / count - 1)
    return ascent
