"""The promises to users: old checkpoints open, the interface stays, and imports point one way.

Run this file to write the checkpoints of a new format version. Those of a released one never change.
"""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import table

import streamot
from streamot import state

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "tests" / "checkpoints"


def rows(seed, count, shift=0):
    # RandomState, whose streams NumPy never changes.
    return table(np.random.RandomState(seed).normal(shift, 1, (count, 2)))


def keyed(seed, count, shift=0):
    return rows(seed, count, shift).append_column("k", [["x", "y"] * (count // 2)])


def carry_on(model, seed, count, shift):
    """Feed a model, and return numbers that depend on all of its state."""
    if hasattr(model, "update_many"):
        events = model.update_many((keyed if hasattr(model, "key") else rows)(seed, count, shift))
        return [float(event.row) for event in events]
    model.learn_many(*[rows(seed, count, shift), rows(seed + 1, count, 1)][: 1 if hasattr(model, "support") else 2])
    return [model.estimate().value, model.estimate().n]


def models():
    return {
        "monitor": streamot.DriftMonitor(rows(0, 600), seed=0),
        "warming": streamot.DriftMonitor(seed=0, warm_up=800),
        "keyed": streamot.KeyedMonitor("k", rows(0, 600), seed=0),
        "semidiscrete": streamot.SemiDiscreteOT(rows(0, 9)),
        "continuous": streamot.ContinuousOT(1, "l1", half_life=300, seed=0, n_features=8, regulariser="chi2"),
        "kernel": streamot.KernelSGD(seed=0),
    }


@pytest.mark.parametrize("version", range(1, state.VERSION + 1))
def test_checkpoints_of_every_format_open_and_carry_on(version):
    expected = json.loads((FOLDER / f"v{version}" / "expected.json").read_text())
    for name, numbers in expected.items():
        model = streamot.load(FOLDER / f"v{version}" / f"{name}.streamot")
        assert carry_on(model, 5, 150, 0) + carry_on(model, 7, 400, 3) == pytest.approx(numbers, rel=1e-3), name


def test_a_run_of_the_first_format_resumes(tmp_path):
    shutil.copy(FOLDER / "v1" / "run.streamot", tmp_path / "checkpoint-0000000000.streamot")
    assert streamot.run(rows(1, 900), streamot.SemiDiscreteOT(rows(0, 9)), checkpoint=tmp_path).rows == 900
    assert next(streamot.history(tmp_path)).estimate().n == 300


def test_every_exported_name_exists():
    assert all(getattr(streamot, name).__doc__ for name in streamot.__all__)


def test_imports_point_one_way():
    layers = ["kernels", "solvers", "drift", "report", "pipeline", "cli"]
    for rank, layer in enumerate(layers):
        for path in (ROOT / "streamot" / layer).glob("*.py"):
            found = [
                node.module or "" for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert not {part for module in found for part in module.split(".")} & {*layers[rank + 1 :], "connectors"}, (
                path
            )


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
        carry_on(model, 3, 700, 0)
        streamot.save(model, folder / f"{name}.streamot")
        results[name] = carry_on(model, 5, 150, 0) + carry_on(model, 7, 400, 3)
    (folder / "expected.json").write_text(json.dumps(results, indent=1) + "\n")
    streamot.run(rows(1, 300), models()["semidiscrete"], checkpoint=folder / "run")
    max((folder / "run").glob("*.streamot")).rename(folder / "run.streamot")
    shutil.rmtree(folder / "run")
