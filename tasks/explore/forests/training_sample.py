"""Samples the units on which a forest is fitted. This is the one place where many units are in memory at once."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Block, Engine, select, sql, stable_hash
from liftsift.results.stored_forests import Term
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.bayes.forests import Features, Keys
from liftsift.stats.estimation.ramp_phase_weights import thinning_proportions
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.unit_values import UnitValue, block_column, is_known
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.explore.adjusted_outcome import adjusted_outcome
from liftsift.tasks.explore.factor_encoding import tree_features
from liftsift.tasks.explore.segment_levels import SegmentLevels
from liftsift.tasks.ingest import Dataset

# The default limit on units × features.
MAX_FEATURE_VALUES = 50_000_000
HASH_BUCKETS = 1_000_000


@dataclass(frozen=True, eq=False)
class TrainingSample:
    """Units of control and one treatment, in an order that does not depend on the order of the source's rows.

    `keys` has a hash of each unit, or of its cluster. `level_indices` has each unit's level of each factor, as factors
    × units. `all_units` is the number of units that the sample was drawn from.
    """

    keys: Keys
    treated: Bools
    outcome: Floats
    nonzero: Bools
    is_proportion: bool
    features: Features
    level_indices: np.ndarray
    all_units: int


def sample_units(
    engine: Engine,
    dataset: Dataset,
    aggregates: Aggregates,
    metric: str,
    arm: int,
    terms: list[Term],
    levels: list[SegmentLevels],
) -> TrainingSample:
    """Load the units of control and `arm` that have the metric or, if they are too many, those with the lowest keys."""
    spec, inputs = dataset.spec, aggregates.estimator_inputs[metric]
    assert inputs.metric.forest
    members = _list_members(aggregates.units, inputs.outcome, arm)
    max_units = inputs.metric.forest.max_units or min(SAMPLED_UNITS, MAX_FEATURE_VALUES // len(terms))
    candidates = _equalise_phase_allocations(aggregates.units.phases, arm, _select_keys(dataset, members))
    chosen = [
        np.column_stack(batch.columns)
        for batch in engine.batches(candidates.order_by("key", "unit_hash").limit(max_units))
    ]
    units, keys = np.vstack([np.empty((0, 4), dtype=np.int64), *chosen]).T[:2]
    order = np.argsort(units)
    values = [
        block_column("arm"),
        adjusted_outcome(spec, aggregates, metric),
        inputs.outcome,
        tree_features(terms, dataset.unit_table),
    ]
    places, arms, outcome, raw_outcome, features, *level_indices = _collect(
        aggregates.units, units[order], [*values, *(factor.index for factor in levels)]
    )
    rows = np.argsort(order[places])
    return TrainingSample(
        keys=keys.astype(np.uint64),
        treated=arms[rows] > 0,
        outcome=outcome[rows],
        nonzero=raw_outcome[rows] != 0,
        is_proportion=aggregates.summaries[metric].is_proportion,
        features=features[rows],
        level_indices=np.array([indices[rows] for indices in level_indices], dtype=np.int8),
        all_units=engine.value(f"SELECT count(*) FROM {members}"),
    )


def _list_members(units: UnitBlocks, outcome: UnitValue, arm: int) -> str:
    """Return a table of the units of control and `arm` that have an outcome, with that as `y` and their `cell`."""
    cell = units.phases.cell

    def tabulate(block: Block) -> pa.Table:
        values = outcome.compute(block)
        table = pa.table({"member": block["unit"], "y": values, "cell": cell.compute(block)})
        return table.filter(np.isin(block["arm"], (0, arm)) & is_known(values))

    return units.blocks.to_table(tabulate, pa.schema({"member": pa.int64(), "y": pa.float64(), "cell": pa.int64()}))


def _collect(units: UnitBlocks, numbers: Ints, values: list[UnitValue]) -> list[np.ndarray]:
    """Return some values of the units with these sorted numbers. The first array has each one's place among those."""

    def collect(block: Block) -> list[tuple[np.ndarray]]:
        rows = np.flatnonzero(np.isin(block["unit"], numbers))
        return [(np.searchsorted(numbers, block["unit"][rows]),), *((value.compute(block)[rows],) for value in values)]

    return list(map(np.concatenate, units.blocks.reduce(collect)))


def _equalise_phase_allocations(phases: Phases, arm: int, keys: exp.Select) -> exp.Select:
    """Drop units at random until every ramp phase has the same allocation, since the trees take no phase weights."""
    if len(phases) == 1:
        return keys
    buckets_by_cell = (HASH_BUCKETS * thinning_proportions(phases.sizes, arm)).round().astype(int).ravel().tolist()
    buckets = sql(f"CASE cell {' '.join(f'WHEN {cell} THEN {kept}' for cell, kept in enumerate(buckets_by_cell))} END")
    is_kept = sql(f"$hash % {HASH_BUCKETS} < $buckets", hash=stable_hash("key"), buckets=buckets)
    return exp.select("*").from_(keys.subquery("keyed")).where(is_kept)


def _select_keys(dataset: Dataset, members: str) -> exp.Select:
    """Select each member's `unit_hash`, and its `key`: a seeded hash of the unit, or of its cluster.

    A unit with no id is hashed by its values. Units that are identical in all of them can swap keys to no effect.
    """
    table, spec, units = dataset.unit_table, dataset.spec, "unit, cluster_number"
    rows = exp.select("*").from_(dataset.cohort.table).join(members, on="unit = member").subquery("members")
    if spec.units.id:
        hashed = select({"unit_hash": stable_hash("id")}, keep=f"{units}, cell").from_(rows)
    else:
        values_hash = stable_hash("arm", "y", *table.numbers.values(), *table.labels.values())
        by_values = select({"values_hash": values_hash}, keep=f"{units}, cell").from_(rows)
        nth = "row_number() OVER (PARTITION BY values_hash ORDER BY values_hash)"
        numbered = select({"nth": nth}, keep=f"{units}, cell, values_hash").from_(by_values.subquery("by_values"))
        unit_hash = stable_hash("values_hash", "nth")
        hashed = select({"unit_hash": unit_hash}, keep=f"{units}, cell").from_(numbered.subquery("numbered"))
    key = stable_hash("cluster_number" if dataset.cohort.clusters else "unit_hash", str(spec.seed))
    return select({"key": key, "unit_hash": "unit_hash", "cell": "cell"}, keep="unit").from_(hashed.subquery("hashed"))
