"""What was known of each unit before its exposure."""

from sqlglot import exp

from liftsift.engine import Engine, Sql, select
from liftsift.tasks.aggregate.daily import OLDER, PRE_PERIOD, daily_table, day_total, kind_of, over_days, position
from liftsift.tasks.ingest import Dataset

NEW, DORMANT, ACTIVE = 0, 1, 2


def build_baseline(engine: Engine, dataset: Dataset) -> None:
    """Create `baseline`: the cohort, with its history over the whole pre-period."""
    query = with_history(dataset, range(-dataset.spec.pre_days, 0))
    (engine.table if query.args.get("joins") else engine.view)("baseline", query)


def with_history(dataset: Dataset, days: range, *, every: int = 1) -> exp.Select:
    """One in `every` units of the cohort, summarised over some days of the pre-period, which end at −1.

    For metric number i, `history{i}` says whether the unit was new, dormant or active. For an active unit `pre{i}` is
    the metric over those days, `daily{i}` and `variance{i}` the mean and sample variance of its daily values,
    `active{i}` the share of days with an event, and `idle{i}` the share that has passed since the last. `older{i}`
    counts any unit's events from before the pre-period.
    """
    spec, sampled = dataset.spec, f"unit % {every} = 0" if every > 1 else "TRUE"
    query = exp.select("c.*").from_(exp.select("*").from_("cohort").where(sampled).subquery("c"))
    for source, table in dataset.logs.items():
        names = [name for name in spec.metrics_on(source) if spec.has_history(name)]
        if not names:
            continue
        alias, recent = f"{table.name}_past", f"CASE WHEN slot >= {days.start} THEN {{}} END"
        daily: dict[str, Sql] = {}
        summaries: dict[str, Sql] = {}
        for name in names:
            index = position(dataset, name)
            daily[f"total{index}"] = recent.format(day_total(dataset, name))
            daily[f"events{index}"] = recent.format(f"events{index}")
            daily[f"old{index}"] = f"CASE WHEN phase = {OLDER} THEN events{index} END"
            own = _summaries(dataset, name, days) | {f"older{index}": f"sum(old{index})::DOUBLE"}
            state = f"""CASE WHEN pre{index} IS NOT NULL THEN {ACTIVE}
                             WHEN {alias}.unit IS NULL THEN {NEW} ELSE {DORMANT} END"""
            summaries, query = summaries | own, query.select(*own, f"({state})::TINYINT AS history{index}")
        earlier = select(daily, keep="unit, slot").from_(daily_table(table))
        earlier = earlier.where(f"phase <= {PRE_PERIOD} AND slot < {days.stop} AND {sampled}")
        past = select(summaries, keep="unit").from_(earlier.subquery("earlier")).group_by("unit")
        query = query.join(past.subquery(alias), on=f"{alias}.unit = c.unit", join_type="left")
    return query


def _summaries(dataset: Dataset, name: str, days: range) -> dict[str, Sql]:
    """Days with no events are zeros, merged in as a second group so that no raw squares are subtracted.

    Single precision keeps units with equal histories in one stratum, whatever order their events were added in.
    """
    index, length = position(dataset, name), len(days)
    kind, total = kind_of(dataset.spec.metrics[name]), f"total{index}"
    value = f"{total} / nullif(events{index}, 0)" if kind.over == "mean" else total
    active, added = f"count({value})", f"fsum({value})" if kind.within else f"sum({value})"
    squares = f"power({added} / nullif({active}, 0), 2) * {active} * ({length} - {active}) / {length}"
    squares = squares if kind.flag else f"var_pop({value}) * {active} + {squares}"
    return {
        f"pre{index}": over_days(kind, total, f"events{index}"),
        f"daily{index}": f"least(coalesce(abs({added}), 0) / {length}, 1e38)::REAL::DOUBLE",
        f"variance{index}": f"least(coalesce(({squares}) / {max(length - 1, 1)}, 0), 1e38)::REAL::DOUBLE",
        f"active{index}": f"{active} / {length}",
        f"idle{index}": f"({days.stop - 1} - max(CASE WHEN {total} IS NOT NULL THEN slot END)) / {length}",
    }
