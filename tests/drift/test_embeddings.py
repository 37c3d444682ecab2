"""Embeddings, and other wide rows."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import drifts
from scipy.spatial.distance import cdist

from streamot import DriftMonitor, InputError
from streamot.tables.topics import fit_topics

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")


def embedded(random, count, model=0, topics=range(20)):
    """Unit vectors around some of a model's centres."""
    centres = np.random.default_rng(model).normal(size=(40, 96))
    vectors = centres[random.choice(topics, count)] + 0.7 * random.normal(size=(count, 96))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def column(vectors):
    return pa.table({"e": pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])})


@pytest.fixture(scope="module")
def monitor():
    return DriftMonitor(column(embedded(np.random.default_rng(1), 3000)), seed=0)


@pytest.mark.parametrize(("width", "rows"), [(128, 1000), (384, 2000)])
@pytest.mark.slow
def test_wide_independent_rows_keep_the_promise(width, rows):
    alarms, seeds = 0, 4
    for seed in range(seeds):
        vectors = np.random.default_rng(seed).normal(size=(rows + 10_000, width))
        alarms += len(drifts(DriftMonitor(vectors[:rows], 10_000, seed).update_many(vectors[rows:])))
    assert alarms <= 2 * seeds


def test_the_cost_is_that_of_the_nearest_point(random):
    reference, rows = embedded(random, 500), embedded(random, 100, topics=range(40))
    _, costs = fit_topics(reference, np.arange(500), 8).transport(rows)
    assert costs == pytest.approx(cdist(rows, reference, "cosine").min(axis=1), abs=2e-3)


def some(random, vectors, others, share):
    return np.where(random.random((len(vectors), 1)) < share, others, vectors)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda random, rows: embedded(random, len(rows), model=1), "another embedding model"),
        (lambda random, rows: rows * random.uniform(5, 9, (len(rows), 1)), "no longer normalised"),
        (lambda random, rows: some(random, rows, 0, 0.2), "zero vectors"),
        (lambda random, rows: some(random, rows, embedded(random, len(rows), 0, range(20, 40)), 0.05), "unlike any"),
        (lambda random, rows: some(random, rows, embedded(random, len(rows), 0, [3]), 0.15), "more vectors like"),
    ],
)
def test_a_change_is_named(monitor, random, change, words):
    [event, *_] = drifts(monitor.clone().update_many(column(change(random, embedded(random, 1500)))))
    assert event.columns == ["e"] and words in event.changes[0]


def test_vectors_of_another_width_point_to_the_model(monitor, random):
    with pytest.raises(InputError, match="has the embedding model changed"):
        monitor.clone().update_many(column(random.normal(size=(5, 128))))
