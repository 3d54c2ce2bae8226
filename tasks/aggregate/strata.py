"""Strata of units with like pre-period variance, for the weighted estimator."""

import numpy as np
from sqlglot import exp

from liftsift.stats.arrays import Ints
from liftsift.tasks.aggregate.daily import ACTIVE
from liftsift.tasks.engine import Engine, sql
from liftsift.tasks.ingest import Dataset

QUANTILE_STRATA = 5
SMALLEST_CELL = 50


def strata(engine: Engine, dataset: Dataset, index: int) -> list[exp.Expr]:
    """Conditions that split the units of metric number `index`: new, dormant, then quantiles of variance.

    No outcome takes part. Tied variances stay together, and a stratum that is too small in any arm joins its neighbour.
    """
    counted = f"FROM final WHERE y{index} IS NOT NULL"
    shares = ", ".join(str(step / QUANTILE_STRATA) for step in range(1, QUANTILE_STRATA))
    edges = engine.value(f"SELECT quantile_disc(variance{index}, [{shares}]) {counted} AND history{index} = {ACTIVE}")
    rank = sql(f"history{index}")
    for edge in sorted(set(edges or [])):
        above = sql(f"(history{index} = {ACTIVE} AND variance{index} > $edge)::INTEGER", edge=float(edge))
        rank = sql("$rank + $above", rank=rank, above=above)

    size = "count(DISTINCT cluster_number)" if dataset.cohort.clusters else "count(*)"
    cells = np.zeros((ACTIVE + QUANTILE_STRATA, len(dataset.cohort.variants)), dtype=np.int64)
    for stratum, arm, count in engine.rows(sql(f"SELECT $rank, arm, {size} {counted} GROUP BY 1, 2", rank=rank)):
        cells[stratum, arm] = count
    return [sql(f"$rank BETWEEN {low} AND {high}", rank=rank) for low, high in _runs(cells[:, cells.any(axis=0)])]


def _runs(cells: Ints) -> list[tuple[int, int]]:
    """Cut the rows into consecutive runs, each with enough units in every arm. What is left over joins the last."""
    starts = [0]
    for row in range(len(cells)):
        if cells.size and cells[starts[-1] : row + 1].sum(axis=0).min() >= SMALLEST_CELL:
            starts.append(row + 1)
    starts = starts[:-1] or [0]
    return list(zip(starts, [*(start - 1 for start in starts[1:]), len(cells) - 1], strict=True))
