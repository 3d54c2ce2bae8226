"""Summarises what moments do not show about a metric's values: extremes, counts of 0 and 1, and capping."""

from dataclasses import dataclass

from liftsift.engine import Engine, select, sql
from liftsift.spec import UNITS
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.tasks.aggregate.column_summaries import shapes_of
from liftsift.tasks.aggregate.metrics.activation import IS_ACTIVATED
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.metrics.unit_values_sql import Cap, Outcomes
from liftsift.tasks.aggregate.moments.from_arrow_columns import Census
from liftsift.tasks.ingest import Dataset


@dataclass(frozen=True)
class Summary:
    """The range, skewness and capping of one metric's values. For a ratio, these are of its numerator.

    It pools all arms, so that nothing decided from it can favour one.
    """

    units: int
    zeros: int
    ones: int
    lowest: float | None
    highest: float | None
    skewness: float | None
    cap: Cap | None
    capped_units: int | None

    @classmethod
    def of(cls, shape: Shape, cap: Cap | None = None, capped_units: int | None = None) -> "Summary":
        lowest, highest = (shape.lowest, shape.highest) if shape.count else (None, None)
        return cls(shape.count, shape.zeros, shape.ones, lowest, highest, shape.skewness, cap, capped_units)

    @property
    def is_proportion(self) -> bool:
        return self.units > 0 and self.zeros + self.ones == self.units

    @property
    def unusual_share(self) -> float:
        """The share of units that differ from the usual value, taking that to be 0 or 1."""
        return 1 - max(self.zeros, self.ones) / self.units if self.units else 0.0


def summarise(engine: Engine, outcomes: Outcomes, census: Census) -> dict[str, Summary]:
    dataset = outcomes.dataset
    values = {name: sql(f"y{position(dataset, name)}") for name in dataset.spec.metrics}
    shapes = census.shapes(values)
    shapes |= shapes_of(engine, "final", {name: each for name, each in values.items() if name not in shapes})
    over = {
        name: sql("count(CASE WHEN $binds THEN 1 END)", binds=cap.binds(sql(f"raw{position(dataset, name)}")))
        for name, cap in outcomes.caps.items()
    }
    capped = engine.measure("final", over)
    return {name: Summary.of(shapes[name], outcomes.caps.get(name), capped.get(name)) for name in dataset.spec.metrics}


def gaps_by_arm(engine: Engine, dataset: Dataset, census: Census) -> dict[str, list[int]]:
    """For metrics on the unit table, the number of units that pass the filter and have no value."""
    table = dataset.units
    gaps = {
        name: f"count(CASE WHEN {table.passes(each.where)} AND {column} IS NULL THEN 1 END)"
        for name, each in dataset.spec.metrics_on(UNITS).items()
        if sql(column := table.numbers[str(each.column)]) not in census.whole
    }
    query = select({f"m{index}": each for index, each in enumerate(gaps.values())}, keep="arm")
    query = query.from_("baseline").where(IS_ACTIVATED) if dataset.spec.activation else query.from_("cohort")
    found = {arm: counts for arm, *counts in engine.rows(query.group_by("arm"))} if gaps else {}
    arms = range(len(dataset.cohort.variants))
    return {name: [found[arm][index] if arm in found else 0 for arm in arms] for index, name in enumerate(gaps)}
