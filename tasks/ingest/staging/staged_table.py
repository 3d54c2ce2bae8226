"""Describes a staged source: a table in the engine with typed columns, and what was learned while reading it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from sqlglot import exp

from liftsift.engine import Engine, Sql, fast_hash
from liftsift.results import Input
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.time_coverage import TimeCoverage
from liftsift.tasks.ingest.formats.arrow_chunks import ArrowChunks
from liftsift.tasks.ingest.raw_source import Notes, Scan
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.tasks.ingest.staging.row_counts import Range, RowCounts
from liftsift.tasks.ingest.staging.row_filters import RowFilter, any_filter_sql
from liftsift.tasks.ingest.values.filter_warnings import FilterWarning
from liftsift.tasks.ingest.values.source_column import Column


@dataclass(frozen=True)
class StoredColumns:
    """The columns of a large table that Arrow can read directly: the variant, and `numbers` by staged name."""

    view: str
    arrow_chunks: ArrowChunks
    variant: Column
    numbers: dict[str, str]

    def value_range(self, column: str) -> Range | None:
        """Return a number's minimum and maximum, if they are known without reading it."""
        known = (
            list(self.arrow_chunks.extremes(self.arrow_chunks.fields[self.numbers[column]].name))
            if column in self.numbers
            else []
        )
        return (float(min(known)), float(max(known))) if known and not any(map(math.isnan, known)) else None


@dataclass(frozen=True)
class Provenance:
    """Where a staged table's rows come from, for the few checks that look beyond them."""

    scan: Scan
    """The source before staging."""
    where: exp.Expr
    """The source's `where`, as a condition on the `scan`."""
    all_rows: str
    """A view of all the staged rows that pass that filter, including duplicates and those outside the `time_range`."""
    time_range: Span | None
    stored: StoredColumns | None

    def has_rows_beyond(self, engine: Engine, side: str) -> bool:
        """Return whether the source has rows with real timestamps "before" or "after" its time range."""
        span, pruning = self.time_range, self.scan.partition_filter
        # The rows that were skipped may all be ones that the source's filter leaves out.
        if not span or (pruning and side in pruning.beyond and self.where == exp.true()):
            return bool(span)
        low, high = (span.earliest_plausible, span.since) if side == "before" else (span.until, span.latest_plausible)
        return bool(
            engine.rows(f"SELECT 1 FROM {self.all_rows} WHERE time_us >= {low} AND time_us < {high or low} LIMIT 1")
        )


@dataclass(frozen=True)
class Anomalies:
    """What looked wrong while a source was staged, for the checks to report."""

    case_mismatches: list[str]
    """The values that a filter misses only because of their case."""
    filter_warnings: list[FilterWarning]
    placeholder_ids: list[str] = field(default_factory=list)
    """The words, such as "null", that stand in the id column for no id."""


class OtherExperiments(NamedTuple):
    """A `table` of the rows that the `where` left out, for a sample of the units.

    It has the id's key as `other_unit`, `time_us`, `other_variant`, and as `other_experiment` the source's `column`.
    """

    table: str
    column: str


@dataclass(frozen=True)
class Table:
    """A staged source. Later stages never see the user's column names in SQL.

    The table `name` has `id`, `variant` and `cluster` (text), `time_us` (a timestamp) and `day`, each NULL where the
    spec names no column. `numbers`, `labels` and `filters` map the user's columns and filters to further columns.
    """

    name: str
    input: Input
    id_column: str
    """The column with the id in its cheapest form: `id`, or `integer_id` for integers."""
    numbers: dict[str, str]
    labels: dict[str, str]
    filters: dict[str, RowFilter]
    categories: list[str]
    """The covariates that hold categories, and so are among the `labels`."""
    carried: dict[str, Column]
    """The columns that are kept for another source to join."""
    time_description: str | None
    """How the timestamps were read, in words, or None if there are none."""
    date_only: bool
    is_view: bool
    """Whether the table is a view, so that every query reads the files again."""
    excluded_rows: str | None
    """A table with the `id` and `time_us` of each row that meets the source's `without`."""
    provenance: Provenance
    diagnostic_columns: DiagnosticColumns
    anomalies: Anomalies
    other_experiments: OtherExperiments | None = None
    counts: RowCounts = field(default_factory=RowCounts)

    @property
    def label(self) -> str:
        """What messages call the source."""
        return self.provenance.scan.label

    @property
    def notes(self) -> Notes:
        return self.provenance.scan.notes

    @property
    def is_timed(self) -> bool:
        return self.time_description is not None

    @property
    def rows(self) -> int:
        return self.counts.rows

    @cached_property
    def coverage(self) -> TimeCoverage | None:
        """The time range that holds the bulk of the rows."""
        return self.counts.hours.coverage()

    @property
    def id_key(self) -> str:
        """SQL for a BIGINT that stands for the id in every source: the id itself if it is one, or else its hash."""
        if self.id_column == "integer_id":
            return self.id_column
        is_whole = "strlen(id) < 21 AND id < ':' AND regexp_full_match(id, '0|-?[1-9][0-9]*')"
        hashed = f"CASE WHEN id IS NOT NULL THEN ({fast_hash('id')} >> 1)::BIGINT END"
        return f"coalesce(CASE WHEN {is_whole} THEN TRY_CAST(id AS BIGINT) END, {hashed})"

    @property
    def filter_columns(self) -> list[str]:
        return list(dict.fromkeys(part.column for conditions in self.filters.values() for part in conditions))

    @property
    def value_columns(self) -> list[str]:
        """The columns that metrics, covariates and segments read."""
        return [*self.numbers.values(), *self.labels.values(), *self.filter_columns]

    def filter(self, where: str | None) -> RowFilter:
        return self.filters[where] if where else ()

    def passes(self, *wheres: str | None) -> str:
        """Return SQL for the rows that pass any of these filters. None stands for no filter."""
        return any_filter_sql(map(self.filter, wheres))

    def store(self, engine: Engine, query: Sql) -> str:
        """Keep a query on this table as a copy or, if the table is lazy, as a view. Return its name."""
        return engine.view(query) if self.is_view else engine.table(query)

    def join_column(self, other: "Table") -> str:
        """Return the column on which to join another table."""
        return self.id_column if self.id_column == other.id_column else "id"
