"""Stages a raw source: parses the columns that the spec needs into a typed table, and rejects unreadable values."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.engine.sql_builder import node
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.results import Input
from liftsift.spec import UNITS
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.connectors.file_discovery import fingerprint, require_unchanged
from liftsift.tasks.ingest.events.deduplication import without_repeats
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors, first_line
from liftsift.tasks.ingest.staging.counts_for_checks import count_rows
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns, watch
from liftsift.tasks.ingest.staging.load_text_columns import load, with_notations
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.staged_table import AsStored, Table
from liftsift.tasks.ingest.values.filter_warnings import FilterWarnings
from liftsift.tasks.ingest.values.null_values import without_null_values
from liftsift.tasks.ingest.values.parse_errors import Demand, refusal
from liftsift.tasks.ingest.values.source_column import Column
from liftsift.tasks.ingest.values.timestamps import Times, Zones, microseconds, read_times, wall_clock
from liftsift.tasks.ingest.values.version_numbers import find_version_numbers
from liftsift.tasks.ingest.values.where_filters import Filter, bind, near_misses

MOST_COPIED_VALUES = 10_000_000


def stage(engine: Engine, scan: Scan, needs: RequiredColumns, timezone: str, *, may_be_lazy: bool = False) -> Table:
    """Type every needed column over all rows, and refuse the source if a value that counts cannot be read."""
    return Stager(engine, scan, needs, timezone, may_be_lazy=may_be_lazy).checked(
        lambda table: count_rows(engine, table, needs)
    )


def day_number(instant: exp.Expr, zone: str) -> exp.Expr:
    return sql("($t::DATE - '1970-01-01'::DATE)::INTEGER", t=wall_clock(instant, zone))


def _narrowed(engine: Engine, scan: Scan, needs: RequiredColumns, watched: DiagnosticColumns) -> Scan:
    """What is slow to read, as text is, is read once, into a table."""
    columns = [scan.columns[name] for name in (*needs.columns, *watched.columns)]
    keep = ", ".join(["file", *dict.fromkeys(part for each in columns for part in (each.sql, each.codes) if part)])
    extra = (
        {"place": "in_file"}
        if needs.keeps_row_numbers
        else {}
        if scan.source == UNITS
        else _hashes(scan, needs, watched)
    )
    query = select(extra, keep=keep).from_(f"({scan.placed})" if needs.keeps_row_numbers else scan.view)
    query, name = query.order_by("position") if needs.keeps_row_numbers else query, f"{scan.view}_raw"
    if scan.is_text:
        load(engine, scan, name, query, [each for each in needs.columns if scan.columns[each].kind == "text"])
    else:
        (engine.table if scan.is_slow else engine.view)(name, query)
    return replace(scan, view=name)


def _hashes(scan: Scan, needs: RequiredColumns, watched: DiagnosticColumns) -> dict[str, str]:
    """Those for copies leave out the unit, and unless events have ids the time, which are at hand later."""

    def hashed(names: Iterable[str], *more: str) -> str:
        return f"hash({', '.join([*dict.fromkeys(scan.columns[name].sql for name in names), *more]) or 0})"

    read = [name for name in needs.columns if name not in needs.keys.values()]
    time, alike = hashed(filter(None, [needs.source.time])), []
    for event in (scan.columns[name].sql for name in watched.event_ids):
        alike.append(f"({hashed(read, event, f'CASE WHEN {event} IS NULL THEN {time} END')} % {2**62})::BIGINT")
    hashes = zip(
        watched.alike, alike or [f"({hashed(read)} % 32768)::SMALLINT" if read else "0::SMALLINT"], strict=True
    )
    return {"row_hash": hashed(scan.columns), "content": hashed(watched.content_columns), **dict(hashes)}


class Stager:
    """It makes a typed `table`, whose rows have yet to be `checked`. With a `span`, only those within it count."""

    def __init__(
        self,
        engine: Engine,
        scan: Scan,
        needs: RequiredColumns,
        timezone: str,
        *,
        may_be_lazy: bool,
        span: Span | None = None,
    ) -> None:
        self.engine, self.scan, self.needs, self.timezone, self.span = engine, scan, needs, timezone, span
        self.columns: dict[str, Sql] = {}
        self.demands: list[Demand] = []
        self.key, self.in_scope, self.unique = "id", sql("TRUE"), list[str]()
        self.opened, self.times = scan, cache(self._read_times)
        with explaining_read_errors(scan.label, scan.files), ThreadPoolExecutor(1) as pool:
            digest = pool.submit(fingerprint, scan.files)
            scan = without_null_values(engine, scan, needs.source, needs.columns)
            self.watched = watch(engine, scan, needs) if needs.is_watched else DiagnosticColumns()
            narrowed = _narrowed(engine, scan, needs, self.watched)
            self.scan = with_notations(engine, narrowed, needs.values, needs.source.decimal)
            self.table = self._typed(may_be_lazy and not scan.is_text, digest)

    def checked(self, count: Callable[[Table], Table]) -> Table:
        """`count` gives the table with its counts. A view's filters run only when read, and one may fail there."""
        scan = self.scan
        with explaining_read_errors(scan.label, scan.files):
            with self._explaining_filters():
                table = count(without_repeats(self.engine, self.table, self.unique) if self.unique else self.table)
            broken = f"SELECT 1 FROM {table.all_rows_name} WHERE broken LIMIT 1"
            if self.needs.all_rows and self.span and self.engine.rows(broken):
                self._check(self.demands, self.in_scope)
            if table.counts.broken:
                within = self.span.holds(self.columns["moment"]) if self.span else exp.true()
                self._check(self.demands, exp.and_(self.in_scope, within))
            table = replace(table, placeholder_ids=self._non_ids(table))
        require_unchanged(scan.files)
        if scan.is_text:
            self.engine.drop_table(scan.view)
        return table

    def _typed(self, may_be_lazy: bool, digest: Future[str]) -> Table:
        needs, scan = self.needs, self.scan
        scope = self._filter(needs.source.where, "source") if needs.source.where else None
        without = self._filter(given, "source") if (given := getattr(needs.source, "without", None)) else None
        scope_demands, self.demands = self.demands, []
        self._check(scope_demands, exp.true())
        self.in_scope = scope.condition if scope else exp.true()
        if without and "id" not in needs.keys:
            self.in_scope, without = (
                sql("$kept AND NOT coalesce($met, FALSE)", kept=self.in_scope, met=without.condition),
                None,
            )

        times = self._keys()
        filters = {where: self._filter(where, "metric") for where in dict.fromkeys(needs.filters)}
        categories = [name for name in dict.fromkeys(needs.covariates) if self._is_category(name)]
        numbers = self._numbers(filters, [name for name in needs.covariates if name not in categories])
        labels = {
            name: self._add(
                "label", values.label(self.engine, scan.view, scan.columns[name], is_counted=scan.source != UNITS)
            )
            for name in dict.fromkeys([*needs.labels, *categories])
        }
        passes = {
            where: self._add("passes", sql("coalesce($condition, FALSE)", condition=each.condition))
            for where, each in filters.items()
        }
        carried = {name: self._carried(name, numbers) for name in needs.carried}
        total = self.engine.value(f"SELECT count(*) FROM {scan.unkept or scan.view}")
        lazy = may_be_lazy and total * len(self.columns) > MOST_COPIED_VALUES
        watched = self.watched.if_large() if lazy else self.watched
        extras = {name: self._add("extra", self._text(name)) for name in watched.columns}
        self.unique = [self._add("unique", self._text(name)) for name in needs.source.unique or ()]
        as_stored = self._as_stored(numbers) if lazy else None
        name, whole = self._create(lazy)
        with self._explaining_filters():
            slips = (
                list(FilterWarnings(self.engine, scan, needs, lambda where: self._bound(where).condition))
                if needs.is_watched
                else []
            )
        return Table(
            name=name,
            all_rows_name=whole,
            label=scan.label,
            input=self._input(total, digest.result()),
            key=self.key,
            numbers=numbers,
            labels=labels,
            filters=passes,
            categories=categories,
            times=times.description if times else None,
            date_only=bool(times and times.date_only),
            lazy=lazy,
            files=scan.files,
            notes=scan.notes,
            case_mismatches=near_misses(self.engine, scan, [each for each in (scope, *filters.values()) if each]),
            filter_warnings=slips,
            diagnostic_columns=watched,
            diagnostic_sql_names=extras,
            excluded_rows_name=self._unwanted(without) if without else None,
            time_range=self.span,
            partition_filter=scan.partition_filter,
            as_stored=as_stored,
            carried=carried,
            raw_source=self.opened,
            where_condition=self.in_scope,
        )

    def _add(self, prefix: str, value: exp.Expr) -> str:
        name = f"{prefix}{len(self.columns)}"
        self.columns[name] = value
        return name

    def _carried(self, name: str, numbers: dict[str, str]) -> Column:
        column = self.scan.columns[name]
        if name in numbers:
            return Column(numbers[name], "float")
        codes = column.codes and self._add("codes", sql(column.codes))
        return replace(column, sql=self._add("carried", sql(column.sql)), codes=codes)

    def _text(self, name: str) -> exp.Expr:
        """A column that tells rows apart. Only text needs tidying for that."""
        column = self.scan.columns[name]
        return values.identifier(column) if column.kind in ("text", "float") else sql(column.sql)

    def _unwanted(self, without: Filter) -> str:
        unit = select({key: self.columns[key] for key in ("id", "moment")}).from_(self.scan.view)
        with self._explaining_filters():
            self.engine.table("unwanted", unit.where(without.condition))
        return "unwanted"

    def _non_ids(self, table: Table) -> list[str]:
        name = self.needs.keys.get("id")
        if not (name and table.counts.missing_by_column[name] and self.scan.columns[name].kind == "text"):
            return []
        query = f"""SELECT DISTINCT $text FROM {self.scan.view}
                    WHERE $in_scope AND $id IS NULL AND $text IS NOT NULL ORDER BY 1"""
        found = sql(
            query, text=values.text(self.scan.columns[name]), id=node(self.columns["id"]), in_scope=self.in_scope
        )
        return [word for (word,) in self.engine.rows(found)]

    def _keys(self) -> Times | None:
        keys, scan = self.needs.keys, self.scan
        for key, read in (("id", values.identifier), ("variant", values.text), ("cluster", values.identifier)):
            self.columns[key] = read(self.scan.columns[keys[key]]) if key in keys else "NULL::VARCHAR"
        if other := self.needs.other_id:
            self.columns["other_id"] = values.identifier(scan.columns[other])
        if "id" in keys and scan.columns[keys["id"]].is_bigint:
            self.key, self.columns["whole_id"] = "whole_id", f"{scan.columns[keys['id']].sql}::BIGINT"
        for key in sorted(keys.keys() & {"id", "cluster"}):
            if whole := values.whole_identifier(keys[key], self.scan.columns[keys[key]]):
                self.demands.append(Demand(whole, exp.true(), "source"))
        if self.needs.keeps_row_numbers:
            self.columns |= {"file": "file", "place": "place"}
        elif self.scan.source != UNITS:
            self.columns |= {name: name for name in ("row_hash", "content", *self.watched.alike)}
        elif "variant" not in keys:
            self.columns["variant"] = "''"
        times = self.times(keys["time"]) if "time" in keys else None
        instant = times.typed.value if times else sql("NULL::TIMESTAMPTZ")
        self.columns["moment"] = microseconds(instant)
        self.columns["day"] = day_number(instant, self.timezone)
        if times:
            self.demands.append(Demand(times.typed, exp.true(), "source"))
            scan.notes.add((), times.warnings)
        return times

    def _read_times(self, name: str) -> Times:
        scan, source = self.scan, self.needs.source
        form = source.time_format if name == source.time else None
        zones = Zones(source.timezone or self.timezone, self.timezone, self.span)
        is_log = scan.source != UNITS and name == source.time
        return read_times(
            self.engine, scan.view, scan.label, name, scan.columns[name], form=form, zones=zones, is_log=is_log
        )

    def _bound(self, where: str) -> Filter:
        time = self.needs.source.time
        return bind(self.engine, self.scan, where, time_column=time, as_time=lambda name: self.times(name).typed)

    def _filter(self, where: str, owner: str) -> Filter:
        bound = self._bound(where)
        # An unreadable value is harmless where the rest of the condition rules its row out.
        undecided = sql("coalesce($condition, TRUE)", condition=bound.condition)
        self.demands += [Demand(typed, undecided, owner) for typed in bound.conversions]
        return bound

    def _numbers(self, filters: dict[str, Filter], covariates: list[str]) -> dict[str, str]:
        wanted = [
            (name, where, "source" if self.needs.keeps_row_numbers else "metric") for name, where in self.needs.numbers
        ]
        numbers: dict[str, str] = {}
        for name, where, owner in dict.fromkeys([*wanted, *((name, None, "source") for name in covariates)]):
            typed = values.number(name, self.scan.columns[name])
            self.demands.append(Demand(typed, filters[where].condition if where else exp.true(), owner))
            if name not in numbers:
                numbers[name] = self._add("number", typed.value)
            if notation := self.scan.columns[name].notation:
                self.scan.notes.add([f"{notation.description} in {quote(name)}"])
        return numbers

    def _is_category(self, name: str) -> bool:
        """Text is a category, unless it is mostly numbers: then the rest are mistakes. Releases are no numbers."""
        column = self.scan.columns[name]
        if column.kind != "text" or column.codes:
            return bool(column.codes)
        unreadable, numeric, filled = self.engine.row(
            sql(
                f"""SELECT count(*) FILTER (WHERE $unreadable), count(*) FILTER (WHERE $plain),
                           count(*) FILTER (WHERE $filled)
                    FROM {self.scan.view} WHERE $in_scope""",
                unreadable=values.number(name, column).unreadable,
                plain=values.has_digits(column),
                filled=values.has_value(column),
                in_scope=self.in_scope,
            )
        )
        if unreadable:
            return bool(numeric <= filled / 2)
        return not column.notation and bool(
            find_version_numbers(self.engine, self.scan.view, name, values.text(column))
        )

    def _as_stored(self, numbers: dict[str, str]) -> AsStored | None:
        """A column whose least and greatest values can be read needs no look at the rest."""
        scan, needs = self.scan, self.needs
        if not scan.pieces or self.in_scope != exp.true() or self.unique or "variant" not in needs.keys:
            return None
        finite = [name for name in numbers if scan.pieces.is_finite(scan.columns[name].sql)]
        readable = [values.number(name, scan.columns[name]) for name in finite]
        self.demands = [demand for demand in self.demands if demand.typed not in readable]
        variant = scan.columns[needs.keys["variant"]]
        return AsStored(scan.pieces, variant, {numbers[name]: scan.columns[name].sql for name in finite})

    def _create(self, lazy: bool) -> tuple[str, str]:
        """The names of the rows within the span, and of all."""
        whole = self.scan.view.removesuffix("_raw") + "_staged"
        broken = exp.or_(exp.false(), *(each.broken for each in self.demands if each.typed.unreadable != exp.false()))
        query = select({**self.columns, "broken": broken}).from_(self.scan.view, copy=False)
        query = query.where(self.in_scope.copy(), copy=False)
        with self._explaining_filters():
            (self.engine.view if lazy else self.engine.table)(whole, query)
        if not self.span:
            return whole, whole
        self.engine.view(f"{whole}_spanned", exp.select("*").from_(whole).where(self.span.holds("moment")))
        return f"{whole}_spanned", whole

    def strays(self) -> bool:
        """Whether rows lie so far from the days that their folders state that files may have been wrongly left."""
        sieve, files = self.scan.partition_filter, self.scan.files
        if not (sieve and sieve.trusted):
            return False
        query = f"SELECT file, min($t), max($t) FROM {self.scan.view} WHERE $t IS NOT NULL GROUP BY file"
        with explaining_read_errors(self.scan.label, files):
            found = self.engine.rows(sql(query, t=node(self.columns["moment"])))
        return any(sieve.is_misled(files[file].name, first, last) for file, first, last in found)

    @contextmanager
    def _explaining_filters(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.ConversionException, duckdb.OutOfRangeException) as error:
            source = self.needs.source
            if not (
                wheres := [
                    each for each in (source.where, getattr(source, "without", None), *self.needs.filters) if each
                ]
            ):
                raise
            suspects = join_names(map(quote, dict.fromkeys(wheres)), joiner="or")
            raise InputError(
                f"{self.scan.label}: the filter {suspects} fails on this data: {first_line(error)}."
            ) from error

    def _check(self, demands: list[Demand], in_scope: exp.Expr) -> None:
        for demand in demands:
            query = f"SELECT 1 FROM {self.scan.view} WHERE $in_scope AND $broken LIMIT 1"
            if self.engine.rows(sql(query, in_scope=in_scope, broken=demand.broken)):
                raise refusal(self.engine, self.scan, demand, in_scope)

    def _input(self, rows: int, digest: str) -> Input:
        scan = self.scan
        if not scan.files and scan.identify:
            digest = scan.identify(list(dict.fromkeys(scan.columns[name].sql for name in self.needs.columns)))
        return Input(source=scan.source, path=scan.origin, files=len(scan.files), rows=rows, fingerprint=digest)
