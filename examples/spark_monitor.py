"""Monitor each shop in a folder of Parquet files with Spark, then fit a solver to the same rows."""

import os
import sys
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from pyspark.sql import SparkSession

import streamot
from streamot.connectors.spark import drift_events, fit

os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
settings = {"spark.sql.shuffle.partitions": 2, "spark.ui.enabled": "false"}
spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()

random, second = np.random.default_rng(0), np.arange(4000)
reference = {"price": random.normal(41, 4, 3000)}
shop = np.where(second % 2, "south", "north")
price = random.normal(41 + 6 * ((shop == "south") & (second > 3000)), 4)

with tempfile.TemporaryDirectory() as orders, tempfile.TemporaryDirectory() as state:
    pyarrow.parquet.write_table(pa.table({"shop": shop, "second": second, "price": price}), f"{orders}/1.parquet")
    stream = spark.readStream.schema("shop string, second long, price double").parquet(orders)
    events = drift_events(stream, key="shop", order_by="second", monitor=streamot.DriftMonitor(reference, seed=0))
    writer = events.writeStream.format("console").options(truncate=False, checkpointLocation=state)
    writer.trigger(availableNow=True).start().awaitTermination()

    solver = streamot.SemiDiscreteOT({"price": reference["price"][:50]})
    print(fit(solver, spark.read.parquet(orders).select("price"), rounds=1).estimate())
