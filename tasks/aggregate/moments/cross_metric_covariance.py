"""Computes the products behind the covariances between metrics: from all units, control alone, or random buckets."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import Engine, Sql, select, sql, stable_hash
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.effect_correlation import bucket_products
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases, phases_of
from liftsift.tasks.aggregate.moments.column_layout import Layout, with_derived
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments, stream_moments
from liftsift.tasks.ingest import Dataset

BUCKETS = 1000


@dataclass(frozen=True)
class CrossMetricCovariance:
    """The products of all metrics' centred headline columns in each phase and arm, summed within clusters first."""

    layout: Layout
    products: list[Floats]
    phases: Phases | None = None

    @classmethod
    def exact(cls, joint: ArmMoments) -> "CrossMetricCovariance":
        width = len(joint.layout.columns)
        return cls(joint.layout, [each.cluster_products[:width, :width] for each in joint.cells], joint.phases)

    def placed(self, layout: Layout, influence: Floats, arm: int) -> Floats:
        """The influence (arms × columns of its own `layout`) of an estimate for an arm, on these cells and columns."""
        populations, values = list(layout.populations), list(layout.values)
        pairs, used = list(layout.columns), np.flatnonzero(influence.any(axis=0))
        ours = self.layout
        places: Ints = np.array(
            [ours.columns[ours.populations[populations[pairs[j][0]]], ours.values[values[pairs[j][1]]]] for j in used],
            dtype=np.int64,
        )
        moved = np.zeros((len(influence), len(ours.columns)))
        moved[:, places] = influence[:, used]
        weights = self.phases.weights(arm) if self.phases else np.ones((1, len(moved)))
        return np.asarray(weights[:, :, None] * moved).reshape(len(self.products), -1)


def from_control(engine: Engine, dataset: Dataset, layout: Layout) -> CrossMetricCovariance:
    """Control's products stand for every cell's, in proportion to its size."""
    engine.view("control_units", "SELECT * FROM final WHERE arm = 0")
    (joint,) = stream_moments(engine, dataset, [layout], "control_units")
    control, phases = np.sum(CrossMetricCovariance.exact(joint).products, axis=0), phases_of(dataset.cohort.entries)
    return CrossMetricCovariance(
        layout, [control * size / max(phases.sizes[:, 0].sum(), 1) for size in phases.sizes.flat], phases
    )


def from_buckets(engine: Engine, dataset: Dataset, layout: Layout) -> CrossMetricCovariance:
    """Only each bucket's totals leave the engine. A cluster's units share a bucket."""
    key = "cluster_number" if dataset.cohort.clusters else "unit"
    populations, values = list(layout.populations), list(layout.values)
    bucket, phases = stable_hash(key, str(dataset.spec.seed)), phases_of(dataset.cohort.entries)
    totals: dict[str, Sql] = {"cell": phases.cell, "bucket": sql(f"$key % {BUCKETS}", key=bucket)}
    for column, (p, v) in enumerate(layout.columns):
        totals[f"s{column}"] = sql("coalesce(fsum(CASE WHEN $p THEN $v END), 0)", p=populations[p], v=values[v])
    totals |= {f"n{p}": sql("count(*) FILTER (WHERE $p)", p=each) for p, each in enumerate(populations)}
    query = select(totals).from_(with_derived([layout], "final")).group_by("1", "2").order_by("1", "2")
    rows = np.array(engine.rows(query), dtype=float).reshape(-1, len(totals))
    sums, counts = np.hsplit(rows[:, 2:], [len(layout.columns)])
    counts = counts[:, [p for p, _ in layout.columns]]
    cells = [rows[:, 0] == cell for cell in range(phases.cells)]
    return CrossMetricCovariance(layout, [bucket_products(sums[cell], counts[cell]) for cell in cells], phases)
