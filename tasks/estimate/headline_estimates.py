"""The headline estimates, which decide the verdict, and the correlation of their z-values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.effect_correlation import correlation
from liftsift.stats.testing.sequential import Boundary
from liftsift.tasks.aggregate import Layout
from liftsift.tasks.aggregate.moments.cross_metric_covariance import CrossMetricCovariance
from liftsift.tasks.estimate.effect_rows import FittedEffect

# The names of a metric and of a variant.
MetricVariant = tuple[str, str]
Boundaries = Mapping[MetricVariant, Boundary]
"""With `sequential: group`, each comparison's boundary at this analysis."""


@dataclass(frozen=True)
class Headlines:
    """The headline estimate of each metric in each variant. One with no test is uncorrelated with the others."""

    fitted: dict[MetricVariant, FittedEffect]
    correlation: Floats

    @classmethod
    def from_estimates(
        cls, cross: CrossMetricCovariance, layouts: Mapping[str, Layout], estimates: Iterable[FittedEffect]
    ) -> "Headlines":
        """Pick out the headline estimates, and compute their correlation from the covariances between metrics."""
        fitted = _by_metric_and_variant(estimate for estimate in estimates if estimate.row.headline)
        influence = np.zeros((len(fitted), len(cross.products), len(cross.layout.columns)))
        for index, ((metric, _), estimate) in enumerate(fitted.items()):
            if estimate.test:
                difference = estimate.test.comparison.difference
                influence[index] = cross.map_influence(layouts[metric], difference.influence, estimate.arm)
        return cls(fitted, correlation(influence, cross.products))

    def with_estimates(self, replacements: Iterable[FittedEffect]) -> "Headlines":
        """Return a copy with some of the estimates replaced. The correlation is assumed to stay the same."""
        replaced = _by_metric_and_variant(replacements)
        return Headlines({key: replaced.get(key, estimate) for key, estimate in self.fitted.items()}, self.correlation)

    def correlation_among(self, comparisons: list[MetricVariant]) -> Floats:
        """Return the correlation matrix of the given comparisons, in their order."""
        position = {key: index for index, key in enumerate(self.fitted)}
        indices = np.array([position[key] for key in comparisons], dtype=np.int64)
        return self.correlation[np.ix_(indices, indices)]


def _by_metric_and_variant(estimates: Iterable[FittedEffect]) -> dict[MetricVariant, FittedEffect]:
    return {(estimate.row.metric, estimate.row.variant): estimate for estimate in estimates}
