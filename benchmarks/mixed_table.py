"""The monitor's speed on a year of flights, beside NannyML's. The data comes from the folder in STREAMOT_DATA."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import common
import pyarrow.parquet

import streamot

FLIGHTS = Path(os.environ.get("STREAMOT_DATA", Path(__file__).parents[2] / "shared" / "data")) / "flights.parquet"
#: January and February.
REFERENCE = 51_955
# Run by the Python that NANNYML_PYTHON names: the seconds for its univariate defaults, in chunks of 5,000 rows.
NANNYML = """
import sys, time, nannyml, pandas as pd
rows, count, times = pd.read_parquet(sys.argv[1]).drop(columns="ts"), int(sys.argv[2]), []
detector = nannyml.UnivariateDriftCalculator(column_names=list(rows), chunk_size=5000).fit(rows[:count])
for _ in range(3):
    start = time.perf_counter()
    detector.calculate(rows[count:])
    times.append(time.perf_counter() - start)
print(min(times))
"""


def lines():
    rows, peer = pyarrow.parquet.read_table(FLIGHTS), float("nan")
    stream = rows[REFERENCE:]
    if python := os.environ.get("NANNYML_PYTHON"):
        environment = os.environ | {"NML_DISABLE_USAGE_LOGGING": "1"}
        peer = float(
            subprocess.check_output([python, "-c", NANNYML, FLIGHTS, str(REFERENCE)], env=environment).split()[-1]
        )
    cases = {
        "Winter as the reference": streamot.DriftMonitor(rows[:REFERENCE], seed=0),
        "The same, with the clock": streamot.DriftMonitor(rows[:REFERENCE], seed=0, time_column="ts"),
        "The whole year as the reference, with the clock": streamot.DriftMonitor(rows, seed=0, time_column="ts"),
    }
    for name, monitor in cases.items():
        seconds = common.seconds(lambda monitor=monitor: monitor.clone().update_many(stream))
        alarms = sum(event.kind == "drift" for event in monitor.update_many(stream))
        yield name, alarms, len(stream) / seconds, len(stream) / peer, peer / seconds


if __name__ == "__main__":
    if not FLIGHTS.exists():
        sys.exit(print("the public data sets are absent; point STREAMOT_DATA at them (see docs/benchmarks.md)"))
    warnings.simplefilter("ignore")
    common.show_machine()
    common.show("March to December", ["Monitor", "Alarms", "Rows a second", "NannyML", "Faster by"], lines())
