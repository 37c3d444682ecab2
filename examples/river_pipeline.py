"""Two ways for a river classifier to survive a recalibrated camera: correct its rows, or retrain it."""

from river import datasets, linear_model, preprocessing

import streamot
from streamot.connectors.river import DriftCorrector

rows = list(datasets.ImageSegments())
train, later = rows[:1000], rows[1000:]
shifted = [({name: 1.3 * value + 40 if "mean" in name else value for name, value in x.items()}, y) for x, y in later]


def trained(stream):
    model = preprocessing.StandardScaler() | linear_model.SoftmaxRegression()
    for x, y in stream * 5:
        model.learn_one(x, y)
    return model


def report(name, model, stream):
    print(f"{name}: {sum(model.predict_one(x) == y for x, y in stream) / len(stream):.0%}")


model, reference = trained(train), [x for x, _ in train]
report("before the change", model, later[800:])
report("after it", model, shifted[800:])

corrector = DriftCorrector(reference)
for x, _ in shifted[:800]:
    corrector.learn_one(x)
report("corrected, with no labels", corrector | model, shifted[800:])

monitor = streamot.DriftMonitor(reference, seed=0)
for n, (x, _) in enumerate(shifted):
    monitor.update(x)
    if monitor.drift_detected:
        report(f"retrained after the alarm at row {n}", trained(shifted[n:800]), shifted[800:])
        break
