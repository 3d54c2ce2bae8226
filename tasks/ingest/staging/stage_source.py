"""Stages a raw source: parses the columns that the spec needs into a typed table, and rejects unreadable values."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql, stable_hash
from liftsift.engine.sql_builder import node
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.results import Input
from liftsift.spec import UNITS, EventSource
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import EXPERIMENT, is_named
from liftsift.tasks.ingest.connectors.file_discovery import fingerprint, require_unchanged
from liftsift.tasks.ingest.events.deduplication import remove_duplicates
from liftsift.tasks.ingest.events.latest_versions import keep_latest_versions
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.formats.text.parsed_copies import TextFiles
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors, first_line
from liftsift.tasks.ingest.staging.diagnostic_columns import DeclareColumns, DiagnosticColumns, pick_diagnostic_columns
from liftsift.tasks.ingest.staging.load_text_columns import are_tidy_copies, load, with_notations
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.row_counts import RowCounter, RowCounts
from liftsift.tasks.ingest.staging.row_filters import (
    FilteredRows,
    add_filter_columns,
    any_filter_sql,
    list_passing_values,
)
from liftsift.tasks.ingest.staging.staged_table import Anomalies, Origin, OtherExperiments, StoredColumns, Table
from liftsift.tasks.ingest.values.filter_warnings import FilterWarnings
from liftsift.tasks.ingest.values.null_values import without_null_values
from liftsift.tasks.ingest.values.parse_errors import Requirement, require_readable
from liftsift.tasks.ingest.values.source_column import Column
from liftsift.tasks.ingest.values.timestamps import Times, Zones, microseconds, read_times, wall_clock
from liftsift.tasks.ingest.values.version_numbers import find_version_numbers
from liftsift.tasks.ingest.values.where_filters import Filter, bind_filters, find_case_mismatches

# A larger source stays in its files, if it may.
MAX_COPIED_VALUES = 10_000_000
# The units whose exposures in other experiments are looked at.
SAMPLED_UNITS = 10_000


def stage(engine: Engine, scan: Scan, needs: RequiredColumns, timezone: str, *, may_be_lazy: bool = False) -> Table:
    """Type every needed column and count the rows. Raise InputError if a value that matters cannot be read."""
    stager = Stager(engine, scan, needs, timezone, may_be_lazy=may_be_lazy)
    with stager.explaining_errors():
        return stager.finish(count_rows(engine, stager.table, needs))


def count_rows(engine: Engine, table: Table, needs: RequiredColumns) -> Table:
    """Return the table with its `counts`, from one scan."""
    counter = row_counter(table, needs)
    counts = engine.summarise(select(counter.columns).from_(table.name), counter.count)
    return replace(table, counts=counts or RowCounts())


def row_counter(table: Table, needs: RequiredColumns) -> RowCounter:
    stored, is_log = table.origin.stored, isinstance(needs.source, EventSource)
    staged = {role: table.key if role == "id" else role for role in needs.keys if role != "time"}
    nullable: dict[str, Sql] = {f"{role}_key": f"nullif({name} IS NULL, TRUE)" for role, name in staged.items()}
    ranges = {name: stored and stored.value_range(table.numbers[name]) for name in needs.measured}
    return RowCounter(
        keys={column: "moment" if role == "time" else f"{role}_key" for role, column in needs.keys.items()},
        nullable=nullable,
        numbers={name: table.numbers[name] for name, known in ranges.items() if not known},
        filters=table.filters,
        metric_inputs=list(dict.fromkeys(needs.numbers)) if is_log else [],
        known_ranges={name: known for name, known in ranges.items() if known},
    )


def day_number(instant: exp.Expr, zone: str) -> exp.Expr:
    return sql("($t::DATE - '1970-01-01'::DATE)::INTEGER", t=wall_clock(instant, zone))


class Stager:
    """Builds a source's typed `table`. The caller counts its rows in whichever scan it makes, and then calls `finish`.

    With a `span`, only the rows within it count. `declare_columns` gives the columns that the checks need.
    """

    def __init__(
        self,
        engine: Engine,
        scan: Scan,
        needs: RequiredColumns,
        timezone: str,
        *,
        may_be_lazy: bool,
        span: Span | None = None,
        declare_columns: DeclareColumns | None = None,
    ) -> None:
        self._engine, self._needs, self._timezone, self._span = engine, needs, timezone, span
        self._opened = self._scan = scan
        self._columns: dict[str, Sql] = {}
        self._requirements: list[Requirement] = []
        self._is_loaded = False
        self._times = cache(self._read_times)
        with self.explaining_errors(), ThreadPoolExecutor(1) as pool:
            digest = pool.submit(fingerprint, scan.files, engine.cache.opened_at if engine.cache.folder else None)
            scan = without_null_values(engine, scan, needs.source, needs.columns)
            diagnostic = pick_diagnostic_columns(engine, scan, needs) if needs.is_diagnosed else DiagnosticColumns()
            declared = declare_columns(scan, needs, diagnostic) if declare_columns else {}
            narrowed = self._keep_needed_columns(scan, diagnostic, declared)
            self._scan = with_notations(engine, narrowed, needs.values, needs.source.decimal, needs.counts)
            self._loaded_table = self._scan.view if self._is_loaded else None
            if needs.source.updated_at:
                self._scan = keep_latest_versions(engine, self._scan, needs, lambda name: self._times(name).typed)
            self._typed_view, self._typed = self._scan.view, dict[exp.Expr, exp.Expr]()
            self._columns |= {name: name for name in declared}
            diagnostic = replace(diagnostic, declared=declared)
            self.table = self._build_table(diagnostic, digest, may_be_lazy=may_be_lazy and not self._is_loaded)

    def finish(self, table: Table) -> Table:
        """Return the table, which now has its `counts`, or raise InputError for its first unreadable value."""
        engine, scan, in_scope = self._engine, self._scan, table.origin.where
        has_unreadable = f"SELECT 1 FROM {table.origin.all_rows} WHERE unreadable LIMIT 1"
        if self._needs.all_rows and self._span and engine.rows(has_unreadable):
            require_readable(engine, scan, self._requirements, in_scope)
        if table.counts.unreadable:
            in_span = self._span.holds(self._columns["moment"]) if self._span else exp.true()
            require_readable(engine, scan, self._requirements, exp.and_(in_scope, in_span))
        anomalies = replace(table.anomalies, placeholder_ids=self._find_placeholder_ids(table))
        require_unchanged(scan.files)
        if self._loaded_table:
            engine.drop_table(self._loaded_table)
        return replace(table, anomalies=anomalies)

    def has_misfiled_rows(self) -> bool:
        """Return whether rows lie so far from the days that their folders state that files may be wrongly skipped."""
        pruning, files = self._scan.partition_filter, self._scan.files
        if not (pruning and pruning.trusted):
            return False
        query = f"SELECT file, min($t), max($t) FROM {self._typed_view} WHERE $t IS NOT NULL GROUP BY file"
        with self.explaining_errors():
            ranges = self._engine.rows(sql(query, t=self._on_typed_view(self._columns["moment"])))
        return any(pruning.is_misled(files[file].name, first, last) for file, first, last in ranges)

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn DuckDB's errors into InputError. A lazy table's filters run, and so may fail, whenever it is read."""
        source, scan = self._needs.source, self._opened
        wheres = dict.fromkeys(
            filter(None, (source.row_filter, getattr(source, "without", None), *self._needs.filters))
        )
        with explaining_read_errors(scan.label, scan.files):
            try:
                yield
            except (duckdb.ConversionException, duckdb.OutOfRangeException) as error:
                if not wheres:
                    raise
                suspects = join_names(map(quote, wheres), joiner="or")
                raise InputError(
                    f"{scan.label}: the filter {suspects} fails on this data: {first_line(error)}."
                ) from error

    def _keep_needed_columns(self, scan: Scan, diagnostic: DiagnosticColumns, declared: dict[str, Sql]) -> Scan:
        """Narrow the scan to the needed columns. A source that is slow to read, as text is, is read once and stored."""
        engine, needs = self._engine, self._needs
        columns = [scan.columns[name] for name in (*needs.columns, *diagnostic.columns)]
        keep = ", ".join(["file", *dict.fromkeys(filter(None, (x for one in columns for x in (one.sql, one.codes))))])
        if needs.keeps_row_numbers:
            query = select({"place": "in_file"}, keep=keep).from_(f"({scan.numbered_rows})").order_by("position")
            self._columns |= {"file": "file", "place": "place"}
        else:
            query = select(declared, keep=keep).from_(scan.view)
        texts = [name for name in needs.columns if scan.columns[name].kind == "text"]
        if not (scan.is_text or scan.is_slow) or (
            isinstance(needs.source, EventSource) and are_tidy_copies(engine, scan, texts)
        ):
            return replace(scan, view=engine.view(query))
        stored, self._is_loaded = load(engine, scan, query, texts), scan.is_text
        engine.watch(stored, scan.label)
        return replace(scan, view=stored)

    def _build_table(self, diagnostic: DiagnosticColumns, digest: Future[str], *, may_be_lazy: bool) -> Table:
        engine, needs, scan = self._engine, self._needs, self._scan
        scope, without = self._bind_source_filters()
        texts = [column.sql for column in scan.columns.values() if column.kind == "text"]
        in_scope = list_passing_values(engine, scan.view, scope.condition, texts) if scope else exp.true()
        if without and "id" not in needs.keys:
            in_scope = sql("$kept AND NOT coalesce($met, FALSE)", kept=in_scope, met=without.condition)
            without = None
        times = self._add_keys()
        filters = self._bind_filters(needs.filters)
        self._requirements += [
            requirement for bound in filters.values() for requirement in bound.requirements("metric")
        ]
        categories = [name for name in dict.fromkeys(needs.covariates) if self._is_category(name, in_scope)]
        numbers = self._add_numbers(filters, [name for name in needs.covariates if name not in categories])
        labels = {
            name: self._add(
                "label", values.label(engine, scan.view, scan.columns[name], is_counted=scan.source != UNITS)
            )
            for name in dict.fromkeys([*needs.labels, *categories])
        }
        carried = {name: self._add_carried(name, numbers) for name in needs.carried}
        conditions = {where: bound.condition for where, bound in filters.items()}
        if scan.text_files and not self._is_loaded:
            keys = (sql(scan.columns[name].sql) for name in (*diagnostic.columns, *(needs.source.unique or ())))
            self._keep_typed(scan.text_files, [in_scope, *conditions.values(), *keys])
        filtered = add_filter_columns(
            engine, self._typed_view, in_scope, conditions, use_codes=isinstance(needs.source, EventSource)
        )
        self._columns |= {part.column: part.column for parts in filtered.filters.values() for part in parts}

        source_rows = scan.known_rows or engine.value(f"SELECT count(*) FROM {scan.unfiltered_view or scan.view}")
        lazy = may_be_lazy and source_rows * len(self._columns) > MAX_COPIED_VALUES
        diagnostic = diagnostic.for_large_table() if lazy else diagnostic
        diagnostic = replace(diagnostic, sql_names={name: self._add_key("extra", name) for name in diagnostic.columns})
        unique = [self._add_key("unique", name) for name in needs.source.unique or ()]
        stored = self._find_stored_columns(numbers) if lazy and in_scope == exp.true() and not unique else None
        columns = self._columns | {"unreadable": self._is_unreadable(filtered)}
        query = select({name: self._on_typed_view(value) for name, value in columns.items()}).from_(filtered.view)
        all_rows = engine.view(query) if lazy else engine.table(query)
        warnings = FilterWarnings(
            engine, scan, needs, cache(lambda where: self._bind_filters([where])[where].condition)
        )
        table = Table(
            name=engine.view(exp.select("*").from_(all_rows).where(self._span.holds("moment")))
            if self._span
            else all_rows,
            input=self._describe_input(source_rows, digest.result()),
            key="whole_id" if "whole_id" in self._columns else "id",
            numbers=numbers,
            labels=labels,
            filters=filtered.filters,
            categories=categories,
            carried=carried,
            times=times.description if times else None,
            date_only=bool(times and times.date_only),
            lazy=lazy,
            excluded_rows=self._store_excluded_rows(without) if without else None,
            other_experiments=self._sample_other_experiments(in_scope, all_rows),
            origin=Origin(self._opened, in_scope, all_rows, self._span, stored),
            diagnostic_columns=diagnostic,
            anomalies=Anomalies(
                find_case_mismatches(engine, scan, [bound for bound in (scope, *filters.values()) if bound]),
                list(warnings) if needs.is_diagnosed else [],
            ),
        )
        return remove_duplicates(engine, table, unique) if unique and not needs.source.updated_at else table

    def _keep_typed(self, files: TextFiles, also_needed: list[exp.Expr]) -> None:
        """Take the typed columns so far from the cache, with the raw columns that some other expressions read."""
        computed = [*map(node, self._columns.values()), *(one.typed.unreadable for one in self._requirements)]
        kept = {value: f"typed{index}" for index, value in enumerate(dict.fromkeys(computed)) if value.find(exp.Column)}
        known = self._engine.types(f"SELECT * FROM {self._scan.view}")
        named = {column.name for value in also_needed for column in value.find_all(exp.Column)} | {"file"}
        query = select({name: value for value, name in kept.items()}, keep=", ".join(sorted(named & known.keys())))
        # A row that cannot be converted may be one that the source's `where` leaves out.
        with suppress(duckdb.ConversionException, duckdb.OutOfRangeException):
            self._typed_view = files.keep_typed(query.from_(self._scan.view), self._timezone)
            self._typed = {value: exp.column(name) for value, name in kept.items()}

    def _on_typed_view(self, value: Sql) -> exp.Expr:
        """Return an expression on the scan, with each part that the typed view has replaced by its column there."""
        return node(value).transform(lambda part: self._typed[part].copy() if part in self._typed else part)

    def _add(self, prefix: str, value: exp.Expr) -> str:
        """Add a column to the table, and return its name."""
        name = f"{prefix}{len(self._columns)}"
        self._columns[name] = value
        return name

    def _add_key(self, prefix: str, name: str) -> str:
        """Add a column that only tells rows apart. Only text and floats need tidying for that."""
        column = self._scan.columns[name]
        return self._add(prefix, values.identifier(column) if column.kind in ("text", "float") else sql(column.sql))

    def _add_carried(self, name: str, numbers: dict[str, str]) -> Column:
        column = self._scan.columns[name]
        if name in numbers:
            return Column(numbers[name], "float")
        codes = column.codes and self._add("codes", sql(column.codes))
        return replace(column, sql=self._add("carried", sql(column.sql)), codes=codes)

    def _add_keys(self) -> Times | None:
        """Add the id, variant, cluster and time, and return how the times are read."""
        keys, scan = self._needs.keys, self._scan
        for key, read in (("id", values.identifier), ("variant", values.text), ("cluster", values.identifier)):
            self._columns[key] = read(scan.columns[keys[key]]) if key in keys else "NULL::VARCHAR"
        if scan.source == UNITS and "variant" not in keys:
            self._columns["variant"] = "''"
        if other := self._needs.other_id:
            self._columns["other_id"] = values.identifier(scan.columns[other])
        if "id" in keys and scan.columns[keys["id"]].is_bigint:
            self._columns["whole_id"] = f"{scan.columns[keys['id']].sql}::BIGINT"
        for key in sorted(keys.keys() & {"id", "cluster"}):
            if exact := values.exact_identifier(keys[key], scan.columns[keys[key]]):
                self._requirements.append(Requirement(exact, exp.true(), "source"))
        times = self._times(keys["time"]) if "time" in keys else None
        instant = times.typed.value if times else sql("NULL::TIMESTAMPTZ")
        self._columns |= {"moment": microseconds(instant), "day": day_number(instant, self._timezone)}
        if times:
            self._requirements.append(Requirement(times.typed, exp.true(), "source"))
            scan.notes.warn(*times.warnings)
        return times

    def _add_numbers(self, filters: dict[str, Filter], covariates: list[str]) -> dict[str, str]:
        """Add the numeric columns. A metric's column must be readable only in the rows that pass its filter."""
        owner = "source" if self._needs.keeps_row_numbers else "metric"
        uses = [(name, where, owner) for name, where in self._needs.numbers]
        uses += [(name, None, "source") for name in covariates]
        typed = {name: values.number(name, self._scan.columns[name]) for name in dict.fromkeys(use[0] for use in uses)}
        for name, where, owner in dict.fromkeys(uses):
            applies = filters[where].condition if where else exp.true()
            self._requirements.append(Requirement(typed[name], applies, owner, where))
        for name in typed:
            if notation := self._scan.columns[name].notation:
                self._scan.notes.add(f"{notation.description} in {quote(name)}")
        return {name: self._add("number", column.value) for name, column in typed.items()}

    def _is_unreadable(self, filtered: FilteredRows) -> exp.Expr:
        """Return SQL that marks the rows that fail a requirement."""
        tests, wheres = [], dict[exp.Expr, list[str]]()
        for requirement in self._requirements:
            if requirement.where:
                wheres.setdefault(requirement.typed.unreadable, []).append(requirement.where)
            elif requirement.typed.unreadable != exp.false():
                tests.append(requirement.is_failed)
        for unreadable, own in wheres.items():
            passes = any_filter_sql(filtered.filters[where] for where in own)
            tests.append(sql(f"coalesce(CASE WHEN $unreadable THEN {passes} END, FALSE)", unreadable=unreadable))
        return exp.or_(exp.false(), *tests)

    def _read_times(self, name: str) -> Times:
        scan, source = self._scan, self._needs.source
        form = source.time_format if name == source.time else None
        zones = Zones(source.timezone or self._timezone, self._timezone, self._span)
        is_log = scan.source != UNITS and name == source.time
        return read_times(
            self._engine, scan.view, scan.label, name, scan.columns[name], form=form, zones=zones, is_log=is_log
        )

    def _bind_filters(self, wheres: list[str]) -> dict[str, Filter]:
        time = self._needs.source.time
        return bind_filters(
            self._engine, self._scan, wheres, time_column=time, as_time=lambda name: self._times(name).typed
        )

    def _bind_source_filters(self) -> tuple[Filter | None, Filter | None]:
        """Return the source's `where` and `without`, once the values that they read are known to be readable."""
        where, without = self._needs.source.row_filter, getattr(self._needs.source, "without", None)
        bound = self._bind_filters(list(filter(None, (where, without))))
        requirements = [requirement for one in bound.values() for requirement in one.requirements("source")]
        require_readable(self._engine, self._scan, requirements, exp.true())
        return bound.get(where or ""), bound.get(without or "")

    def _store_excluded_rows(self, without: Filter) -> str:
        keys = select({key: self._columns[key] for key in ("id", "moment")})
        return self._engine.table(keys.from_(self._scan.view).where(without.condition))

    def _sample_other_experiments(self, in_scope: exp.Expr, own_rows: str) -> OtherExperiments | None:
        """Keep the rows of an exposure log that its `where` or preset leaves out, for a sample of the units."""
        scan, keys = self._scan, self._needs.keys
        if not (self._needs.is_diagnosed and {"id", "variant"} <= keys.keys()):
            return None
        columns = {key: self._columns[key] for key in ("id", "variant", "moment")}
        # A preset's view lacks the columns that were derived after it.
        raw_keys = {scan.columns[name].sql for role, name in keys.items() if role in ("id", "time")}
        if scan.other_exposures and raw_keys <= self._engine.types(f"FROM {scan.other_exposures}").keys():
            columns |= {"variant": "other_variant", "experiment": "other_experiment"}
            name, query = "experiment", select(columns).from_(scan.other_exposures)
        elif found := self._find_experiment_column():
            name, query = found, select(columns | {"experiment": values.text(scan.columns[found])}).from_(scan.view)
            query = query.where(sql("NOT coalesce($x, FALSE)", x=in_scope))
        else:
            return None
        key = "whole_id" if "whole_id" in self._columns else "id"
        distinct = f"SELECT DISTINCT {key} AS sampled FROM {own_rows} WHERE {key} IS NOT NULL"
        sample = f"SELECT sampled FROM ({distinct}) AS ids ORDER BY $hash LIMIT {SAMPLED_UNITS}"
        ids = self._engine.table(sql(sample, hash=stable_hash("sampled")))
        query = query.where(sql(f"$id IN (SELECT sampled FROM {ids})", id=node(self._columns[key])))
        return OtherExperiments(self._engine.table(query), name)

    def _find_experiment_column(self) -> str | None:
        """Return the column of the source's filter that most likely names each row's experiment."""
        source = self._needs.source
        names = [name for name in where_columns(source.row_filter or "TRUE") if name not in self._needs.keys.values()]
        declared = getattr(source, "experiment_column", None)
        named = [name for name in names if name == declared or (not declared and is_named(name, EXPERIMENT))]
        return next(iter(named or (name for name in names if self._scan.columns[name].kind == "text")), None)

    def _find_placeholder_ids(self, table: Table) -> list[str]:
        scan, name = self._scan, self._needs.keys.get("id")
        if not (name and table.counts.missing_by_column[name] and scan.columns[name].kind == "text"):
            return []
        query = (
            f"SELECT DISTINCT $text FROM {scan.view} WHERE $in_scope AND $id IS NULL AND $text IS NOT NULL ORDER BY 1"
        )
        text, identifier = values.text(scan.columns[name]), node(self._columns["id"])
        return [
            word for (word,) in self._engine.rows(sql(query, text=text, id=identifier, in_scope=table.origin.where))
        ]

    def _is_category(self, name: str, in_scope: exp.Expr) -> bool:
        """Return whether a covariate holds categories: labels, version numbers, or text that is mostly words."""
        scan, column = self._scan, self._scan.columns[name]
        if column.kind != "text" or column.codes:
            return bool(column.codes)
        unreadable, numeric, filled = self._engine.row(
            sql(
                f"""SELECT count(*) FILTER (WHERE $unreadable), count(*) FILTER (WHERE $plain),
                           count(*) FILTER (WHERE $filled)
                    FROM {scan.view} WHERE $in_scope""",
                unreadable=values.number(name, column).unreadable,
                plain=values.has_digits(column),
                filled=values.has_value(column),
                in_scope=in_scope,
            )
        )
        if unreadable:
            return bool(numeric <= filled / 2)
        return not column.notation and bool(find_version_numbers(self._engine, scan.view, name, values.text(column)))

    def _find_stored_columns(self, numbers: dict[str, str]) -> StoredColumns | None:
        """Find the numbers that Arrow can read as they are. Their stated range shows that every value is readable."""
        scan, needs = self._scan, self._needs
        if not scan.arrow_chunks or "variant" not in needs.keys:
            return None
        finite = {
            name: scan.columns[name].sql for name in numbers if scan.arrow_chunks.is_finite(scan.columns[name].sql)
        }
        readable = {values.number(name, scan.columns[name]) for name in finite}
        self._requirements = [requirement for requirement in self._requirements if requirement.typed not in readable]
        variant = scan.columns[needs.keys["variant"]]
        return StoredColumns(
            scan.view, scan.arrow_chunks, variant, {numbers[name]: raw for name, raw in finite.items()}
        )

    def _describe_input(self, rows: int, digest: str) -> Input:
        scan = self._scan
        if not scan.files and scan.identify:
            digest = scan.identify(list(dict.fromkeys(scan.columns[name].sql for name in self._needs.columns)))
        return Input(source=scan.source, path=scan.origin, files=len(scan.files), rows=rows, fingerprint=digest)
