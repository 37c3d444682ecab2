"""What holds for every model."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import table

import streamot
from streamot import InputError

FIXED = np.random.default_rng(1).normal(size=(600, 3))
ROWS = np.random.default_rng(2).normal(size=(3000, 3)) + np.outer(np.arange(3000) // 750 == 2, [0, 2, 0])


class Solver:
    def __init__(self, make):
        self.make = make

    def many(self, model, rows):
        return model.learn_many(rows) or []

    def one(self, model, row):
        return model.learn_one(row) or []

    def result(self, model):
        return [model.estimate().value, model.estimate().n, *model.transform_many(ROWS[:5]).ravel()]


class Monitor(Solver):
    def many(self, model, rows):
        return model.update_many(rows)

    def one(self, model, row):
        return [event] if (event := model.update(row)) else []

    def result(self, model):
        return [model.distance, model.n, model.in_drift]


class Routes(Solver):
    def many(self, model, rows):
        return model.route_many(rows).tolist()

    def one(self, model, row):
        return [model.route_one(row)]

    def result(self, model):
        return model.loads.tolist()


class TwoStreams(Solver):
    """y gets other rows than x, in the same form. A bad row of x must keep those of y out too."""

    def many(self, model, rows):
        return model.learn_many(x=rows, y=partners(rows)) or []

    def one(self, model, row):
        return model.learn_one(x=row) or model.learn_one(y=partners(row)) or []


class Centre(Solver):
    def many(self, model, rows):
        return model.learn_many({"x": rows, "y": partners(rows)}) or []

    def one(self, model, row):
        return model.learn_one({"x": row}) or model.learn_one({"y": partners(row)}) or []

    def result(self, model):
        return [model.estimate().value, model.estimate().n, *model.transform_many(ROWS[:5], "y").ravel()]


def partners(rows):
    """Rows of another law. What is not a number becomes one."""
    if isinstance(rows, pa.Table | pd.DataFrame | pl.DataFrame):
        columns = {name: partners(np.array(rows[name])) for name in getattr(rows, "column_names", None) or rows.columns}
        return pa.table(columns) if isinstance(rows, pa.Table) else type(rows)(columns)
    if isinstance(rows, dict):
        return {name: partners(values) for name, values in rows.items()}
    if isinstance(rows, list) or np.ndim(rows) > 1 or (isinstance(rows, np.ndarray) and rows.dtype == object):
        return [partners(each) for each in rows]
    return np.abs(rows) + 1 if isinstance(rows, np.ndarray | float) and np.isfinite(rows).all() else 0.0


MODELS = {
    "continuous": TwoStreams(lambda: streamot.ContinuousOT(seed=0)),
    "continuous-tracking": TwoStreams(lambda: streamot.ContinuousOT(half_life=400, seed=0, debias=True, n_features=16)),
    "continuous-features": TwoStreams(
        lambda: streamot.ContinuousOT(half_life=700, seed=0, method="features", n_features=16)
    ),
    "continuous-sketches": TwoStreams(lambda: streamot.ContinuousOT(seed=0, method="sketches", cost="euclidean")),
    "kernel-as-written": TwoStreams(lambda: streamot.KernelSGD(seed=0, step=1, budget=2000, n_features=16)),
    "kernel": TwoStreams(lambda: streamot.KernelSGD(seed=0, cost="l1", budget=1500)),
    "semidiscrete": Solver(lambda: streamot.SemiDiscreteOT(table(FIXED[:40]))),
    "semidiscrete-tracking": Solver(lambda: streamot.SemiDiscreteOT(table(FIXED[:40]), cost="l1", half_life=300)),
    "semidiscrete-large": Solver(lambda: streamot.SemiDiscreteOT(table(FIXED), epsilon=0)),
    "semidiscrete-large-blurred": Solver(lambda: streamot.SemiDiscreteOT(table(FIXED), None, 0.01, "euclidean")),
    "semidiscrete-partial": Solver(lambda: streamot.SemiDiscreteOT(table(FIXED[:9]), epsilon=0, mass=0.9)),
    "continuous-unbalanced": TwoStreams(lambda: streamot.ContinuousOT(half_life=300, seed=0, unbalanced=[2, np.inf])),
    "quantizer": Solver(lambda: streamot.Quantizer(5, half_life=900)),
    "barycenter": Centre(lambda: streamot.Barycenter(4, {"x": 1, "y": 2})),
    "router": Routes(lambda: streamot.Router(table(FIXED[:9]), np.arange(9), slack=4)),
    "monitor": Monitor(lambda: streamot.DriftMonitor(table(FIXED), seed=0)),
    "monitor-relearning": Monitor(lambda: streamot.DriftMonitor(seed=0, warm_up=501, after_drift="relearn")),
}


@pytest.fixture(params=MODELS)
def kind(request):
    return MODELS[request.param]


@pytest.fixture
def expected(kind):
    return in_one_call(kind)


@cache
def in_one_call(kind):
    model = kind.make()
    events = kind.many(model, table(ROWS))
    assert events or not isinstance(kind, Monitor)
    return events, kind.result(model)


@pytest.mark.slow
def test_results_do_not_depend_on_the_cuts(kind, expected, random):
    model, events = kind.make(), []
    for part in np.split(ROWS, np.sort(random.integers(len(ROWS), size=60))):
        events += kind.many(model, table(part))
        if len(part):
            kind.result(model)
    assert (events, kind.result(model)) == expected


@pytest.mark.parametrize("form", [list, np.array, lambda row: dict(zip("cba", row[::-1], strict=True))])
@pytest.mark.slow
def test_row_by_row_is_the_same(kind, expected, form):
    model = kind.make()
    events = kind.many(model, table(ROWS[:1]))
    events += [event for row in ROWS[1:].tolist() for event in kind.one(model, form(row))]
    assert (events, kind.result(model)) == expected


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, dict, lambda c: pd.DataFrame(c).to_dict("records")])
@pytest.mark.slow
def test_columns_match_by_name_in_any_form(kind, expected, form):
    model = kind.make()
    events = kind.many(model, table(ROWS[:1]))
    events += kind.many(model, form({name: ROWS[1:, "abc".index(name)] for name in "cab"}))
    assert (events, kind.result(model)) == expected


@pytest.mark.parametrize("cut", [0, 101, 1603])
@pytest.mark.slow
def test_a_copy_carries_on_exactly(kind, expected, cut, tmp_path):
    model = kind.make()
    events = kind.many(model, table(ROWS[:cut]))
    events += kind.one(model, dict(zip("abc", ROWS[cut].tolist(), strict=True)))
    streamot.save(model, tmp_path / "model")
    twins = {
        "file": streamot.load(tmp_path / "model"),
        "pickle": pickle.loads(pickle.dumps(model)),
        "deepcopy": copy.deepcopy(model),
    }
    kind.many(model, table(-ROWS))
    for way, twin in twins.items():
        assert (events + kind.many(twin, table(ROWS[cut + 1 :])), kind.result(twin)) == expected, way


def test_a_clone_starts_afresh(kind, expected):
    model = kind.make()
    kind.many(model, table(-ROWS))
    clone = model.clone()
    assert (kind.many(clone, table(ROWS)), kind.result(clone)) == expected
    assert type(model).__name__ in repr(model)


def test_the_input_is_neither_kept_nor_changed(kind, expected):
    model = kind.make()
    events = kind.many(model, table(ROWS[:100]))
    for part in np.split(ROWS[100:], 29):
        given = part.copy()
        events += kind.many(model, given)
        assert (given == part).all()
        given[:] = 99
    assert (events, kind.result(model)) == expected


def test_bad_rows_are_named_and_change_nothing(kind, expected):
    model = kind.make()
    events = kind.many(model, table(ROWS[:700]))
    for bad in ["oops"] if isinstance(kind, Monitor) else ["oops", np.nan, -np.inf, None]:
        rows = ROWS[:600].astype(object)
        rows[500, 1] = bad
        with pytest.raises(InputError, match="row 500, column 'b'") as caught:
            kind.many(model, rows)
        assert (caught.value.row, caught.value.column) == (500, "b")
    with pytest.raises(InputError, match=r"\(3,\).*\(5, 3\)"):
        kind.one(model, ROWS[:5])
    with pytest.raises(InputError, match=r"\(3,\).*\(2,\)"):
        kind.one(model, [1.0, 2.0])
    with pytest.raises(InputError, match=r"\(n, 3\).*\(5, 2\)"):
        kind.many(model, ROWS[:5, :2])
    # To a monitor, which watches blanks, a key that is left out is one. It refuses only a dict without any column.
    row, column = ({"z": 1.0}, "a") if isinstance(kind, Monitor) else ({"a": 1.0, "b": 2.0}, "c")
    with pytest.raises(InputError, match=rf"column '{column}'.*missing"):
        kind.one(model, row)
    assert (events + kind.many(model, table(ROWS[700:])), kind.result(model)) == expected
