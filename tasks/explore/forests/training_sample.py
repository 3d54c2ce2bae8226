"""Samples the units on which a forest is fitted. This is the one place where many units are in memory at once."""

from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql, stable_hash
from liftsift.engine.sql_builder import by_edges
from liftsift.results.stored_forests import Term
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.bayes.forests import Features, Keys
from liftsift.stats.estimation.ramp_phase_weights import thinning_proportions
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.explore.adjusted_outcome import adjusted_outcome_sql
from liftsift.tasks.explore.factor_encoding import tree_feature_sql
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
    members = sql(f"arm IN (0, {arm}) AND y{inputs.index} IS NOT NULL")
    max_units = inputs.metric.forest.max_units or min(SAMPLED_UNITS, MAX_FEATURE_VALUES // len(terms))
    all_units = engine.value(exp.select("count(*)").from_("final").where(members))
    candidates = _equalise_phase_allocations(dataset, arm, _select_keys(dataset, inputs.index, members))
    engine.table("sampled", candidates.order_by("key", "unit_hash").limit(max_units))

    columns: dict[str, Sql] = {"y": adjusted_outcome_sql(spec, aggregates, metric), "nonzero": f"y{inputs.index} <> 0"}
    columns |= {f"x{index}": tree_feature_sql(term, dataset.units) for index, term in enumerate(terms)}
    columns |= {f"g{index}": sql("$level::TINYINT", level=factor.index_sql) for index, factor in enumerate(levels)}
    ranked = "(SELECT unit, key, row_number() OVER (ORDER BY key, unit_hash) - 1 AS place FROM sampled)"
    query = select(columns, keep="arm, key, place").from_("final").join(sql(ranked), using="unit")
    size = engine.value("SELECT count(*) FROM sampled")
    sample = TrainingSample(
        keys=np.empty(size, np.uint64),
        treated=np.empty(size, bool),
        outcome=np.empty(size),
        nonzero=np.empty(size, bool),
        is_proportion=aggregates.summaries[metric].is_proportion,
        features=np.empty((size, len(terms)), np.float32),
        level_indices=np.empty((len(levels), size), np.int8),
        all_units=all_units,
    )
    for batch in engine.batches(query):
        arms, keys, rows, outcome, nonzero, *rest = (column.to_numpy(zero_copy_only=False) for column in batch.columns)
        sample.keys[rows], sample.treated[rows] = keys, arms > 0
        sample.outcome[rows], sample.nonzero[rows] = outcome, nonzero
        sample.features[rows] = np.transpose(rest[: len(terms)])
        sample.level_indices[:, rows] = rest[len(terms) :]
    return sample


def _equalise_phase_allocations(dataset: Dataset, arm: int, keys: exp.Select) -> exp.Select:
    """Drop units at random until every ramp phase has the same allocation, since the trees take no phase weights."""
    phases = phases_of(dataset.cohort.entries)
    if len(phases) == 1:
        return keys
    buckets_by_cell = (HASH_BUCKETS * thinning_proportions(phases.sizes, arm)).round().astype(int).ravel().tolist()
    buckets = by_edges(sql("cell"), range(len(buckets_by_cell) - 1), buckets_by_cell)
    is_kept = sql(f"$hash % {HASH_BUCKETS} < $buckets", hash=stable_hash("key"), buckets=buckets)
    return exp.select("*").from_(keys.subquery("keyed")).where(is_kept)


def _select_keys(dataset: Dataset, metric_index: int, members: exp.Expr) -> exp.Select:
    """Select each member's `unit_hash`, and its `key`: a seeded hash of the unit, or of its cluster.

    A unit with no id is hashed by its values. Units that are identical in all of them can swap keys to no effect.
    """
    table, spec, cell = dataset.units, dataset.spec, phases_of(dataset.cohort.entries).cell
    units = "unit, cluster_number"
    if spec.units.id:
        hashed = select({"unit_hash": stable_hash("id"), "cell": cell}, keep=units).from_("final").where(members)
    else:
        values_hash = stable_hash("arm", f"y{metric_index}", *table.numbers.values(), *table.labels.values())
        by_values = select({"values_hash": values_hash, "cell": cell}, keep=units).from_("final").where(members)
        nth = "row_number() OVER (PARTITION BY values_hash ORDER BY values_hash)"
        numbered = select({"nth": nth}, keep=f"{units}, cell, values_hash").from_(by_values.subquery("by_values"))
        unit_hash = stable_hash("values_hash", "nth")
        hashed = select({"unit_hash": unit_hash}, keep=f"{units}, cell").from_(numbered.subquery("numbered"))
    key = stable_hash("cluster_number" if dataset.cohort.clusters else "unit_hash", str(spec.seed))
    return select({"key": key}, keep="unit, unit_hash, cell").from_(hashed.subquery("hashed"))
