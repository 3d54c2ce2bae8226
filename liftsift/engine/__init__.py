"""The query engines (DuckDB and Spark) that hold a readout's rows, and helpers that build their queries."""

from contextlib import AbstractContextManager

from liftsift.engine.duckdb_engine import DuckEngine, engine_share, open_engine
from liftsift.engine.interface import Engine
from liftsift.engine.spark import SparkEngine, open_spark
from liftsift.engine.sql_builder import Sql, select, sql, stable_hash
from liftsift.engine.thread_pool import in_threads
from liftsift.engine.unit_blocks import Block, Columns
from liftsift.spec import Spec

__all__ = [
    "Block",
    "Columns",
    "DuckEngine",
    "Engine",
    "SparkEngine",
    "Sql",
    "engine_for",
    "engine_share",
    "in_threads",
    "open_engine",
    "select",
    "sql",
    "stable_hash",
]


def engine_for(spec: Spec, memory_limit: str | None = None) -> AbstractContextManager[Engine]:
    """Spark has its own settings for memory."""
    return open_spark(spec.spark, spec.timezone) if spec.engine == "spark" else open_engine(spec.timezone, memory_limit)
