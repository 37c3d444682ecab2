"""The solvers' results on fixed rows stay those of release 0.3.0, from a fresh start and from what it stored.

`pinned.json` and the files in `checkpoints/v3/solvers` were written by that release, and never change.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamot
from streamot import ContinuousOT, KernelSGD, SemiDiscreteOT, solve_discrete

PINNED = Path(__file__).with_name("pinned.json")
STORED = Path(__file__).parents[1] / "checkpoints" / "v3" / "solvers"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")]


def rows(count, width=2, seed=0):
    """A normal stream and one with two clusters. NumPy never changes the streams of RandomState."""
    random = np.random.RandomState(seed)
    x, y = random.normal(size=(2, count, width))
    return x, 0.7 * y + 2 * (random.rand(count, 1) < 0.3)


def tables(count):
    times = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.arange(count), "min")
    return [pd.DataFrame({"a": 50 * each[:, 0], "kind": each[:, 1] > 0.5, "ts": times}) for each in rows(count)]


def numbers(*parts):
    return np.concatenate([np.ravel(part).astype(float) for part in parts]).tolist()


def discrete(**options):
    x, y = rows(400, 5)
    solution = solve_discrete(x, y[:300], np.arange(400) % 4, np.arange(300) % 3, seed=0, **options)
    return numbers(solution.value, solution.epsilon, solution.u[:4], solution.v[:4], solution.plan()[:4] @ y[:300])


def learned(solver, *streams):
    solver.learn_many(*streams)
    found = [solver.estimate().value, solver.estimate().n, solver.epsilon_, solver.transform_many(streams[0][:4])]
    if getattr(solver, "debias", False):
        found += [solver.divergence().value, solver.divergence().differs, list(solver.column_distances.values())]
    return numbers(*(np.where(each == "true", 1, np.where(each == "false", 0, each)) for each in map(np.array, found)))


def semidiscrete(**options):
    x, y = rows(20_000, 3)
    return learned(SemiDiscreteOT(y[:60], np.arange(60) % 3, **options), x)


def two_streams(streams, **options):
    return learned(ContinuousOT(seed=0, **options), *streams)


def merged(**options):
    shards = [ContinuousOT(1, seed=0, **options) for _ in range(2)]
    for seed, shard in enumerate(shards):
        shard.learn_many(*rows(6000, seed=seed))
    return learned(streamot.merge(shards), *rows(1000, seed=2))


CASES = {
    "discrete": discrete,
    "discrete, small epsilon": lambda: discrete(epsilon=0.05, tol=1e-5),
    "discrete, SAG": lambda: discrete(method="sag", cost="l1", tol=1e-5),
    "semi-discrete": semidiscrete,
    "semi-discrete, tracking": lambda: semidiscrete(cost="euclidean", half_life=2000),
    "semi-discrete, the paper's steps": lambda: semidiscrete(step=5, cost="cosine"),
    "held rows": lambda: two_streams(rows(1500), debias=True),
    "cells": lambda: two_streams(rows(30_000, 3), debias=True),
    "one stream far ahead": lambda: two_streams([rows(50_000)[0], rows(700)[1]]),
    "small epsilon": lambda: two_streams(rows(30_000, 8), epsilon=0.3),
    "tracking": lambda: two_streams([np.vstack([each, 3 * each]) for each in rows(4000)], half_life=600, debias=True),
    "chi2": lambda: two_streams(rows(12_000), regulariser="chi2", n_features=32, debias=True),
    "chi2, sorted": lambda: two_streams([np.sort(each, axis=0) for each in rows(12_000, 1)], regulariser="chi2"),
    "tables": lambda: two_streams(tables(3000), standardize=True, debias=True),
    "by the clock": lambda: two_streams(tables(3000), standardize=True, time_column="ts", half_life="12h"),
    "merged": merged,
    "merged, chi2": lambda: merged(regulariser="chi2", n_features=32),
    "algorithm 3": lambda: learned(KernelSGD(seed=0, step=0.5), *rows(3000)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fresh_solver_gives_the_released_results(name):
    assert CASES[name]() == pytest.approx(json.loads(PINNED.read_text())[name], rel=2e-3, abs=2e-3)


def carried_on(path):
    if path.suffix == ".pickle":
        return numbers(*([each.value, *each.plan().ravel()] for each in pickle.loads(path.read_bytes())))
    solver = streamot.load(path)
    return learned(solver, *rows(700, seed=9)[: 2 - hasattr(solver, "support")])


@pytest.mark.parametrize("path", sorted(STORED.iterdir()), ids=lambda path: path.stem)
def test_what_the_release_stored_carries_on_as_it_did(path):
    assert carried_on(path) == pytest.approx(json.loads(PINNED.read_text())[path.name], rel=2e-3, abs=2e-3)
