"""Inside real river pipelines."""

import numpy as np
import pytest
from river import datasets, drift, linear_model, naive_bayes, preprocessing

from streamot import ContinuousOT, DriftMonitor, SemiDiscreteOT
from streamot.connectors.river import DriftCorrector


def accuracy(model, stream):
    return np.mean([model.predict_one(x) == y for x, y in stream])


def test_a_classifier_recovers_through_the_transport_map():
    rows = list(datasets.ImageSegments())
    train, later = rows[:1000], rows[1000:]
    model = preprocessing.StandardScaler() | linear_model.SoftmaxRegression()
    for x, y in train * 5:
        model.learn_one(x, y)
    shifted = [
        ({name: 1.3 * value + 40 if "mean" in name else value for name, value in x.items()}, y) for x, y in later
    ]
    corrector = DriftCorrector([x for x, _ in train])
    for x, _ in shifted[:800]:
        corrector.learn_one(x)
    before, broken = accuracy(model, later[800:]), accuracy(model, shifted[800:])
    assert broken < before - 0.4 and accuracy(corrector | model, shifted[800:]) > before - 0.1


def test_a_solver_is_a_step_of_a_pipeline(random):
    support = [{"a": a, "b": b} for a, b in random.normal(size=(200, 2)).tolist()]
    pipeline = (SemiDiscreteOT(support, half_life=500) | linear_model.LogisticRegression()).clone()
    stream = [({"b": b + 50, "a": a - 20}, a > 0) for a, b in random.normal(size=(2500, 2)).tolist()]
    for x, y in stream[:2000]:
        pipeline.predict_one(x)
        pipeline.learn_one(x, y)
    assert accuracy(pipeline, stream[2000:]) > 0.9
    assert pipeline[0].transform_one({"a": -18, "b": 50})["a"] > 1

    (solver := ContinuousOT(seed=0)).learn_many(y=support)
    pipeline = preprocessing.StandardScaler() | solver
    for x, _ in stream[:300]:
        pipeline.learn_one(x)
    assert pipeline.transform_one({"a": -18, "b": 50})["a"] > 1


@pytest.mark.slow
def test_the_monitor_triggers_retraining():
    rows = list(datasets.Phishing())
    stream = rows * 2 + [(x, not y) for x, y in rows]
    monitor = DriftMonitor(warm_up=1000, after_drift="relearn", seed=0)
    retraining = drift.DriftRetrainingClassifier(naive_bayes.GaussianNB(), monitor, train_in_background=False)
    plain = naive_bayes.GaussianNB()
    for x, y in stream[:-500]:
        retraining.learn_one(x, y)
        plain.learn_one(x, y)
    assert accuracy(plain, stream[-500:]) < 0.5 and accuracy(retraining, stream[-500:]) > 0.8


def test_the_corrector_takes_what_rivers_transformers_take():
    pairs = [({**x, "site": "a"}, y) for x, y in datasets.ImageSegments().take(600)]
    corrector, plain = (
        DriftCorrector(iter(pairs)).clone(),
        DriftCorrector([x for x, _ in datasets.ImageSegments().take(600)]),
    )
    for x, _ in datasets.ImageSegments().take(300):
        corrector.learn_one(x | {"site": "b", "extra": 7})
        corrector.learn_one({"hue-mean": 1.0})
        plain.learn_one(x)
    moved = plain.transform_one(x)
    assert corrector.transform_one(x | {"site": "b", "extra": 7}) == moved | {"site": "b", "extra": 7}
    del x["hue-mean"]
    assert corrector.transform_one(x).keys() == x.keys()
    assert corrector.transform_one(x)["value-mean"] == pytest.approx(moved["value-mean"], abs=15)
