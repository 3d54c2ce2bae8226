"""Builds the cohort: the units that count in the experiment, each with its variant and first exposure."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sqlglot import exp

from liftsift.engine import Engine, select, sql, stable_hash
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec import Spec, UnitSource
from liftsift.spec.consistency_rules import plan_key
from liftsift.spec.phases_and_exclusions import MAX_VARIANTS
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import means_unassigned
from liftsift.tasks.ingest.events.time_coverage import TimeCoverage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.daily_entry_counts import DailyEntries, count_entries
from liftsift.tasks.ingest.units.first_exposure import (
    Eligible,
    count_mixed,
    find_first_exposures,
    find_pre_assignment_values,
    respell,
    select_eligible,
)
from liftsift.tasks.ingest.units.randomisation_strata import number_strata
from liftsift.tasks.ingest.values.variant_spellings import find_respellings
from liftsift.timeline import UNSET_CLOCK_GAP, Timeline

# Fewer units than this proportion, such as testers, cannot bias CUPED by having been treated before `start`.
MIN_RESTARTED_PROPORTION, MIN_RESTARTED = 0.05, 20


@dataclass(frozen=True)
class Cohort:
    """The units that count in the experiment. Arm 0 is control. If the spec names no variants, it holds every unit."""

    table: str
    """A table of the units, numbered as `unit`, with their `arm` and any `cluster_number`."""
    assigned: str
    """A table of every unit's first exposure, also of those that were left out. It has `exposures` (how many the unit
    had), `switched` (it was in several variants), `mixed` (it or its cluster was) and `conflicting` (rows that tie for
    first disagree on a metric).
    """
    variants: list[str]
    arm_sizes: list[int]
    clusters: list[int] | None
    entries: DailyEntries
    first_exposure: int | None
    last_exposure: int | None
    coverage: TimeCoverage | None
    has_repeats_or_clusters: bool
    """Whether an id repeats or the spec has clusters, so that counts of rows are not counts of units."""
    eligible: Eligible
    spellings: dict[str, list[str]]
    """The ways in which the data writes a variant, where that is not just its name."""
    pre_assignment_rows: dict[str, int]
    """The number of rows with each value, such as `false`, that a unit has before it is assigned."""
    restarted_units: int
    """The units that were also exposed before `start`, at the time in the column `earlier`."""


def build_cohort(engine: Engine, spec: Spec, timeline: Timeline, table: Table) -> Cohort:
    """Assign each unit to its variant from its first exposure, or raise InputError if there is nothing to compare."""
    source, eligible = spec.units, select_eligible(engine, spec, timeline, table)
    seen = _measure_groups(engine, eligible.rows, "variant")
    changes = find_respellings({name: size.units for name, size in seen.items()}, [spec.control, *spec.planned])
    written = {
        name: [value for value in seen if changes.get(value, value) == name] for name in {*seen, *changes.values()}
    }
    names = sorted(name for name in written if written[name])
    rows = respell(engine, eligible.rows, changes)
    assigned, has_repeats_or_clusters = find_first_exposures(engine, spec, table, rows)
    if (
        pre_assignment := find_pre_assignment_values(engine, spec, rows, assigned, names)
        if has_repeats_or_clusters
        else []
    ):
        rows = respell(engine, eligible.rows, changes, pre_assignment)
        assigned, _ = find_first_exposures(engine, spec, table, rows)
    eligible = replace(eligible, rows=rows)
    assigned, strata = number_strata(engine, spec, table, assigned)
    if not names:
        require_experiment(engine, spec.units, table)
        raise InputError(_explain_no_units(spec, timeline, table, eligible))
    variants = _list_variants(spec, table, [name for name in names if name not in pre_assignment])
    with_earlier, restarted = _add_earlier_exposures(engine, spec, table, eligible, assigned, names)
    kept = _number_units(engine, spec, timeline, table, with_earlier, variants, restarted=bool(restarted))
    if has_repeats_or_clusters or (timeline.start is not None and not source.time):
        found = _measure_groups(engine, kept, "arm", clusters="count(DISTINCT cluster_number)")
        arms = [[found[arm]] if arm in found else [] for arm in range(len(variants))]
    else:
        arms = [[seen[value] for value in written.get(name, [])] for name in variants]
    units = [sum(size.units for size in arm) for arm in arms]
    if not any(units):
        raise InputError(_explain_all_mixed(engine, spec, table, assigned))
    clusters = [sum(size.clusters for size in arm) for arm in arms] if source.cluster else None
    times = [end for arm in arms for size in arm for end in (size.first, size.last) if end is not None]
    entries, coverage = (
        count_entries(engine, spec, timeline, kept, len(arms), strata) if times or strata else (None, None)
    )
    return Cohort(
        table=kept,
        assigned=assigned,
        variants=variants,
        arm_sizes=units,
        clusters=clusters,
        entries=entries if entries and (source.time or strata) else DailyEntries.without_times(clusters or units),
        first_exposure=min(times, default=None),
        last_exposure=max(times, default=None),
        coverage=coverage,
        has_repeats_or_clusters=has_repeats_or_clusters,
        eligible=eligible,
        spellings={name: written[name] for name in changes.values()},
        pre_assignment_rows={name: sum(seen[value].units for value in written[name]) for name in pre_assignment},
        restarted_units=restarted,
    )


class _Size(NamedTuple):
    units: int
    clusters: int
    first: int | None
    last: int | None


def _measure_groups(engine: Engine, relation: str, key: str, clusters: str = "0") -> dict[Any, _Size]:
    query = f"""SELECT {key}, count(*), {clusters}, min(time_us), max(time_us) FROM {relation}
                GROUP BY 1 ORDER BY 1 LIMIT {10 * MAX_VARIANTS}"""
    return {name: _Size(*rest) for name, *rest in engine.rows(query)}


def _list_variants(spec: Spec, table: Table, seen: list[str]) -> list[str]:
    """Return the variants to compare, control first, or raise InputError."""
    column = f"{table.label}: column {quote(spec.units.variant)}"
    if not spec.units.variant:
        return seen
    if len(seen) > MAX_VARIANTS:
        raise InputError(
            f"{column} has more than {MAX_VARIANTS} different values. "
            "Check that it is the column that names each unit's variant."
        )
    if spec.plans:
        if not set(seen) & set(spec.planned):
            key = plan_key(spec)
            raise InputError(f"{column} has none of the variants in `{key}`. It has {join_names(map(quote, seen))}.")
        seen = [name for name, takes_units in spec.planned.items() if takes_units or name in seen]
    elif spec.control not in seen:
        hint = suggest_name(spec.control, seen, what="variants")
        raise InputError(f"{column} has no variant {quote(spec.control)}, the control. {hint}")
    elif len(seen) == 1:
        raise InputError(
            f"{column} has only the control, {quote(spec.control)}. There is nothing to compare it with. "
            "Check that the data and any `where` include the other variants."
        )
    return [spec.control, *(name for name in seen if name != spec.control)]


def require_experiment(engine: Engine, source: UnitSource, table: Table) -> None:
    """Raise InputError, with the experiments that there are, if `experiment_column` never has the spec's."""
    if not source.experiment_column or table.rows:
        return
    scan = table.provenance.scan
    name = values.text(scan.columns[source.experiment_column])
    query = sql(f"SELECT DISTINCT $name FROM {scan.view} WHERE $name IS NOT NULL ORDER BY 1 LIMIT 1000", name=name)
    found = [name for (name,) in engine.rows(query)]
    if found and source.experiment not in found:
        raise InputError(
            f"{table.label}: column {quote(source.experiment_column)} has no experiment {quote(source.experiment)}. "
            f"{suggest_name(str(source.experiment), found, what='experiments')} "
            "If the log has another name for it, set `experiment` under `units`."
        )


def _explain_no_units(spec: Spec, timeline: Timeline, table: Table, eligible: Eligible) -> str:
    if eligible.excluded_units:
        return (
            f"{table.label}: no unit is left, because every unit ({eligible.excluded_units:,} in all) "
            "has a row that meets the `without` condition."
        )
    if not table.rows:
        keys = join_names(f"`{key}`" for key in ("where", "without") if getattr(spec.units, key))
        return f"{table.label}: there are no rows{f' that pass its {keys}' if table.input.rows else ''}."
    first, last = table.counts.first, table.counts.last
    if first is not None and last is not None and (first >= eligible.until or (timeline.start or first) > last):
        return (
            f"{table.label}: the exposures run from {timeline.text(first)} to {timeline.text(last)}, "
            "and none is within the experiment's dates. "
            f"Check `start`, {'`entry_end`, ' if spec.entry_end else ''}`end` and any --as-of."
        )
    columns = [quote(name) for name in (spec.units.variant, spec.units.id, spec.units.cluster, spec.units.time) if name]
    message = f"{table.label}: no row within the experiment has a value in {join_names(columns)}."
    if placeholders := table.anomalies.placeholder_ids:
        message += f" An id such as {join_names(map(quote, placeholders), joiner='or')} counts as missing."
    return message


def _explain_all_mixed(engine: Engine, spec: Spec, table: Table, assigned: str) -> str:
    units, mixed, switched = count_mixed(engine, assigned)
    if 2 * switched < mixed:
        cause, fix = (
            f"in a {quote(spec.units.cluster)} cluster that has several variants",
            "Check that `cluster` names the column that was randomised",
        )
    else:
        cause, fix = (
            "seen in more than one variant",
            "If the rows come from several experiments, choose one with a `where` under `units`",
        )
    verb = "is" if mixed == 1 else "are"
    rest = ", and the rest are in no planned variant" if mixed < units else ""
    return f"{table.label}: no unit is left. Of {pluralize(units, 'unit')}, {mixed:,} {verb} {cause}{rest}.\n{fix}."


def _add_earlier_exposures(
    engine: Engine, spec: Spec, table: Table, eligible: Eligible, assigned: str, variants: list[str]
) -> tuple[str, int]:
    """Add to `assigned` the column `earlier`, a unit's first exposure before `start`, if many units have one.

    Return the table, and the number of such units, which is 0 if they are few.
    """
    since, first = eligible.since, table.counts.first
    if not (spec.start and spec.pre_period and spec.events) or since is None or first is None or first >= since:
        return assigned, 0
    unassigned = [
        name for name in variants if name != spec.control and name not in spec.planned and means_unassigned(name)
    ]
    query = f"""SELECT id AS earlier_id, min(time_us) AS earlier FROM {table.name}
                WHERE {eligible.complete_sql} AND time_us BETWEEN {since - UNSET_CLOCK_GAP} AND {since - 1}
                    AND NOT $unassigned
                GROUP BY id"""
    test = exp.column("variant").isin(*map(exp.Literal.string, unassigned)) if unassigned else exp.false()
    earlier = engine.table(sql(query, unassigned=test))
    joined = engine.view(f"SELECT * FROM {assigned} LEFT JOIN {earlier} ON id = earlier_id")
    units, again = engine.row(f"SELECT count(*), count(earlier) FROM {joined}")
    return (joined, int(again)) if again >= max(MIN_RESTARTED_PROPORTION * units, MIN_RESTARTED) else (assigned, 0)


def _number_units(
    engine: Engine, spec: Spec, timeline: Timeline, table: Table, assigned: str, variants: list[str], *, restarted: bool
) -> str:
    """Return a table of the units that count.

    `unit` is the rank of the id, its stable hash if the table is a view, or the row number if there is no id.
    """
    arm = exp.case("variant")
    for index, name in enumerate(variants):
        arm = arm.when(exp.Literal.string(name), str(index))
    # With no time of their own, all units are exposed at the start.
    start = None if spec.units.time else timeline.start
    kept = exp.select("*").from_(assigned).where(sql("NOT mixed AND $arm IS NOT NULL", arm=arm))
    columns = {
        "unit": stable_hash("id") if spec.units.id else sql("row_number() OVER ()"),
        "arm": arm,
        "cluster_number": sql("NULL::BIGINT"),
        "time_us": sql("time_us" if start is None else f"{start}::BIGINT"),
        "day": sql("day" if start is None else str(timeline.day(start))),
    }
    if restarted:
        columns["earlier"] = sql("earlier")
    if spec.units.cluster and spec.units.time:
        kept = select({"entered": "min(time_us) OVER (PARTITION BY cluster)"}, keep="*").from_(kept.subquery("members"))
        columns["entered"] = sql("entered")
    if spec.units.cluster:
        kept, columns["cluster_number"] = engine.ranked(kept, "cluster", "cluster_rank"), sql("cluster_rank")
    # A view must not sort all its rows for every query.
    if spec.units.id and not table.is_view:
        kept, columns["unit"] = engine.ranked(kept, "id", "id_rank", unique=True), sql("id_rank")
    keep = [*dict.fromkeys(["id", table.id_column]), *table.value_columns, *(["stratum"] if spec.units.strata else [])]
    return table.store(engine, select(columns, keep=", ".join(keep)).from_(kept.subquery("kept")))
