"""Peak memory and accuracy as a stream grows to 10⁸ rows, and memory as a file grows."""

import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy import stats

import streamot


def long_stream():
    random, y = np.random.default_rng(0), np.linspace(-1, 2, 64)
    edges = stats.norm.ppf(np.arange(1, 64) / 64)
    exact = np.cumsum([0, *((edges - y[1:]) ** 2 - (edges - y[:-1]) ** 2)])
    line = streamot.SemiDiscreteOT(y[:, None], epsilon=0)
    wide = streamot.SemiDiscreteOT(random.normal(size=(256, 8)), epsilon=0.8)
    monitor = streamot.DriftMonitor(random.normal(size=(5000, 8)), seed=0)
    for batch in range(1, 1001):
        rows = random.normal(size=(100_000, 8))
        line.learn_many(rows[:, :1])
        wide.learn_many(rows)
        monitor.update_many(rows)
        if batch in (10, 100, 1000):
            error = np.abs(line.potential - exact + exact.mean()).max()
            yield f"{batch * 100_000:,}", common.peak_megabytes(), error, wide.estimate().marginal_error


def big_files():
    block = pa.table(dict(zip("abcdefgh", np.random.default_rng(0).normal(size=(8, 250_000)).round(4), strict=True)))
    writers = {"csv": pyarrow.csv.CSVWriter, "parquet": pyarrow.parquet.ParquetWriter, "arrow": pa.ipc.new_file}
    script = (
        "import sys, common; from streamot.cli.main import main; main(sys.argv[1:]); print(common.peak_megabytes())"
    )
    for kind, writer in writers.items():
        peaks = []
        for blocks in (4, 40):
            with tempfile.TemporaryDirectory() as folder:
                with writer(f"{folder}/rows", block.schema) as file:
                    for _ in range(blocks):
                        file.write_table(block)
                command = [sys.executable, "-c", script, "monitor", folder]
                out = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True).stdout
                peaks.append(float(out.split()[-1]))
        yield kind, *peaks


if __name__ == "__main__":
    common.show_machine("pyarrow")
    header = ["Rows", "Peak MB", "Largest error of v, 1-D, ε = 0", "Marginal error, d = 8"]
    common.show("Two solvers and a monitor on one stream", header, long_stream())
    common.show("Peak MB of `streamot monitor`", ["Format", "10⁶ rows", "10⁷ rows"], big_files())
