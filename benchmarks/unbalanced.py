"""Unbalanced and partial transport, beside POT; and two streams with outliers."""

import math
import warnings
from functools import partial

import common
import numpy as np
import ot as pot

import streamot

TOLERANCE = 1e-3
#: POT is given up once a run takes this many times as long as ours.
PATIENCE = 20


def with_pot(x, y, epsilon, steps, unbalanced=None, mass=None):
    a, costs = pot.unif(len(x)), pot.dist(x, y)
    if mass:
        return pot.partial.entropic_partial_wasserstein(a, a, costs, epsilon, mass, numItermax=steps, stopThr=0)
    return pot.unbalanced.sinkhorn_unbalanced(a, a, costs, epsilon, unbalanced, numItermax=steps, stopThr=0)


def speed(options):
    """POT gets the fewest steps, to within a third, that bring its plan within the tolerance of the final one."""
    random = np.random.default_rng(0)
    x, y = random.normal(size=(5000, 10)), random.normal(0.3, 1.2, (5000, 10))
    epsilon = 0.02 * float(np.median(pot.dist(x[:500], y[:500])))
    solve = partial(streamot.solve_discrete, x, y, epsilon=epsilon, **options)
    ours, truth, steps = common.seconds(solve), solve(tol=1e-6).plan(), 4
    theirs, is_near = 0.0, False
    while not is_near and theirs < PATIENCE * ours:
        theirs, plan = common.timed(partial(with_pot, x, y, epsilon, steps := steps * 4 // 3, **options))
        is_near = np.abs(plan - truth).sum() < TOLERANCE
    ratio = f"{'' if is_near else 'over '}{theirs / ours:.1f}"
    return str(options), ours, theirs, ratio, float(np.abs(solve().plan() - truth).sum())


def outliers(d):
    """The true map moves every row by 1 in each column. One row of x in twenty is some thirty deviations away."""
    found = []
    for seed in range(5):
        random, foreign = np.random.default_rng(seed), np.arange(20_000) % 20 == 7
        clean, y, rows = (
            random.normal(size=(20_000, d)),
            random.normal(1, 1, (20_000, d)),
            random.normal(size=(2000, d)),
        )
        dirty = np.where(
            foreign[:, None], random.normal(30, 5, clean.shape) * random.choice([-1, 1], clean.shape), clean
        )
        errors = []
        for x, mass in ((clean, None), (dirty, None), (dirty, 0.95)):
            (solver := streamot.ContinuousOT(seed=seed, mass=mass)).learn_many(x, y)
            errors.append(np.linalg.norm(solver.transform_many(rows) - rows - 1, axis=1).mean())
        left = solver.left_behind(dirty) > 0.5
        found.append([*errors, errors[2] / errors[0], left[foreign].mean(), left[~foreign].mean()])
    means, worst = np.mean(found, axis=0).tolist(), np.max(found, axis=0).tolist()
    return d, *means[:3], worst[3], f"{means[4]:.1%}", f"{means[5]:.2%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.show_machine("pot")
    problems = [{"unbalanced": 1.0}, {"unbalanced": 10.0}, {"unbalanced": (1.0, math.inf)}, {"mass": 0.5}]
    header = ["Problem", "streamot, s", "POT, s", "Faster by", "Our plan's error in L1"]
    common.show("5,000 × 5,000 points, d = 10", header, map(speed, problems))
    header = ["d", "Clean", "Outliers", "With mass=0.95", "Worst ratio to clean", "Outliers left", "Others left"]
    common.show("The map's error, over 5 seeds", header, map(outliers, (2, 5, 10)))
