"""Computes the products behind the covariances between metrics: from all units, control alone, or random buckets."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from liftsift.engine import Block, stable_hash
from liftsift.engine.arrow_columns import to_numpy
from liftsift.engine.connection import evaluate
from liftsift.engine.sql_builder import as_text
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.effect_correlation import bucket_products
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments, compute_moments
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.unit_values import apply, block_column
from liftsift.tasks.aggregate.units import UnitBlocks, randomisation_key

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
        return cls(joint.layout, [cell.cluster_products[:width, :width] for cell in joint.cells], joint.phases)

    def map_influence(self, layout: Layout, influence: Floats, arm: int) -> Floats:
        """Map an estimate's influence, as arms × the columns of its own `layout`, to these cells and columns."""
        joint, mapped = self.layout, influence
        if layout is not joint:
            populations, values, pairs = list(layout.populations), list(layout.values), list(layout.columns)
            mapped = np.zeros((len(influence), len(joint.columns)))
            for column in np.flatnonzero(influence.any(axis=0)):
                population, value = pairs[column]
                position = joint.columns[joint.populations[populations[population]], joint.values[values[value]]]
                mapped[:, position] = influence[:, column]
        weights = self.phases.weights(arm) if self.phases else np.ones((1, len(mapped)))
        return np.asarray(weights[:, :, None] * mapped).reshape(len(self.products), -1)


def from_control(units: UnitBlocks, layout: Layout) -> CrossMetricCovariance:
    """Let control's products stand for every cell's, in proportion to its size."""
    (joint,) = compute_moments(units, [layout], only=apply(np.equal, block_column("arm"), 0))
    control, sizes = np.sum(CrossMetricCovariance.exact(joint).products, axis=0), units.phases.sizes
    return CrossMetricCovariance(
        layout, [control * size / max(sizes[:, 0].sum(), 1) for size in sizes.flat], units.phases
    )


def from_buckets(units: UnitBlocks, layout: Layout, seed: int) -> CrossMetricCovariance:
    """Estimate the products from the totals of random buckets of units. A cluster's units share a bucket."""
    phases, size = units.phases, units.phases.cells * BUCKETS
    query = f"SELECT {as_text(stable_hash('c0', str(seed)))} % {BUCKETS} FROM given"

    def summarise(block: Block) -> list[Floats]:
        bucket = to_numpy(evaluate(query, "UTC", pa.table([randomisation_key(block)], ["key"]))[0])
        slot = phases.cell.compute(block) * BUCKETS + bucket
        present, values = layout.read_populations(block), layout.column_values
        sums = np.empty((len(values), size))
        for total, value, population in zip(sums, values, layout.population, strict=True):
            rows = slice(None) if present[population].all() else present[population]
            total[:] = np.bincount(slot[rows], value.compute(block)[rows], size)
        return [
            sums,
            np.array([np.bincount(slot, members, size) for members in present]),
            np.bincount(slot, minlength=size),
        ]

    sums, counts, bucket_sizes = units.blocks.reduce(summarise)
    products = []
    for cell in range(phases.cells):
        buckets = cell * BUCKETS + np.flatnonzero(bucket_sizes[cell * BUCKETS :][:BUCKETS])
        products.append(bucket_products(sums[:, buckets].T, counts[:, buckets][layout.population].T))
    return CrossMetricCovariance(layout, products, phases)
