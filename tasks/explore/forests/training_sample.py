"""The units that a forest is fitted on. This is the one place where many of them are in memory at once."""

from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql, stable_hash
from liftsift.engine.sql_builder import by_edges
from liftsift.results.stored_forests import Term
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.bayes.forests import Features, Keys
from liftsift.stats.estimation.ramp_phase_weights import kept_shares
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.explore.adjusted_outcome import residual
from liftsift.tasks.explore.factor_encoding import feature_of
from liftsift.tasks.explore.segment_levels import Levels
from liftsift.tasks.ingest import Dataset

MOST_VALUES, LOTS = 50_000_000, 1_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Units of control and one variant, in an order that does not depend on the file's. A cluster shares one key."""

    keys: Keys
    treated: Bools
    outcome: Floats
    nonzero: Bools
    proportion: bool
    features: Features
    groups: np.ndarray
    all_units: int


def sample_units(
    engine: Engine,
    dataset: Dataset,
    aggregates: Aggregates,
    name: str,
    arm: int,
    terms: list[Term],
    levels: list[Levels],
) -> Sample:
    spec, recipe = dataset.spec, aggregates.recipes[name]
    assert recipe.metric.forest
    members = sql(f"arm IN (0, {arm}) AND y{recipe.index} IS NOT NULL")
    most = recipe.metric.forest.max_units or min(SAMPLED_UNITS, MOST_VALUES // len(terms))
    all_units = engine.value(exp.select("count(*)").from_("final").where(members))
    engine.table(
        "sampled", _thinned(dataset, arm, _keys(dataset, recipe.index, members)).order_by("key", "own").limit(most)
    )
    columns: dict[str, Sql] = {"y": residual(spec, aggregates, name), "nonzero": f"y{recipe.index} <> 0"}
    columns |= {f"x{index}": feature_of(term, dataset.units) for index, term in enumerate(terms)}
    columns |= {f"g{index}": sql("$code::TINYINT", code=each.code) for index, each in enumerate(levels)}
    ranked = "(SELECT unit, key, row_number() OVER (ORDER BY key, own) - 1 AS place FROM sampled)"
    query = select(columns, keep="arm, key, place").from_("final").join(sql(ranked), using="unit")
    size = engine.value("SELECT count(*) FROM sampled")
    sample = Sample(
        keys=np.empty(size, np.uint64),
        treated=np.empty(size, bool),
        outcome=np.empty(size),
        nonzero=np.empty(size, bool),
        proportion=aggregates.summaries[name].is_proportion,
        features=np.empty((size, len(terms)), np.float32),
        groups=np.empty((len(levels), size), np.int8),
        all_units=all_units,
    )
    for batch in engine.batches(query):
        arms, keys, place, outcome, nonzero, *rest = (column.to_numpy(zero_copy_only=False) for column in batch.columns)
        sample.keys[place], sample.treated[place] = keys, arms > 0
        sample.outcome[place], sample.nonzero[place] = outcome, nonzero
        sample.features[place], sample.groups[:, place] = np.transpose(rest[: len(terms)]), rest[len(terms) :]
    return sample


def _thinned(dataset: Dataset, arm: int, keys: exp.Select) -> exp.Select:
    """Trees take no weights, so units are left out at random until every phase has the same split."""
    phases = phases_of(dataset.cohort.entries)
    if len(phases) == 1:
        return keys
    limits = (LOTS * kept_shares(phases.sizes, arm)).round().astype(int).ravel().tolist()
    limit = by_edges(sql("cell"), range(len(limits) - 1), limits)
    drawn = sql(f"$lot % {LOTS} < $limit", lot=stable_hash("key"), limit=limit)
    return exp.select("*").from_(keys.subquery("keyed")).where(drawn)


def _keys(dataset: Dataset, index: int, members: exp.Expr) -> exp.Select:
    """A unit with no id is known by its values. Units that are alike in all of them can swap keys unnoticed."""
    table, spec, cell = dataset.units, dataset.spec, {"cell": phases_of(dataset.cohort.entries).cell}
    if spec.units.id:
        own = select({"own": stable_hash("id"), **cell}, keep="unit, cluster_number").from_("final").where(members)
    else:
        columns = ["arm", f"y{index}", *table.numbers.values(), *table.labels.values()]
        alike = (
            select({"alike": stable_hash(*columns), **cell}, keep="unit, cluster_number").from_("final").where(members)
        )
        numbered = {"nth": "row_number() OVER (PARTITION BY alike ORDER BY alike)"}
        nth = select(numbered, keep="unit, cluster_number, cell, alike").from_(alike.subquery("alike"))
        own = select({"own": stable_hash("alike", "nth")}, keep="unit, cluster_number, cell").from_(
            nth.subquery("nth_alike")
        )
    key = stable_hash("cluster_number" if dataset.cohort.clusters else "own", str(spec.seed))
    return select({"key": key}, keep="unit, own, cell").from_(own.subquery("owned"))
