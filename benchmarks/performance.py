"""Estimates of a model's performance against the truth, beside NannyML's CBPE and DLE. Pass -v to see each case."""

import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import common
import numpy as np
import pandas as pd
from models import MODELS, TABLES

import streamot

ROWS = 4000
# Run by the Python that NANNYML_PYTHON names. It refuses blanks in a regression's columns.
NANNYML = """
import sys, nannyml, pandas as pd
rows = pd.read_parquet(sys.argv[1])
reference, scores = rows[rows.case == -1].reset_index(drop=True), list(rows.filter(like="score"))
shared = dict(y_pred="said", y_true="label", chunk_number=1)
if not scores:
    inputs = list(rows.drop(columns=["case", "said", "label"]))
    peer, name = nannyml.DLE(feature_column_names=inputs, metrics=["mae"], **shared), "mae"
else:
    chances = scores[0] if len(scores) == 1 else {label: f"score_{label}" for label in set(reference.label)}
    problem, name = "classification_" + ("binary" if len(scores) == 1 else "multiclass"), "accuracy"
    peer = nannyml.CBPE(metrics=[name], y_pred_proba=chances, problem_type=problem, **shared)
peer.fit(reference)
for _, own in rows[rows.case >= 0].groupby("case"):
    print("found", peer.estimate(own.drop(columns="label").reset_index(drop=True)).to_df()[name, "value"].iloc[-1])
"""


def peer(reference, streams):
    if not (python := os.environ.get("NANNYML_PYTHON")):
        return [np.nan] * len(streams)
    with tempfile.TemporaryDirectory() as folder:
        rows = pd.concat([each.assign(case=case) for case, each in enumerate([reference, *streams], -1)])
        rows.to_parquet(path := Path(folder, "rows.parquet"))
        environment = os.environ | {"NML_DISABLE_USAGE_LOGGING": "1"}
        said = subprocess.check_output([python, "-Wignore", "-c", NANNYML, path], text=True, env=environment)
    return [float(line.split()[1]) for line in said.splitlines() if line.startswith("found")]


def trials(table, kind, seed):
    training, reference, stream = table.parts(seed)
    scored, outputs = table.scorer(training, kind)
    monitor = streamot.DriftMonitor(reference := scored(reference), prediction=outputs, target="label", seed=seed)
    cases = {("A changed population", name): scored(crowd(stream)[:ROWS]) for name, crowd in table.crowds().items()}
    for name, fault in table.faults().items():
        cases["Two broken columns" if "two" in name else "A broken column", name] = scored(fault(stream[:ROWS]))
        cases["A fault from mid-stream", name] = scored(fault(stream[-ROWS // 4 :]))
    for ((group, name), rows), theirs in zip(cases.items(), peer(reference, list(cases.values())), strict=True):
        running = monitor.clone()
        if "mid" in group:
            running.update_many(scored(stream[: -ROWS // 4][:ROWS]).drop(columns="label"))
        events = [event for event in running.update_many(rows.drop(columns="label")) if event.cost is not None]
        found, truth = running.performance, table.truth(rows)
        first = next(iter(truth))
        # Errors of a regression are counted in per cent of the true MAE.
        unit = 100 / (truth[first] if table.task == "regression" else 1)
        told = events and float(
            re.search(r"→ about ([\d,.]*\d)", " ".join(events[0].changes).split("the model")[-1])[1].replace(",", "")
        )
        yield {
            "task": table.task,
            "group": group,
            "model": kind,
            "case": name,
            "rows": found.rows,
            "usual": found.reference[first],
            "truth": truth[first],
            "estimate": found.estimated[first],
            "error": unit * abs(found.estimated[first] - truth[first]),
            "peer": unit * abs(theirs - truth[first]),
            "alarm": unit * abs(told - truth[first]) if events else np.nan,
            "cause": (found.cause == "column") == ("population" not in group),
            "covered": np.mean([abs(found.estimated[each] - truth[each]) <= 2 * found.stderr[each] for each in truth]),
        }


def in_order(name, table, size):
    """Nothing is put in. The model is trained on the first rows, and the next are the reference."""
    rows = table.rows.sort_index()
    scored, outputs = table.scorer(rows[:size], "boosting")
    reference, stream, found = scored(rows[size : 2 * size]), scored(rows[2 * size :]), []
    monitor = streamot.DriftMonitor(reference, prediction=outputs, target="label", seed=0)
    pieces = np.array_split(np.arange(len(stream)), 20)
    seen = []
    for piece in pieces:
        monitor.update_many(stream.iloc[piece].drop(columns="label"))
        own = monitor.performance
        seen.append(stream[: piece[-1] + 1][-own.rows :])
        name_of_metric, truth = next(iter(table.truth(seen[-1]).items()))
        unit = 100 / (truth if table.task == "regression" else 1)
        found.append([truth, unit, own.estimated[name_of_metric], own.stderr[name_of_metric], own.cause == "column"])
    truths, units, estimates, errors, broken = np.transpose(found)
    gaps, theirs = np.abs(estimates - truths), np.abs(peer(reference, seen) - truths)
    return name, np.mean(units * gaps), np.mean(units * theirs), broken.mean(), np.mean(gaps <= 2 * errors)


def speed(table):
    training, reference, stream = table.parts(0)
    scored, outputs = table.scorer(training, "boosting")
    streams = [
        scored(pd.concat([each] * 5)).drop(columns="label") for each in (stream, table.faults()["another unit"](stream))
    ]
    for max_loss in (None, 0.02):
        monitor = streamot.DriftMonitor(
            scored(reference), prediction=outputs, target="label", max_loss=max_loss, seed=0
        )
        yield (
            max_loss,
            *(
                len(rows) / common.seconds(lambda m=monitor, rows=rows: m.clone().update_many(rows), 1)
                for rows in streams
            ),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.show_machine("scikit-learn")
    tables = {make.__name__: make(common.data("")) for make in TABLES}
    lines = [in_order(name, each, min(len(each.rows) // 5, 10_000)) for name, each in tables.items()]
    common.show("In their own order", ["Table", "streamot", "NannyML", "Called broken", "Within two errors"], lines)
    common.show("Rows a second", ["max_loss", "Sound", "With a broken column"], speed(tables["census"]))
    found = pd.DataFrame(
        {"table": name} | trial
        for name, table in tables.items()
        for seed, kind in enumerate(MODELS)
        for trial in trials(table, kind, seed)
    )
    if "-v" in sys.argv:
        print(found.round(3).to_string())
    means = found.groupby(["task", "group"])[["error", "peer", "alarm", "cause", "covered"]].mean()
    header = ["Task", "Change", "streamot", "NannyML", "In the first alarm", "Cause right", "Within two errors"]
    common.show(
        "Mean error",
        header,
        [[*names, *each] for names, each in zip(means.index, means.to_numpy().tolist(), strict=True)],
    )
    print(f"{len(found)} cases; causes right: {found.cause.mean():.0%}; within two errors: {found.covered.mean():.0%}")
