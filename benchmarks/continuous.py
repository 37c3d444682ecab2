"""ContinuousOT: accuracy against closed forms, and time to 1% beside POT's Sinkhorn on growing samples."""

from functools import partial

import common
import numpy as np
import ot as pot
from oracles import MIXTURES, Gaussian, on_grids

import streamot

SEEDS = range(10)


def gaussians(d, epsilon=None):
    random = np.random.default_rng(d)
    a, b = Gaussian.drawn(random, d), Gaussian.drawn(random, d)
    epsilon = epsilon or 0.1 * a.mean_cost(b)
    return a, b, epsilon, a.value(b, epsilon)


def ours(x, y, epsilon):
    solver = streamot.ContinuousOT(epsilon, seed=0)
    solver.learn_many(x, y)
    return solver.estimate().value


def with_pot(x, y, epsilon):
    a, costs = np.full(len(x), 1 / len(x)), pot.dist(x, y)
    _, log = pot.sinkhorn(a, a, costs, epsilon, stopThr=1e-2 / np.sqrt(len(x)), log=True)
    return epsilon * (np.log(log["u"] / a).mean() + np.log(log["v"] / a).mean())


def accuracy():
    cases = [(f"Gaussians, d = {d}", *gaussians(d, e)) for d, e in [(d, None) for d in (1, 2, 4, 8, 16, 32, 768)]]
    cases += [(f"Gaussians, d = {d}", *gaussians(d, e)) for d, e in [(1, 0.1), (2, 0.5), (8, 0.5)]]
    cases.append(("Mixtures, d = 2", *MIXTURES[2], 1.0, on_grids(*MIXTURES[2], 1)[4]))
    for name, a, b, epsilon, truth in cases:
        errors, seconds = [], 0
        for seed in range(1 if "768" in name else 3):
            random, solver, seconds = np.random.default_rng(seed), streamot.ContinuousOT(epsilon, seed=seed), 0
            for _ in range(25):
                x, y = a.sample(random, 20_000), b.sample(random, 20_000)
                seconds += common.timed(partial(solver.learn_many, x, y))[0]
            errors.append(abs(solver.estimate().value / truth - 1))
        yield name, float(epsilon), f"{max(errors):.2%}", 500_000 / seconds


def rows_to_one_percent(d, solve):
    """The first sample size, in steps of √2, at which nine seeds of ten are within 1%."""
    a, b, epsilon, truth = gaussians(d)
    for n in (250 * 2 ** np.arange(0, 7, 0.5)).astype(int):
        misses = 0
        for random in map(np.random.default_rng, SEEDS):
            x, y = a.sample(random, n), b.sample(random, n)
            if (misses := misses + (abs(solve(x, y, epsilon) / truth - 1) > 0.01)) > 1:
                break
        else:
            return int(n)
    raise RuntimeError("1% was not reached")


def race():
    for d in (8, 16):
        a, b, epsilon, _ = gaussians(d)
        sizes, times = {solve: rows_to_one_percent(d, solve) for solve in (ours, with_pot)}, []
        # In turns, so that both see the same machine.
        for random in map(np.random.default_rng, SEEDS):
            works = [partial(solve, a.sample(random, n), b.sample(random, n), epsilon) for solve, n in sizes.items()]
            times.append([common.seconds(work) for work in works])
        (n, m), (mine, theirs) = sizes.values(), np.median(times, axis=0).tolist()
        yield d, n, 1000 * mine, m, 1000 * theirs, theirs / mine


def two_cores():
    for d in (8, 32):
        a, b, epsilon, _ = gaussians(d)
        random = np.random.default_rng(0)
        x, y = a.sample(random, 10**6), b.sample(random, 10**6)
        yield d, *common.on_one_core_and_two(partial(ours, x, y, epsilon))


def growth():
    for count, d in [(10**5, 8), (10**6, 8), (10**5, 80)]:
        solver, (x, y) = streamot.ContinuousOT(seed=0), np.random.default_rng(0).normal(size=(2, count, d))
        seconds, _ = common.timed(partial(solver.learn_many, x, y))
        yield count, d, count / seconds, len(streamot.to_bytes(solver)) / 1e6


if __name__ == "__main__":
    common.show_machine("pot")
    common.show("Time to 1%", ["d", "streamot rows", "ms", "POT rows", "ms", "streamot is faster by"], race())
    common.show(
        "10⁶ rows a side", ["d", "One core, s", "Two cores, s", "Speed-up", "That of a bare kernel"], two_cores()
    )
    common.show("Growth", ["Rows a side", "d", "Pairs a second", "State, MB"], growth())
    common.show("500,000 rows a side", ["Case", "ε", "Worst error", "Pairs a second"], accuracy())
