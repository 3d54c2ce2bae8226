"""The settings of a real Spark with two executor processes on loopback."""

from liftsift.engine.spark import distributed_rows, parquet_files, shuffle_and_persist
from network import free_port

CLUSTER, CONNECT_PORT = "local-cluster[2,1,1024]", free_port()
LOOPBACK = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": False, "spark.sql.shuffle.partitions": 3}
ON_CLUSTER = {"engine": "spark", "spark": {"master": CLUSTER}}
# Small batches make units of one cluster or block arrive in several.
CONFIG = {"spark.sql.execution.arrow.maxRecordsPerBatch": 700, "spark.sql.adaptive.enabled": False}
# The tests run thousands of tiny jobs. On those, Java's optimising compiler, its parallel collector and the plans that
# Spark formats for its UI only cost time.
JAVA_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=200m -XX:MetaspaceSize=300m -XX:+UseSerialGC"
SHORT_LIVED = {
    "spark.driver.extraJavaOptions": JAVA_OPTIONS,
    "spark.executor.extraJavaOptions": JAVA_OPTIONS,
    "spark.python.daemon.module": "liftsift.spark_worker_launcher",
    "spark.python.sql.dataFrameDebugging.enabled": False,
    "spark.sql.ui.explainMode": "simple",
}


def in_parts(rows, folder):
    folder.mkdir()
    for part in range(3):
        rows[part::3].to_parquet(folder / f"{part}.parquet", index=False, coerce_timestamps="us")
    return str(folder / "*.parquet")


def as_if_large(monkeypatch):
    """No table is left to one executor, files are read in pieces, and summaries are merged before they come back."""
    monkeypatch.setattr(distributed_rows, "SMALL_BYTES", -1)
    monkeypatch.setattr(shuffle_and_persist, "FEWEST_ROWS", 1)
    monkeypatch.setattr(shuffle_and_persist, "MOST_SUMMARIES", 1)
    monkeypatch.setattr(parquet_files, "PIECE_ROWS", 500)
