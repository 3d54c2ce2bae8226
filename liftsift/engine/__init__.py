"""The query engines (DuckDB and Spark) that hold a readout's rows, and helpers that build their queries."""

from collections.abc import Iterator
from contextlib import contextmanager

from liftsift.cache import Cache
from liftsift.engine.blocks import Block, Blocks
from liftsift.engine.duckdb_engine import DuckEngine, open_engine, parse_memory_limit
from liftsift.engine.interface import Engine
from liftsift.engine.spark import SparkEngine, open_spark
from liftsift.engine.sql_builder import Sql, fast_hash, select, sql, stable_hash
from liftsift.engine.thread_pool import in_threads
from liftsift.spec import Spec

__all__ = [
    "Block",
    "Blocks",
    "DuckEngine",
    "Engine",
    "SparkEngine",
    "Sql",
    "engine_for",
    "fast_hash",
    "in_threads",
    "open_engine",
    "parse_memory_limit",
    "select",
    "sql",
    "stable_hash",
]


@contextmanager
def engine_for(spec: Spec, memory_limit: str | None = None, cache: Cache | None = None) -> Iterator[Engine]:
    """Open the engine that a spec asks for. The memory limit applies to DuckDB, since Spark has its own settings."""
    zone = spec.timezone
    with open_spark(spec.spark, zone) if spec.engine == "spark" else open_engine(zone, memory_limit) as engine:
        engine.cache = cache or Cache()
        yield engine
