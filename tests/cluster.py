"""A local Spark cluster of worker processes, on loopback."""

import os
import sys
from pathlib import Path

from jars import jars


def spark_cluster(workers, folder, kafka=False):
    import pyspark
    from pyspark.sql import SparkSession

    home = str(Path(pyspark.__file__).parent)
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1", SPARK_HOME=home, SPARK_SCALA_VERSION="2.13", PYSPARK_PYTHON=sys.executable
    )
    os.environ.update(SPARK_WORKER_DIR=str(folder), STREAMOT_THREADS="1")
    builder = SparkSession.builder.master(f"local-cluster[{workers},1,1024]")
    settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": 2, "spark.sql.warehouse.dir": str(folder)}
    settings |= {"spark.ui.showConsoleProgress": "false", "spark.scheduler.minRegisteredResourcesRatio": 1}
    if kafka:
        found = jars("org.apache.spark", "spark-sql-kafka-0-10_2.13", pyspark.__version__)
        wanted = [path for name in ("*kafka*", "commons-pool2*") for path in found.glob(name)]
        settings["spark.jars"] = ",".join(map(str, wanted))
    return builder.config(map=settings).getOrCreate()
