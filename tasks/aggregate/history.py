"""What was known of each unit before its exposure."""

from sqlglot import exp

from liftsift.tasks.aggregate.daily import OLDER, PRE_PERIOD, daily_table, kind_of, over_days, position
from liftsift.tasks.engine import Engine, Sql, select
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
        within, seen = f"{table.name}_within", f"{table.name}_seen"
        summaries: dict[str, Sql] = {}
        older: dict[str, Sql] = {}
        for name in names:
            index, own = position(dataset, name), _summaries(dataset, name, days)
            state = (
                f"CASE WHEN pre{index} IS NOT NULL THEN {ACTIVE} WHEN {seen}.unit IS NULL THEN {NEW} ELSE {DORMANT} END"
            )
            older[f"older{index}"] = f"sum(events{index}) FILTER (WHERE phase = {OLDER})"
            summaries, query = summaries | own, query.select(*own, f"older{index}", f"{state} AS history{index}")
        earlier = f"phase <= {PRE_PERIOD} AND slot < {days.stop} AND {sampled}"
        recent = select(summaries, keep="unit").from_(daily_table(table)).where(earlier, f"slot >= {days.start}")
        anyone = select(older, keep="unit").from_(daily_table(table)).where(earlier).group_by("unit")
        for relation, alias in ((recent.group_by("unit"), within), (anyone, seen)):
            query = query.join(relation.subquery(alias), on=f"{alias}.unit = c.unit", join_type="left")
    return query


def _summaries(dataset: Dataset, name: str, days: range) -> dict[str, Sql]:
    """Days with no events are zeros, merged in as a second group so that no raw squares are subtracted.

    Single precision keeps units with equal histories in one stratum, whatever order their events were added in.
    """
    index, length = position(dataset, name), len(days)
    value = kind_of(dataset.spec.metrics[name]).of_day.format(total=f"total{index}", events=f"events{index}")
    active = f"count({value})"
    squares = f"var_pop({value}) * {active} + power(avg({value}), 2) * {active} * ({length} - {active}) / {length}"
    return {
        f"pre{index}": over_days(dataset, name),
        f"daily{index}": f"least(coalesce(abs(fsum({value})), 0) / {length}, 1e38)::REAL::DOUBLE",
        f"variance{index}": f"least(coalesce(({squares}) / {max(length - 1, 1)}, 0), 1e38)::REAL::DOUBLE",
        f"active{index}": f"{active} / {length}",
        f"idle{index}": f"({days.stop - 1} - max(slot) FILTER (WHERE total{index} IS NOT NULL)) / {length}",
    }
