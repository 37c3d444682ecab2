"""What keyed state costs for each micro-batch, and what a second Spark worker gains."""

import subprocess
import sys
import tempfile

import common
import numpy as np
import pyarrow as pa
import pyarrow.parquet
from cluster import spark_cluster
from helpers import table

import streamot
from streamot.connectors.keyed_step import KeyedStep

RANDOM = np.random.default_rng(0)
FITTED = streamot.DriftMonitor(table(RANDOM.normal(size=(5000, 8))), seed=0)


def state_costs():
    """One micro-batch: each key's state is read, given its rows, and written."""
    step = KeyedStep(FITTED)
    warm, _ = step.advance("key", None, table(RANDOM.normal(size=(1000, 8))))
    for keys, count in [(10, 28), (10, 10_000), (10_000, 28)]:
        parts = [table(RANDOM.normal(size=(count, 8))) for _ in range(keys)]
        seconds, results = common.timed(lambda: [step.advance("key", warm, rows) for rows in parts])  # noqa: B023
        yield keys, count, max(len(stored) for stored, _ in results) / 1000, 1000 * seconds, 1000 * seconds / keys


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
    common.show("Keyed state, d = 8", ["Keys", "Rows a key", "kB a key", "ms a micro-batch", "ms a key"], state_costs())
    common.use_cores(None)
    runs = [subprocess.run([sys.executable, __file__, n], capture_output=True, check=True) for n in "12"]
    one, two = (float(run.stdout.split()[-1]) for run in runs)
    header = ["One worker and core, s", "Two, s", "Speed-up"]
    common.show("Spark: a micro-batch of 2 million rows over 1,000 keys", header, [(one, two, one / two)])
