"""Each metric's row of the scorecard, with all that opens beneath it."""

import base64
import gzip
import math
from dataclasses import dataclass

from liftsift.results import Effect, MetricInfo, Results, WeightingInfo
from liftsift.results.heterogeneity import Posterior
from liftsift.tasks.publish.report.charts import geometry
from liftsift.tasks.publish.report.charts.line_charts import Chart, distribution, values_over_time
from liftsift.tasks.publish.report.group_rows import by_metric
from liftsift.tasks.publish.report.sections import breakdowns
from liftsift.tasks.publish.report.sections.estimator_comparison import Comparison, comparison
from liftsift.tasks.publish.report.sections.forests import Grove, groves
from liftsift.tasks.publish.report.sections.heterogeneity import Story
from liftsift.tasks.publish.report.sections.scorecard import Card, Line

ORDER = {"bad": 0, "good": 1, "open": 2, "neutral": 2}


@dataclass(frozen=True)
class Detail:
    """`lines` has one for each variant. Whatever does not apply is None, or empty."""

    metric: MetricInfo
    lines: list[Line]
    effects: list[Effect]
    values: Chart | None
    distribution: Chart | None
    trend: geometry.Trend | None
    ages: geometry.Trend | None
    funnels: list[breakdowns.Table]
    splits: list[breakdowns.Table]
    stories: list[Story]
    groves: list[Grove]
    posteriors: list[Posterior]
    gains: Comparison | None
    weighting: WeightingInfo | None

    @property
    def keys(self) -> list[str | float | None]:
        """What it is sorted by: its name, its largest change, and its result with the surest harm first."""
        lifts = [line.row.lift for line in self.lines if line.row.lift is not None]
        evidence = min(ORDER[line.tone] + 1 / (2 - math.log(line.row.p_value or 1)) for line in self.lines)
        largest = max(lifts, key=math.fabs, default=None)
        return [self.metric.title, largest and round(largest, 6), round(evidence, 6)]


def details(results: Results, cards: list[Card], stories: list[Story]) -> list[Detail]:
    effects, trend, ages = by_metric(results.effects), by_metric(results.trend), by_metric(results.days_since_exposure)
    steps, splits, bins = by_metric(results.funnel_steps), by_metric(results.splits), by_metric(results.distributions)
    posteriors, sensitivity = by_metric(results.posteriors), by_metric(results.sensitivity)
    weighting, grown, valid = {each.metric: each for each in results.weighting}, groves(results), results.valid
    return [
        Detail(
            metric=(metric := own[0].metric),
            lines=list(own),
            effects=effects[name := metric.metric],
            values=values_over_time(metric, results.control, trend[name]),
            distribution=distribution(metric, bins[name]),
            trend=geometry.trend(own, trend[name]),
            ages=geometry.trend(own, ages[name]) if valid else None,
            funnels=breakdowns.by_variant(results, steps[name]) if valid else [],
            splits=breakdowns.by_variant(results, splits[name], relative=False) if valid else [],
            stories=[each for each in stories if each.metric.metric == name and (each.rows or each.factors)],
            groves=[each for each in grown if each.metric.metric == name],
            posteriors=posteriors[name],
            gains=comparison(metric, sensitivity[name], effects[name], weighting.get(name)) if valid else None,
            weighting=weighting.get(name),
        )
        for own in zip(*(card.lines for card in cards), strict=True)
    ]


@dataclass(frozen=True)
class Body:
    """A detail as `markup`, or `packed` for a script to unpack, or with neither if there is no room."""

    markup: str | None = None
    packed: str | None = None


def fitted(markups: list[str], room: int) -> list[Body]:
    """As many as can be are kept, and as many of those as can be are plain. The first come first."""
    sizes = [len(each.encode(errors="replace")) for each in markups]
    if sum(sizes) <= room:
        return [Body(each) for each in markups]
    bodies = []
    for each in markups:
        packed = base64.b64encode(gzip.compress(each.encode(errors="replace"), mtime=0)).decode()
        bodies.append(Body(packed=packed) if len(packed) <= room else Body())
        room -= len(bodies[-1].packed or "")
    for place, size in enumerate(sizes):
        if (room := room - size + len(bodies[place].packed or "")) < 0:
            break
        bodies[place] = Body(markups[place])
    return bodies
