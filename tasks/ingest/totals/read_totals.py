"""Ingests a table of totals, and counts the units that its rows stand for."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Metric, Spec
from liftsift.spec.sources.totals_table import TOTALS, TotalsSource
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.additive_totals import Sums, increments
from liftsift.tasks.ingest.dataset import Dataset
from liftsift.tasks.ingest.events.time_coverage import HourlyCounts
from liftsift.tasks.ingest.open_spec_sources import Frames, Opener
from liftsift.tasks.ingest.raw_source import explaining_read_errors
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns, find_required_columns
from liftsift.tasks.ingest.staging.stage_source import count_rows, stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.totals.dates_without_year import with_full_dates
from liftsift.tasks.ingest.totals.pivot_labels import fill_down
from liftsift.tasks.ingest.totals.validate_rows import Rows, find_grand_totals, read_rows, require_valid_rows
from liftsift.tasks.ingest.units.cohort import Cohort, build_cohort
from liftsift.tasks.ingest.units.daily_entry_counts import DailyEntries, find_allocation_changes
from liftsift.timeline import HOUR, Timeline

log = logging.getLogger(__name__)

# Running totals dip a little when late data is corrected.
MIN_PROPORTION_OF_PEAK = 0.9


@dataclass(frozen=True)
class Totals(Dataset):
    """An experiment's ingested data, where that is a table of totals.

    The cohort's table has the `rows` that count, but its other fields count their units. `entered` has the
    units that entered each arm at each of the `times`, in order, and each metric's `sums` have the same shape.
    `missing_units` counts each metric's units in rows with no value, by arm. `grand_total_rows` says where the rows are
    that only add up other rows, and were left out.
    """

    rows: Rows
    times: Ints
    entered: Ints
    sums: dict[str, Sums]
    missing_units: dict[str, list[int]]
    grand_total_rows: list[str]

    @property
    def unit_table(self) -> Table:
        return self.tables[TOTALS]

    @property
    def logs(self) -> dict[str, Table]:
        return {}


def counting(dataset: Dataset, condition: str = "TRUE") -> str:
    """Return SQL for the number of units in those rows of the main source that meet a condition."""
    if not isinstance(dataset, Totals):
        return "count(*)" if condition == "TRUE" else f"count(*) FILTER (WHERE {condition})"
    column, total = (
        dataset.unit_table.numbers[dataset.rows.source.units],
        "max" if dataset.rows.source.cumulative else "sum",
    )
    return f"coalesce(TRY_CAST({total}({column}) FILTER (WHERE {condition}) AS BIGINT), 0)"


def ingest_totals(engine: Engine, spec: Spec, timeline: Timeline, frames: Frames | None = None) -> Totals:
    assert spec.totals
    source, needs = spec.totals, _find_required_columns(spec, spec.totals)
    scan = Opener(engine, spec, {} if frames is None else frames).open_with_columns(TOTALS, needs)
    log.info("Reading %s", scan.label)
    with explaining_read_errors(scan.label, scan.files):
        if scan.tidy:
            scan.tidy()
        for name in filter(None, [source.time, source.variant] if scan.has_order else []):
            scan = fill_down(engine, scan, name)
        dated, is_rewritten = with_full_dates(engine, scan, spec, timeline)
    needs.source = source.model_copy(update={"time_format": None}) if is_rewritten else source
    table = stage(engine, dated, needs, spec.timezone)
    rows, cells = read_rows(engine, source, scan, table)
    is_grand_total = find_grand_totals(spec, rows, cells)
    table = count_rows(engine, _drop_rows(engine, table, is_grand_total), needs) if is_grand_total.any() else table
    cohort = build_cohort(engine, spec, timeline, table)
    rows = _keep_cohort_rows(engine, rows.only(~is_grand_total), cohort, timeline)
    require_valid_rows(spec, rows)
    times, cells_of = _index_cells(rows, cohort)
    shape = (len(times), len(cohort.variants))
    entered = _count_entered(spec, rows, shape, cells_of)
    sums = {
        name: _sum_metric(rows.passing(metric.where), metric, shape, cells_of) for name, metric in spec.metrics.items()
    }
    missing_units = {
        name: _count_missing_units(rows.passing(metric.where), metric, cohort) for name, metric in spec.metrics.items()
    }
    cohort = _with_unit_counts(spec, timeline, cohort, times, entered)
    left_out = [scan.place(*map(int, row)) for row in is_grand_total.index[is_grand_total]]
    return Totals(spec, timeline, {TOTALS: table}, cohort, rows, times, entered, sums, missing_units, left_out)


def _find_required_columns(spec: Spec, source: TotalsSource) -> RequiredColumns:
    needs = find_required_columns(spec, TOTALS)
    needs.keeps_row_numbers, needs.is_diagnosed, needs.all_columns = True, False, True
    needs.read(f"{TOTALS}.units", source.units, as_number=True)
    needs.counts.append(source.units)
    for name, metric in spec.metrics.items():
        for key, column in metric.columns_of_totals.items():
            needs.read(f"metrics.{name}.{key}", column, as_number=True, where=metric.where)
            needs.counts += [column] if key in ("column", "units") else []
    return needs


def _drop_rows(engine: Engine, table: Table, rows: "pd.Series[bool]") -> Table:
    left_out = engine.register(pa.Table.from_pandas(rows[rows].index.to_frame(index=False)))
    return replace(table, name=engine.view(f"SELECT * FROM {table.name} ANTI JOIN {left_out} USING (file, place)"))


def _keep_cohort_rows(engine: Engine, rows: Rows, cohort: Cohort, timeline: Timeline) -> Rows:
    """Return the rows that are within the experiment, with their variants spelled as the cohort's."""
    if rows.source.cumulative and cohort.eligible.since is not None:
        rows.refuse(
            (rows.keys["time_us"] < cohort.eligible.since) & (rows.units > 0),
            "the running totals already count units from before `start`, and every later row includes them",
            "Move `start` earlier. To count those units anyway, remove the row",
        )
    spelled = pa.Table.from_batches(engine.batches(f"SELECT file, place, variant FROM {cohort.assigned}")).to_pandas()
    variant = spelled.set_index(["file", "place"])["variant"].reindex(rows.keys.index)
    return replace(rows, keys=rows.keys.assign(variant=variant)).only(variant.isin(cohort.variants))


def _index_cells(rows: Rows, cohort: Cohort) -> tuple[Ints, Callable[[Rows], tuple[Ints, Ints]]]:
    """Return the distinct times, and a function that finds rows' positions among those and among the arms."""
    times, arms = np.unique(rows.keys["time_us"].fillna(0).to_numpy(np.int64)), pd.Index(cohort.variants)

    def cells_of(some: Rows) -> tuple[Ints, Ints]:
        time = np.searchsorted(times, some.keys["time_us"].fillna(0).to_numpy(np.int64))
        return time, arms.get_indexer(pd.Index(some.keys["variant"]))

    return times, cells_of


def _count_entered(
    spec: Spec, rows: Rows, shape: tuple[int, int], cells_of: Callable[[Rows], tuple[Ints, Ints]]
) -> Ints:
    """Count the units that entered at each time and arm.

    Metrics that each pick their own rows may list the same units, so the largest of their counts is taken.
    """
    entered = np.zeros(shape)
    for where in dict.fromkeys(metric.where for metric in spec.metrics.values()):
        own, units = rows.passing(where), np.zeros(shape)
        np.add.at(units, cells_of(own), own.units.fillna(0).round().to_numpy())
        entered = np.maximum(entered, units)
    if not entered.any():
        are_filtered = all(metric.where for metric in spec.metrics.values())
        filtered = " in the rows that pass a metric's `where`" if are_filtered else ""
        raise InputError(f"{rows.scan.label}: {quote(rows.source.units)} counts no units{filtered}.")
    if not rows.source.cumulative:
        return entered.astype(np.int64)
    fallen = (entered > 0) & (entered < MIN_PROPORTION_OF_PEAK * np.maximum.accumulate(entered))
    problem = f"{quote(rows.source.units)} is lower than at an earlier time, so it is not a running total"
    rows.refuse(pd.Series(fallen[cells_of(rows)], rows.keys.index), problem, "Remove `cumulative`, correct the row")
    running = np.minimum.accumulate(increments(entered, entered > 0).cumsum(axis=0)[::-1])[::-1]
    return np.diff(running, axis=0, prepend=0).astype(np.int64)


def _sum_metric(
    rows: Rows, metric: Metric, shape: tuple[int, int], cells_of: Callable[[Rows], tuple[Ints, Ints]]
) -> Sums:
    """Return a metric's sums by time and arm."""
    units, value = (
        rows.numbers[metric.units or rows.source.units].round(),
        rows.numbers[str(metric.column or metric.mean)],
    )
    variance = rows.numbers[metric.sd] ** 2 if metric.sd else rows.numbers[metric.variance or rows.source.units]
    # One unit has no standard deviation, and needs none.
    variance = variance.mask((units == 1) | value.isna(), 0)
    value = value if metric.drops_missing else value.fillna(0)
    known = (units > 0) & value.notna() & variance.notna()
    cells, (units, value, variance) = cells_of(rows.only(known)), (column[known] for column in (units, value, variance))
    if metric.column:
        sums = Sums.of_successes(shape, cells, units.to_numpy(), value.round().to_numpy())
    else:
        sums = Sums.of_means(shape, cells, units.to_numpy(), value.to_numpy(), variance.to_numpy())
    return sums.increments() if rows.source.cumulative else sums


def _count_missing_units(rows: Rows, metric: Metric, cohort: Cohort) -> list[int]:
    """Count each arm's units whose row lacks the metric. With running totals, only the latest row counts."""
    numbers, variant = rows.numbers, rows.keys["variant"]
    units = numbers[metric.units or rows.source.units].fillna(rows.units)
    lacking = numbers[str(metric.column or metric.mean)].isna()
    lacking |= numbers[list(metric.columns_of_totals.values())].isna().any(axis=1) & (units > 1)
    if rows.source.cumulative:
        latest = rows.keys["time_us"] == rows.keys["time_us"].groupby(variant).transform("max")
        units = units - units.where(~lacking).groupby(variant).transform("max").fillna(0)
        lacking &= latest
    return [max(int(units[lacking & (variant == name)].sum()), 0) for name in cohort.variants]


def _with_unit_counts(spec: Spec, timeline: Timeline, cohort: Cohort, times: Ints, entered: Ints) -> Cohort:
    """Return the cohort with its counts of rows replaced by counts of units."""
    units = entered.sum(axis=0).tolist()
    if not spec.units.time:
        return replace(cohort, arm_sizes=units, entries=DailyEntries.without_times(units))
    has_units = entered.any(axis=1)
    first, last = (
        int(times[has_units][0]),
        int(times[-1] if spec.totals and spec.totals.cumulative else times[has_units][-1]),
    )
    times, entered = times[has_units], entered[has_units]
    changes = find_allocation_changes(spec, timeline)
    keys = np.column_stack([[timeline.day(time) for time in times.tolist()], np.searchsorted(changes, times, "right")])
    starts = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    entries = DailyEntries(np.add.reduceat(entered, starts), keys[starts, 0], keys[starts, 1], times[starts])
    by_hour = np.bincount(times // HOUR - first // HOUR, entered.sum(axis=1), last // HOUR - first // HOUR + 1)
    coverage = HourlyCounts(first, last, by_hour.astype(np.int64)).coverage()
    return replace(
        cohort, arm_sizes=units, entries=entries, first_exposure=first, last_exposure=last, coverage=coverage
    )
