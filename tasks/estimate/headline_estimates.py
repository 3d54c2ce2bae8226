"""The headline estimates that are tested, and the correlation of their z-values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.effect_correlation import correlation
from liftsift.tasks.aggregate import Layout
from liftsift.tasks.aggregate.moments.cross_metric_covariance import Cross
from liftsift.tasks.estimate.effect_rows import Fitted

Pair = tuple[str, str]


@dataclass(frozen=True)
class Headlines:
    """By metric and variant. In the `correlation`, one with no test stands apart from the rest."""

    fitted: dict[Pair, Fitted]
    correlation: Floats

    @classmethod
    def of(cls, cross: Cross, layouts: Mapping[str, Layout], estimates: Iterable[Fitted]) -> "Headlines":
        fitted = _by_pair(each for each in estimates if each.row.headline)
        influence = np.zeros((len(fitted), len(cross.products), len(cross.layout.columns)))
        for index, ((name, _), each) in enumerate(fitted.items()):
            if each.test:
                influence[index] = cross.placed(layouts[name], each.test.comparison.difference.influence, each.arm)
        return cls(fitted, correlation(influence, cross.products))

    def replacing(self, others: Iterable[Fitted]) -> "Headlines":
        """With other estimates of some of the same comparisons, which are taken to correlate as those did."""
        changed = _by_pair(others)
        return Headlines({pair: changed.get(pair, each) for pair, each in self.fitted.items()}, self.correlation)

    def among(self, pairs: list[Pair]) -> Floats:
        """The correlation of some of them."""
        place = {pair: index for index, pair in enumerate(self.fitted)}
        places = np.array([place[pair] for pair in pairs], dtype=np.int64)
        return self.correlation[np.ix_(places, places)]


def _by_pair(estimates: Iterable[Fitted]) -> dict[Pair, Fitted]:
    return {(each.row.metric, each.row.variant): each for each in estimates}
