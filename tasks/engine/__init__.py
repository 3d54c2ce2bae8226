"""What holds a readout's rows while it is computed, and the way queries for it are built."""

from contextlib import AbstractContextManager

from liftsift.spec import Spec
from liftsift.tasks.engine.base import Engine
from liftsift.tasks.engine.duck import DuckEngine, engine_share, open_engine
from liftsift.tasks.engine.queries import Sql, select, sql
from liftsift.tasks.engine.spark import SparkEngine, open_spark
from liftsift.tasks.engine.threads import in_threads

__all__ = [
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
]


def engine_for(spec: Spec, memory_limit: str | None = None) -> AbstractContextManager[Engine]:
    """Spark has its own settings for memory."""
    return open_spark(spec.spark, spec.timezone) if spec.engine == "spark" else open_engine(spec.timezone, memory_limit)
