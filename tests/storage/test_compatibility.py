"""The promises to users: old checkpoints open, and start-up is quick.

Run this file, with `tests` on the PYTHONPATH, to write the checkpoints of a new format version.
Those of a released one never change.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from conftest import COMMAND
from helpers import table

import streamot
from streamot.storage import state
from streamot.storage.model import core_of
from streamot.storage.schemas import SCHEMAS

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "tests" / "checkpoints"


def rows(seed, count, shift=0):
    # RandomState, whose streams NumPy never changes.
    return table(np.random.RandomState(seed).normal(shift, 1, (count, 2)))


def labelled(seed, count, shift=0):
    return rows(seed, count, shift).append_column("k", [["x", "y"] * (count // 2)])


def timed(seed, count, shift=0):
    hours = np.datetime64("2026-01-05T00:00:00") + np.arange(count) * np.timedelta64(1, "h")
    return labelled(seed, count, shift).append_column("t", [hours])


def scored(seed, count, shift=0):
    own = labelled(seed, count, shift)
    chances = 1 / (1 + np.exp(-3 * own["a"].to_numpy()))
    labels = np.random.RandomState(seed + 50).rand(count) < chances
    return (
        own.append_column("p", [chances])
        .append_column("y", [labels])
        .append_column("id", [1000 * seed + np.arange(count)])
    )


def embedded(seed, count, shift=0):
    return pyarrow.table({"e": list(np.random.RandomState(seed).normal(shift, 1, (count, 32)))})


def carry_on(model, seed, count, shift):
    """Feed a model, and return numbers that depend on all of its state."""
    if hasattr(model, "update_many"):
        # A reference fitted after loading gets today's thresholds, which may move an alarm by a few rows.
        form = labelled if getattr(model, "time_column", None) is None else timed
        form = (
            scored
            if getattr(model, "target", None)
            else embedded
            if "e" in getattr(model, "column_distances", ())
            else form
        )
        given = form(seed, count, shift)
        given = given.append_column("id", [np.full(count, 7)]) if getattr(model, "unique", None) else given
        return [round(event.row / 50) for event in model.update_many(given)]
    if getattr(model, "time_column", None):
        hours = np.datetime64("2026-01-05T00:00:00") + (400 * seed + np.arange(count)) * np.timedelta64(1, "h")
        both = [each.append_column("t", [hours]) for each in (rows(seed, count, shift), rows(seed + 1, count, 1))]
        return [streamot.run(both, model).drifts, model.estimate().value, model.estimate().n]
    if isinstance(model, streamot.Router):
        return np.bincount(model.route_many(rows(seed, count, shift))).tolist()
    if isinstance(model, streamot.Solution):
        return [model.value, model.transport_cost, *model.left_behind()[0][:3], *model.top(1)[0][:3, 0].tolist()]
    model.learn_many(*[rows(seed, count, shift), rows(seed + 1, count, 1)][: 2 if hasattr(model, "flush") else 1])
    return [model.estimate().value, model.estimate().n]


def future(model):
    return carry_on(model, 5, 200, 0) + carry_on(model, 7, 400, 3)


def sketched():
    """A solver that standardises, and whose first stream has become cells."""
    solver = streamot.ContinuousOT(seed=0, standardize=True)
    solver.learn_many(rows(0, 4400), rows(1, 4400, 1))
    sketches = core_of(solver).state.transport.sketches
    sketches[0] = sketches[0].settled()
    return solver


def models():
    drifting = streamot.DriftMonitor(labelled(0, 600), seed=0)
    drifting.update_many(labelled(1, 100, 3))
    # An outage in its reference, and a fault that waits for the end of its tick.
    good = timed(0, 1000).append_column("id", [np.arange(1000)])
    good = good.set_column(0, "a", [np.where(np.arange(1000) // 100 == 4, 0, good["a"])])
    faulty = streamot.DriftMonitor(good, seed=0, time_column="t", unique="id", exclude=[(0, 8)], min_distance={"a": 1})
    faulty.update_many(timed(1, 18).append_column("id", [[7] * 18]))
    faulty.rules = {"b": {"max": 9}}
    faulty.mute("b", "3d")
    scoring = streamot.KeyedMonitor("k", scored(0, 600), seed=0, prediction="p", target="y", row_id="id", max_loss=0.1)
    scoring.add_labels(scored(3, 700).select(["id", "y"]))
    scoring.update_many(scored(9, 400, 9))
    return {
        "scoring": scoring,
        "embedded": streamot.DriftMonitor(embedded(0, 300), seed=0),
        "faulty": faulty,
        "monitor": streamot.DriftMonitor(rows(0, 600), seed=0),
        "drifted": drifting,
        "clocked": streamot.DriftMonitor(timed(0, 600), "10000d", 0, columns=["a"], time_column="t"),
        "counting": streamot.DriftMonitor(timed(0, 600), seed=0, time_column="t", watch_volume=True),
        "warming": streamot.DriftMonitor(seed=0, warm_up=800),
        "keyed": streamot.KeyedMonitor("k", rows(0, 600), seed=0),
        "expiring": streamot.KeyedMonitor("k", rows(0, 600), expire_after="9d", time_column="t", seed=0),
        "semidiscrete": streamot.SemiDiscreteOT(rows(0, 9)),
        "continuous": streamot.ContinuousOT(1, "l1", half_life=300, seed=0, n_features=8, regulariser="chi2"),
        "debiased": streamot.ContinuousOT(seed=0, debias=True, n_features=8),
        "timed": streamot.ContinuousOT(half_life="4d", seed=0, time_column="t", false_alarm_every="365d"),
        "kernel": streamot.KernelSGD(seed=0, budget=5000, n_features=8),
        "sketched": sketched(),
        "features": streamot.ContinuousOT(seed=0, half_life=300, method="features", n_features=8),
        "as-written": streamot.KernelSGD(seed=0, step=1),
        "solution": streamot.solve_discrete(rows(0, 20), rows(1, 9), mass=0.8),
        "matrix": streamot.solve_discrete(cost=np.random.RandomState(0).rand(5, 4)),
        "partial": streamot.SemiDiscreteOT(rows(0, 9), mass=0.9),
        "router": streamot.Router(rows(0, 4), [1, 2, 3, 4]),
        "quantizer": streamot.Quantizer(3),
    }


@pytest.mark.parametrize("version", range(1, state.VERSION + 1))
@pytest.mark.slow
def test_checkpoints_of_every_format_open_and_carry_on(version):
    folder = FOLDER / f"v{version}"
    expected = json.loads((folder / "expected.json").read_text())
    for name, numbers in expected.items():
        assert future(streamot.load(folder / f"{name}.streamot")) == pytest.approx(numbers, rel=1e-3), name
    running = streamot.from_bytes(
        (folder / "running.bytes").read_bytes(), shared=streamot.load(folder / "monitor.streamot")
    )
    assert future(running) == expected["monitor"] != []


def test_the_kept_checkpoints_hold_every_saved_class():
    files = b"".join(path.read_bytes() for path in (FOLDER / f"v{state.VERSION}").rglob("*.*"))
    assert all(getattr(streamot, name) for name in streamot.__all__)
    # Only format 1 stored events.
    assert [name for name in SCHEMAS if f'"$class":"{name}"'.encode() not in files] == ["DriftEvent"]


@pytest.mark.parametrize("profile", sorted(FOLDER.glob("v*/*.profile")), ids=lambda path: "-".join(path.parts[-2:]))
def test_a_kept_profile_brings_its_reference_and_settings(profile, cli, tmp_path):
    pyarrow.parquet.write_table(labelled(1, 400, 3), tmp_path / "today")
    events = cli("monitor", tmp_path / "today", "--reference", profile).events
    keys = {"x", "y"} if profile.stem == "keyed" else {None}
    assert {(event["event"], *event["columns"], event.get("key")) for event in events} == {
        ("drift", "a", k) for k in keys
    }


def test_a_run_of_the_first_format_resumes(tmp_path):
    shutil.copy(FOLDER / "v1" / "run.streamot", tmp_path / "checkpoint-0000000000.streamot")
    assert streamot.run(rows(1, 900), streamot.SemiDiscreteOT(rows(0, 9)), checkpoint=tmp_path).rows == 900
    assert next(streamot.history(tmp_path)).estimate().n == 300


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_no_cache_is_needed(tmp_path):
    script = (
        "from streamot.kernels import jit, tally\n"
        "with jit.on_first_compile(lambda: print('compiling')): print(tally.batch_weight(1.0, 1, 1.0, 9.0))"
    )

    def output(**settings):
        command = [sys.executable, "-c", script]
        return subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True, check=True
        ).stdout.split()

    assert [output(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == [["compiling", "0.5"], ["0.5"]]
    # The only place allowed for the cache cannot be made, as on a read-only system.
    nowhere = {"NUMBA_CACHE_DIR": f"{__file__}/cache", "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert [output(**nowhere) for _ in range(2)] == [["compiling", "0.5"]] * 2


if __name__ == "__main__":
    (folder := FOLDER / f"v{state.VERSION}").mkdir(parents=True)
    results = {}
    for name, model in models().items():
        if name != "faulty":
            carry_on(model, 3, 700, 3 * (name == "drifted"))
        if name == "partial":
            carry_on(model, 4, 700, 0)
        if name == "kernel":
            model.flush()
        streamot.save(model, folder / f"{name}.streamot")
        if name == "monitor":
            (folder / "running.bytes").write_bytes(streamot.to_bytes(model, shared=model))
        results[name] = future(model)
    (folder / "expected.json").write_text(json.dumps(results, indent=1) + "\n")
    streamot.run(rows(1, 300), models()["semidiscrete"], checkpoint=folder / "run")
    max((folder / "run").glob("*.streamot")).rename(folder / "run.streamot")
    shutil.rmtree(folder / "run")
    streamot.run(rows(1, 300, 9), models()["monitor"], checkpoint=folder / "run")
    subprocess.run([*COMMAND, "accept", "--checkpoint", folder / "run"], check=True)
    max((folder / "run").glob("*.streamot")).rename(folder / "accepted.streamot")
    shutil.rmtree(folder / "run")
    pyarrow.parquet.write_table(labelled(0, 600), folder / "good")
    for name, options in {"plain": [], "keyed": ["--key", "k"]}.items():
        fit = [*COMMAND, "fit", "good", "-o", f"{name}.profile", "--columns", "a", *options]
        subprocess.run(fit, cwd=folder, check=True)
    (folder / "good").unlink()
