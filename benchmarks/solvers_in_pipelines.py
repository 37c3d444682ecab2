"""Routing between two Kafka topics through 20 SIGKILLs, and a potential that Spark fits on four partitions."""

import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import pyarrow.parquet
from broker import Broker
from cluster import spark_cluster
from helpers import table
from routes import route_through_kills
from supports import REAL, chi2_of, support_of

import streamot
from streamot.connectors.spark import fit

KILLS, ROWS, POINTS = 20, 100_000, 5000


def on_spark(spark, folder, name, rows_a_point):
    support = support_of(REAL[name](common.data("")), POINTS)
    rows = np.random.default_rng(0).normal(size=(rows_a_point * POINTS, support.shape[1]))
    pyarrow.parquet.write_table(table(rows), path := folder / f"{name}{rows_a_point}")
    fitted = fit(streamot.SemiDiscreteOT(support, epsilon=0), spark.read.parquet(str(path)), shards=4)
    (alone := fitted.clone()).learn_many(rows)
    shared, single = (float(chi2_of(each.match_many, support, 400)) for each in (fitted, alone))
    return name, rows_a_point, shared, single, shared / single


if __name__ == "__main__":
    common.use_cores(None)
    with tempfile.TemporaryDirectory() as folder:
        spark = spark_cluster(2, folder)
        cases = [(name, rows) for name in ("towns", "colours", "hotel") for rows in (100, 400)]
        header = ["Support", "Rows a point", "Four partitions", "One process", "Ratio"]
        common.show("χ² on 5,000 points", header, (on_spark(spark, Path(folder), *case) for case in cases))
        spark.stop()
    with tempfile.TemporaryDirectory() as folder, Broker(folder) as broker:
        unbroken, killed, reached = route_through_kills(broker, Path(folder), KILLS, ROWS)
    print(f"\n{len(killed):,} rows of {ROWS:,} arrived; {reached:,} had been routed by the last of {KILLS} kills.")
    sys.exit(print("Each went where it does in an unbroken run.") if killed == unbroken else "The routes differ.")
