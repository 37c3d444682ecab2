"""Quantizer and Barycenter, beside POT's free-support barycentre."""

import common
import numpy as np
import ot as pot
from sklearn.datasets import load_sample_image
from supports import towns

import streamot

#: POT gets a sample of this many rows, and its best of this many starts counts.
SAMPLE, STARTS = 5000, 3


def cost(rows, points):
    return pot.emd2([], [], pot.dist(rows, points), numItermax=10**8)


def with_pot(streams, weights, count, random):
    samples = [random.choice(each, SAMPLE, replace=False) for each in streams]
    start, masses = (
        random.choice(np.unique(samples[0], axis=0), count, replace=False),
        [pot.unif(SAMPLE)] * len(samples),
    )
    return pot.lp.free_support_barycenter(samples, masses, start, None, weights, numItermax=40)


def quantized(name, rows, count):
    random, quantizer = np.random.default_rng(0), streamot.Quantizer(count)
    seconds, points = common.timed(lambda: quantizer.learn_many(rows) or quantizer.points)
    worst, judge = (
        np.abs(np.bincount(quantizer.match_many(rows)) * count / len(rows) - 1).max(),
        random.choice(rows, 20_000),
    )
    best = min(cost(judge, with_pot([rows], None, count, random)) for _ in range(STARTS))
    return name, count, f"{worst:.1%}", f"{cost(judge, points) / best:.3f}", seconds


def centre(d):
    random, shares = np.random.default_rng(d), np.array([1, 2]) / 3
    means, roots = random.normal(0, 3, (2, d)), random.normal(size=(2, d, d))
    covariances = roots @ roots.transpose(0, 2, 1) + 0.2 * np.eye(d)
    a, b = (random.multivariate_normal(*law, 100_000) for law in zip(means, covariances, strict=True))
    (ours := streamot.Barycenter(64, {"a": 1, "b": 2})).learn_many({"a": a, "b": b})
    truth = random.multivariate_normal(*pot.gaussian.bures_wasserstein_barycenter(means, covariances, shares), 20_000)
    return d, cost(truth, ours.points), cost(truth, with_pot([a, b], shares, 64, random))


if __name__ == "__main__":
    common.show_machine("pot")
    streams = {"Pixels": load_sample_image("china.jpg").reshape(-1, 3), "Towns": towns(common.data(""))}
    lines = (quantized(name, np.asarray(rows, float), count) for name, rows in streams.items() for count in (16, 256))
    common.show("One pass", ["Stream", "Points", "Worst error of a mass", "Cost, to POT's best", "Seconds"], lines)
    common.show("W₂² from the closed form, with 64 points", ["d", "streamot", "POT"], map(centre, (2, 5)))
