"""Rules that involve several keys of a spec, such as that a metric's event log must exist.

Each `_check_*` function yields a problem for every rule that is broken. Single keys are validated by the models.
"""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from liftsift.errors import suggest_name
from liftsift.formatting import quote
from liftsift.spec.check_names import CHECKS
from liftsift.spec.experiment import UNITS, Spec
from liftsift.spec.sources.table_roles import Source
from liftsift.spec.sources.totals_table import (
    NEEDS_UNIT_DATA,
    TOTALS,
    UNIT_LEVEL_SPEC_KEYS,
    check_metric_on_totals,
    check_metric_on_units,
)

KeyPath = tuple[str | int, ...]
"""The keys and list indexes that lead to a value in a spec, such as `("metrics", "revenue", "cap")`."""
Problem = tuple[KeyPath, str]
"""The path of an invalid key, and a message that is shown after that path."""

LAST_MICROSECOND = time(23, 59, 59, 999_999)
NEEDS_EXPOSURE_TIME = (
    "this is measured from each unit's exposure time, which the spec does not give. "
    "Add `time` under `units`, or a `start` that holds for all units."
)
SPARK_ALTERNATIVES = {
    "database": "Set `spark.sql.catalog.NAME` to Spark's JDBCTableCatalog, with its `.url` and `.driver`, "
    "and name the source's `table` as NAME.schema.table instead.",
    "storage_options": "Put Spark's own settings for that storage under `spark.config` instead.",
    "header_line": "Remove the lines above the header from the file instead.",
}
"""The source keys that Spark does not support, with what to do instead."""


def to_datetime(timestamp: date | datetime, zone: ZoneInfo, *, through: bool) -> datetime:
    """Return a spec's date or time as a datetime in the given time zone.

    A date means the start of that day. As an inclusive end, a date or a day's last microsecond means the next midnight.
    """
    if not isinstance(timestamp, datetime):
        day = timestamp + timedelta(days=1) if through else timestamp
        return datetime.combine(day, time(), zone)
    if through and timestamp.time() == LAST_MICROSECOND:
        timestamp += timedelta(microseconds=1)
    return timestamp.astimezone(zone) if timestamp.tzinfo else timestamp.replace(tzinfo=zone)


def plan_key(spec: Spec) -> str:
    """Return the name of the spec key that holds the planned traffic split, for use in messages."""
    return "phases" if spec.phases else "allocation"


def find_problems(spec: Spec, *, planning: bool) -> list[Problem]:
    """Return every inconsistency between the keys of a spec.

    With `planning` (A/A tests and power analysis) the data may predate any experiment, so variants are optional.
    """
    if problems := list(_check_units_or_totals(spec)):
        return problems
    # The remaining rules look up metrics and event logs by name, so those names must be valid first.
    if problems := [*_check_variant_keys(spec, planning=planning), *_check_references(spec)]:
        return problems
    rules = (
        _check_design,
        _check_dates,
        _check_sequential,
        _check_time_windows,
        _check_estimators,
        _check_heterogeneity,
        _check_engine,
    )
    return [problem for rule in rules for problem in rule(spec)]


def _check_units_or_totals(spec: Spec) -> Iterator[Problem]:
    """Check that the spec has either `units` or `totals`, and uses only the keys which that kind of table supports."""
    has_units = UNITS in spec.model_fields_set
    if not spec.totals and not has_units:
        yield (UNITS,), "this key is required. If your table has one row per variant, give `totals` instead."
    if spec.totals and has_units:
        yield (TOTALS,), "a spec cannot have both `totals` and `units`. Give only one of them."
    check_metric = check_metric_on_totals if spec.totals else check_metric_on_units
    for name, metric in spec.metrics.items():
        for key, message in check_metric(metric):
            yield ("metrics", name, key), message
    if not spec.totals:
        return
    for key in UNIT_LEVEL_SPEC_KEYS:
        if getattr(spec, key):
            yield (key,), NEEDS_UNIT_DATA
    if spec.fdr.correlation != "exact":
        yield ("fdr", "correlation"), NEEDS_UNIT_DATA
    if spec.exclude:
        yield (
            ("exclude",),
            "`exclude` applies only to event logs. To leave out days of totals, give `totals` a `where`.",
        )
    if spec.engine == "spark":
        yield ("engine",), "`totals` are already aggregated, so Spark has nothing to do. Remove this key."


def _check_variant_keys(spec: Spec, *, planning: bool) -> Iterator[Problem]:
    """Check that the spec names the variant column and the control. Planning can do without both."""
    if not spec.units.variant:
        if planning:
            return
        if spec.units.preset:
            yield (UNITS, "experiment"), "name the experiment to read out. `liftsift init` lists those in an export."
        else:
            yield (UNITS, "variant"), "this key is required."
    if not spec.control:
        yield ("control",), "this key is required."


def _check_references(spec: Spec) -> Iterator[Problem]:
    """Check that there is a metric, and that every event log, metric, source and check that the spec names exists."""
    if not spec.metrics:
        yield ("metrics",), "name at least one metric, such as `visit: {column: visit}`."
    yield from _check_source_names(spec)
    for key, log_name, needs_event_order in _list_event_log_references(spec):
        if log_name not in spec.events:
            hint = suggest_name(log_name, spec.events, what="event logs under `events`")
            yield key, f"there is no event log {quote(log_name)}. {hint}"
        elif needs_event_order and not spec.events[log_name].time:
            yield key, f"this needs the order of the events. Add `time` to the event log {quote(log_name)}."
    yield from _check_ratio_parts(spec)
    for index, expectation in enumerate(spec.expectations):
        for source_key, name in zip(("source", "other_table_name"), expectation.sources, strict=False):
            if name not in spec.sources:
                hint = suggest_name(name, spec.sources, what="sources")
                yield ("expectations", index, source_key), f"there is no source {quote(name)}. {hint}"
    check_names = [*CHECKS, *(expectation.name or expectation.type for expectation in spec.expectations)]
    for name in spec.accept:
        if name not in check_names:
            yield ("accept",), f"there is no check {quote(name)}. {suggest_name(name, check_names, what='checks')}"


def _check_source_names(spec: Spec) -> Iterator[Problem]:
    """Check that no two sources share a name, and that attribute tables can be joined to the units."""
    if UNITS in spec.events:
        yield ("events", UNITS), "the name `units` is reserved for the unit table. Rename this event log."
    if spec.attributes and not spec.units.id:
        yield (UNITS,), "add `id`, the column that joins units to their attributes."
    for name in spec.attributes:
        if name in (UNITS, "identities", *spec.events):
            yield ("attributes", name), "another source has this name. Rename this attribute table."
    if spec.identities and "identities" in spec.events:
        yield ("events", "identities"), "another source has this name. Rename this event log."


def _check_ratio_parts(spec: Spec) -> Iterator[Problem]:
    """Check that the numerator and denominator of each ratio are metrics that can be summed over units."""
    for name, metric in spec.metrics.items():
        key = ("metrics", name, "ratio")
        for part in metric.ratio or []:
            if part not in spec.metrics:
                yield key, f"there is no metric {quote(part)}. {suggest_name(part, spec.metrics, what='metrics')}"
            elif spec.metrics[part].ratio:
                yield key, f"{quote(part)} is itself a ratio, so it cannot be a numerator or denominator."
            elif spec.metrics[part].quantile:
                yield key, f"{quote(part)} is a quantile, so it cannot be a numerator or denominator."


class _EventLogReference(NamedTuple):
    key: KeyPath
    log_name: str
    needs_event_order: bool


def _list_event_log_references(spec: Spec) -> Iterator[_EventLogReference]:
    """Yield each place in the spec that names an event log: the activation, funnel steps and metrics."""
    if spec.activation:
        yield _EventLogReference(("activation", "events"), spec.activation.events, needs_event_order=True)
    for name, metric in spec.metrics.items():
        for index, step in enumerate(metric.steps):
            yield _EventLogReference(("metrics", name, "funnel", index, "events"), step.events, needs_event_order=True)
        if metric.events and not metric.funnel:
            needs_event_order = bool(metric.aggregator and metric.aggregator.needs_order)
            yield _EventLogReference(("metrics", name, "events"), metric.events, needs_event_order)


def _check_design(spec: Spec) -> Iterator[Problem]:
    """Check that units can be joined to events, and that the planned split has a control and a treatment."""
    if spec.events and not spec.units.id:
        yield (UNITS,), "add `id`, the column that joins units to their events."
    if spec.allocation is None and not spec.phases:
        return
    planned_variants, key = spec.planned, plan_key(spec)
    control = spec.control or next(iter(planned_variants), "")
    if control not in planned_variants:
        hint = suggest_name(control, planned_variants, what="variants there")
        yield ("control",), f"{quote(control)} is not in `{key}`. {hint}"
        return
    for allocation in spec.plans:
        variants_with_traffic = [variant for variant, weight in allocation.items() if weight]
        if control in variants_with_traffic and len(variants_with_traffic) > 1:
            return
    yield (key,), "the control and at least one other variant need a weight above zero."


def _check_dates(spec: Spec) -> Iterator[Problem]:
    """Check that ramp phases are in order, that periods end after they start, and that the data has times for them."""
    zone = ZoneInfo(spec.timezone)
    for key in ("phases", "entry_end"):
        if getattr(spec, key) and not spec.units.time:
            yield (key,), f"this needs the time at which each unit entered. Add `time` under `{spec.main_source}`."
    phase_starts = [to_datetime(phase.start, zone, through=False) for phase in spec.phases or ()]
    for index, phase in enumerate(spec.phases or ()):
        if index > 0 and phase_starts[index] <= phase_starts[index - 1]:
            yield ("phases", index, "start"), f"{phase.start} is not after the start of the previous phase."
        if not any(phase.allocation.values()):
            yield ("phases", index, "allocation"), "at least one variant needs a weight above zero."
    periods: dict[KeyPath, tuple[date | None, date | None]] = {
        ("end",): (spec.start, spec.end),
        ("entry_end",): (spec.start, spec.entry_end),
    }
    for index, period in enumerate(spec.exclude or ()):
        periods["exclude", index, "end"] = (period.start, period.end)
    for end_key, (start, end) in periods.items():
        if start and end and to_datetime(end, zone, through=True) <= to_datetime(start, zone, through=False):
            yield end_key, f"{end} is not after `start`, {start}."
    if spec.exclude and not any(event_log.time for event_log in spec.events.values()):
        yield (
            ("exclude",),
            "`exclude` leaves out events by their `time`, but no event log has one. "
            "To leave out units, give `units` a `where`.",
        )


def _check_sequential(spec: Spec) -> Iterator[Problem]:
    """Check that a group-sequential test has planned dates, at most one analysis a day, and data with times."""
    if spec.sequential != "group":
        return
    key, remedy = ("sequential",), "or use `sequential: always_valid`."
    if missing := [f"`{name}`" for name in ("start", "end") if not getattr(spec, name)]:
        yield key, f"`group` spends its error budget from `start` to `end`. Add {' and '.join(missing)}, {remedy}"
    if spec.schedule and not all(field.isdigit() for field in spec.schedule.split()[:2]):
        yield key, f"`group` allows one analysis a day, but `schedule` has more. Run it at one time of day, {remedy}"
    for name, source in spec.sources.items():
        if not source.time and spec.metrics_on(name):
            yield key, f"`group` needs each earlier day's results. Add `time` to the source {quote(name)}, {remedy}"


def _check_time_windows(spec: Spec) -> Iterator[Problem]:
    """Check that the pre-period and the metrics' windows are valid, and have exposure and event times to go by."""
    has_exposure_time = spec.units.time or spec.start
    if spec.pre_period is not None and (not spec.pre_period or spec.pre_period % timedelta(days=1)):
        yield ("pre_period",), "give a whole number of days, such as 28d."
    elif spec.pre_period and spec.events and not has_exposure_time:
        yield ("pre_period",), NEEDS_EXPOSURE_TIME
    if spec.look_back is not None and (not spec.pre_period or spec.look_back < spec.pre_period):
        yield ("look_back",), "`look_back` needs a `pre_period`, and cannot be shorter than it."
    for name, metric in spec.metrics.items():
        window_keys = [key for key in ("window", "delay") if getattr(metric, key)]
        if window_keys and not has_exposure_time:
            yield ("metrics", name, window_keys[0]), NEEDS_EXPOSURE_TIME
        needs_event_times = window_keys or (metric.aggregator and metric.aggregator.needs_times)
        if metric.events and needs_event_times and not spec.events[metric.events].time:
            yield (
                ("metrics", name),
                f"this metric needs the events' times. Add `time` to the event log {quote(metric.events)}.",
            )
    for source_key, source in _list_sources(spec):
        if not source.time and (source.time_format or source.timezone):
            yield source_key, "`time_format` and `timezone` need a `time` column."


def _check_estimators(spec: Spec) -> Iterator[Problem]:
    """Check that each estimator has its inputs, and that none of them is the variant or the metric's own outcome."""
    outcome_columns = {metric.column for metric in spec.metrics_on(UNITS).values()}
    for name, metric in spec.metrics.items():
        if metric.estimator == "adjusted" and not spec.can_adjust(name):
            yield (
                ("metrics", name, "estimator"),
                "`adjusted` (CUPED) needs `covariates`, or an event log with times and a `pre_period`.",
            )
        if metric.has_weighting_settings and metric.estimator != "weighted" and not spec.can_weight(name):
            yield (
                ("metrics", name),
                "settings of the `weighted` estimator need a `variance` column, or an event log and a `pre_period`.",
            )
        parts = [spec.metrics[part] for part in spec.parts(name)]
        post_exposure_columns = {part.column for part in parts if not part.events} & outcome_columns
        post_exposure_columns.add(spec.units.variant)
        columns_by_key = {
            "covariates": spec.covariates(name),
            "stratify": metric.stratify,
            "variance": [metric.variance] if metric.variance else [],
        }
        for key, columns in columns_by_key.items():
            for column in columns:
                if column in post_exposure_columns:
                    yield (
                        ("metrics", name, key),
                        f"{quote(column)} is the variant or this metric's outcome, so the experiment can change it. "
                        "Use a column that was fixed before exposure.",
                    )


def _check_heterogeneity(spec: Spec) -> Iterator[Problem]:
    """Check that segments and factors are distinct pre-exposure columns, and that their settings go together."""
    post_exposure_columns = {spec.units.variant, *(metric.column for metric in spec.metrics_on(UNITS).values())}
    for key, columns in (("segments", spec.segments), ("factors", spec.factors)):
        for index, column in enumerate(columns):
            if column in post_exposure_columns:
                yield (
                    (key,),
                    f"{quote(column)} is the variant or a metric, so the experiment can change it. "
                    "Use a column that was fixed before exposure.",
                )
            elif column in columns[:index]:
                yield (key,), f"{quote(column)} is listed twice."
    for column in spec.heterogeneity.categories:
        if column not in (*spec.segments, *spec.factors):
            yield ("heterogeneity", "categories"), f"{quote(column)} is not among the `segments` or `factors`."
    if spec.heterogeneity.subgroup_test == "printed" and spec.heterogeneity.scale == "relative":
        yield (
            ("heterogeneity", "scale"),
            "`subgroup_test: printed` compares absolute effects only. Use `scale: absolute`, or another test.",
        )
    for name, metric in spec.metrics.items():
        if metric.forest and not spec.factors:
            yield ("metrics", name, "forest"), "a forest needs columns to split on. List them in the spec's `factors`."


def _check_engine(spec: Spec) -> Iterator[Problem]:
    """Check that the Spark settings are consistent, and that Spark can read every source if it is the engine."""
    if spec.spark and spec.spark.master and spec.spark.remote:
        yield ("spark",), "give either `master` or `remote`, not both."
    if spec.spark and "engine" not in spec.model_fields_set:
        yield ("spark",), "add `engine: spark` to use these settings, or `engine: duckdb` to ignore them."
    if spec.engine != "spark":
        return
    for source_key, source in _list_sources(spec):
        for key, alternative in SPARK_ALTERNATIVES.items():
            if getattr(source, key):
                yield (*source_key, key), f"Spark cannot use this key. {alternative}"


def _list_sources(spec: Spec) -> Iterator[tuple[KeyPath, Source]]:
    """Yield every data source of the spec, with the path of its key."""
    yield (spec.main_source,), spec.units
    for name, event_log in spec.events.items():
        yield ("events", name), event_log
    for name, attribute_table in spec.attributes.items():
        yield ("attributes", name), attribute_table
    if spec.identities:
        yield ("identities",), spec.identities
