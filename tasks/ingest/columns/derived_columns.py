"""Computes a source's derived `columns` from its other columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import duckdb
from sqlglot import exp

from liftsift.engine import sql
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Source
from liftsift.spec.parsing.where_clause import TEXT_FUNCTIONS, column_name, parse_where, where_columns
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.raw_source import first_line
from liftsift.tasks.ingest.staging.load_text_columns import with_notations
from liftsift.tasks.ingest.values.null_values import without_null_values
from liftsift.tasks.ingest.values.parse_errors import Requirement, describe_failure
from liftsift.tasks.ingest.values.timestamps import Times, Zones, read_times
from liftsift.tasks.ingest.values.where_filters import Filter, bind_filters, bind_value


def find_derived_columns(source: Source, wanted: set[str]) -> dict[str, str]:
    """Return the derived columns in `wanted` and those that they depend on, in definition order."""
    used: dict[str, str] = {}
    for name, expression in reversed((source.columns or {}).items()):
        if name in wanted:
            used, wanted = {name: expression} | used, wanted | {*where_columns(expression)}
    return used


class Deriver:
    """Adds a source's derived columns to a `ColumnBuilder`, each when it is first needed."""

    def __init__(self, builder: ColumnBuilder, source: Source, timezone: str) -> None:
        self._builder, self._source, self._zones = builder, source, Zones(source.timezone or timezone, timezone)
        self._bound: dict[str, Filter] = {}
        self._added: set[str] = set()

    def require(self, wanted: Mapping[str, str]) -> None:
        """Add the derived columns that `wanted` needs, then require each column to exist."""
        for name, expression in find_derived_columns(self._source, set(wanted)).items():
            if name not in self._added:
                self._add(name, expression)
                self._added.add(name)
        self._builder.require(wanted)

    def _add(self, name: str, expression: str) -> None:
        builder, parsed = self._builder, parse_where(expression)
        self._prepare(where_columns(expression), f"columns.{name}")
        if isinstance(parsed, exp.Column):
            builder.columns[name] = builder.columns[column_name(parsed)]
            return
        scan = builder.scan
        self._bound[name] = bound = builder.probe.with_cleanup_retry(
            lambda: bind_value(builder.engine, scan, expression, as_time=cache(self.as_time))
        )
        builder.columns[name] = replace(builder.add(bound.condition), is_computed=not parsed.find(*TEXT_FUNCTIONS))

    def check(self) -> None:
        """Raise InputError if a derived column cannot be computed for a row that passes the source's `where`."""
        builder, source, in_scope = self._builder, self._source, sql("TRUE")
        if source.row_filter and self._bound:
            self._prepare(where_columns(source.row_filter), "the source's filter")
            (bound,) = bind_filters(
                builder.engine, builder.scan, [source.row_filter], time_column=source.time, as_time=self.as_time
            ).values()
            in_scope = bound.condition
        for name in self._bound:
            # What looks unreadable may be a header that is repeated further down.
            if (failed := self._failed_requirements(name, in_scope)) and builder.opened.tidy:
                builder.opened.tidy()
                failed = self._failed_requirements(name, in_scope)
            if failed:
                raise describe_failure(builder.engine, builder.scan, failed[0], in_scope)

    def _failed_requirements(self, name: str, in_scope: exp.Expr) -> list[Requirement]:
        bound = self._bound[name]
        requirements = [Requirement(typed, exp.true(), "source") for typed in bound.conversions]
        counts = [
            sql("count(CASE WHEN $broken THEN 1 END)", broken=requirement.is_failed) for requirement in requirements
        ]
        query = exp.select(sql("count($x)", x=bound.condition), *counts).where(in_scope)
        try:
            ((_, *found),) = self._builder.probe.rows(query)
        except (duckdb.ConversionException, duckdb.OutOfRangeException) as error:
            label = self._builder.opened.label
            raise InputError(
                f"{label}: the derived column {quote(name)} cannot be computed: {first_line(error)}."
            ) from error
        return [requirement for requirement, count in zip(requirements, found, strict=True) if count]

    def _prepare(self, names: Sequence[str], key: str) -> None:
        builder, source = self._builder, self._source
        builder.require(dict.fromkeys(names, key))
        builder.scan = without_null_values(builder.engine, builder.scan, source, names)
        builder.scan = builder.probe.with_cleanup_retry(
            partial(with_notations, builder.engine, builder.scan, names, source.decimal)
        )

    def as_time(self, name: str) -> Times:
        scan, source = self._builder.scan, self._source
        is_own = name == source.time and (name in self._added or name not in (source.columns or {}))
        form = source.time_format if is_own else None
        column = scan.columns[name]
        return read_times(self._builder.engine, scan.view, scan.label, name, column, form=form, zones=self._zones)
