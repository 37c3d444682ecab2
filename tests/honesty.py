"""Runs of every solver, from far too short to ample, on problems whose value is known."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pairs
from oracles import Gaussian, chi2_value_between, value_between

import streamot

#: Rows a side; the last is ample. The discrete solver gets as many passes as _PASSES says.
LENGTHS = 100, 1000, 5000, 25_000, 100_000
_PASSES = dict(zip(LENGTHS, (1, 3, 6, 12, 10_000), strict=True))
PROBLEMS = 1, 2, 5, 10, *pairs.SHIPPED
TWO_STREAMS = {
    "sketches": partial(streamot.ContinuousOT, method="sketches"),
    "features": partial(streamot.ContinuousOT, method="features"),
    "features, χ²": partial(streamot.ContinuousOT, method="features", regulariser="chi2"),
    "kernel": streamot.KernelSGD,
    "kernel, as written": lambda epsilon, seed: streamot.KernelSGD(epsilon, seed, step=epsilon),
}
SOLVERS = "discrete", "semi-discrete", *TWO_STREAMS


@dataclass
class Run:
    length: int
    error: float
    stderr: float
    converged: bool

    @property
    def is_right(self):
        return abs(self.error) < max(3 * self.stderr, 0.02)


def gaussians(d):
    random = np.random.default_rng(d)
    return Gaussian.drawn(random, d), Gaussian.drawn(random, d)


@cache
def _sets(problem, most, chi2):
    """Two finite sets of rows, ε and their value."""
    if isinstance(problem, int):
        x, y = (law.sample(np.random.default_rng(seed), most) for seed, law in enumerate(gaussians(problem)))
    else:
        x, y = pairs.standardised(*pairs.SHIPPED[problem](), most)
    epsilon = pairs.Pair([(x, y)]).epsilon
    return x, y, epsilon, (chi2_value_between if chi2 else value_between)(x, y, epsilon)


def run(solver, problem, length, seed):
    """Errors are shares of the truth."""
    random, chi2 = np.random.default_rng([seed, length]), "χ²" in solver
    if isinstance(problem, int) and solver in TWO_STREAMS and not chi2:
        a, b = gaussians(problem)
        streams, truth = (
            [a.sample(random, length), b.sample(random, length)],
            a.value(b, epsilon := a.default_epsilon(b)),
        )
    else:
        x, y, epsilon, truth = _sets(problem, 300 if chi2 or solver == "semi-discrete" else 1000, chi2)
        streams = [random.choice(x, length), random.choice(y, length)]
    if solver == "discrete":
        found = streamot.solve_discrete(x, y, epsilon=epsilon, seed=seed, max_passes=_PASSES[length])
    elif solver == "semi-discrete":
        (model := streamot.SemiDiscreteOT(y, epsilon=epsilon)).learn_many(streams[0])
        found = model.estimate()
    else:
        (model := TWO_STREAMS[solver](epsilon, seed=seed)).learn_many(*streams)
        found = model.estimate()
    return Run(length, found.value / truth - 1, getattr(found, "stderr", 0) / truth, found.converged)
