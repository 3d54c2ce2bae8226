"""Counts what the data-quality checks need to know about a source's rows, batch by batch. No cohort is involved."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pyarrow as pa

from liftsift.engine import Sql
from liftsift.engine.arrow_columns import to_numpy
from liftsift.stats.array_types import Ints
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.time_coverage import HourlyCounts
from liftsift.tasks.ingest.staging.row_filters import FilterIndex, RowFilter

Range = tuple[float, float]


@dataclass(frozen=True)
class RowCounts:
    """Counts and ranges over a source's rows. Columns and filters go by the names that the spec gives them."""

    rows: int = 0
    unreadable: int = 0
    """The rows with a needed value that is not of its column's type."""
    incomplete: int = 0
    """The rows that lack a key, such as the id or the time."""
    missing_by_column: Counter[str] = field(default_factory=Counter)
    """The rows that lack each key column."""
    missing_values: Counter[tuple[str, str | None]] = field(default_factory=Counter)
    """In an event log, the rows with no value, by a metric's column and filter."""
    passing: Counter[str] = field(default_factory=Counter)
    """The rows that pass each filter."""
    too_old: int = 0
    in_future: int = 0
    """With `too_old`, the timestamps that cannot be real. They are left out of `hours`."""
    hours: HourlyCounts = field(default_factory=HourlyCounts)
    value_ranges: dict[str, Range] = field(default_factory=dict)
    """The minimum and maximum of each number that a metric reads."""

    @property
    def first(self) -> int | None:
        """The earliest timestamp."""
        return self.hours.first if len(self.hours.counts) else None

    @property
    def last(self) -> int | None:
        """The latest timestamp."""
        return self.hours.last if len(self.hours.counts) else None

    def merge(self, other: RowCounts) -> RowCounts:
        ranges = self.value_ranges | other.value_ranges
        ends = {name: (*self.value_ranges.get(name, ()), *limits) for name, limits in ranges.items()}
        counts = {
            name: count + getattr(other, name) for name, count in vars(self).items() if isinstance(count, int | Counter)
        }
        merged_ranges = {name: (min(limits), max(limits)) for name, limits in ends.items()}
        return RowCounts(**counts, hours=self.hours.merge(other.hours), value_ranges=merged_ranges)


@dataclass(frozen=True)
class RowCounter:
    """Computes `RowCounts` from batches that have its `columns`. Each dict maps the spec's names to the table's."""

    keys: dict[str, str]
    nullable: dict[str, Sql]
    """For each of the `keys` but the time, a cheap column that is NULL where that is."""
    numbers: dict[str, str]
    filters: dict[str, RowFilter]
    metric_inputs: list[tuple[str, str | None]]
    """The columns whose missing values are to be counted, each with a filter."""
    known_ranges: dict[str, Range]
    """The ranges that a file's statistics state, whose columns need not be read."""

    @property
    def is_timed(self) -> bool:
        return "time_us" in self.keys.values()

    @property
    def columns(self) -> dict[str, Sql]:
        codes = [condition.column for conditions in self.filters.values() for condition in conditions]
        times = ["time_us"] if self.is_timed else []
        columns: dict[str, Sql] = {name: name for name in (*times, "unreadable", *self.numbers.values(), *codes)}
        return columns | self.nullable

    def count(self, batch: pa.RecordBatch, span: Span | None = None) -> RowCounts:
        """Count one batch. With a `span`, timestamps that cannot be real are counted apart."""
        read = cache(lambda name: to_numpy(batch[name]))
        lacks = {name: to_numpy(batch[key].is_null()) for name, key in self.keys.items() if batch[key].null_count}
        times: Ints = to_numpy(batch["time_us"].drop_null()) if self.is_timed else np.zeros(0, dtype=np.int64)
        too_old = in_future = 0
        if span and len(times) and (times.min() < span.earliest_plausible or times.max() > span.latest_plausible):
            too_old, in_future = (
                int(np.sum(times < span.earliest_plausible)),
                int(np.sum(times > span.latest_plausible)),
            )
            times = times[(times >= span.earliest_plausible) & (times <= span.latest_plausible)]
        index = FilterIndex(read)
        ranges = {
            name: (float(np.fmin.reduce(read(column))), float(np.fmax.reduce(read(column))))
            for name, column in self.numbers.items()
            if batch[column].null_count < len(batch)
        }
        return RowCounts(
            rows=len(batch),
            unreadable=batch["unreadable"].true_count,
            incomplete=int(np.count_nonzero(np.any([*lacks.values()], axis=0))),
            missing_by_column=Counter({name: int(np.count_nonzero(flags)) for name, flags in lacks.items()}),
            missing_values=self._count_missing_values(batch),
            passing=Counter({where: index.count(conditions) for where, conditions in self.filters.items()}),
            too_old=int(too_old),
            in_future=int(in_future),
            hours=HourlyCounts.of(times),
            value_ranges=self.known_ranges | ranges,
        )

    def _count_missing_values(self, batch: pa.RecordBatch) -> Counter[tuple[str, str | None]]:
        @cache
        def index_missing(column: str) -> FilterIndex:
            is_missing = to_numpy(batch[column].is_null())
            return FilterIndex(cache(lambda name: to_numpy(batch[name]).compress(is_missing)))

        missing = {name: batch[self.numbers[name]].null_count for name, _ in self.metric_inputs}
        return Counter(
            {
                (name, where): index_missing(self.numbers[name]).count(self.filters[where]) if where else missing[name]
                for name, where in self.metric_inputs
                if missing[name]
            }
        )
