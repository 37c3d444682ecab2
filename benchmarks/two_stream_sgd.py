"""ContinuousOT(method="features") and KernelSGD with their defaults, against closed forms and against POT."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import common
import honesty
import numpy as np
import pairs
from oracles import value_between

import streamot

SOLVERS = partial(streamot.ContinuousOT, method="features"), streamot.KernelSGD
SHORT, LONG = 25_000, 200_000


def on_gaussians(d):
    (a, b), cells = honesty.gaussians(d), [d]
    for make in SOLVERS:
        values, maps = [], []
        for seed in range(10):
            random, solver = np.random.default_rng([d, seed]), make(seed=seed)
            solver.learn_many(a.sample(random, SHORT), b.sample(random, SHORT))
            values.append(abs(solver.estimate().value / a.value(b, solver.epsilon_) - 1))
            solver.learn_many(a.sample(random, LONG - SHORT), b.sample(random, LONG - SHORT))
            gaps = solver.transform_many(rows := a.sample(random, 2000)) - a.map(b, solver.epsilon_, rows)
            maps.append(np.sqrt(np.square(gaps).sum(axis=1).mean() / b.covariance.trace()))
        cells += [f"{np.median(each):.1%}, {max(each):.1%}" for each in (values, maps)]
    return cells


def on_tables(name):
    pair = pairs.whole(*(pairs.SHIPPED[name]() if name in pairs.SHIPPED else pairs.PUBLIC[name](common.data(""))))
    truth, cells = value_between(*pair.blocks[0], pair.epsilon), [name]
    for make in SOLVERS:
        found = []
        for seed in range(3):
            (solver := make(pair.epsilon, seed=seed)).learn_many(*pair.sample(np.random.default_rng(seed), LONG))
            found.append(solver.estimate())
        worst = max(found, key=lambda each: abs(each.value - truth))
        cells += [f"{worst.value / truth - 1:+.1%} ± {worst.stderr / truth:.1%}", sum(each.converged for each in found)]
    return cells


if __name__ == "__main__":
    common.use_cores(None)
    os.environ["STREAMOT_THREADS"] = "1"
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor() as pool:
        header = ["d", "Features: value", "Map", "KernelSGD: value", "Map"]
        common.show("Gaussians: median and worst error of 10 seeds", header, pool.map(on_gaussians, (1, 2, 5, 10)))
        header = ["Pair", "Features", "Converged", "KernelSGD", "Converged"]
        common.show("Real pairs: worst of 3 seeds", header, pool.map(on_tables, [*pairs.SHIPPED, *pairs.PUBLIC]))
