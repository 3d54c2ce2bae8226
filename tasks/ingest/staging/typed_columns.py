"""Builds the SQL for each typed column of a staged source, with the requirements that its values must meet."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from sqlglot import exp

from liftsift.engine import Engine, Sql, sql
from liftsift.formatting import quote
from liftsift.spec import UNITS
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.unique_key import read_unique_key
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.load_text_columns import with_notations
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.row_filters import FilteredRows, any_filter_sql, list_passing_values
from liftsift.tasks.ingest.values.parse_errors import Requirement, require_readable
from liftsift.tasks.ingest.values.source_column import Column
from liftsift.tasks.ingest.values.timestamps import Times, Zones, day_number, microseconds, read_times
from liftsift.tasks.ingest.values.version_numbers import find_version_numbers
from liftsift.tasks.ingest.values.where_filters import Filter, bind_filters


class SourceFilters(NamedTuple):
    """The condition for the rows that are `in_scope`, the source's `where`, and a `without` that excludes units."""

    in_scope: exp.Expr
    where: Filter | None
    without: Filter | None


class TypedColumns:
    """Collects a staged table's columns. Their `expressions` are on the `scan`, by their names in that table."""

    def __init__(self, engine: Engine, scan: Scan, needs: RequiredColumns, timezone: str, span: Span | None) -> None:
        self._engine, self.scan, self._needs = engine, scan, needs
        self._zones = Zones(needs.source.timezone or timezone, timezone, span)
        self.expressions: dict[str, Sql] = {}
        self.requirements: list[Requirement] = []
        self.read_times = cache(self._read_times)
        self._rows_in_scope: str | None = None

    @property
    def id_column(self) -> str:
        """The column with the id in its cheapest form."""
        return "integer_id" if "integer_id" in self.expressions else "id"

    @property
    def _view_in_scope(self) -> str:
        """The view of the rows that pass the source's filters, or of all rows until those are applied."""
        return self._rows_in_scope or self.scan.view

    def bind_filters(self, wheres: list[str]) -> dict[str, Filter]:
        """Return each `where` as SQL on the scan."""
        time, scan = self._needs.source.time, replace(self.scan, view=self._view_in_scope)
        return bind_filters(self._engine, scan, wheres, time_column=time, as_time=self.read_times)

    def apply_source_filters(self) -> SourceFilters:
        """Bind the source's filters. The rows that they leave then decide how every other column is read."""
        source = self._needs.source
        wheres = list(filter(None, (source.row_filter, getattr(source, "without", None))))
        filtered = {name for where in wheres for name in where_columns(where)}
        self._detect_notations(name for name in self._needs.values if name in filtered)
        filters = self._bind_source_filters(wheres)
        if filters.in_scope != exp.true():
            self._rows_in_scope = self._engine.view(exp.select("*").from_(self.scan.view).where(filters.in_scope))
            self.read_times.cache_clear()
            # The first binding told dates from times by all rows. If the kept rows have times of day, bind again.
            if source.time in filtered and not self.read_times(str(source.time)).date_only:
                filters = self._bind_source_filters(wheres)
        self._detect_notations(name for name in self._needs.values if name not in filtered)
        return filters

    def add_keys(self) -> Times | None:
        """Add the id, variant, cluster and time, and return how the times are read."""
        keys, scan = self._needs.keys, self.scan
        for key, read in (("id", values.identifier), ("variant", values.text), ("cluster", values.identifier)):
            self.expressions[key] = read(scan.columns[keys[key]]) if key in keys else "NULL::VARCHAR"
        if scan.source == UNITS and "variant" not in keys:
            self.expressions["variant"] = "''"
        if other := self._needs.other_id:
            self.expressions["other_id"] = values.identifier(scan.columns[other])
        if "id" in keys and scan.columns[keys["id"]].is_bigint:
            self.expressions["integer_id"] = f"{scan.columns[keys['id']].sql}::BIGINT"
        for key in sorted(keys.keys() & {"id", "cluster"}):
            if exact := values.exact_identifier(keys[key], scan.columns[keys[key]]):
                self.requirements.append(Requirement(exact, exp.true(), "source"))
        times = self.read_times(keys["time"]) if "time" in keys else None
        instant = times.typed.value if times else sql("NULL::TIMESTAMPTZ")
        self.expressions |= {"time_us": microseconds(instant), "day": day_number(instant, self._zones.spec)}
        if times:
            self.requirements.append(Requirement(times.typed, exp.true(), "source"))
            scan.notes.warn(*times.warnings)
        return times

    def add_metric_filters(self) -> dict[str, Filter]:
        """Bind the metrics' filters, and require that the values which they convert are readable."""
        filters = self.bind_filters(self._needs.filters)
        self.requirements += [one for bound in filters.values() for one in bound.requirements("metric")]
        return filters

    def add_numbers(self, filters: dict[str, Filter], covariates: list[str]) -> dict[str, str]:
        """Add the numeric columns. A metric's column must be readable only in the rows that pass its filter."""
        owner = "source" if self._needs.keeps_row_numbers else "metric"
        uses = [(name, where, owner) for name, where in self._needs.numbers]
        uses += [(name, None, "source") for name in covariates]
        typed = {name: values.number(name, self.scan.columns[name]) for name in dict.fromkeys(use[0] for use in uses)}
        for name, where, owner in dict.fromkeys(uses):
            applies = filters[where].condition if where else exp.true()
            self.requirements.append(Requirement(typed[name], applies, owner, where))
        for name in typed:
            if notation := self.scan.columns[name].notation:
                self.scan.notes.add(f"{notation.description} in {quote(name)}")
        return {name: self._add("number", column.value) for name, column in typed.items()}

    def add_label(self, name: str) -> str:
        scan, rows = self.scan, self._view_in_scope
        label = values.label(self._engine, rows, scan.columns[name], null_words_are_missing=scan.source != UNITS)
        return self._add("label", label)

    def add_unique_key(self) -> list[str]:
        keys = read_unique_key(self.scan, self._needs.source.unique or [])
        return [self._add("unique", key) for key in keys]

    def add_identifier(self, name: str) -> str:
        """Add a column that only tells rows apart. Only text and floats need tidying for that."""
        column = self.scan.columns[name]
        return self._add("extra", values.identifier(column) if column.kind in ("text", "float") else sql(column.sql))

    def add_as_stored(self, name: str) -> Column:
        column = self.scan.columns[name]
        codes = column.codes and self._add("codes", sql(column.codes))
        return replace(column, sql=self._add("carried", sql(column.sql)), codes=codes)

    def is_category(self, name: str) -> bool:
        """Return whether a covariate holds categories: labels, version numbers, or text that is mostly words."""
        rows, column = self._view_in_scope, self.scan.columns[name]
        if column.kind != "text" or column.codes:
            return bool(column.codes)
        unreadable, numeric, filled = self._engine.row(
            sql(
                f"""SELECT count(*) FILTER (WHERE $unreadable), count(*) FILTER (WHERE $plain),
                           count(*) FILTER (WHERE $filled)
                    FROM {rows}""",
                unreadable=values.number(name, column).unreadable,
                plain=values.has_digits(column),
                filled=values.has_value(column),
            )
        )
        if unreadable:
            return bool(numeric <= filled / 2)
        return not column.notation and bool(find_version_numbers(self._engine, rows, name, values.text(column)))

    def is_unreadable(self, filtered: FilteredRows) -> exp.Expr:
        """Return SQL that marks the rows that fail a requirement."""
        tests, wheres = [], dict[exp.Expr, list[str]]()
        for requirement in self.requirements:
            if requirement.where:
                wheres.setdefault(requirement.typed.unreadable, []).append(requirement.where)
            elif requirement.typed.unreadable != exp.false():
                tests.append(requirement.is_failed)
        for unreadable, own in wheres.items():
            passes = any_filter_sql(filtered.filters[where] for where in own)
            tests.append(sql(f"coalesce(CASE WHEN $unreadable THEN {passes} END, FALSE)", unreadable=unreadable))
        return exp.or_(exp.false(), *tests)

    def _detect_notations(self, names: Iterable[str]) -> None:
        needs = self._needs
        self.scan = with_notations(
            self._engine, self.scan, names, needs.source.decimal, needs.counts, self._rows_in_scope
        )

    def _bind_source_filters(self, wheres: list[str]) -> SourceFilters:
        """Bind the source's `where` and `without`, or raise InputError if a value that they read is unreadable."""
        engine, scan, source, bound = self._engine, self.scan, self._needs.source, self.bind_filters(wheres)
        require_readable(
            engine, scan, [one for own in bound.values() for one in own.requirements("source")], exp.true()
        )
        where, without = bound.get(source.row_filter or ""), bound.get(getattr(source, "without", None) or "")
        # With `updated_at`, the list would lack the values of earlier versions, which expectations see too.
        texts = [column.sql for column in scan.columns.values() if column.kind == "text" and not source.updated_at]
        in_scope = list_passing_values(engine, scan.view, where.condition, texts) if where else exp.true()
        if without and "id" not in self._needs.keys:
            in_scope = sql("$kept AND NOT coalesce($met, FALSE)", kept=in_scope, met=without.condition)
            return SourceFilters(in_scope, where, None)
        return SourceFilters(in_scope, where, without)

    def _add(self, prefix: str, value: exp.Expr) -> str:
        """Add a column, and return its name."""
        name = f"{prefix}{len(self.expressions)}"
        self.expressions[name] = value
        return name

    def _read_times(self, name: str) -> Times:
        scan, source = self.scan, self._needs.source
        form = source.time_format if name == source.time else None
        is_log = scan.source != UNITS and name == source.time
        return read_times(
            self._engine,
            scan.view,
            scan.label,
            name,
            scan.columns[name],
            form=form,
            zones=self._zones,
            is_log=is_log,
            rows_in_scope=self._rows_in_scope,
        )
