"""The claims of the three experiments of Genevay, Cuturi, Peyré and Bach (2016), with its algorithms as written."""

import numpy as np
import pytest
from oracles import Mixture, on_grids, sinkhorn
from scipy import stats
from scipy.spatial.distance import cdist

import streamot

pytestmark = pytest.mark.slow


def test_sag_needs_fewer_passes_than_sinkhorn():
    """Section 3: on clustered clouds in many dimensions, at ε = 0.01 times the median cost and a step of 3/L."""
    gains = []
    for seed, random in enumerate(map(np.random.default_rng, range(5))):
        topics = random.normal(size=(30, 50))
        x, y = (
            topics[random.choice(30, 1200, p=random.dirichlet(np.full(30, 20)))] + random.normal(size=(1200, 50))
            for _ in "xy"
        )
        costs, mass = cdist(x, y, "sqeuclidean"), np.full(1200, 1 / 1200)
        epsilon = 0.01 * np.median(costs)
        sag = streamot.solve_discrete(x, y, epsilon=epsilon, method="sag", step=3, tol=1e-2, seed=seed, max_passes=500)
        kernel, scaling, passes = np.exp(-costs / epsilon), np.ones(1200), 0
        while np.abs((received := scaling * (mass / (kernel @ scaling) @ kernel)) - mass).sum() > 1e-2:
            scaling, passes = scaling * mass / received, passes + 1
        value = epsilon * (np.log(scaling / mass).mean() - np.log(kernel @ scaling).mean())
        assert sag.converged and sag.value == pytest.approx(value, rel=1e-3)
        gains.append(passes / sag.passes)
    # The paper found 2.5.
    assert 2 < np.median(gains) < 3.5


def test_averaged_sgd_converges_as_one_over_the_root_of_the_rows():
    """Section 4: its error falls as 1/√k, so it passes SAG on a fixed sample, whose error stays."""
    support, steps = np.linspace(-1, 2, 10)[:, None], np.array([1000, 10_000, 100_000])
    grid, mass = Mixture([1], [[0]], [1]).on_grid()
    exact = sinkhorn(cdist(grid, support, "sqeuclidean"), mass, np.full(10, 0.1), 0.1, "sinkhorn_log")[3]
    exact, errors, sampled = exact - exact.mean(), [], []
    for random in map(np.random.default_rng, range(20)):
        solver, rows = streamot.SemiDiscreteOT(support, epsilon=0.1, step=5), random.normal(size=(steps[-1], 1))
        for part in np.split(rows, steps[:-1]):
            solver.learn_many(part)
            errors.append(np.linalg.norm(solver.potential - exact))
        sampled.append(
            np.linalg.norm(streamot.solve_discrete(rows[:1000], support, epsilon=0.1, method="sag").v - exact)
        )
    means = np.reshape(errors, (20, 3)).mean(axis=0)
    assert stats.linregress(np.log(steps), np.log(means)).slope == pytest.approx(-0.5, abs=0.15)
    assert means[-1] < np.mean(sampled) / 5


def test_the_error_of_kernel_sgd_falls():
    """Section 5: from a Gaussian to a mixture in one dimension, at ε = 0.1."""
    source, target = Mixture([1], [[0]], [1]), Mixture([0.4, 0.6], [[-1.5], [1]], [0.4, 0.6])
    (x, a, _, _, _, _, u, _), errors = on_grids(source, target, 0.1), []
    for random in map(np.random.default_rng, range(5)):
        solver = streamot.KernelSGD(0.1, step=0.1, budget=10**5)
        for count in (300, 2700, 27_000):
            solver.learn_many(source.sample(random, count), target.sample(random, count))
            errors.append(np.sqrt(np.cov(solver.u(x) - u, aweights=a) / np.cov(u, aweights=a)))
    first, second, third = np.reshape(errors, (5, 3)).mean(axis=0)
    assert third < second / 1.5 < first / 1.5**2 and third < 0.2
