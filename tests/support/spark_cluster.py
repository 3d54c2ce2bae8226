"""The settings of a real Spark with two executor processes on loopback."""

from liftsift.engine.spark import distributed_rows, parquet_files, shuffle_and_persist
from network import free_port

CLUSTER, CONNECT_PORT = "local-cluster[2,1,1024]", free_port()
LOOPBACK = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": False, "spark.sql.shuffle.partitions": 3}
ON_CLUSTER = {"engine": "spark", "spark": {"master": CLUSTER}}
# Small batches make units of one cluster or block arrive in several.
CONFIG = {"spark.sql.execution.arrow.maxRecordsPerBatch": 700, "spark.sql.adaptive.enabled": False}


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
