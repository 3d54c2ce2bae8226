"""Finds each unit's first exposure among the rows of the unit table."""

from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, fast_hash, sql
from liftsift.spec import UNITS, Spec
from liftsift.tasks.ingest.column_purpose_by_name import means_unassigned
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.timeline import UNSET_CLOCK_GAP, Timeline, to_microseconds

MAX_SUSPECTS = 5
# A value such as `false` precedes assignment if this proportion of its units also have a variant, mostly later.
MIN_ASSIGNED_PROPORTION, MIN_LATER_PROPORTION = 0.2, 0.9


@dataclass(frozen=True)
class Eligible:
    """The conditions under which a row of the unit table counts as an exposure.

    `rows` is a view of those rows. `complete_sql` selects the rows that have all their key columns. Units enter
    from `since` and before `until`.
    `excluded_units` counts those that the source's `without` left out.
    """

    rows: str
    complete_sql: str
    since: int | None
    until: int
    excluded_units: int


def select_eligible(engine: Engine, spec: Spec, timeline: Timeline, table: Table) -> Eligible:
    """Select the rows that count as exposures.

    A unit that entered in time keeps its rows after `entry_end`, which may show it in another variant.
    """
    source, since = spec.units, _find_earliest_exposure(engine, timeline, table)
    keys = {"variant": source.variant, table.id_column: source.id, "cluster": source.cluster, "time_us": source.time}
    complete = " AND ".join(f"{key} IS NOT NULL" for key, column in keys.items() if column) or "TRUE"
    until = min(timeline.closing(spec.entry_end), timeline.cutoff) if spec.entry_end else timeline.cutoff
    tests, unwanted = [complete], 0
    if source.time:
        tests += [f"time_us < {timeline.cutoff}", f"time_us >= {since}" if since is not None else "TRUE"]
    if until < timeline.cutoff:
        in_time = f"SELECT id FROM {table.name} WHERE {' AND '.join(tests)} AND time_us < {until}"
        tests.append(f"id IN ({in_time})" if source.id else f"time_us < {until}")
    if table.excluded_rows:
        known = f"coalesce(time_us <= {to_microseconds(timeline.as_of)}, TRUE)"
        ids = f"SELECT id FROM {table.excluded_rows} WHERE id IS NOT NULL AND {known}"
        unwanted = engine.value(
            f"SELECT count(DISTINCT id) FROM {table.name} WHERE {' AND '.join(tests)} AND id IN ({ids})"
        )
        tests.append(f"id NOT IN ({ids})")
    rows = engine.view(exp.select("*").from_(table.name).where(*tests))
    return Eligible(rows, complete, since, until, unwanted)


def _find_earliest_exposure(engine: Engine, timeline: Timeline, table: Table) -> int | None:
    """Return the earliest exposure time that counts. With no `start`, only unset clocks' times are too early."""
    if timeline.start is not None:
        return timeline.midnight(timeline.day(timeline.start)) if table.date_only else timeline.start
    first, last = table.counts.first, table.counts.last
    if first is None or last is None or last - first < UNSET_CLOCK_GAP:
        return None
    (middle,) = engine.quantiles(f"SELECT time_us FROM {table.name}", [0.5])
    return int(middle) - UNSET_CLOCK_GAP


def respell(engine: Engine, rows: str, changes: dict[str, str], ignored: Iterable[str] = ()) -> str:
    """Return a view of the rows with each variant spelled one way, and without those of the `ignored` variants."""
    variant = exp.case("variant")
    for written, name in changes.items():
        variant = variant.when(exp.Literal.string(written), exp.Literal.string(name))
    template = f"SELECT * EXCLUDE (variant), $variant AS variant FROM {rows}" if changes else f"SELECT * FROM {rows}"
    query = sql(template, variant=variant.else_("variant"))
    if names := [exp.Literal.string(name) for name in ignored]:
        query = sql(
            "SELECT * FROM ($rows) AS respelled WHERE NOT $test", rows=query, test=exp.column("variant").isin(*names)
        )
    return engine.view(query)


def find_pre_assignment_values(engine: Engine, spec: Spec, rows: str, assigned: str, variants: list[str]) -> list[str]:
    """Return those of the variants that are only what a flag answers until a unit is assigned, such as `false`."""
    suspects = [name for name in variants if name != spec.control and name not in spec.planned]
    suspects = sorted((name for name in suspects if spec.plans or means_unassigned(name)), key=means_unassigned)
    if not (suspects and len(variants) > 2 and engine.rows(f"SELECT 1 FROM {assigned} WHERE switched LIMIT 1")):
        return []
    query = f"""SELECT count(*), count(other), count(CASE WHEN own < other THEN 1 END)
               FROM (SELECT min(CASE WHEN variant = $name THEN coalesce(time_us, 0) END) AS own,
                            min(CASE WHEN variant <> $name THEN coalesce(time_us, 0) END) AS other
                     FROM {rows} GROUP BY id) AS firsts WHERE own IS NOT NULL"""

    def precedes_assignment(name: str) -> bool:
        units, with_variant, in_order = engine.row(sql(query, name=name))
        comes_first = in_order >= MIN_LATER_PROPORTION * with_variant
        if spec.plans:
            return bool(with_variant and (comes_first or means_unassigned(name)))
        return bool(with_variant >= MIN_ASSIGNED_PROPORTION * units and (comes_first or not spec.units.time))

    return sorted(filter(precedes_assignment, suspects[-MAX_SUSPECTS:]))


def find_first_exposures(engine: Engine, spec: Spec, table: Table, rows: str) -> tuple[str, bool]:
    """Return a table of each unit's first exposure among the rows, and whether there are repeats or clusters."""
    if repeats := bool(spec.units.id) and _may_repeat(engine, table):
        first = engine.table(_first_exposures(spec, table, rows))
    else:
        first = engine.view(f"SELECT *, 1 AS exposures, FALSE AS switched, FALSE AS conflicting FROM {rows}")
    if not spec.units.cluster:
        return engine.view(f"SELECT *, switched AS mixed FROM {first}"), repeats
    query = f"""SELECT *, switched OR cluster IN (SELECT cluster FROM {first} WHERE NOT switched
                                                  GROUP BY cluster HAVING min(variant) <> max(variant)) AS mixed
                FROM {first}"""
    return engine.table(query), True


def count_mixed(engine: Engine, assigned: str) -> tuple[int, int, int]:
    """Count the assigned units, those that are mixed, and those of them that are in several variants themselves."""
    return engine.row(
        f"SELECT count(*), count(*) FILTER (WHERE mixed), count(*) FILTER (WHERE switched) FROM {assigned}"
    )


def _may_repeat(engine: Engine, table: Table) -> bool:
    if (
        table.is_view
        and table.id_column == "integer_id"
        and _is_ascending(engine.batches(f"SELECT integer_id FROM {table.name}"))
    ):
        return False
    return bool(
        engine.count_duplicates(
            f"SELECT {fast_hash(table.id_column)} AS hashed FROM {table.name} WHERE {table.id_column} IS NOT NULL"
        )
    )


def _is_ascending(batches: Iterable[pa.RecordBatch]) -> bool:
    """Return whether the ids only ever rise, as in many exports. That is quicker to see than that none repeats."""
    last = None
    for column in (batch.column(0) for batch in batches if len(batch)):
        ids = column.to_numpy(zero_copy_only=False)
        if column.null_count or (last is not None and ids[0] <= last) or (ids[1:] <= ids[:-1]).any():
            return False
        last = ids[-1]
    return True


def _first_exposures(spec: Spec, table: Table, rows: str) -> str:
    """Return a query for each unit's first row. Ties are broken by the rows' values, so their order does not matter."""
    everything = ", ".join(["time_us", "cluster", *table.value_columns])
    outcomes = [
        f"CASE WHEN {table.passes(metric.where)} THEN {table.numbers[str(metric.column)]} END"
        for metric in spec.metrics_on(UNITS).values()
    ]
    outcome = f"hash({', '.join(outcomes)})" if outcomes else "0"
    tied = "OVER (PARTITION BY id, time_us)"
    return f"""
        SELECT * FROM (
            SELECT *, count(*) OVER (PARTITION BY id) AS exposures,
                   min(variant) OVER (PARTITION BY id) <> max(variant) OVER (PARTITION BY id) AS switched,
                   min({outcome}) {tied} <> max({outcome}) {tied} AS conflicting,
                   row_number() OVER (PARTITION BY id ORDER BY {everything}, variant) AS nth
            FROM {rows}
        ) AS numbered WHERE nth = 1"""
