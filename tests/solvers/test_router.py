import pickle

import numpy as np
import ot as pot
import pytest
from river import base
from scipy.spatial.distance import cdist
from supports import orders

from streamot import InputError, Router


def leads(chosen, quotas, weights=1.0):
    """Each point's lead after each row, worked out from the indices alone. `quotas` may have a row for each."""
    weights = np.broadcast_to(weights, chosen.shape)[:, None]
    return np.cumsum(weights * (np.eye(quotas.shape[-1])[chosen] - quotas), axis=0)


@pytest.mark.parametrize("seed", range(40))
def test_no_point_gets_ahead_of_its_slack_on_any_stream(seed):
    random = np.random.default_rng(seed)
    count, slack = random.integers(1, 30), random.choice([1, 2.5, 25, 300])
    support, quotas = random.normal(size=(count, 2)), random.dirichlet(np.full(count, 0.5))
    rows = [random.standard_cauchy((4000, 2)), np.ones((4000, 2)), random.normal(size=(4000, 2)).cumsum(axis=0)]
    weights = random.uniform(0, slack, 4000) if seed % 2 else 1.0
    router = Router(support, quotas, ["euclidean", "sqeuclidean", "l1", "dot", "cosine"][seed % 5], slack)
    chosen = router.route_many(rows[seed % 3], w=weights)
    assert leads(chosen, quotas, weights).max() <= slack + 1e-6
    np.testing.assert_allclose(router.loads, np.bincount(chosen, np.broadcast_to(weights, 4000), count))


@pytest.mark.parametrize("seed", range(10))
def test_quotas_change_while_it_runs(seed):
    random = np.random.default_rng(seed)
    router, history = Router(random.normal(size=(8, 2))), random.dirichlet(np.ones(8), 20)
    chosen = []
    for quotas in history:
        router.set_weights(quotas)
        chosen.extend(router.route_many(random.normal(random.normal(size=2), 1, (300, 2))))
    assert leads(np.array(chosen), history.repeat(300, axis=0)).max() <= 25 + 1e-6


def test_a_closed_point_gets_nothing_and_can_open_again(random):
    router, rows = Router([[0.0], [1.0], [50.0]], slack=5), random.normal(size=(3000, 1))
    router.route_many(rows)
    router.set_weights([1, 3, 0])
    np.testing.assert_allclose(np.bincount(router.route_many(rows), minlength=3), [750, 2250, 0], atol=10)
    assert router.loads[2] == pytest.approx(1000, abs=10)
    router.set_weights([0, 1, 1])
    np.testing.assert_allclose(np.bincount(router.route_many(rows), minlength=3), [0, 1500, 1500], atol=15)


@pytest.mark.parametrize(("country", "depots"), [("FR", 15), ("BR", 40), ("JP", 25)])
def test_real_orders_cost_little_more_than_exact_batches(data, country, depots):
    rows, support, quotas = orders(data, country, depots, 30_000)
    chosen, costs = Router(support, quotas).route_many(rows), cdist(rows, support)
    exact = np.mean([pot.emd2([], quotas, part) for part in np.split(costs, 30)])
    assert costs[np.arange(len(rows)), chosen].mean() < 1.03 * exact and leads(chosen, quotas).max() <= 25


def test_a_function_routes_as_the_cost_of_its_name(random):
    support, rows = random.normal(size=(9, 3)), random.normal(size=(2000, 3))
    assert (Router(support, cost=cdist).route_many(rows) == Router(support).route_many(rows)).all()


def test_bad_quotas_and_weights_are_refused_and_change_nothing():
    router = Router([[0.0], [1.0]], slack=3)
    router.route_many([[0.2]] * 5)
    before = pickle.dumps(router)
    for bad in ([0, 0], [1, -1], [1], [1, np.nan]):
        with pytest.raises(InputError, match="weights"):
            router.set_weights(bad)
    with pytest.raises(InputError, match=r"row 1.*more than the slack"):
        router.route_many([[0.0], [0.0]], w=[1, 4])
    with pytest.raises(InputError, match="slack"):
        Router([[0.0]], slack=0.5)
    assert pickle.dumps(router) == before and isinstance(router, base.Estimator)
