"""Groups units into strata of similar pre-period variance, without using any outcome."""

from collections.abc import Sequence

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.engine.sql_builder import by_edges
from liftsift.stats.array_types import Ints
from liftsift.stats.variance_weighting.backtest import merge_small_strata
from liftsift.tasks.aggregate.metrics.pre_period import ACTIVE
from liftsift.tasks.ingest import Dataset

SMALLEST_CELL = 50


def cell_sizes(engine: Engine, dataset: Dataset, units: exp.Expr, rank: exp.Expr, ranks: int) -> Ints:
    """Units or clusters by rank and arm, for arms that have any. Without variants, what the smallest would have."""
    size = "count(DISTINCT cluster_number)" if dataset.cohort.clusters else "count(*)"
    cells = np.zeros((ranks, len(dataset.cohort.variants)), dtype=np.int64)
    for row, arm, count in engine.rows(
        sql(f"SELECT $rank, arm, {size} FROM $units GROUP BY 1, 2", rank=rank, units=units)
    ):
        cells[row, arm] = count
    share = 1 if dataset.spec.units.variant else min(dataset.shares.values())
    return (share * cells[:, cells.any(axis=0)]).astype(np.int64)


def stratum_of(
    engine: Engine, dataset: Dataset, units: exp.Expr, state: exp.Expr, variance: exp.Expr, count: int
) -> tuple[exp.Expr, int, bool]:
    """New units, dormant units, then `count` quantiles of the active units' variance.

    Tied variances stay together, and a stratum that is too small in any arm joins its neighbour. Returns SQL for each
    unit's stratum, from 0; their number; and whether any were joined.
    """
    shares = [step / count for step in range(1, count)]
    active = sql(f"SELECT $variance FROM $units WHERE $state = {ACTIVE}", variance=variance, units=units, state=state)
    edges = sorted(set(engine.quantiles(active, shares)))
    ranks = list(range(ACTIVE + len(edges) + 1))

    def numbered(numbers: list[int]) -> exp.Expr:
        tests = [sql(f"$state = {below}", state=state) for below in range(ACTIVE)]
        return case_when(tests, numbers).else_(by_edges(variance, edges, numbers[ACTIVE:]))

    cells = cell_sizes(engine, dataset, units, numbered(ranks), len(ranks))
    stratum = merge_small_strata(cells, SMALLEST_CELL)
    total = int(stratum.max()) + 1
    return numbered(stratum.tolist()), total, total < int(cells.any(axis=1).sum())


def case_when(tests: Sequence[exp.Expr], numbers: list[int]) -> exp.Case:
    cases = [exp.If(this=test.copy(), true=exp.convert(number)) for test, number in zip(tests, numbers, strict=False)]
    return exp.Case(ifs=cases, default=exp.convert(numbers[-1]))
