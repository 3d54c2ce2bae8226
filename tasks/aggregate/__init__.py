"""Stage 3: events to units, and units to mergeable moments."""

import logging
from dataclasses import dataclass
from datetime import date

from liftsift.formats import counted
from liftsift.stats.moments import Moments
from liftsift.tasks.aggregate.daily import build_baseline, build_daily
from liftsift.tasks.aggregate.layout import Layout, MetricColumns, plan
from liftsift.tasks.aggregate.outcomes import Outcomes, with_caps
from liftsift.tasks.aggregate.stream import stream_moments
from liftsift.tasks.aggregate.summaries import Summary, summarise
from liftsift.tasks.aggregate.trend import has_trend, trend_days
from liftsift.tasks.engine import Engine
from liftsift.tasks.ingest import Dataset

__all__ = ["Aggregates", "Layout", "MetricColumns", "Summary", "aggregate"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Aggregates:
    """`arms` has each variant's moments, control first, and `days` has them as they stood at the end of each day."""

    variants: list[str]
    layout: Layout
    arms: list[Moments]
    summaries: dict[str, Summary]
    days: dict[date, list[Moments]]
    trending: list[str]


def aggregate(engine: Engine, dataset: Dataset, *, trend: bool = True) -> Aggregates:
    for name, table in dataset.logs.items():
        log.info("Aggregating %s of %s", counted(table.rows, "event"), table.label)
        build_daily(engine, dataset, name)
    build_baseline(engine, dataset)
    outcomes = with_caps(engine, Outcomes(dataset))
    engine.table("final", outcomes.query(dataset.timeline.cutoff))
    summaries = summarise(engine, outcomes)
    layout = plan(engine, outcomes, summaries)

    log.info("Summarising %s", counted(sum(dataset.cohort.units), "unit"))
    arms = stream_moments(engine, dataset, layout, "final")
    trending = [name for name in dataset.spec.metrics if trend and has_trend(dataset.spec, name)]
    days = trend_days(engine, dataset) if trending else []
    timeline, history = dataset.timeline, {}
    for index, day in enumerate(days[:-1], 1):
        log.debug("Summarising day %d of %d", index, len(days))
        engine.view("earlier", outcomes.query(timeline.midnight(day + 1)))
        history[timeline.date(day)] = stream_moments(engine, dataset, layout, "earlier")
    history |= {timeline.date(day): arms for day in days[-1:]}
    return Aggregates(dataset.cohort.variants, layout, arms, summaries, history, trending)
