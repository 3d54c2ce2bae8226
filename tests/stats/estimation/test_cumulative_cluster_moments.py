from functools import reduce
from itertools import pairwise

import numpy as np
import pytest

from liftsift.stats.estimation.accumulators import cumulative_cluster_moments
from liftsift.stats.estimation.accumulators.cumulative_cluster_moments import Clumps, Clustered
from liftsift.stats.estimation.accumulators.moments import Moments

DAYS, UNITS = 4, 300
POPULATION, VALUE = np.array([0, 1, 2, 1, 0]), np.array([0, 0, 0, 1, 2])


def members(pattern):
    return np.array([pattern >= 0, pattern == 1, pattern == 2])


@pytest.mark.parametrize("most_waiting", [0, 400, 10**9])
@pytest.mark.parametrize("clusters", [2, 30, 1000])
def test_pieces_give_the_products_of_the_clusters_totals(clusters, most_waiting, monkeypatch):
    monkeypatch.setattr(cumulative_cluster_moments, "MOST_WAITING", most_waiting)
    rng = np.random.default_rng(0)
    cluster, pattern, entry = np.sort(rng.integers(clusters, size=UNITS)), *rng.integers([[3], [DAYS]], size=(2, UNITS))
    moving = np.where(entry <= np.arange(DAYS)[:, None], 1e6 + rng.normal(size=(DAYS, UNITS)), np.nan)
    fixed = np.array([rng.normal(size=UNITS), np.full(UNITS, 0.1)])
    pieces = [
        Clustered(POPULATION, VALUE, Clumps.of([moving[:, x]], fixed[:, x], entry[x], cluster[x], pattern[x], members))
        for x in (slice(*ends) for ends in pairwise([0, 1, 70, 75, 200, UNITS]))
    ]
    values = [np.vstack([each, fixed])[VALUE] for each in moving]
    present = [members(pattern) & (entry <= day) for day in range(DAYS)]
    alone = [Moments.of(*each, POPULATION) for each in zip(values, present, strict=True)]
    found = reduce(Clustered.merge, (each.settled() for each in pieces)).applied(alone)
    for ours, own, counts in zip(found, values, present, strict=True):
        vectors = np.vstack([np.where(counts[POPULATION], own - ours.mean[:, None], 0), counts])
        totals = np.array([vectors[:, cluster == each].sum(axis=1) for each in set(cluster)])
        assert ours.cluster_products == pytest.approx(totals.T @ totals, rel=1e-6, abs=1e-5)
        assert ours.cluster_counts.tolist() == (totals[:, 5:] > 0).sum(axis=0).tolist()
        assert not ours.cluster_products[4].any()
