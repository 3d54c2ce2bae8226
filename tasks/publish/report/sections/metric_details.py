"""Gather the charts and tables that open beneath each metric's row."""

import math
from collections import Counter
from dataclasses import dataclass

from liftsift.results import Effect, MetricInfo, Results, WeightingInfo
from liftsift.results.breakdowns import Pairwise
from liftsift.results.heterogeneity import Posterior
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.publish.report.charts.effect_trends import TrendChart, trend_chart
from liftsift.tasks.publish.report.charts.line_charts import LineChart, cumulative_means_chart, distribution_chart
from liftsift.tasks.publish.report.csv_links import effects_csv_url
from liftsift.tasks.publish.report.group_rows import by_metric
from liftsift.tasks.publish.report.sections.breakdowns import BreakdownTable, breakdown_tables
from liftsift.tasks.publish.report.sections.decision_trees import ForestView, forest_views
from liftsift.tasks.publish.report.sections.estimator_comparison import EstimatorComparison, compare_estimators
from liftsift.tasks.publish.report.sections.heterogeneity import HeterogeneityView
from liftsift.tasks.publish.report.sections.scorecard import Scorecard, ScorecardLine, Tone

MAX_PAIRS = 20
TONE_ORDER: dict[Tone, int] = {"bad": 0, "good": 1, "caution": 2, "neutral": 2}


@dataclass(frozen=True)
class MetricDetail:
    """Everything shown for one metric. `lines` has one for each variant. What does not apply is None or empty."""

    metric: MetricInfo
    lines: list[ScorecardLine]
    effects: list[Effect]
    cumulative_means: LineChart | None
    distribution: LineChart | None
    trend: TrendChart | None
    days_since_exposure: TrendChart | None
    pairs: list[Pairwise]
    funnels: list[BreakdownTable]
    splits: list[BreakdownTable]
    heterogeneity: list[HeterogeneityView]
    forests: list[ForestView]
    posteriors: list[Posterior]
    estimator_comparison: EstimatorComparison | None
    weighting: WeightingInfo | None

    @property
    def csv_url(self) -> str:
        results = {line.row.variant: line.result for line in self.lines}
        return effects_csv_url((row, results[row.variant] if row.headline else None) for row in self.effects)

    @property
    def sort_keys(self) -> list[str | float | None]:
        """The keys for the scorecard's sort buttons: the title, the largest lift, and the result, surest harm first."""
        lifts = [line.row.lift for line in self.lines if line.row.lift is not None]
        largest_lift = max(lifts, key=math.fabs, default=None)
        # The second term is below 1 and rises with the p-value, so it orders the lines within a tone.
        result_rank = min(TONE_ORDER[line.tone] + 1 / (2 - math.log(line.row.p_value or 1)) for line in self.lines)
        return [self.metric.title, None if largest_lift is None else round(largest_lift, 6), round(result_rank, 6)]


def metric_details(
    results: Results, cards: list[Scorecard], heterogeneity: list[HeterogeneityView]
) -> list[MetricDetail]:
    """Return each metric's detail, in the scorecard's order. An invalid readout keeps what helps to find the fault."""
    effects = by_metric(results.effects)
    trends = by_metric(results.trend)
    days = by_metric(results.days_since_exposure)
    steps = by_metric(results.funnel_steps)
    splits = by_metric(results.splits)
    pairs = by_metric(results.pairwise)
    bins = by_metric(results.distributions)
    posteriors = by_metric(results.posteriors)
    sensitivity = by_metric(results.sensitivity)
    weighting = {info.metric: info for info in results.weighting}
    forests = forest_views(results)
    valid, withheld = results.valid, results.withheld_variants

    def build_detail(lines: list[ScorecardLine]) -> MetricDetail:
        metric = lines[0].metric
        name = metric.metric
        return MetricDetail(
            metric=metric,
            lines=lines,
            effects=effects[name],
            cumulative_means=cumulative_means_chart(metric, results.control, trends[name]),
            distribution=distribution_chart(metric, bins[name]),
            trend=trend_chart(lines, trends[name]),
            days_since_exposure=trend_chart(lines, days[name]) if valid else None,
            pairs=_choose_pairs(metric, pairs[name]) if valid else [],
            funnels=breakdown_tables(results, steps[name]) if valid else [],
            splits=breakdown_tables(results, splits[name], relative=False) if valid else [],
            heterogeneity=[
                view for view in heterogeneity if view.metric.metric == name and (view.rows or view.factors)
            ],
            forests=[forest for forest in forests if forest.metric.metric == name],
            posteriors=[row for row in posteriors[name] if row.variant not in withheld],
            estimator_comparison=(
                compare_estimators(metric, sensitivity[name], effects[name], weighting.get(name)) if valid else None
            ),
            weighting=weighting.get(name),
        )

    return [build_detail(list(lines)) for lines in zip(*(card.lines for card in cards), strict=True)]


def _choose_pairs(metric: MetricInfo, pairs: list[Pairwise]) -> list[Pairwise]:
    """Return each pair once, with the better variant first. If they are many, keep those of the leading variants."""
    ahead = [
        row
        for row in pairs
        if (orient_to_better(row.effect, metric.better) > 0 if row.effect else row.variant < row.against)
    ]
    wins = Counter(row.variant for row in ahead)
    return sorted(ahead, key=lambda row: (-wins[row.variant], row.variant, -wins[row.against]))[:MAX_PAIRS]
