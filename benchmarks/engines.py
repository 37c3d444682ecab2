"""What keys cost, on one machine and as an engine's state, and what a second Spark worker gains."""

import subprocess
import sys
import tempfile
from functools import partial

import common
import numpy as np
import pyarrow as pa
import pyarrow.parquet
from cluster import spark_cluster
from helpers import table

import streamot

RANDOM = np.random.default_rng(0)
FITTED = streamot.DriftMonitor(table(RANDOM.normal(size=(5000, 8))), seed=0)


# Prints the seconds for one key's state to be read, given 28 rows and written, and its bytes.
STATE = """
import time, numpy as np, pyarrow as pa, streamot
from functools import partial
from streamot.connectors import keyed_step
random = np.random.default_rng(0)
rows = lambda count: pa.table(dict(zip("abcdefgh", random.normal(size=(8, count)))))
fitted = streamot.DriftMonitor(rows(5000), seed=0)
new = hasattr(keyed_step, "KeyedStep")
advance = partial(keyed_step.KeyedStep(fitted).advance, "key") if new else partial(keyed_step.advance, fitted)
warm, parts, times = advance(None, rows(1000))[0], [rows(28) for _ in range(2000)], []
for _ in range(5):
    start = time.perf_counter()
    for part in parts:
        advance(warm, part)
    times.append((time.perf_counter() - start) / len(parts))
print(min(times), len(warm))
"""


def state_costs():
    with common.first_release() as old:
        turns = [
            [subprocess.check_output([sys.executable, "-c", STATE], **each).split() for each in ({}, old)]
            for _ in range(4)
        ]
    (ours, size), (theirs, _) = np.array(turns, float).min(axis=0).tolist()
    yield size / 1000, 1000 * ours, 1000 * theirs, f"{ours / theirs:.0%}"


def interleaved(keys, batches=25, size=20_000):
    """Rows a second with these keys, and without any. Each turn has new rows, since repeated ones would be drift."""
    many, one, turns = streamot.KeyedMonitor("key", FITTED.reference, seed=0, max_keys=keys), FITTED.clone(), []
    for _ in range(7):
        plain = [table(RANDOM.normal(size=(size, 8))) for _ in range(batches)]
        keyed = [rows.append_column("key", pa.array(RANDOM.integers(keys, size=size))) for rows in plain]
        works = partial(list, map(many.update_many, keyed)), partial(list, map(one.update_many, plain))
        turns.append(common.in_turns(*works, turns=1))
    ours, single = (batches * size / np.min(turns, axis=0)).tolist()
    return keys, ours, single, f"{ours / single:.0%}", len(streamot.to_bytes(many)) / 1e6


def spark_seconds(workers, keys=1000, count=2_000_000):
    """The second of two equal micro-batches, so that start-up is left out."""
    from streamot.connectors.spark import drift_events

    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as work:
        for part in range(2):
            numbers = np.arange(count) + part * count
            rows = table(RANDOM.normal(size=(count, 8))).append_column("n", pa.array(numbers))
            pyarrow.parquet.write_table(
                rows.append_column("key", pa.array(numbers % keys)), f"{source}/{part}", 100_000
            )
        spark = spark_cluster(workers, work)
        stream = (
            spark.readStream.schema(spark.read.parquet(source).schema).option("maxFilesPerTrigger", 1).parquet(source)
        )
        writer = drift_events(stream, "key", "n", FITTED).writeStream.format("noop")
        query = writer.option("checkpointLocation", f"{work}/state").trigger(availableNow=True).start()
        query.awaitTermination()
        seconds = query.recentProgress[1].durationMs["triggerExecution"] / 1000
        spark.stop()
    return seconds


if __name__ == "__main__" and len(sys.argv) > 1:
    common.use_cores(int(sys.argv[1]))
    print(spark_seconds(int(sys.argv[1])))
elif __name__ == "__main__":
    common.show_machine("pyspark")
    common.show("A key's state, given 28 rows, d = 8", ["kB", "ms", "ms in 029eaf5", "Share"], state_costs())
    header = ["Keys", "Rows a second", "Without keys", "Share", "State, MB"]
    common.show("Interleaved keys in batches of 20,000 rows", header, map(interleaved, (500, 5000, 50_000)))
    common.use_cores(None)
    runs = [subprocess.run([sys.executable, __file__, n], capture_output=True, check=True) for n in "12"]
    one, two = (float(run.stdout.split()[-1]) for run in runs)
    header = ["One worker and core, s", "Two, s", "Speed-up"]
    common.show("Spark: a micro-batch of 2 million rows over 1,000 keys", header, [(one, two, one / two)])
