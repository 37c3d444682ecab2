"""What users store besides checkpoint files: folders of runs, pickles, and the state that engines hold.

`python tests/stored.py FOLDER` writes them with the installed release, through its public interface, with
what that release went on to do. Those of a released format never change.
"""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from river import linear_model

import streamot
from streamot.connectors import quix
from streamot.connectors.river import DriftCorrector

#: Checkpoints know their sources and sinks by absolute path, so runs are recorded at one that any system has.
RECORDED_AT = Path("/tmp/streamot-stored-run")
#: Column a moves at the first of these rows and is back at the second; column b moves at the third.
SHIFT, REPAIR, SECOND, END = 600, 2000, 3600, 4400
#: Rows read when a run stops or an engine's state is taken, neither on a whole tick.
STOPS = {"midway": 402, "in-drift": 1201}
_WATCH = "monitor today.csv --reference good.csv --false-alarm-every 1e7"
COMMANDS = {
    "monitor": f"{_WATCH} --ignore shop",
    "keyed": f"{_WATCH} --key shop",
    "compare": "compare today.csv other.csv --columns a,b --half-life 300 --every 500",
}


def rows(seed, count=END, faulty=False):
    # RandomState, whose streams NumPy never changes.
    random = np.random.RandomState(seed)
    a, b = random.normal(size=(2, count)).round(3)
    a[SHIFT:REPAIR] += 3 * faulty
    b[SECOND:] += 3 * faulty
    kind = np.array(["card", "cash", "gift"])[random.choice(3, count, p=[0.6, 0.3, 0.1])]
    return pa.table({"a": a, "b": b, "kind": kind, "shop": np.array(["x", "y"])[np.arange(count) % 2]})


REFERENCE, STREAM, OTHER = rows(0, 1000), rows(1, faulty=True), rows(2)


def write_sources(folder, count):
    for name, table in {"good": REFERENCE, "today": STREAM[:count], "other": OTHER[:count]}.items():
        pyarrow.csv.write_csv(table, folder / f"{name}.csv")


def arguments(name):
    return [*COMMANDS[name].split(), "--checkpoint", "state", "--events", "events.jsonl", "--keep-checkpoints", "1"]


def fitted(**options):
    return streamot.DriftMonitor(REFERENCE, 10**7, 0, ignore=["shop"], **options)


ENGINE_MONITORS = {
    "shared": fitted,
    "relearning": lambda: fitted(after_drift="relearn", warm_up=500),
    "own": lambda: streamot.DriftMonitor(None, 10**7, 0, warm_up=500, ignore=["shop"]),
}


class Key:
    """One key of a Quix Streams application, as far as the step sees it. Spark holds the same bytes."""

    def __init__(self, monitor, stored=None):
        self.stored = stored
        quix.drift_events(self, monitor)

    def apply(self, step, **_):
        self.send = lambda table: step(table.to_pylist(), self)

    def get_bytes(self, _):
        return self.stored

    def set_bytes(self, _, stored):
        self.stored = stored


class Labelled(streamot.DriftMonitor):
    def __init__(self, label):
        super().__init__(REFERENCE, 10**7, 0, ignore=["shop"])
        self.label = label


def largest_gap(x, y):
    return np.abs(x[:, None] - y).max(axis=2)


def numbers(table):
    return table.select(["a", "b"])


def models():
    support = numbers(REFERENCE[:9])
    return {
        "monitor": fitted(),
        "warming": streamot.DriftMonitor(None, 10**7, 0, warm_up=1500, ignore=["shop"]),
        "subclass": Labelled("mine"),
        "keyed": streamot.KeyedMonitor("shop", REFERENCE, false_alarm_every=10**7, seed=0),
        "semidiscrete": streamot.SemiDiscreteOT(support),
        "own-cost": streamot.SemiDiscreteOT(support, cost=largest_gap),
        "continuous": streamot.ContinuousOT(seed=0, debias=True, n_features=8),
        "tracking": streamot.ContinuousOT(1, "l1", half_life=300, seed=0, n_features=8),
        "kernel": streamot.KernelSGD(seed=0),
        "pipeline": DriftCorrector(numbers(REFERENCE[:60]), points=20) | linear_model.LinearRegression(),
    }


def feed(model, start, end):
    """Give a model these rows of the stream, and return what it then says."""
    x, y = STREAM[start:end], numbers(OTHER[start:end])
    if hasattr(model, "update_many"):
        # The last rows come one by one, which leaves some of them held back.
        events = [*model.update_many(x[:-3]), *filter(None, map(model.update, x[-3:].to_pylist()))]
        return [event.to_dict() for event in events]
    if hasattr(model, "predict_one"):
        for row in numbers(x[:100]).to_pylist():
            model.learn_one(row, row["b"])
        return [model.predict_one({"a": 1.0, "b": 1.0})]
    model.learn_many(*[numbers(x), y][: 1 if hasattr(model, "support") else 2])
    return [model.estimate().value, model.estimate().n]


def results():
    solver = streamot.ContinuousOT(seed=0)
    feed(solver, 0, 300)
    costs = largest_gap(*np.random.RandomState(0).normal(size=(2, 5, 2)))
    return {
        "solution": streamot.solve_discrete(cost=costs, epsilon=0.5),
        "estimate": solver.estimate(),
        "usage": solver.usage[0],
        "event": fitted().update_many(STREAM)[0],
        "summary": streamot.run(STREAM, fitted()),
    }


def _record_run(name, stop, folder):
    RECORDED_AT.mkdir()
    try:
        for count in (stop, END):
            write_sources(RECORDED_AT, count)
            command = [sys.executable, "-m", "streamot", *arguments(name)]
            subprocess.run(command, cwd=RECORDED_AT, check=True, capture_output=True)
            if count == stop:
                shutil.copytree(RECORDED_AT, folder, ignore=shutil.ignore_patterns("*.csv", "lock"))
        shutil.copy(RECORDED_AT / "events.jsonl", folder / "all-events.jsonl")
    finally:
        shutil.rmtree(RECORDED_AT)


def write(folder):
    expected = {}
    for when, stop in STOPS.items():
        for name in COMMANDS:
            _record_run(name, stop, folder / f"{name}-{when}")
        for name, make in ENGINE_MONITORS.items():
            (key := Key(make())).send(STREAM[:stop])
            (folder / f"{name}-{when}.bytes").write_bytes(key.stored)
            expected[f"{name}-{when}.bytes"] = key.send(STREAM[stop:])
    for name, model in models().items():
        feed(model, 0, STOPS["in-drift"])
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        expected[f"{name}.pickle"] = feed(model, STOPS["in-drift"], END)
    (folder / "results.pickle").write_bytes(pickle.dumps(results()))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    # Imported by name, so that pickles find the subclass and the cost function again.
    import stored

    stored.write(Path(sys.argv[1]).resolve())
