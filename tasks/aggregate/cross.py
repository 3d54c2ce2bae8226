"""What the covariances between metrics come from: all units, control alone, or buckets of units."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import Engine, Sql, select, sql, stable_hash
from liftsift.stats.arrays import Floats, Ints
from liftsift.stats.estimation.correlation import bucket_products
from liftsift.tasks.aggregate.layout import Layout, with_derived
from liftsift.tasks.aggregate.stream import Summarised, stream_moments
from liftsift.tasks.ingest import Dataset

BUCKETS = 1000


@dataclass(frozen=True)
class Cross:
    """Each arm's products of every metric's centred headline columns, summed within clusters first."""

    layout: Layout
    products: list[Floats]

    @classmethod
    def exact(cls, joint: Summarised) -> "Cross":
        width = len(joint.layout.columns)
        return cls(joint.layout, [arm.cluster_products[:width, :width] for arm in joint.arms])

    def placed(self, layout: Layout, influence: Floats) -> Floats:
        """An estimate's influence (arms × columns of its own `layout`), moved to these columns."""
        populations, values = list(layout.populations), list(layout.values)
        pairs, used = list(layout.columns), np.flatnonzero(influence.any(axis=0))
        ours = self.layout
        places: Ints = np.array(
            [ours.columns[ours.populations[populations[pairs[j][0]]], ours.values[values[pairs[j][1]]]] for j in used],
            dtype=np.int64,
        )
        moved = np.zeros((len(influence), len(ours.columns)))
        moved[:, places] = influence[:, used]
        return moved


def from_control(engine: Engine, dataset: Dataset, layout: Layout) -> Cross:
    """Control's products stand for every arm's, in proportion to its size."""
    engine.view("control_units", "SELECT * FROM final WHERE arm = 0")
    (joint,) = stream_moments(engine, dataset, [layout], "control_units")
    control, sizes = Cross.exact(joint).products[0], dataset.cohort.units
    return Cross(layout, [control * size / max(sizes[0], 1) for size in sizes])


def from_buckets(engine: Engine, dataset: Dataset, layout: Layout) -> Cross:
    """Only each bucket's totals leave the engine. A cluster's units share a bucket."""
    key = "cluster_number" if dataset.cohort.clusters else "unit"
    populations, values = list(layout.populations), list(layout.values)
    totals: dict[str, Sql] = {"bucket": sql(f"$key % {BUCKETS}", key=stable_hash(key, str(dataset.spec.seed)))}
    for column, (p, v) in enumerate(layout.columns):
        totals[f"s{column}"] = sql("coalesce(fsum(CASE WHEN $p THEN $v END), 0)", p=populations[p], v=values[v])
    totals |= {f"n{p}": sql("count(*) FILTER (WHERE $p)", p=each) for p, each in enumerate(populations)}
    query = select(totals, keep="arm").from_(with_derived([layout], "final")).group_by("1", "2").order_by("1", "2")
    rows = np.array(engine.rows(query), dtype=float).reshape(-1, 1 + len(totals))
    sums, counts = np.hsplit(rows[:, 2:], [len(layout.columns)])
    counts = counts[:, [p for p, _ in layout.columns]]
    arms = [rows[:, 0] == arm for arm in range(len(dataset.cohort.variants))]
    return Cross(layout, [bucket_products(sums[arm], counts[arm]) for arm in arms])
