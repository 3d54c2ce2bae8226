"""The settings of a real Spark with two executor processes on loopback."""

import os
import signal
from pathlib import Path

from network import free_port

CLUSTER, CONNECT_PORT = "local-cluster[2,1,1024]", free_port()
LOOPBACK = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": False, "spark.sql.shuffle.partitions": 3}
ON_CLUSTER = {"engine": "spark", "spark": {"master": CLUSTER}}
# Small batches make units of one cluster or block arrive in several.
CONFIG = {"spark.sql.execution.arrow.maxRecordsPerBatch": 700}
# The tests run thousands of tiny jobs. On those, Java's optimising compiler, its parallel collector and the plans that
# Spark formats for its UI only cost time.
JAVA_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=200m -XX:MetaspaceSize=300m -XX:+UseSerialGC"
SHORT_LIVED = {
    "spark.driver.extraJavaOptions": JAVA_OPTIONS,
    "spark.executor.extraJavaOptions": JAVA_OPTIONS,
    "spark.python.daemon.module": "unzipped_spark_daemon",
    "spark.executorEnv.PYTHONPATH": str(Path(__file__).parent),
    "spark.python.sql.dataFrameDebugging.enabled": False,
    "spark.sql.ui.explainMode": "simple",
}


def in_parts(rows, folder):
    folder.mkdir()
    for part in range(3):
        rows[part::3].to_parquet(folder / f"{part}.parquet", index=False, coerce_timestamps="us")
    return str(folder / "*.parquet")


def jobs_so_far(session):
    return session.sparkContext._jsc.sc().dagScheduler().numTotalJobs()


def kill_an_executor(session):
    """Kill the Java process of one of the session's executors, and return its process id."""

    def find_executor(_):
        return int(Path(f"/proc/{os.getppid()}/stat").read_text().split()[3])

    (executor,) = session.sparkContext.range(1, numSlices=1).map(find_executor).collect()
    os.kill(executor, signal.SIGKILL)
    return executor
