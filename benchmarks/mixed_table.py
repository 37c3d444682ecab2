"""The monitor's speed on real tables in their own order, beside NannyML's."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import common
import pyarrow.parquet

import streamot

#: For each table: the rows of its reference, its clock, and the columns that are left out.
TABLES = {
    "flights": (51_955, "ts", []),
    "retail": (100_000, "ts", ["InvoiceNo", "StockCode", "Description", "CustomerID"]),
    "census": (20_000, None, []),
}
# Run by the Python that NANNYML_PYTHON names: the seconds for its univariate defaults, in chunks of 5,000 rows.
NANNYML = """
import sys, time, nannyml, pandas as pd
rows, count, times = pd.read_parquet(sys.argv[1]).drop(columns="ts", errors="ignore"), int(sys.argv[2]), []
detector = nannyml.UnivariateDriftCalculator(column_names=list(rows), chunk_size=5000).fit(rows[:count])
for _ in range(3):
    start = time.perf_counter()
    detector.calculate(rows[count:])
    times.append(time.perf_counter() - start)
print(min(times))
"""


def peer_seconds(rows, count):
    if not (python := os.environ.get("NANNYML_PYTHON")):
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.parquet.write_table(rows, path := Path(folder, "rows.parquet"))
        command, environment = [python, "-Wignore", "-c", NANNYML, path, str(count)], {"NML_DISABLE_USAGE_LOGGING": "1"}
        return float(subprocess.check_output(command, env=os.environ | environment).split()[-1])


def line(name):
    count, clock, left_out = TABLES[name]
    rows = pyarrow.parquet.read_table(common.data(f"{name}.parquet")).drop_columns(left_out)
    monitor, stream = streamot.DriftMonitor(rows[:count], seed=0, time_column=clock), rows[count:]
    seconds, peer = common.seconds(lambda: monitor.clone().update_many(stream), 5), peer_seconds(rows, count)
    batches = [stream[start : start + 100] for start in range(0, len(stream), 100)]
    in_batches = common.seconds(lambda: list(map(monitor.clone().update_many, batches)), 2)
    return name, len(stream) / seconds, len(stream) / in_batches, len(stream) / peer, peer / seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.show_machine()
    common.show(
        "Real tables",
        ["Table", "Rows a second", "In batches of 100", "NannyML", "Faster by"],
        map(line, sys.argv[1:] or TABLES),
    )
