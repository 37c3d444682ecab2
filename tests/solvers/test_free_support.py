"""Quantizer and Barycenter."""

import numpy as np
import ot as pot
import pytest
from helpers import table
from sklearn.datasets import load_sample_image
from supports import towns

import streamot
from streamot import Barycenter, InputError, Quantizer

REAL = {"pixels": lambda _: load_sample_image("china.jpg")[::2, ::2].reshape(-1, 3), "towns": towns}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_one_pass_in_the_rows_own_order_gives_equal_masses_at_pots_cost(data, random, name):
    rows, quantizer = np.asarray(REAL[name](data), float), Quantizer(24)
    for part in np.array_split(rows, 37):
        quantizer.learn_many(part)
    np.testing.assert_allclose(np.bincount(quantizer.match_many(rows)), len(rows) / 24, rtol=0.1)
    first, second = random.choice(rows, (2, 4000), replace=False)
    theirs = pot.lp.free_support_barycenter([first], [pot.unif(4000)], first[:24], numItermax=30)
    ours, best = (pot.emd2([], [], pot.dist(second, points)) for points in (quantizer.points, theirs))
    assert ours < 1.05 * best and quantizer.estimate().converged
    assert quantizer.estimate().value == pytest.approx(ours, rel=0.12)


def test_points_follow_a_stream_and_keep_their_numbers(random):
    quantizer, corners = Quantizer(4, half_life=1000), np.array([[0, 0], [0, 9], [9, 0], [9, 9]])
    for step in range(30):
        quantizer.learn_many(random.normal(corners[random.integers(4, size=1000)] + min(step, 20)))
        if step == 0:
            first = quantizer.points
    np.testing.assert_allclose(quantizer.points, first + 20, atol=1)
    assert quantizer.match_one(quantizer.points[2]) == 2


def test_memory_stops_growing(random):
    quantizer, sizes = Quantizer(3), []
    for _ in range(2):
        quantizer.learn_many(random.normal(size=(300_000, 2)))
        sizes.append(len(streamot.to_bytes(quantizer)))
    assert sizes[1] < 1.05 * sizes[0]


def test_weights_count_and_sources_are_read():
    rows, quantizer = np.linspace(0, 1, 9000)[:, None], Quantizer(2)
    quantizer.learn_many(streamot.read([table(rows)]), w=rows[:, 0])
    # Under the density 2x the median is √½, and these are the means of its two sides.
    np.testing.assert_allclose(np.sort(quantizer.points[:, 0]), [2 / 3 * 0.5**0.5, 4 / 3 * (1 - 0.5**1.5)], atol=0.01)


@pytest.mark.parametrize("rows", [[[1.0, 2.0]], [[1.0, 2.0]] * 500, [[0, 0], [0, 0], [0, 0], [5, 5]] * 200])
def test_fewer_distinct_rows_than_points_are_shared_out(rows):
    (quantizer := Quantizer(8)).learn_many(rows)
    np.testing.assert_allclose(quantizer.points.mean(axis=0), np.mean(rows, axis=0), atol=0.1)
    assert quantizer.estimate().marginal_error < 0.05


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_barycentre_of_gaussians_is_as_near_to_the_closed_form_as_pots(seed):
    random, shares = np.random.default_rng(seed), np.array([1, 2]) / 3
    means, covariances = np.array([[0, 0], [6, 3]]), np.array([[[1, 0.8], [0.8, 1]], [[4, -1], [-1, 0.6]]])
    a, b = (random.multivariate_normal(*law, 50_000) for law in zip(means, covariances, strict=True))
    (centre := Barycenter(64, {"a": 1, "b": 2}, seed=seed)).learn_many({"a": a, "b": b})
    theirs = pot.lp.free_support_barycenter([a[:2000], b[:2000]], [pot.unif(2000)] * 2, a[:64], None, shares, 20)
    truth = random.multivariate_normal(*pot.gaussian.bures_wasserstein_barycenter(means, covariances, shares), 10_000)
    ours, best = (pot.emd2([], [], pot.dist(truth, each), numItermax=10**7) for each in (centre.points, theirs))
    assert ours < best


def test_what_is_missing_is_named():
    centre = Barycenter(2, {"a": 1, "b": 1})
    with pytest.raises(InputError, match="no stream 'c'"):
        centre.learn_many({"a": [[0.0]], "c": [[1.0]]})
    with pytest.raises(InputError, match="dict by the streams' names"):
        centre.learn_many([[0.0]])
    centre.learn_many({"a": [[0.0]]})
    with pytest.raises(InputError, match="of every stream"):
        _ = centre.points
    assert centre.estimate().n == 0
