"""Stage 4: effects and lifts, with their intervals, from moments alone."""

import logging
from dataclasses import dataclass

from liftsift.formats import counted
from liftsift.results import Check, Effect, TrendPoint
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.fit.rows import Fitter
from liftsift.tasks.fit.weighting import weighting_check

__all__ = ["Fit", "fit"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    effects: list[Effect]
    trend: list[TrendPoint]
    checks: list[Check]


def fit(spec: Spec, aggregates: Aggregates, *, interim: bool) -> Fit:
    pairs = [(name, arm) for name in spec.metrics for arm in range(1, len(aggregates.variants))]
    now = Fitter(spec, aggregates, aggregates.arms, interim)
    effects = [row for name, arm in pairs for row in now.rows(name, arm)]
    headlines = [row for row in effects if row.headline]
    trend = [
        TrendPoint(date=day, **Fitter(spec, aggregates, arms, interim).row(name, arm, headline.estimator).model_dump())
        for (name, arm), headline in zip(pairs, headlines, strict=True)
        if name in aggregates.trending
        for day, arms in aggregates.days.items()
    ]
    log.info("Fitted %s", counted(len(effects), "estimate"))
    return Fit(effects, trend, [check] if (check := weighting_check(aggregates)) else [])
