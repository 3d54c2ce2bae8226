"""Which units are in the experiment, and in which arm."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.errors import InputError, suggestion
from liftsift.formats import listing, quoted
from liftsift.spec import UNITS, Spec
from liftsift.spec.model import MOST_VARIANTS
from liftsift.tasks.engine import Engine, select, sql
from liftsift.tasks.ingest.spellings import respellings
from liftsift.tasks.ingest.staging import Table
from liftsift.timeline import Timeline


@dataclass(frozen=True)
class Cohort:
    """The units that count. Arm 0 is control; where the spec names no variants, it holds every unit.

    The table `assigned` has every unit's first exposure, with `exposures` (how many it had), `mixed` (it or its
    cluster was in several variants) and `conflicting` (rows that tie for first disagree on a metric). The table
    `cohort` has those that are kept, numbered as `unit`, with their `arm` and, if any, `cluster_number`.
    `complete` and `since` select the rows of the unit table that have all their keys and are not too early.
    `spellings` has the ways in which the data writes a variant, where that is not just its name.
    """

    variants: list[str]
    units: list[int]
    clusters: list[int] | None
    first: int | None
    last: int | None
    complete: str
    since: int | None
    spellings: dict[str, list[str]]


def build_cohort(engine: Engine, spec: Spec, timeline: Timeline, table: Table) -> Cohort:
    source = spec.units
    keys = {"variant": source.variant, "id": source.id, "cluster": source.cluster, "moment": source.time}
    complete = " AND ".join(f"{key} IS NOT NULL" for key, column in keys.items() if column) or "TRUE"
    since = timeline.start
    if since is not None and table.date_only:
        since = timeline.midnight(timeline.day(since))
    eligible = exp.select("*").from_(table.name).where(complete)
    if source.time:
        eligible = eligible.where(f"moment < {timeline.cutoff}", f"moment >= {since}" if since is not None else "TRUE")
    engine.view("as_spelled", eligible)
    spellings = _unify(engine, spec)
    _assign(engine, spec, table)

    variants = _variants(engine, spec, timeline, table)
    _keep(engine, spec, timeline, table, variants)
    sizes = {
        arm: rest
        for arm, *rest in engine.rows("SELECT arm, count(*), count(DISTINCT cluster_number) FROM cohort GROUP BY arm")
    }
    units, clusters = zip(*(sizes.get(arm, (0, 0)) for arm in range(len(variants))), strict=True)
    first, last = engine.row("SELECT min(moment), max(moment) FROM cohort")
    return Cohort(
        variants, list(units), list(clusters) if source.cluster else None, first, last, complete, since, spellings
    )


def _unify(engine: Engine, spec: Spec) -> dict[str, list[str]]:
    seen = dict(
        engine.rows(f"SELECT variant, count(*) FROM as_spelled GROUP BY 1 ORDER BY 1 LIMIT {10 * MOST_VARIANTS}")
    )
    changes, variant = respellings(seen, [spec.control, *(spec.allocation or ())]), exp.case("variant")
    for written, name in changes.items():
        variant = variant.when(exp.Literal.string(written), exp.Literal.string(name))
    template = "SELECT * REPLACE ($variant AS variant) FROM as_spelled" if changes else "SELECT * FROM as_spelled"
    engine.view("eligible", sql(template, variant=variant.else_("variant")))
    return {name: [each for each in seen if changes.get(each, each) == name] for name in changes.values()}


def _assign(engine: Engine, spec: Spec, table: Table) -> None:
    if spec.units.id and engine.value("SELECT count(*) > count(DISTINCT id) FROM eligible"):
        engine.table("first_exposures", _first_exposures(spec, table))
    else:
        engine.view(
            "first_exposures", "SELECT *, 1 AS exposures, FALSE AS wandered, FALSE AS conflicting FROM eligible"
        )
    if not spec.units.cluster:
        engine.view("assigned", "SELECT *, wandered AS mixed FROM first_exposures")
        return
    engine.table(
        "assigned",
        """SELECT *, wandered OR cluster IN (SELECT cluster FROM first_exposures WHERE NOT wandered
                                             GROUP BY cluster HAVING min(variant) <> max(variant)) AS mixed
           FROM first_exposures""",
    )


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
        SELECT *, count(*) OVER (PARTITION BY id) AS exposures,
               min(variant) OVER (PARTITION BY id) <> max(variant) OVER (PARTITION BY id) AS wandered,
               min({outcome}) {tied} <> max({outcome}) {tied} AS conflicting
        FROM eligible QUALIFY row_number() OVER (PARTITION BY id ORDER BY {everything}, variant) = 1"""


def _variants(engine: Engine, spec: Spec, timeline: Timeline, table: Table) -> list[str]:
    seen = [
        name for (name,) in engine.rows(f"SELECT DISTINCT variant FROM eligible ORDER BY 1 LIMIT {MOST_VARIANTS + 1}")
    ]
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
    first, last = engine.row(f"SELECT min(moment), max(moment) FROM {table.name}")
    if first is not None and (first >= timeline.cutoff or (timeline.start or first) > last):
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
    # A view must not sort all its rows for every query.
    by_id = "(hash(id) >> 1)::BIGINT" if table.lazy else "row_number() OVER (ORDER BY id)"
    columns = {
        "unit": sql(by_id if spec.units.id else "row_number() OVER ()"),
        "arm": arm,
        "cluster_number": sql("dense_rank() OVER (ORDER BY cluster)" if spec.units.cluster else "NULL::BIGINT"),
        "moment": sql("moment" if start is None else f"{start}::BIGINT"),
        "day": sql("day" if start is None else str(timeline.day(start))),
    }
    keep = ", ".join(["id", *table.numbers.values(), *table.labels.values(), *table.filters.values()])
    kept = sql("NOT mixed AND $arm IS NOT NULL", arm=arm)
    table.store(engine, "cohort", select(columns, keep=keep).from_("assigned").where(kept))
