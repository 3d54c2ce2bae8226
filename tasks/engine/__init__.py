"""What holds a readout's rows while it is computed, and the way queries for it are built."""

from liftsift.tasks.engine.base import Engine
from liftsift.tasks.engine.duck import DuckEngine, engine_share, open_engine
from liftsift.tasks.engine.queries import Sql, select, sql
from liftsift.tasks.engine.threads import in_threads

__all__ = ["DuckEngine", "Engine", "Sql", "engine_share", "in_threads", "open_engine", "select", "sql"]
