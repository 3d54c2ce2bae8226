"""The check that the timestamps of exposures and events fit the experiment's dates."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.totals.read_totals import counting
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.timeline import DAY, UNSET_CLOCK_GAP, to_microseconds

# A gap this many times as long as an event log's usual gap between events is no accident.
LONG_GAP_FACTOR = 10
# The significance level for a difference between the variants in their events with impossible timestamps.
IMBALANCE_ALPHA = 0.001


@dataclass
class _Report:
    """What the parts of the check have found so far. Only `warnings` make it warn."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rows_out_of_range: int = 0
    possible_bias: PossibleBias | None = None


def check_time_range(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check for rows outside the experiment's dates, event logs that do not cover them, and windows still open."""
    if not any(table.is_timed for table in dataset.tables.values()):
        return None
    report = _Report()
    if dataset.unit_table.is_timed:
        _check_exposure_times(engine, dataset, report)
    for name, table in dataset.logs.items():
        _check_stray_events(engine, dataset, name, table, report)
        report.warnings += _describe_coverage_gaps(engine, dataset, name, table)
        _check_open_windows(engine, dataset, name, table, report)
    message = " ".join([*report.warnings, *report.facts]) or "The event logs' timestamps fit the experiment's dates."
    limits = [must_be_zero(len(report.warnings))]
    return Finding("time_range", report.rows_out_of_range, limits, message, possible_bias=report.possible_bias)


def _check_exposure_times(engine: Engine, dataset: Dataset, report: _Report) -> None:
    """Add to the report the exposures that are too early, too late or in the future, and any sign of a restart."""
    timeline, cohort, eligible = dataset.timeline, dataset.cohort, dataset.cohort.eligible
    is_early = "FALSE" if eligible.since is None else f"time_us < {eligible.since}"
    query = f"""SELECT {counting(dataset, is_early)}, {counting(dataset, f"time_us >= {eligible.until}")},
                       {counting(dataset, f"time_us > {timeline.future}")}
                FROM {dataset.unit_table.name} WHERE {eligible.complete_sql}"""
    first, last = dataset.unit_table.counts.first, dataset.unit_table.counts.last
    all_fit = first and last and (eligible.since or first) <= first and last < min(eligible.until, timeline.future)
    early, late, future = (0, 0, 0) if all_fit else engine.row(query)
    report.rows_out_of_range += early + late
    if cohort.first_exposure is not None and cohort.last_exposure is not None:
        since, until = timeline.text(cohort.first_exposure), timeline.text(cohort.last_exposure)
        report.facts.append(f"The analysed exposures run from {since} to {until}.")
    if late > future:
        deadline = "`entry_end`" if eligible.until < timeline.cutoff else "the end of the analysis period"
        report.facts.append(f"The analysis leaves out {pluralize(late - future, 'exposure')} after {deadline}.")
    if future:
        report.warnings.append(
            f"The analysis leaves out {pluralize(future, 'exposure')} dated in the future, so some clock must be wrong."
        )
    if early:
        when = f"dated over {UNSET_CLOCK_GAP // DAY // 365} years before the rest"
        if dataset.spec.start:
            when = f"before `start`, {dataset.spec.start}. If the experiment began earlier, correct `start`"
        report.warnings.append(f"The analysis leaves out {pluralize(early, 'exposure')} {when}.")
    if cohort.restarted_units:
        report.warnings.append(
            f"The experiment looks like a restart: {pluralize(cohort.restarted_units, 'unit')} had already been "
            "exposed before it began, which affects their pre-period. "
            "Each unit's pre-period is used only up to its earliest exposure, so the earlier run does not bias CUPED. "
            "A longer `pre_period` makes up for the days that this loses."
        )


def _check_stray_events(engine: Engine, dataset: Dataset, log_name: str, table: Table, report: _Report) -> None:
    """Add to the report an event log's rows that come long after the rest, or that have impossible timestamps."""
    counts = table.counts
    late = table.coverage.late if table.coverage else 0
    report.rows_out_of_range += counts.too_old + counts.in_future + late
    if late and table.coverage:
        report.warnings.append(
            f"The event log {quote(log_name)} has only {pluralize(late, 'stray row')} after about "
            f"{dataset.timeline.text(table.coverage.last)}, so it is treated as ending then."
        )
    impossible = {"dated decades ago": counts.too_old, "dated in the future": counts.in_future}
    if not (table.provenance.time_range and any(impossible.values())):
        return
    rows = join_names(
        f"{pluralize(count, 'row')} ({format_percent(count / table.rows)}) {kind}"
        for kind, count in impossible.items()
        if count
    )
    unit_key = table.join_column(dataset.unit_table)
    lost, kept = np.zeros((2, len(dataset.cohort.variants)), dtype=np.int64)
    needed = table.provenance.time_range
    plausible = f"{needed.earliest_plausible} AND {needed.latest_plausible}"
    query = f"""SELECT arm, count(CASE WHEN time_us NOT BETWEEN {plausible} THEN 1 END),
                       count(CASE WHEN time_us BETWEEN exposed AND {needed.until} THEN 1 END)
                FROM {table.name}
                JOIN (SELECT {unit_key}, arm, time_us AS exposed FROM {dataset.cohort.table}) AS c USING ({unit_key})
                GROUP BY 1"""
    # Under a tenth of a standard deviation of the number of events is too few to be worth the query.
    if sum(impossible.values()) ** 2 > dataset.cohort_events[log_name].events / 100:
        for arm, lost_events, kept_events in engine.rows(query):
            lost[arm], kept[arm] = lost_events, kept_events
    if independence_p(np.array([lost, kept])) < IMBALANCE_ALPHA:
        loss_rates = lost / np.maximum(kept, 1)
        rows += f", most often in the variant {quote(dataset.cohort.variants[loss_rates.argmax()])}"
        report.possible_bias = PossibleBias(
            f"The variants lose different proportions of the events in {quote(log_name)} to dates that are in "
            "the future or decades ago.",
            list(dataset.spec.metrics_on(log_name)),
            relative_bias=float(np.ptp(loss_rates)),
            advice="Use a server timestamp as the event log's `time`, or correct the timestamps.",
        )
    report.warnings.append(
        f"In the event log {quote(log_name)}, the analysis leaves out {rows}. Some devices' clocks must be wrong, "
        "and their events are lost. If the event log also has a server timestamp, use that column as its `time`."
    )


def _describe_coverage_gaps(engine: Engine, dataset: Dataset, log_name: str, table: Table) -> Iterator[str]:
    """Yield a warning wherever an event log does not cover the time that its metrics need. Gaps count as zero."""
    spec, timeline = dataset.spec, dataset.timeline
    exposures, events = dataset.cohort.coverage, table.coverage
    if not table.rows:
        return
    if not table.is_timed or exposures is None:
        if table.is_timed or exposures:
            yield (
                f"All events in {quote(log_name)} are counted, including any from before exposure, because the event "
                "log and the unit table do not both have a `time`. Name both time columns to count only later events."
            )
        return
    if events is None:
        return
    tolerance = max(DAY, LONG_GAP_FACTOR * events.usual_gap)
    metrics = spec.metrics_on(log_name).values()
    longest_window = max(
        (to_microseconds(metric.delay) + to_microseconds(metric.window) for metric in metrics), default=0
    )
    needed_until = min(timeline.cutoff, exposures.last + longest_window)
    covered_until = events.last + DAY if table.date_only else events.last
    stops_early = events.duration_without_closed_days(timeline, covered_until, needed_until) > tolerance
    # With an `end` or a `schedule`, the stricter `freshness` check reports this instead.
    if stops_early and not (spec.end or spec.schedule) and not table.provenance.has_rows_beyond(engine, "after"):
        yield (
            f"The event log {quote(log_name)} stops at {timeline.text(events.last)}, but its metrics run to "
            f"{timeline.text(needed_until)}, and may count the time with no data as no activity. "
            "If the event log is incomplete, set `end` in the spec (or --as-of) to where it stops."
        )
    needed_from = exposures.first - spec.pre_days * DAY
    if events.duration_without_closed_days(
        timeline, needed_from, events.first
    ) > tolerance and not table.provenance.has_rows_beyond(engine, "before"):
        period = "the pre-period" if spec.pre_days else "the experiment"
        yield (
            f"The event log {quote(log_name)} begins at {timeline.text(events.first)}, but {period} begins at "
            f"{timeline.text(needed_from)}, so earlier events may be missing. If so, export the log from that date."
        )


def _check_open_windows(engine: Engine, dataset: Dataset, log_name: str, table: Table, report: _Report) -> None:
    """Add to the report the units that metrics leave out because their conversion window has not closed.

    Open windows are normal in an interim analysis, so only a final analysis warns of them.
    """
    timeline, cohort, watermark = dataset.timeline, dataset.cohort, dataset.cohort_events[log_name].watermark
    window_ends = {
        name: to_microseconds(metric.delay) + to_microseconds(metric.window)
        for name, metric in dataset.spec.windows_on(log_name).items()
    }
    if not (window_ends and cohort.coverage):
        return
    exposure = f"time_us - {DAY - 1}" if table.date_only else "time_us"
    count_sql = {
        f"{name} {until}": f"count(CASE WHEN {exposure} > {until - window_end} THEN 1 END)"
        for name, window_end in window_ends.items()
        for until in (timeline.cutoff, watermark or timeline.cutoff)
    }
    counts = engine.measure(cohort.table, count_sql)
    open_at_cutoff = {name: counts[f"{name} {timeline.cutoff}"] for name in window_ends}
    is_final = timeline.look == "final"

    if watermark:
        delayed = {name: counts[f"{name} {watermark}"] - open_at_cutoff[name] for name in window_ends}
        losses = [
            f"{pluralize(units, 'more unit')} from the metric {quote(name)}" for name, units in delayed.items() if units
        ]
        if losses:
            sentences = report.warnings if is_final else report.facts
            sentences.append(
                f"The event log {quote(log_name)} reaches only to {timeline.text(watermark)}, so conversion windows "
                "that end later are treated as still open. "
                f"Until the event log catches up, that leaves out {join_names(losses)}."
            )

    all_units = sum(cohort.arm_sizes)
    own_metrics = dataset.spec.metrics_on(log_name)
    mostly_open = {name: n for name, n in open_at_cutoff.items() if n > all_units / 2 and name in own_metrics}
    if is_final and mostly_open:
        last_entry = timeline.date(timeline.day(cohort.coverage.last))
        days_to_close = -(-max(window_ends[name] for name in mostly_open) // DAY)  # Rounded up.
        fixes = [SpecFix((), "entry_end", last_entry)] if dataset.spec.units.time else []
        fixes.append(SpecFix((), "end", last_entry + timedelta(days=days_to_close)))
        losses = [
            f"{format_percent(units / all_units)} of the units from the metric {quote(name)}"
            for name, units in mostly_open.items()
        ]
        has_result = any(units < all_units for units in mostly_open.values())
        outcome = "the result describes only the earliest units" if has_result else "there is no result yet"
        report.warnings.append(
            f"Conversion windows that are still open leave out {join_names(losses)}, so {outcome}. "
            f"Shorten the `window`, or set {describe_fixes(fixes)} and run again once the data reaches that end."
        )
