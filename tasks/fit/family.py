"""The hypotheses that are tested together, and the correlation of their z-values."""

from dataclasses import dataclass

import numpy as np

from liftsift.stats.arrays import Floats
from liftsift.stats.correlation import correlation
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.fit.rows import Fitted, Test


@dataclass(frozen=True)
class Family:
    """Every headline estimate that has a test, by metric and variant."""

    tests: dict[tuple[str, str], Test]
    correlation: Floats


def family_of(aggregates: Aggregates, fitted: list[Fitted]) -> Family:
    tests = {(each.row.metric, each.row.variant): each.test for each in fitted if each.row.headline and each.test}
    cross = aggregates.cross
    influence = [cross.placed(aggregates.metrics[name].layout, test.influence) for (name, _), test in tests.items()]
    return Family(tests, correlation(np.array(influence), cross.products) if tests else np.empty((0, 0)))
