"""The Bayesian posterior of each headline effect: the chance to beat control, and the expected loss."""

from dataclasses import asdict

import numpy as np

from liftsift.engine import Block, in_threads
from liftsift.results import Effect
from liftsift.results.heterogeneity import Posterior, PosteriorMethod
from liftsift.stats.array_types import Floats
from liftsift.stats.bayes.posteriors import (
    InfluenceHistogram,
    NormalPosterior,
    bayesian_bootstrap,
    effect_posterior,
    summarise_draws,
    summarise_normal,
)
from liftsift.stats.estimation.delta_method import Estimate
from liftsift.stats.testing.fisher_exact import FisherExactTest
from liftsift.tasks.aggregate import Aggregates, ArmMoments
from liftsift.tasks.aggregate.units import cluster_index, total_by_cluster
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.estimate.bootstrap import bootstrap_estimates
from liftsift.tasks.estimate.estimators import ESTIMATORS
from liftsift.tasks.ingest import Dataset

DRAWS = 4000
# A mean's posterior has about twice the data's skewness over the root of n. Beyond this it is not taken as normal.
MAX_NORMAL_SKEWNESS = 0.2
# An influence value below this fraction of the standard error is rounding error.
ROUNDING_TOLERANCE = 1e-9


def find_posteriors(dataset: Dataset, aggregates: Aggregates, headlines: list[Effect]) -> list[Posterior]:
    """Return the posterior of each headline effect that has a standard error and no exact test.

    A metric with `bootstrap` uses its resamples. A skewed metric uses the Bayesian bootstrap. The rest are normal.
    """
    spec, rows = dataset.spec, [row for row in headlines if row.se and row.test != FisherExactTest.name]
    resampled: dict[tuple[str, str], Floats] = {}
    skewed: dict[tuple[str, str], _UnitInfluence] = {}
    for row in rows:
        estimates = bootstrap_estimates(aggregates, row.metric, aggregates.variants.index(row.variant), row.estimator)
        if estimates is not None:
            resampled[row.metric, row.variant] = estimates[0]
        elif _needs_bayesian_bootstrap(dataset, aggregates, row):
            skewed[row.metric, row.variant] = _UnitInfluence(aggregates, row)
    if spec.totals:
        arms = range(len(aggregates.variants))
        histograms = {key: [effect.histogram_of_proportion(arm) for arm in arms] for key, effect in skewed.items()}
    else:
        histograms = aggregates.units.summarise({key: effect.histograms for key, effect in skewed.items()})

    def posterior(row: Effect) -> Posterior:
        key, direction, alpha = (
            (row.metric, row.variant),
            orient_to_better(1, spec.metrics[row.metric].better),
            spec.fdr.alpha,
        )
        method: PosteriorMethod
        if key in resampled:
            method, summary = "refit", summarise_draws(resampled[key], direction, alpha)
        elif key in skewed:
            draws = bayesian_bootstrap(skewed[key].effect.value, histograms[key], draws=DRAWS, seed=spec.seed)
            method, summary = "bootstrap", summarise_draws(draws, direction, alpha)
        else:
            normal = _normal_posterior(dataset, aggregates, row)
            method, summary = "closed_form", summarise_normal(normal, direction, alpha)
        labels = {"metric": row.metric, "variant": row.variant, "estimator": row.estimator}
        return Posterior(**labels, method=method, **asdict(summary))

    return list(in_threads(posterior, rows))


def _needs_bayesian_bootstrap(dataset: Dataset, aggregates: Aggregates, row: Effect) -> bool:
    """Return whether an effect's posterior is too skewed to be normal, and the data allows it to be sampled."""
    summary = aggregates.summaries[row.metric]
    is_skewed = 2 * abs(summary.skewness or 0) > MAX_NORMAL_SKEWNESS * min(row.n_control, row.n_treatment) ** 0.5
    has_unit_values = not dataset.spec.totals or summary.is_proportion
    return bool(is_skewed and has_unit_values and not aggregates.metrics[row.metric].is_phased)


def _normal_posterior(dataset: Dataset, aggregates: Aggregates, row: Effect) -> NormalPosterior:
    """Return the closed-form posterior for a difference in means. Any other estimate gets its sampling variance."""
    moments = aggregates.metrics[row.metric]
    columns = ESTIMATORS[row.estimator].mean_columns(moments.layout.metrics[row.metric])
    first_order = NormalPosterior(row.effect or 0, (row.se or 0) ** 2)
    if not columns or columns.denominator is not None or columns.shared:
        return first_order
    if row.estimator == "weighted" or dataset.cohort.clusters or moments.is_phased:
        return first_order
    posterior = effect_posterior(moments.arms, aggregates.variants.index(row.variant), columns)
    return posterior if posterior.variance else first_order


class _UnitInfluence:
    """Computes the influence values of one effect: what each unit, or cluster, contributes to its error."""

    def __init__(self, aggregates: Aggregates, row: Effect) -> None:
        self.moments: ArmMoments = aggregates.metrics[row.metric]
        estimator, metric_columns = ESTIMATORS[row.estimator], self.moments.layout.metrics[row.metric]
        columns, arm = (
            estimator.mean_columns(metric_columns) or metric_columns.plain,
            aggregates.variants.index(row.variant),
        )
        self.effect: Estimate = estimator.compare(self.moments.arms, arm, columns, metric_columns).effect
        self._outcome, self._negligible = columns.outcome, ROUNDING_TOLERANCE * (row.se or 0)

    def histograms(self, block: Block) -> list[InfluenceHistogram]:
        """Return each arm's histogram of the influence values of a block's units, or clusters, that have the metric."""
        layout, histograms = self.moments.layout, []
        values, present = layout.column_values, layout.read_populations(block)
        columns = {
            column: values[column].compute(block) for column in np.flatnonzero(self.effect.influence.any(axis=0))
        }
        for arm, (moments, weights) in enumerate(zip(self.moments.arms, self.effect.influence, strict=True)):
            rows = np.flatnonzero((block["arm"] == arm) & present[moments.population[self._outcome]])
            total = np.zeros(len(rows))
            for column, value in columns.items():
                total += (
                    weights[column]
                    * (value.take(rows) - moments.mean[column])
                    * present[moments.population[column]].take(rows)
                )
            histograms.append(self._histogram(total_by_cluster(total, cluster_index(block, rows))))
        return histograms

    def _histogram(self, values: Floats, counts: Floats | None = None) -> InfluenceHistogram:
        # Rounding error would make bins of its own, which depend on the order of the rows.
        return InfluenceHistogram.from_values(values * (np.abs(values) > self._negligible), counts)

    def histogram_of_proportion(self, arm: int) -> InfluenceHistogram:
        """Return an arm's histogram for a 0/1 metric, which follows from its count and mean without a scan."""
        moments, weight = self.moments.arms[arm], self.effect.influence[arm][self._outcome]
        rate = moments.mean[self._outcome]
        counts = np.round(moments.count(self._outcome) * np.array([1 - rate, rate]))
        return self._histogram(weight * (np.array([0.0, 1.0]) - rate)[counts > 0], counts[counts > 0])
