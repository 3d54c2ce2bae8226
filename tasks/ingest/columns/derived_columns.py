"""Computes a source's derived `columns` from its other columns."""

from collections.abc import Mapping
from functools import cache, partial

import duckdb
from sqlglot import exp

from liftsift.engine import sql
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Source
from liftsift.spec.parsing.where_clause import column_name, parse_where, where_columns
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.raw_source import first_line
from liftsift.tasks.ingest.staging.load_text_columns import with_notations
from liftsift.tasks.ingest.values.null_values import without_null_values
from liftsift.tasks.ingest.values.parse_errors import Demand, refusal
from liftsift.tasks.ingest.values.timestamps import Zones, read_times
from liftsift.tasks.ingest.values.where_filters import Filter, bind, bind_value


def in_use(source: Source, wanted: set[str]) -> dict[str, str]:
    """The new columns that are wanted, and those that they use, in order."""
    used: dict[str, str] = {}
    for name, expression in reversed((source.columns or {}).items()):
        if name in wanted:
            used, wanted = {name: expression} | used, wanted | {*where_columns(expression)}
    return used


class Deriver:
    def __init__(self, shaper: ColumnBuilder, source: Source, timezone: str) -> None:
        self._shaper, self._source, self._zones = shaper, source, Zones(source.timezone or timezone, timezone)
        self._bound: dict[str, Filter] = {}
        self._added: set[str] = set()

    def require(self, wanted: Mapping[str, str]) -> None:
        """As `Shaper.require`, once any new columns that they need are there."""
        for name, expression in in_use(self._source, set(wanted)).items():
            if name not in self._added:
                self._add(name, expression)
                self._added.add(name)
        self._shaper.require(wanted)

    def _add(self, name: str, expression: str) -> None:
        shaper, parsed = self._shaper, parse_where(expression)
        self._prepare(where_columns(expression), f"columns.{name}")
        if isinstance(parsed, exp.Column):
            shaper.columns[name] = shaper.columns[column_name(parsed)]
            return
        scan = shaper.scan
        self._bound[name] = bound = shaper.probe.tidily(
            lambda: bind_value(shaper.engine, scan, expression, as_time=cache(self.as_time))
        )
        shaper.columns[name] = shaper.add(bound.condition)

    def check(self) -> None:
        """Refuse what cannot be worked out for a row that passes the source's `where`."""
        shaper, source, in_scope = self._shaper, self._source, sql("TRUE")
        if source.where and self._bound:
            self._prepare(where_columns(source.where), "the source.where")
            bound = bind(shaper.engine, shaper.scan, source.where, time_column=source.time, as_time=self.as_time)
            in_scope = bound.condition
        for name in self._bound:
            # What looks unreadable may be a header that is repeated further down.
            if (broken := self._broken(name, in_scope)) and shaper.opened.tidy:
                shaper.opened.tidy()
                broken = self._broken(name, in_scope)
            if broken:
                raise refusal(shaper.engine, shaper.scan, broken[0], in_scope)

    def _broken(self, name: str, in_scope: exp.Expr) -> list[Demand]:
        bound = self._bound[name]
        demands = [Demand(typed, exp.true(), "source") for typed in bound.conversions]
        counts = [sql("count(CASE WHEN $broken THEN 1 END)", broken=demand.broken) for demand in demands]
        query = exp.select(sql("count($x)", x=bound.condition), *counts).where(in_scope)
        try:
            ((_, *found),) = self._shaper.probe.rows(query)
        except (duckdb.ConversionException, duckdb.OutOfRangeException) as error:
            label = self._shaper.opened.label
            raise InputError(
                f"{label}: the derived column {quote(name)} cannot be computed: {first_line(error)}."
            ) from error
        return [demand for demand, count in zip(demands, found, strict=True) if count]

    def _prepare(self, names: list[str], key: str) -> None:
        shaper, source = self._shaper, self._source
        shaper.require(dict.fromkeys(names, key))
        shaper.scan = without_null_values(shaper.engine, shaper.scan, source, names)
        shaper.scan = shaper.probe.tidily(partial(with_notations, shaper.engine, shaper.scan, names, source.decimal))

    def as_time(self, name: str) -> values.Typed:
        scan, source = self._shaper.scan, self._source
        is_own = name == source.time and (name in self._added or name not in (source.columns or {}))
        form = source.time_format if is_own else None
        column = scan.columns[name]
        return read_times(self._shaper.engine, scan.view, scan.label, name, column, form=form, zones=self._zones).typed
