"""What must hold between the keys of a spec."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from liftsift.errors import suggestion
from liftsift.formatting import quoted
from liftsift.spec.check_names import CHECKS
from liftsift.spec.experiment import UNITS, Spec
from liftsift.spec.sources.source_types import Source, source_problems
from liftsift.spec.sources.totals_table import (
    NEEDS_UNITS,
    SPEC_KEYS_OF_UNITS,
    TOTALS,
    problems_of_totals,
    problems_of_units,
)

Key = tuple[str | int, ...]
Problem = tuple[Key, str]

LAST_MOMENT = time(23, 59, 59, 999_999)


def instant(moment: date | datetime, zone: ZoneInfo, *, through: bool) -> datetime:
    """Place a moment in a zone. With `through`, a date or a day's last microsecond means the following midnight."""
    if not isinstance(moment, datetime):
        return datetime.combine(moment + timedelta(days=through), time(), zone)
    if through and moment.time() == LAST_MOMENT:
        moment += timedelta(microseconds=1)
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def plan_key(spec: Spec) -> str:
    """The key that a message names for the planned splits."""
    return "phases" if spec.phases else "allocation"


def problems(spec: Spec, *, planning: bool) -> list[Problem]:
    """Planning can use data from before any experiment, which has no variants."""
    if kind := list(_kind(spec)):
        return kind
    required = {
        ("units", "variant"): spec.units.variant or planning,
        ("control",): spec.control or (planning and not spec.units.variant),
    }
    missing: list[Problem] = [(key, "this key is required.") for key, given in required.items() if not given]
    if spec.units.preset and not required["units", "variant"]:
        missing[0] = (UNITS, "experiment"), "name the experiment to read out. `liftsift init` lists an export's."
    # The other rules follow references, so those must be sound first.
    rules = (_design, _periods, _timing, _estimators, _heterogeneity, _engine)
    return [*missing, *_references(spec)] or [problem for rule in rules for problem in rule(spec)]


def _kind(spec: Spec) -> Iterator[Problem]:
    """A spec has units or totals, and asks only for what those can give."""
    if not spec.totals and UNITS not in spec.model_fields_set:
        yield (UNITS,), "this key is required. For a table with a row for each variant, give `totals` in its place."
    if spec.totals and UNITS in spec.model_fields_set:
        yield (TOTALS,), "this takes the place of `units`. Give only one of them."
    for name, metric in spec.metrics.items():
        for key, problem in (problems_of_totals if spec.totals else problems_of_units)(metric):
            yield ("metrics", name, key), problem
    if not spec.totals:
        return
    yield from (((key,), NEEDS_UNITS) for key in SPEC_KEYS_OF_UNITS if getattr(spec, key))
    if spec.fdr.correlation != "exact":
        yield ("fdr", "correlation"), NEEDS_UNITS
    if spec.exclude:
        yield ("exclude",), "this leaves out events. To leave out days of totals, give `totals` a `where`."
    if spec.engine == "spark":
        yield ("engine",), "totals are already added up, so Spark has nothing to do. Remove this key."


def _references(spec: Spec) -> Iterator[Problem]:
    if not spec.metrics:
        yield ("metrics",), "name at least one metric, such as `visit: {column: visit}`."
    if UNITS in spec.events:
        yield ("events", UNITS), "this name is kept for the unit table. Give the log another."
    yield from source_problems(spec.units, spec.events, spec.attributes, spec.identities)
    for key, log, is_ordered in _logs_named(spec):
        if log not in spec.events:
            hint = suggestion(log, spec.events, what="logs under `events`")
            yield key, f"there is no event log {quoted(log)}. {hint}"
        elif is_ordered and not spec.events[log].time:
            yield key, f"this needs the order of the events. Add `time` to the log {quoted(log)}."
    for name, metric in spec.metrics.items():
        for part in metric.ratio or []:
            if part not in spec.metrics:
                hint = suggestion(part, spec.metrics, what="metrics")
                yield ("metrics", name, "ratio"), f"there is no metric {quoted(part)}. {hint}"
            elif spec.metrics[part].ratio:
                yield ("metrics", name, "ratio"), f"{quoted(part)} is itself a ratio, so it cannot be part of one."
            elif spec.metrics[part].quantile:
                yield ("metrics", name, "ratio"), f"{quoted(part)} is a quantile, so it has no total for a ratio."
    for index, expectation in enumerate(spec.expectations):
        for own, name in zip(("source", "other_table_name"), expectation.sources, strict=False):
            if name not in spec.sources:
                hint = suggestion(name, spec.sources, what="sources")
                yield ("expectations", index, own), f"there is no source {quoted(name)}. {hint}"
    checks = [*CHECKS, *(each.name or each.type for each in spec.expectations)]
    for name in spec.accept:
        if name not in checks:
            yield ("accept",), f"there is no check {quoted(name)}. {suggestion(name, checks, what='checks')}"


def _logs_named(spec: Spec) -> Iterator[tuple[Key, str, bool]]:
    """Each key that names a log, and whether it needs the order of its events."""
    if spec.activation:
        yield ("activation", "events"), spec.activation.events, True
    for name, metric in spec.metrics.items():
        for number, step in enumerate(metric.steps):
            yield ("metrics", name, "funnel", number, "events"), step.events, True
        if metric.events and not metric.funnel:
            yield ("metrics", name, "events"), metric.events, metric.aggregate in ("first", "last")


def _design(spec: Spec) -> Iterator[Problem]:
    if spec.events and not spec.units.id:
        yield ("units",), "add `id`, the column that joins units to their events."
    if spec.allocation is None and not spec.phases:
        return
    planned, key = spec.planned, plan_key(spec)
    control = spec.control or next(iter(planned), "")
    if control not in planned:
        hint = suggestion(control, planned, what="variants there")
        yield ("control",), f"{quoted(control)} is not in `{key}`. {hint}"
    elif not any(plan.get(control) and sum(map(bool, plan.values())) > 1 for plan in spec.plans):
        yield (key,), "the control and at least one other variant need a weight above zero."


def _periods(spec: Spec) -> Iterator[Problem]:
    zone = ZoneInfo(spec.timezone)
    for key in ("phases", "entry_end"):
        if getattr(spec, key) and not spec.units.time:
            yield (key,), f"this goes by when each unit entered. Add `time` under `{spec.main_source}`."
    starts = [instant(phase.start, zone, through=False) for phase in spec.phases or ()]
    for index, phase in enumerate(spec.phases or ()):
        if index and starts[index] <= starts[index - 1]:
            yield ("phases", index, "start"), f"{phase.start} is not after the start of the phase before."
        if not any(phase.allocation.values()):
            yield ("phases", index, "allocation"), "at least one variant needs a weight above zero."
    ends: dict[Key, tuple[date | None, date | None]] = {
        (key,): (spec.start, getattr(spec, key)) for key in ("end", "entry_end")
    }
    ends |= {("exclude", index, "end"): (each.start, each.end) for index, each in enumerate(spec.exclude or ())}
    for place, (start, end) in ends.items():
        if start and end and instant(end, zone, through=True) <= instant(start, zone, through=False):
            yield place, f"{end} is not after `start`, {start}."
    if spec.exclude and not any(log.time for log in spec.events.values()):
        yield ("exclude",), "this leaves out events by their `time`. To leave out units, give `units` a `where`."


def _timing(spec: Spec) -> Iterator[Problem]:
    exposure_known = spec.units.time or spec.start
    no_exposure = "this is measured from exposure. Add `time` under `units`, or a `start` that holds for all units."
    if spec.pre_period is not None and (not spec.pre_period or spec.pre_period % timedelta(days=1)):
        yield ("pre_period",), "give a whole number of days, such as 28d."
    elif spec.pre_period and spec.events and not exposure_known:
        yield ("pre_period",), no_exposure
    if spec.look_back is not None and (not spec.pre_period or spec.look_back < spec.pre_period):
        yield ("look_back",), "this needs a `pre_period`, and cannot be shorter than it."
    for name, metric in spec.metrics.items():
        timed = [key for key in ("window", "delay") if getattr(metric, key)]
        if timed and not exposure_known:
            yield ("metrics", name, timed[0]), no_exposure
        if metric.events and not spec.events[metric.events].time and (timed or metric.aggregate == "active_days"):
            yield ("metrics", name), f"this needs the events' times. Add `time` to the log {quoted(metric.events)}."
    for key, source in _sources(spec):
        if not source.time and (source.time_format or source.timezone):
            yield key, "`time_format` and `timezone` need a `time` column."


def _estimators(spec: Spec) -> Iterator[Problem]:
    outcomes = {metric.column for metric in spec.metrics_on(UNITS).values()}
    for name, metric in spec.metrics.items():
        key = ("metrics", name, "estimator")
        if metric.estimator == "adjusted" and not spec.can_adjust(name):
            yield key, "`adjusted` needs `covariates`, or events with times and a `pre_period`."
        if metric.sets_weighting and metric.estimator != "weighted" and not spec.can_weight(name):
            yield ("metrics", name), "the keys of `weighted` need a `variance` column, or events and a `pre_period`."
        parts = {spec.metrics[part].column for part in spec.parts(name) if not spec.metrics[part].events} & outcomes
        earlier = {
            "covariates": spec.covariates(name),
            "stratify": metric.stratify,
            "variance": [metric.variance or ""],
        }
        for use, columns in earlier.items():
            for column in columns:
                if column and (column == spec.units.variant or column in parts):
                    yield ("metrics", name, use), f"{quoted(column)} does not predate exposure."


def _heterogeneity(spec: Spec) -> Iterator[Problem]:
    later = {spec.units.variant, *(metric.column for metric in spec.metrics_on(UNITS).values())}
    for key, columns in (("segments", spec.segments), ("factors", spec.factors)):
        for index, column in enumerate(columns):
            if column in later:
                yield (key,), f"{quoted(column)} is the variant or a metric, so it does not predate exposure."
            elif column in columns[:index]:
                yield (key,), f"{quoted(column)} is listed twice."
    for column in spec.heterogeneity.categories:
        if column not in (*spec.segments, *spec.factors):
            yield ("heterogeneity", "categories"), f"{quoted(column)} is not among the `segments` or `factors`."
    if spec.heterogeneity.subgroup_test == "printed" and spec.heterogeneity.scale == "relative":
        yield ("heterogeneity", "scale"), "the `printed` test compares absolute effects only."
    for name, metric in spec.metrics.items():
        if metric.forest and not spec.factors:
            yield ("metrics", name, "forest"), "a forest needs the spec's `factors` to split on."


def _engine(spec: Spec) -> Iterator[Problem]:
    if spec.spark and spec.spark.master and spec.spark.remote:
        yield ("spark",), "give either `master` or `remote`."
    if spec.spark and "engine" not in spec.model_fields_set:
        yield ("spark",), "add `engine: spark` to use these settings, or `engine: duckdb` to set them aside."
    mends = {
        "database": "Name a table of its catalog, which can be one over JDBC.",
        "storage_options": "Give its own settings for the store, under `spark.config`.",
        "header_line": "Remove the lines above the header.",
    }
    for place, source in _sources(spec) if spec.engine == "spark" else ():
        for key in (each for each in mends if getattr(source, each)):
            yield (*place, key), f"Spark cannot use this. {mends[key]}"


def _sources(spec: Spec) -> Iterator[tuple[Key, Source]]:
    yield (spec.main_source,), spec.units
    yield from ((("events", name), source) for name, source in spec.events.items())
    yield from ((("attributes", name), source) for name, source in spec.attributes.items())
    yield from [(("identities",), spec.identities)] if spec.identities else ()
