"""The share of a run's time that goes to reading a time column, by its spelling."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

import streamot
from streamot.storage.model import core_of

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from spellings import SPELLINGS

REFERENCE, ROWS = 30_000, 200_000


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def share(rows, path):
    """From a CSV file of eight numbers and a time that differs in each row, to the events."""
    rows[REFERENCE:].to_csv(path, index=False)
    monitor = streamot.DriftMonitor(rows[:REFERENCE], seed=0, time_column="ts")
    wall, tables = core_of(monitor).state.baseline.wall, list(streamot.read(path))
    whole = min(seconds(lambda: streamot.run(path, monitor.clone())) for _ in range(2))
    return seconds(lambda: [wall.read(pa.concat_arrays(table["ts"].chunks)) for table in tables]) / whole


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(REFERENCE + ROWS, 8)).round(3), columns=list("abcdefgh"))
    times = pd.Series(pd.date_range("2026-01-05", periods=len(rows), freq="1min"))
    with tempfile.TemporaryDirectory() as folder:
        for name, spell in SPELLINGS.items():
            print(f"{share(rows.assign(ts=spell(times)), f'{folder}/rows.csv'):5.0%}  {name}")
