"""Each log is joined to the units once, into a row per unit and day that every later query shares."""

from datetime import timedelta

from sqlglot import exp

from liftsift.engine import Engine, Sql, select
from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.spec import Metric
from liftsift.tasks.aggregate.kinds import KINDS, Kind
from liftsift.tasks.ingest import Dataset, Table
from liftsift.timeline import DAY, micros

OLDER, PRE_PERIOD, EXPERIMENT = 0, 1, 2


def daily_table(table: Table) -> str:
    return f"{table.name}_daily"


def position(dataset: Dataset, metric: str) -> int:
    """The number that stands for a metric in column names."""
    return list(dataset.spec.metrics).index(metric)


def kind_of(metric: Metric) -> Kind:
    return KINDS[metric.aggregate or "sum"]


def day_total(dataset: Dataset, name: str) -> str:
    """SQL for a metric's total in a row of the daily table; NULL if no event counted."""
    index, kind = position(dataset, name), kind_of(dataset.spec.metrics[name])
    counted = "1" if kind.flag else f"events{index}"
    return f"total{index}" if kind.within else f"CASE WHEN events{index} > 0 THEN {counted}::DOUBLE END"


def over_days(kind: Kind, total: str, events: str) -> str:
    """SQL for a metric's value from a unit's days."""
    add = f"fsum({total})" if kind.within else f"sum({total})"
    return {"sum": add, "max": f"max({total})", "mean": f"{add} / nullif(sum({events}), 0)"}[kind.over]


def build_daily(engine: Engine, dataset: Dataset, source: str) -> None:
    """Create the log's daily table: `unit`, `phase`, `slot`, and each metric's `events` and any `total`.

    In the experiment a slot is a calendar day. In the pre-period it counts whole days back from the unit's exposure,
    from −1, so that every unit has the same number of them. Older events only show that a unit is not new.
    """
    table, metrics = dataset.tables[source], dataset.spec.metrics_on(source)
    values: dict[str, Sql] = {}
    totals: dict[str, Sql] = {}
    for name, metric in metrics.items():
        index, kind = position(dataset, name), kind_of(metric)
        value = _counted_value(table, name, metric)
        if kind.first_only:
            first = f"row_number() OVER (PARTITION BY unit, phase, {value} ORDER BY slot) = 1"
            value = f"CASE WHEN {first} THEN {value} END"
        values[f"value{index}"] = value
        totals[f"events{index}"] = f"count(value{index})::INTEGER"
        if kind.within:
            totals[f"total{index}"] = kind.within.format(value=f"value{index}")
    keys = "unit, phase, slot"
    events = select(values, keep=keys).from_(_placed(dataset, table).subquery("placed"))
    query = select(totals, keep=keys).from_(events.subquery("counted")).group_by("unit", "phase", "slot")
    engine.table(daily_table(table), query)


def _placed(dataset: Dataset, table: Table) -> exp.Select:
    """The cohort's events, each with the time `elapsed` since its unit's exposure."""
    pre_days, cutoff = dataset.spec.pre_days, dataset.timeline.cutoff
    if table.times is None or dataset.cohort.first is None:
        elapsed = "0"
    elif table.date_only:
        elapsed = f"(e.day - c.day)::BIGINT * {DAY}"
    else:
        elapsed = "e.moment - c.moment"
    link, read = table.link(dataset.units), [*table.numbers.values(), *table.labels.values(), *table.filters.values()]
    joined = select({"elapsed": elapsed}, keep=", ".join(["c.unit", "e.day", *(f"e.{each}" for each in read)]))
    joined = joined.from_(f"{table.name} AS e").join("cohort AS c", on=f"e.{link} = c.{link}")
    if table.times:
        joined = joined.where(f"e.moment < {cutoff}")
    columns = {
        "phase": f"""CASE WHEN elapsed >= 0 THEN {EXPERIMENT}
                          WHEN elapsed >= {-pre_days * DAY} THEN {PRE_PERIOD} ELSE {OLDER} END::TINYINT""",
        "slot": f"""CASE WHEN elapsed >= 0 THEN day
                         ELSE greatest(-((-elapsed - 1) // {DAY}) - 1, {-pre_days - 1})::INTEGER END""",
    }
    return select(columns, keep="*").from_(joined.subquery("joined")).where("TRUE" if pre_days else "elapsed >= 0")


def _counted_value(table: Table, name: str, metric: Metric) -> str:
    """An event's value for a metric, or NULL if it does not count."""
    for span in (metric.delay, metric.window):
        if span and table.date_only and table.rows and span % timedelta(days=1):
            raise InputError(
                f"{table.label}: the events have dates but no times, "
                f"so the `window` and `delay` of {quoted(name)} must be whole days."
            )
    in_window = f"elapsed >= {micros(metric.delay)}"
    if metric.window:
        in_window += f" AND elapsed < {micros(metric.delay) + micros(metric.window)}"
    value = (table.numbers if metric.reads_numbers else table.labels)[metric.column] if metric.column else "1"
    in_time = f"elapsed < 0 OR ({in_window})" if metric.delay or metric.window else "TRUE"
    return f"CASE WHEN {table.passes(metric.where)} AND ({in_time}) THEN {value} END"
