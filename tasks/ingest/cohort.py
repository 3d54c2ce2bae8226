"""Which units are in the experiment, and in which arm."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, select, sql, stable_hash
from liftsift.errors import InputError, suggestion
from liftsift.formats import listing, quoted
from liftsift.spec import UNITS, Spec
from liftsift.spec.model import MOST_VARIANTS
from liftsift.tasks.ingest.table import Table
from liftsift.tasks.ingest.values.spellings import respellings
from liftsift.timeline import Timeline


@dataclass(frozen=True)
class Cohort:
    """The units that count. Arm 0 is control; where the spec names no variants, it holds every unit.

    The table `assigned` has every unit's first exposure, with `exposures` (how many it had), `mixed` (it or its
    cluster was in several variants) and `conflicting` (rows that tie for first disagree on a metric). The table
    `cohort` has those that are kept, numbered as `unit`, with their `arm` and, if any, `cluster_number`. Unless
    it is a view, it is stored in order of those numbers, and units with ids have their `seat` in that order, from 0.
    Unless they were `regrouped`, by a repeated id or by clusters, each unit was one row.
    `complete` and `since` select the rows of the unit table that have all their keys and are not too early.
    `spellings` has the ways in which the data writes a variant, where that is not just its name.
    """

    variants: list[str]
    units: list[int]
    clusters: list[int] | None
    first: int | None
    last: int | None
    regrouped: bool
    complete: str
    since: int | None
    spellings: dict[str, list[str]]


def build_cohort(engine: Engine, spec: Spec, timeline: Timeline, table: Table) -> Cohort:
    source = spec.units
    keys = {"variant": source.variant, table.key: source.id, "cluster": source.cluster, "moment": source.time}
    complete = " AND ".join(f"{key} IS NOT NULL" for key, column in keys.items() if column) or "TRUE"
    since = timeline.start
    if since is not None and table.date_only:
        since = timeline.midnight(timeline.day(since))
    eligible = exp.select("*").from_(table.name).where(complete)
    if source.time:
        eligible = eligible.where(f"moment < {timeline.cutoff}", f"moment >= {since}" if since is not None else "TRUE")
    engine.view("as_spelled", eligible)
    seen = _sizes(engine, "as_spelled", "variant")
    changes = respellings({name: each.units for name, each in seen.items()}, [spec.control, *(spec.allocation or ())])
    _unify(engine, changes)
    regrouped = _assign(engine, spec, table)

    written = {name: [each for each in seen if changes.get(each, each) == name] for name in {*seen, *changes.values()}}
    variants = _variants(engine, spec, timeline, table, sorted(name for name in written if written[name]))
    _keep(engine, spec, timeline, table, variants)
    if regrouped or (timeline.start is not None and not source.time):
        found = _sizes(engine, "cohort", "arm", clusters="count(DISTINCT cluster_number)")
        arms = [[found[arm]] if arm in found else [] for arm in range(len(variants))]
    else:
        arms = [[seen[each] for each in written.get(name, [])] for name in variants]
    units = [sum(each.units for each in arm) for arm in arms]
    moments = [end for arm in arms for each in arm for end in (each.first, each.last) if end is not None]
    return Cohort(
        variants=variants,
        units=units,
        clusters=[sum(each.clusters for each in arm) for arm in arms] if source.cluster else None,
        first=min(moments, default=None),
        last=max(moments, default=None),
        regrouped=regrouped,
        complete=complete,
        since=since,
        spellings={name: written[name] for name in changes.values()},
    )


class _Size(NamedTuple):
    units: int
    clusters: int
    first: int | None
    last: int | None


def _sizes(engine: Engine, relation: str, key: str, clusters: str = "0") -> dict[Any, _Size]:
    query = f"""SELECT {key}, count(*), {clusters}, min(moment), max(moment) FROM {relation}
                GROUP BY 1 ORDER BY 1 LIMIT {10 * MOST_VARIANTS}"""
    return {name: _Size(*rest) for name, *rest in engine.rows(query)}


def _unify(engine: Engine, changes: dict[str, str]) -> None:
    variant = exp.case("variant")
    for written, name in changes.items():
        variant = variant.when(exp.Literal.string(written), exp.Literal.string(name))
    template = "SELECT * REPLACE ($variant AS variant) FROM as_spelled" if changes else "SELECT * FROM as_spelled"
    engine.view("eligible", sql(template, variant=variant.else_("variant")))


def _assign(engine: Engine, spec: Spec, table: Table) -> bool:
    if repeated := bool(spec.units.id) and _may_repeat(engine, table):
        engine.table("first_exposures", _first_exposures(spec, table))
    else:
        engine.view(
            "first_exposures", "SELECT *, 1 AS exposures, FALSE AS wandered, FALSE AS conflicting FROM eligible"
        )
    if not spec.units.cluster:
        engine.view("assigned", "SELECT *, wandered AS mixed FROM first_exposures")
        return repeated
    engine.table(
        "assigned",
        """SELECT *, wandered OR cluster IN (SELECT cluster FROM first_exposures WHERE NOT wandered
                                             GROUP BY cluster HAVING min(variant) <> max(variant)) AS mixed
           FROM first_exposures""",
    )
    return True


def _may_repeat(engine: Engine, table: Table) -> bool:
    if table.lazy and table.key == "whole_id" and _rises(engine.batches(f"SELECT whole_id FROM {table.name}")):
        return False
    engine.view("hashed_ids", f"SELECT hash({table.key}) AS hashed FROM {table.name} WHERE {table.key} IS NOT NULL")
    return bool(engine.repeats("hashed_ids", "hashed"))


def _rises(batches: Iterable[pa.RecordBatch]) -> bool:
    """Exports are often in order of id, which is quicker to see than that none repeats. It stops where they are not."""
    last = None
    for column in (batch.column(0) for batch in batches if len(batch)):
        ids = column.to_numpy(zero_copy_only=False)
        if column.null_count or (last is not None and ids[0] <= last) or (ids[1:] <= ids[:-1]).any():
            return False
        last = ids[-1]
    return True


def _first_exposures(spec: Spec, table: Table) -> str:
    """Ties are broken by the rows' values, so that their order in the file does not matter."""
    everything = ", ".join(
        ["moment", "cluster", *table.numbers.values(), *table.labels.values(), *table.filters.values()]
    )
    outcomes = [
        f"CASE WHEN {table.passes(metric.where)} THEN {table.numbers[str(metric.column)]} END"
        for metric in spec.metrics_on(UNITS).values()
    ]
    outcome = f"hash({', '.join(outcomes)})" if outcomes else "0"
    tied = "OVER (PARTITION BY id, moment)"
    return f"""
        SELECT * FROM (
            SELECT *, count(*) OVER (PARTITION BY id) AS exposures,
                   min(variant) OVER (PARTITION BY id) <> max(variant) OVER (PARTITION BY id) AS wandered,
                   min({outcome}) {tied} <> max({outcome}) {tied} AS conflicting,
                   row_number() OVER (PARTITION BY id ORDER BY {everything}, variant) AS nth
            FROM eligible
        ) AS numbered WHERE nth = 1"""


def _variants(engine: Engine, spec: Spec, timeline: Timeline, table: Table, seen: list[str]) -> list[str]:
    column = f"{table.label}: column {quoted(spec.units.variant)}"
    if not seen:
        raise InputError(_nobody(engine, spec, timeline, table))
    if not spec.units.variant:
        return seen
    if len(seen) > MOST_VARIANTS:
        raise InputError(
            f"{column} has more than {MOST_VARIANTS} different values. Is it the one that names the variant?"
        )
    if spec.allocation is not None:
        if not set(seen) & set(spec.allocation):
            raise InputError(f"{column} has none of the variants in `allocation`. It has {listing(map(quoted, seen))}.")
        seen = [name for name, weight in spec.allocation.items() if weight or name in seen]
    elif spec.control not in seen:
        hint = suggestion(spec.control, seen, what="variants")
        raise InputError(f"{column} has no variant {quoted(spec.control)}, the control. {hint}")
    elif len(seen) == 1:
        raise InputError(f"{column} has only the control, {quoted(spec.control)}. There is nothing to compare it with.")
    return [spec.control, *(name for name in seen if name != spec.control)]


def _nobody(engine: Engine, spec: Spec, timeline: Timeline, table: Table) -> str:
    if not table.rows:
        return f"{table.label}: there are no rows{' that pass its `where`' if table.input.rows else ''}."
    first, last = table.counts.first, table.counts.last
    if first is not None and last is not None and (first >= timeline.cutoff or (timeline.start or first) > last):
        return (
            f"{table.label}: the exposures run from {timeline.text(first)} to {timeline.text(last)}, "
            "and none is within the experiment. Check `start`, `end` and the as-of time."
        )
    keys = [quoted(name) for name in (spec.units.variant, spec.units.id, spec.units.cluster, spec.units.time) if name]
    return f"{table.label}: no row within the experiment has a value in {listing(keys)}."


def _keep(engine: Engine, spec: Spec, timeline: Timeline, table: Table, variants: list[str]) -> None:
    arm = exp.case("variant")
    for index, name in enumerate(variants):
        arm = arm.when(exp.Literal.string(name), str(index))
    # With no time of their own, all units are exposed at the start.
    start = None if spec.units.time else timeline.start
    kept = exp.select("*").from_("assigned").where(sql("NOT mixed AND $arm IS NOT NULL", arm=arm))
    columns = {
        "unit": stable_hash("id") if spec.units.id else sql("row_number() OVER ()"),
        "arm": arm,
        "cluster_number": sql("NULL::BIGINT"),
        "moment": sql("moment" if start is None else f"{start}::BIGINT"),
        "day": sql("day" if start is None else str(timeline.day(start))),
    }
    order = []
    if spec.units.cluster:
        kept, columns["cluster_number"] = engine.ranked(kept, "cluster", "cluster_rank"), sql("cluster_rank")
        order = ["cluster_number", "unit"]
    # A view must not sort all its rows for every query.
    if spec.units.id and not table.lazy:
        kept, columns["unit"] = engine.ranked(kept, "id", "id_rank", unique=True), sql("id_rank")
        if spec.units.cluster:
            paired = select({"pair": f"cluster_rank * {2**31} + id_rank"}, keep="*").from_(kept.subquery("ranked"))
            kept = engine.ranked(paired, "pair", "pair_rank", unique=True)
        columns["seat"], order = sql(f"({'pair_rank' if spec.units.cluster else 'id_rank'} - 1)::INTEGER"), []
    keep = [*dict.fromkeys(["id", table.key]), *table.numbers.values(), *table.labels.values(), *table.filters.values()]
    query = select(columns, keep=", ".join(keep)).from_(kept.subquery("kept"))
    # A fixed order fixes how sums are rounded, whatever the order of the files' rows. Spark sorts where it must.
    table.store(engine, "cohort", query.order_by(*order) if order and engine.is_local else query)
