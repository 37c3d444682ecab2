import numpy as np
import ot as pot
import pytest
from oracles import MIXTURES, Gaussian
from scipy.spatial.distance import cdist

from streamot import ContinuousOT, KernelSGD
from streamot.storage import state
from streamot.storage.model import core_of

A, B = Gaussian([0], [[1]]), Gaussian([1], [[2]])


@pytest.mark.parametrize("regulariser", ["entropy", "chi2"])
def test_it_is_algorithm_3_step_for_step(random, regulariser):
    x, y = random.normal(size=(600, 2)), random.normal(0.5, 1, (600, 2))
    solver = KernelSGD(0.5, regulariser=regulariser, step=0.8, radius=0.3, bandwidth=1.5)
    kappa, ell = (np.exp(-cdist(points, points, "sqeuclidean") / 1.5**2) for points in (x, y))
    alphas = np.zeros(600)
    for k in range(600):
        slack = (kappa[k] @ alphas + ell[k] @ alphas - np.square(x[k] - y[k]).sum()) / 0.5
        density = np.exp(slack) if regulariser == "entropy" else max(slack, 0) / 2
        alphas[k] = np.clip(0.8 / np.sqrt(k + 1) * (1 - density), -0.3, 0.3)
        solver.learn_one(x=x[k], y=y[k])
        np.testing.assert_allclose(
            [solver.u(x[:9]), solver.v(y[:9])], [kappa[:9] @ alphas, ell[:9] @ alphas], atol=1e-4
        )
    assert (np.abs(alphas) == 0.3).any()


@pytest.mark.parametrize("seed", range(3))
def test_compression_error_falls_as_features_are_added(seed):
    random, solver = np.random.default_rng(seed), KernelSGD(seed=seed)
    solver.learn_many(*random.normal(size=(2, 6000, 4)))
    compressed = [solver.compress(count) for count in (8, 64, 512)]
    errors = [each.compression_error for each in compressed]
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]
    fresh = random.normal(size=(3000, 4))
    change = np.sqrt(np.square(compressed[1].u(fresh) - solver.u(fresh)).mean()) / solver.u(fresh).std()
    assert change == pytest.approx(errors[1], rel=0.6)


def test_it_approaches_the_closed_form_and_carries_on_compressed(random):
    solver = KernelSGD(1, seed=0)
    solver.learn_many(A.sample(random, 10_000), B.sample(random, 10_000))
    assert solver.estimate().value == pytest.approx(A.value(B, 1), rel=0.15)
    successor = solver.compress()
    assert isinstance(successor, ContinuousOT) and successor.usage[0].used == solver.estimate().n == 10_000
    successor.learn_many(A.sample(random, 200_000), B.sample(random, 200_000))
    assert successor.estimate().value == pytest.approx(A.value(B, 1), rel=0.01)


def test_the_budget_bounds_it(random):
    solver, sizes = KernelSGD(1, seed=0, budget=1000), []
    for rows in (999, 100_000, 100_000):
        assert (solver.compression_error is None) == (len(sizes) < 2)
        solver.learn_many(A.sample(random, rows), B.sample(random, rows))
        sizes.append(len(state.encode(core_of(solver).snapshot())))
    assert sizes[2] < 1.05 * sizes[1]
    assert solver.estimate().value == pytest.approx(A.value(B, 1), rel=0.015)


def test_chi_squared_agrees_with_quadratic_regularisation(random):
    levels = (np.arange(300) + 0.5) / 300
    x, y = (np.quantile(law.sample(random, 400_000), levels)[:, None] for law in MIXTURES[1])
    costs, mass = cdist(x, y, "sqeuclidean"), np.full(300, 1 / 300)
    plan = pot.smooth.smooth_ot_dual(mass, mass, costs, 2 * 300**2, reg_type="l2", stopThr=1e-14, numItermax=5000)
    solver = KernelSGD(1, seed=0, regulariser="chi2", budget=5000)
    solver.learn_many(*(law.sample(random, 200_000) for law in MIXTURES[1]))
    assert solver.estimate().value == pytest.approx((plan * costs).sum() + np.square(plan * 300).sum() - 1, rel=0.02)
    assert np.abs(solver.transform_many(x) - 300 * plan @ y).mean() < 0.05
