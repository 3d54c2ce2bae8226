"""Stages a raw source: parses the columns that the spec needs into a typed table, and rejects unreadable values."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.engine.sql_builder import node
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.results import Input
from liftsift.spec import EventSource
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.connectors.file_discovery import fingerprint, require_unchanged
from liftsift.tasks.ingest.events.deduplication import remove_duplicates
from liftsift.tasks.ingest.events.latest_versions import keep_latest_versions
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.unique_key import note_repeated_placeholders
from liftsift.tasks.ingest.formats.text.parsed_copies import TextFiles
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors, first_line
from liftsift.tasks.ingest.staging.diagnostic_columns import DeclareColumns, DiagnosticColumns, pick_diagnostic_columns
from liftsift.tasks.ingest.staging.load_text_columns import are_tidy_copies, load
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.row_counts import RowCounter, RowCounts
from liftsift.tasks.ingest.staging.row_filters import add_filter_columns
from liftsift.tasks.ingest.staging.staged_table import Anomalies, Provenance, StoredColumns, Table
from liftsift.tasks.ingest.staging.typed_columns import TypedColumns
from liftsift.tasks.ingest.units.other_experiments import sample_other_experiments
from liftsift.tasks.ingest.values.filter_warnings import FilterWarnings
from liftsift.tasks.ingest.values.null_values import without_null_values
from liftsift.tasks.ingest.values.parse_errors import require_readable
from liftsift.tasks.ingest.values.source_column import Column
from liftsift.tasks.ingest.values.where_filters import find_case_mismatches

# A larger source stays in its files, if it may.
MAX_COPIED_VALUES = 10_000_000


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
    stored, is_log = table.provenance.stored, isinstance(needs.source, EventSource)
    staged = {role: table.id_column if role == "id" else role for role in needs.keys if role != "time"}
    nullable: dict[str, Sql] = {f"{role}_key": f"nullif({name} IS NULL, TRUE)" for role, name in staged.items()}
    ranges = {name: stored and stored.value_range(table.numbers[name]) for name in needs.measured}
    return RowCounter(
        keys={column: "time_us" if role == "time" else f"{role}_key" for role, column in needs.keys.items()},
        nullable=nullable,
        numbers={name: table.numbers[name] for name, known in ranges.items() if not known},
        filters=table.filters,
        metric_inputs=list(dict.fromkeys(needs.numbers)) if is_log else [],
        known_ranges={name: known for name, known in ranges.items() if known},
    )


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
        self._opened, self._is_loaded = scan, False
        with self.explaining_errors(), ThreadPoolExecutor(1) as pool:
            digest = pool.submit(fingerprint, scan.files, engine.cache.opened_at if engine.cache.folder else None)
            scan = without_null_values(engine, scan, needs.source, needs.columns)
            diagnostic = pick_diagnostic_columns(engine, scan, needs) if needs.is_diagnosed else DiagnosticColumns()
            declared = declare_columns(scan, needs, diagnostic) if declare_columns else {}
            scan = self._keep_needed_columns(scan, diagnostic, declared)
            self._loaded_table = scan.view if self._is_loaded else None
            self._typed = typed = TypedColumns(engine, scan, needs, timezone, span)
            if needs.source.updated_at:
                typed.scan = keep_latest_versions(engine, scan, needs, typed.read_times)
            self._source_filters = typed.apply_source_filters()
            self._scan, self._typed_view, self._cached = typed.scan, typed.scan.view, dict[exp.Expr, exp.Expr]()
            row_numbers = ["file", "place"] if needs.keeps_row_numbers else []
            typed.expressions |= {name: name for name in (*row_numbers, *declared)}
            diagnostic = replace(diagnostic, declared=declared)
            self.table = self._build_table(diagnostic, digest, may_be_lazy=may_be_lazy and not self._is_loaded)

    def finish(self, table: Table) -> Table:
        """Return the table, which now has its `counts`, or raise InputError for its first unreadable value."""
        engine, scan, in_scope = self._engine, self._scan, table.provenance.where
        has_unreadable = f"SELECT 1 FROM {table.provenance.all_rows} WHERE unreadable LIMIT 1"
        if self._needs.all_rows and self._span and engine.rows(has_unreadable):
            require_readable(engine, scan, self._typed.requirements, in_scope)
        if table.counts.unreadable:
            in_span = self._span.condition(self._typed.expressions["time_us"]) if self._span else exp.true()
            require_readable(engine, scan, self._typed.requirements, exp.and_(in_scope, in_span))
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
            ranges = self._engine.rows(sql(query, t=self._on_typed_view(self._typed.expressions["time_us"])))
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
        engine, needs, scan, typed = self._engine, self._needs, self._scan, self._typed
        in_scope, scope, without = self._source_filters

        times, filters = typed.add_keys(), typed.add_metric_filters()
        categories = [name for name in dict.fromkeys(needs.covariates) if typed.is_category(name)]
        numbers = typed.add_numbers(filters, [name for name in needs.covariates if name not in categories])
        labels = {name: typed.add_label(name) for name in dict.fromkeys([*needs.labels, *categories])}
        carried = {
            name: Column(numbers[name], "float") if name in numbers else typed.add_as_stored(name)
            for name in needs.carried
        }

        conditions = {where: bound.condition for where, bound in filters.items()}
        if scan.text_files and not self._is_loaded:
            keys = (sql(scan.columns[name].sql) for name in (*diagnostic.columns, *(needs.source.unique or ())))
            self._keep_typed(scan.text_files, [in_scope, *conditions.values(), *keys])
        filtered = add_filter_columns(
            engine, self._typed_view, in_scope, conditions, use_codes=isinstance(needs.source, EventSource)
        )
        typed.expressions |= {part.column: part.column for parts in filtered.filters.values() for part in parts}
        source_rows = scan.known_rows or engine.value(f"SELECT count(*) FROM {scan.unfiltered_view or scan.view}")
        lazy = may_be_lazy and source_rows * len(typed.expressions) > MAX_COPIED_VALUES
        diagnostic = diagnostic.for_large_table() if lazy else diagnostic
        diagnostic = replace(diagnostic, sql_names={name: typed.add_identifier(name) for name in diagnostic.columns})
        unique = typed.add_unique_key()
        note_repeated_placeholders(engine, replace(scan, view=self._typed_view), needs.source.unique or [], in_scope)
        stored = self._find_stored_columns(numbers) if lazy and in_scope == exp.true() and not unique else None
        columns = typed.expressions | {"unreadable": typed.is_unreadable(filtered)}
        query = select({name: self._on_typed_view(value) for name, value in columns.items()}).from_(filtered.view)
        all_rows = engine.view(query) if lazy else engine.table(query)
        warnings = FilterWarnings(
            engine, scan, needs, cache(lambda where: typed.bind_filters([where])[where].condition)
        )
        excluded_rows = None
        if without:
            id_and_time = select({key: typed.expressions[key] for key in ("id", "time_us")})
            excluded_rows = engine.table(id_and_time.from_(scan.view).where(without.condition))
        table = Table(
            name=engine.view(exp.select("*").from_(all_rows).where(self._span.condition("time_us")))
            if self._span
            else all_rows,
            input=self._describe_input(source_rows, digest.result()),
            id_column=typed.id_column,
            numbers=numbers,
            labels=labels,
            filters=filtered.filters,
            categories=categories,
            carried=carried,
            time_description=times.description if times else None,
            date_only=bool(times and times.date_only),
            is_view=lazy,
            excluded_rows=excluded_rows,
            other_experiments=sample_other_experiments(engine, typed, needs, in_scope, all_rows),
            provenance=Provenance(self._opened, in_scope, all_rows, self._span, stored),
            diagnostic_columns=diagnostic,
            anomalies=Anomalies(
                find_case_mismatches(engine, scan, [bound for bound in (scope, *filters.values()) if bound]),
                list(warnings) if needs.is_diagnosed else [],
            ),
        )
        return remove_duplicates(engine, table, unique) if unique and not needs.source.updated_at else table

    def _keep_typed(self, files: TextFiles, also_needed: list[exp.Expr]) -> None:
        """Cache the typed columns so far, with the raw ones that `also_needed` reads, and read from that copy."""
        computed = [
            *map(node, self._typed.expressions.values()),
            *(one.typed.unreadable for one in self._typed.requirements),
        ]
        kept = {value: f"typed{index}" for index, value in enumerate(dict.fromkeys(computed)) if value.find(exp.Column)}
        known = self._engine.types(f"SELECT * FROM {self._scan.view}")
        named = {column.name for value in also_needed for column in value.find_all(exp.Column)} | {"file"}
        query = select({name: value for value, name in kept.items()}, keep=", ".join(sorted(named & known.keys())))
        # A row that cannot be converted may be one that the source's `where` leaves out.
        with suppress(duckdb.ConversionException, duckdb.OutOfRangeException):
            self._typed_view = files.keep_typed(query.from_(self._scan.view), self._timezone)
            self._cached = {value: exp.column(name) for value, name in kept.items()}

    def _on_typed_view(self, value: Sql) -> exp.Expr:
        """Return an expression on the scan, with each part that the typed view has replaced by its column there."""
        return node(value).transform(lambda part: self._cached[part].copy() if part in self._cached else part)

    def _find_placeholder_ids(self, table: Table) -> list[str]:
        scan, name = self._scan, self._needs.keys.get("id")
        if not (name and table.counts.missing_by_column[name] and scan.columns[name].kind == "text"):
            return []
        query = (
            f"SELECT DISTINCT $text FROM {scan.view} WHERE $in_scope AND $id IS NULL AND $text IS NOT NULL ORDER BY 1"
        )
        text, identifier = values.text(scan.columns[name]), node(self._typed.expressions["id"])
        return [
            word for (word,) in self._engine.rows(sql(query, text=text, id=identifier, in_scope=table.provenance.where))
        ]

    def _find_stored_columns(self, numbers: dict[str, str]) -> StoredColumns | None:
        """Find the numbers that Arrow can read as they are. Their stated range shows that every value is readable."""
        scan, needs = self._scan, self._needs
        if not scan.arrow_chunks or "variant" not in needs.keys:
            return None
        finite = {
            name: scan.columns[name].sql for name in numbers if scan.arrow_chunks.is_finite(scan.columns[name].sql)
        }
        readable = {values.number(name, scan.columns[name]) for name in finite}
        self._typed.requirements = [
            requirement for requirement in self._typed.requirements if requirement.typed not in readable
        ]
        variant = scan.columns[needs.keys["variant"]]
        return StoredColumns(
            scan.view, scan.arrow_chunks, variant, {numbers[name]: raw for name, raw in finite.items()}
        )

    def _describe_input(self, rows: int, digest: str) -> Input:
        scan = self._scan
        if not scan.files and scan.identify:
            digest = scan.identify(list(dict.fromkeys(scan.columns[name].sql for name in self._needs.columns)))
        return Input(source=scan.source, path=scan.origin, files=len(scan.files), rows=rows, fingerprint=digest)
