"""Stage 3: events to units, and units to mergeable moments."""

import logging
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal

from liftsift.engine import Engine
from liftsift.formats import counted
from liftsift.spec import Spec
from liftsift.tasks.aggregate.cross import Cross, from_buckets, from_control
from liftsift.tasks.aggregate.daily import build_daily
from liftsift.tasks.aggregate.history import build_baseline
from liftsift.tasks.aggregate.known import known_moments, known_shapes
from liftsift.tasks.aggregate.layout import Layout, MetricColumns
from liftsift.tasks.aggregate.other_specs import other_specs
from liftsift.tasks.aggregate.outcomes import Outcomes, with_caps
from liftsift.tasks.aggregate.recipes import Recipe, recipes
from liftsift.tasks.aggregate.residuals import skewness
from liftsift.tasks.aggregate.stream import Summarised, stream_moments
from liftsift.tasks.aggregate.summaries import Summary, summarise
from liftsift.tasks.aggregate.trend import by_day, has_trend
from liftsift.tasks.ingest import Dataset

__all__ = ["Aggregates", "Layout", "MetricColumns", "Recipe", "Summarised", "Summary", "Trend", "aggregate"]

log = logging.getLogger(__name__)

Trend = Literal["none", "headline", "all"]


@dataclass(frozen=True)
class Aggregates:
    """`metrics` has the moments for all of a metric's estimators, and `cross` what covariances between metrics need.

    `days` has each trending metric as it stood at the end of each day. `skewness` is the worst that a metric's tests
    must allow for. `otherwise` has some metrics again under another spec, by the name of the check that calls for it.
    """

    variants: list[str]
    recipes: dict[str, Recipe]
    summaries: dict[str, Summary]
    skewness: dict[str, float]
    cross: Cross
    metrics: dict[str, Summarised]
    days: dict[date, dict[str, Summarised]]
    otherwise: dict[str, tuple[Spec, "Aggregates"]] = field(default_factory=dict)

    def with_variants(self, variants: list[str]) -> "Aggregates":
        return replace(self, variants=variants)


def aggregate(engine: Engine, dataset: Dataset, *, trend: Trend = "headline") -> Aggregates:
    """`trend` says which estimators to follow by day. The table `final`, of units, stays in the engine."""
    for name, table in dataset.logs.items():
        log.info("Aggregating %s of %s", counted(table.rows, "event"), table.label)
        build_daily(engine, dataset, name)
    build_baseline(engine, dataset)
    log.info("Summarising %s", counted(sum(dataset.cohort.units), "unit"))
    # These come first, because each leaves its own `final`.
    otherwise = {
        check: (other, _of_units(engine, replace(dataset, spec=other), names, "none"))
        for check, (other, names) in other_specs(dataset.spec).items()
    }
    return replace(_of_units(engine, dataset, list(dataset.spec.metrics), trend), otherwise=otherwise)


def _of_units(engine: Engine, dataset: Dataset, names: list[str], trend: Trend) -> Aggregates:
    spec, outcomes = dataset.spec, with_caps(engine, Outcomes(dataset))
    dataset.units.store(engine, "final", outcomes.query(dataset.timeline.cutoff))
    summaries = summarise(engine, outcomes, known_shapes(dataset))
    planned = recipes(engine, dataset, summaries, names)
    metrics, cross = _moments(engine, dataset, planned)
    skewed = skewness(engine, dataset, metrics, summaries)
    trending = {
        name: Layout().add(recipe, weighted=trend == "all" or spec.estimator(name) == "weighted")
        for name, recipe in planned.items()
        if trend != "none" and has_trend(spec, name)
    }
    days = by_day(engine, outcomes, trending, metrics) if trending else {}
    return Aggregates(dataset.cohort.variants, planned, summaries, skewed, cross, metrics, days)


def _moments(engine: Engine, dataset: Dataset, planned: dict[str, Recipe]) -> tuple[dict[str, Summarised], Cross]:
    """Metrics share one layout, except those weighted only for comparison, whose many strata are kept apart.

    Where the spec takes a shortcut to the correlation, each metric has a narrow layout of its own.
    """
    spec, together, apart = dataset.spec, Layout(), {}
    shortcut = {"control": from_control, "buckets": from_buckets}.get(spec.fdr.correlation)
    for name, recipe in planned.items():
        headline = spec.estimator(name) == "weighted"
        together.add(recipe, weighted=headline)
        if shortcut or (recipe.weighting and not recipe.weighting.fallback and not headline):
            apart[name] = Layout().add(recipe, weighted=True).add_balance(recipe)
        else:
            together.add_balance(recipe)
    layouts = [*apart.values(), *([] if shortcut else [together])]
    summarised = known_moments(dataset, layouts) or stream_moments(engine, dataset, layouts, "final")
    metrics = dict.fromkeys(planned, summarised[-1]) | dict(zip(apart, summarised, strict=False))
    return metrics, shortcut(engine, dataset, together) if shortcut else Cross.exact(summarised[-1])
