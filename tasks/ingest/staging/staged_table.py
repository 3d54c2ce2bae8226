"""Describes a staged (typed) source, and the counts from one scan of it."""

import math
from dataclasses import dataclass, field

from sqlglot import exp

from liftsift.engine import Engine, Sql
from liftsift.results import Input
from liftsift.tasks.ingest.connectors.file_discovery import File
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.time_coverage import Extent
from liftsift.tasks.ingest.formats.arrow_chunks import Pieces
from liftsift.tasks.ingest.raw_source import Notes, Scan
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.tasks.ingest.values.filter_warnings import FilterWarning
from liftsift.tasks.ingest.values.source_column import Column


@dataclass(frozen=True)
class Counts:
    """Row counts and value ranges from one scan of a staged source.

    `missing_by_column` counts the rows that lack each key column, and `incomplete` those that lack any. `first` and
    `last` are the earliest and latest timestamps, and `value_ranges` the minimum and maximum of each number that a
    metric reads. `unmatched_filters` are those that no row passes. For an event log, `missing_values` counts the rows
    with no value, by a metric's column and filter. Timestamps that are `too_old` or `in_future` cannot be real, and are
    left out of the rest.
    """

    rows: int = 0
    broken: int = 0
    missing_by_column: dict[str, int] = field(default_factory=dict)
    incomplete: int = 0
    first: int | None = None
    last: int | None = None
    too_old: int = 0
    in_future: int = 0
    value_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    unmatched_filters: list[str] = field(default_factory=list)
    missing_values: dict[tuple[str, str | None], int] = field(default_factory=dict)


@dataclass(frozen=True)
class CohortEvents:
    """A summary of the events in one event log that belong to the cohort.

    It has the timestamps of the `first` and `last`, the number of `events`, and the number of `unmatched_events`, whose
    ids are not in the cohort. A lagging log has a `watermark`, after which no conversion window closes.
    """

    first: int | None = None
    last: int | None = None
    events: int = 0
    unmatched_events: int = 0
    watermark: int | None = None


@dataclass(frozen=True)
class AsStored:
    """Where Arrow can read a large table's `variant` and `numbers` without the engine. They go by staged names."""

    pieces: Pieces
    variant: Column
    numbers: dict[str, str]

    def ends(self, column: str) -> tuple[float, float] | None:
        """A number's least and greatest value, if they are known without reading it."""
        known = list(self.pieces.ends(self.pieces.fields[self.numbers[column]].name)) if column in self.numbers else []
        return (float(min(known)), float(max(known))) if known and not any(map(math.isnan, known)) else None


@dataclass(frozen=True)
class Table:
    """A staged source: a typed table in the engine, and what was learned while reading it.

    Later stages never see the user's column names in SQL. The table has `id`, `variant` and `cluster` (text), `moment`
    (microseconds) and `day`, each NULL where the spec names no column. An event log also has `row_hash`, a hash of its
    `content`, and hashes that two copies of an event would share. A row may have an `other_id`, and columns that are
    `carried` for another source.

    `key` names the id in its cheapest form: `id`, or `whole_id` for integers. `numbers`, `labels` and `filters` map the
    user's columns and conditions to the table's columns, and `diagnostic_sql_names` does so for the
    `diagnostic_columns`.

    `all_rows_name` names the rows that pass the source's `where`, and `name` those of them that are not duplicates and
    are in the `time_range`. A `lazy` table is a view, so every query reads its `files` again. `raw_source` is the
    source before staging, and `where_condition` its `where`, as a condition on that.

    `case_mismatches` are values that a filter misses only because of their case, and `placeholder_ids` are words such
    as "null" in the id column. `excluded_rows_name` names a table with the `id` and `moment` of each row that meets the
    source's `without`.
    """

    name: str
    label: str
    input: Input
    all_rows_name: str
    key: str
    numbers: dict[str, str]
    labels: dict[str, str]
    filters: dict[str, str]
    categories: list[str]
    times: str | None
    date_only: bool
    lazy: bool
    files: list[File]
    notes: Notes
    case_mismatches: list[str]
    filter_warnings: list[FilterWarning]
    diagnostic_columns: DiagnosticColumns
    diagnostic_sql_names: dict[str, str]
    excluded_rows_name: str | None
    time_range: Span | None
    partition_filter: PartitionFilter | None
    as_stored: AsStored | None
    carried: dict[str, Column]
    raw_source: Scan
    where_condition: exp.Expr
    placeholder_ids: list[str] = field(default_factory=list)
    extent: Extent | None = None
    counts: Counts = field(default_factory=Counts)
    cohort_events: CohortEvents = field(default_factory=CohortEvents)

    @property
    def rows(self) -> int:
        return self.counts.rows

    def store(self, engine: Engine, name: str, query: Sql) -> None:
        """Keep a query on this table's rows as a copy, or if the table is lazy as another view."""
        (engine.view if self.lazy else engine.table)(name, query)

    def passes(self, where: str | None) -> str:
        return self.filters[where] if where else "TRUE"

    def link(self, other: "Table") -> str:
        """The column on which to join another table."""
        return self.key if self.key == other.key else "id"

    def goes_on(self, engine: Engine, side: str) -> bool:
        """Whether it has rows with true times "before" or "after" its span."""
        if not self.time_range or (self.partition_filter and side in self.partition_filter.beyond):
            return bool(self.time_range)
        low, high = (
            (self.time_range.ancient, self.time_range.since)
            if side == "before"
            else (self.time_range.until, self.time_range.future)
        )
        return bool(
            engine.rows(f"SELECT 1 FROM {self.all_rows_name} WHERE moment >= {low} AND moment < {high or low} LIMIT 1")
        )
