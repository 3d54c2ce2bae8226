"""Runs small queries on a source before it is staged, to learn about its columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import duckdb
from sqlglot import exp

from liftsift.engine import Engine
from liftsift.tasks.ingest.raw_source import Scan

T = TypeVar("T")


@dataclass(frozen=True)
class Probe:
    """Runs queries on a scan. A query with no FROM reads its view."""

    engine: Engine
    scan: Scan

    @property
    def view(self) -> str:
        return self.scan.view

    def rows(self, query: exp.Expr) -> list[tuple[Any, ...]]:
        return self.with_cleanup_retry(lambda: self.engine.rows(self._on_scan(query)))

    def has(self, condition: exp.Expr) -> bool:
        return bool(self.rows(exp.select("1").where(condition).limit(1)))

    def types(self, query: exp.Select) -> dict[str, str]:
        return self.engine.types(self._on_scan(query))

    def with_cleanup_retry(self, read: Callable[[], T]) -> T:
        """Call `read`, and call it again on a cleaned copy if a file turns out to be malformed further down."""
        try:
            return read()
        except duckdb.InvalidInputException:
            if not self.scan.tidy:
                raise
        self.scan.tidy()
        return read()

    def _on_scan(self, query: exp.Expr) -> exp.Expr:
        return query.from_(self.view) if isinstance(query, exp.Select) and not query.args.get("from_") else query
