"""Stage 3: events to units, and units to mergeable moments."""

import logging
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

from liftsift.formats import counted
from liftsift.tasks.aggregate.daily import build_daily
from liftsift.tasks.aggregate.history import build_baseline
from liftsift.tasks.aggregate.layout import Layout, MetricColumns
from liftsift.tasks.aggregate.outcomes import Outcomes, with_caps
from liftsift.tasks.aggregate.recipes import Recipe, recipes
from liftsift.tasks.aggregate.stream import Summarised, stream_moments
from liftsift.tasks.aggregate.summaries import Summary, summarise
from liftsift.tasks.aggregate.trend import by_day, has_trend
from liftsift.tasks.engine import Engine
from liftsift.tasks.ingest import Dataset

__all__ = ["Aggregates", "Layout", "MetricColumns", "Recipe", "Summarised", "Summary", "Trend", "aggregate"]

log = logging.getLogger(__name__)

Trend = Literal["none", "headline", "all"]


@dataclass(frozen=True)
class Aggregates:
    """`joint` has every metric's headline columns together, so that any two estimates have a covariance.

    `metrics` has all of one metric's estimators. That is `joint` too, unless the metric is weighted only for
    comparison: so many strata are kept apart. `days` has each trending metric as it stood at the end of each day.
    """

    variants: list[str]
    recipes: dict[str, Recipe]
    summaries: dict[str, Summary]
    joint: Summarised
    metrics: dict[str, Summarised]
    days: dict[date, dict[str, Summarised]]

    def with_variants(self, variants: list[str]) -> "Aggregates":
        return replace(self, variants=variants)


def aggregate(engine: Engine, dataset: Dataset, *, trend: Trend = "headline") -> Aggregates:
    """`trend` says which estimators to follow by day. The table `final`, of units, stays in the engine."""
    spec = dataset.spec
    for name, table in dataset.logs.items():
        log.info("Aggregating %s of %s", counted(table.rows, "event"), table.label)
        build_daily(engine, dataset, name)
    build_baseline(engine, dataset)
    outcomes = with_caps(engine, Outcomes(dataset))
    engine.table("final", outcomes.query(dataset.timeline.cutoff))
    summaries = summarise(engine, outcomes)
    planned = recipes(engine, dataset, summaries)

    together, apart = Layout(), {}
    for name, recipe in planned.items():
        headline = spec.estimator(name) == "weighted"
        together.add(recipe, weighted=headline).add_balance(recipe)
        if recipe.weighting and not recipe.weighting.fallback and not headline:
            apart[name] = Layout().add(recipe, weighted=True)
    log.info("Summarising %s", counted(sum(dataset.cohort.units), "unit"))
    joint, *others = stream_moments(engine, dataset, [together, *apart.values()], "final")
    metrics = dict.fromkeys(planned, joint) | dict(zip(apart, others, strict=True))
    trending = {
        name: Layout().add(recipe, weighted=trend == "all" or spec.estimator(name) == "weighted")
        for name, recipe in planned.items()
        if trend != "none" and has_trend(spec, name)
    }
    days = by_day(engine, outcomes, trending, metrics) if trending else {}
    return Aggregates(dataset.cohort.variants, planned, summaries, joint, metrics, days)
