"""Predicts each unit's treatment effect from fitted forests, for the experiment's own units or for new ones."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.engine import Engine, Sql, open_engine, select, stable_hash
from liftsift.results.stored_forests import FittedForest
from liftsift.spec import UNITS
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.spec.loading import build_source
from liftsift.stats.bayes.forests import unit_effects
from liftsift.tasks.explore.factor_encoding import tree_features
from liftsift.tasks.explore.forests.fit_forests import require_lightgbm
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.stage_source import stage
from liftsift.tasks.ingest.units.unit_blocks import to_block

UNIT_EFFECTS_FILE = "unit_effects.parquet"
FORMAT_VERSION = 1
PREDICTION_SCHEMA = pa.schema(
    {"metric": pa.string(), "variant": pa.string(), **dict.fromkeys(("effect", "sd", "chance_positive"), pa.float64())}
)


def export_unit_effects(engine: Engine, dataset: Dataset, forests: list[FittedForest]) -> Path:
    """Write the experiment's units' predicted effects to a Parquet file in the engine's scratch folder.

    Units with no id are identified by their factors' values. On Spark, the file holds a bounded sample of the units.
    """
    table, spec = dataset.unit_table, dataset.spec
    identifiers: dict[str, Sql] = {"id": "id"}
    if not spec.units.id:
        identifiers = {
            _output_column_name(factor, spec.factors): table.numbers.get(factor) or table.labels[factor]
            for factor in spec.factors
        }
    units = exp.select("*").from_(dataset.cohort.table)
    exported = engine.view(units if engine.is_local else units.order_by(stable_hash("unit")).limit(SAMPLED_UNITS))
    batches = (batch for forest in forests for batch in _predict(engine, table, exported, forest, identifiers))
    first, path = next(batches), engine.scratch / UNIT_EFFECTS_FILE
    with pq.ParquetWriter(path, first.schema.with_metadata({"format_version": str(FORMAT_VERSION)})) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(batch)
    return path


def _output_column_name(factor: str, factors: list[str]) -> str:
    """Return a factor's name, with underscores appended if it clashes with a prediction column such as `effect`."""
    if factor.lower() not in PREDICTION_SCHEMA.names:
        return factor
    name = f"{factor}_"
    while name in factors:
        name += "_"
    return name


def predict_unit_effects(forests: list[FittedForest], data: object) -> pa.Table:
    """Predict the effects of new units, given as a path or an in-memory table. The `row` column numbers them from 0."""
    require_lightgbm()
    path = str(data) if isinstance(data, str | Path) else None
    needs = RequiredColumns(build_source(path))
    for term in (term for forest in forests for term in forest.terms):
        needs.read("the forest", term.factor, as_number=not term.is_text)
    with open_engine() as engine:
        scan = open_source(engine, UNITS, needs.source, Path(), None if path else data)
        table = stage(engine, scan.require(needs.columns), needs, "UTC")
        row_number = {"row": "row_number() OVER () - 1"}
        batches = [batch for forest in forests for batch in _predict(engine, table, table.name, forest, row_number)]
    return pa.concat_tables([PREDICTION_SCHEMA.insert(0, pa.field("row", pa.int64())).empty_table(), *batches])


def _predict(
    engine: Engine, table: Table, relation: str, forest: FittedForest, identifiers: Mapping[str, Sql]
) -> Iterator[pa.Table]:
    """Yield a forest's predictions for a relation's units, in batches. `identifiers` maps leading columns to SQL."""
    # The identifiers' names are the user's text, so they stay out of the query.
    columns: dict[str, Sql] = {f"key{index}": value for index, value in enumerate(identifiers.values())}
    factors = {term.factor: (table.labels if term.is_text else table.numbers)[term.factor] for term in forest.terms}
    columns |= {column: column for column in factors.values()}
    features = tree_features(forest.terms, table)
    for batch in engine.batches(select(columns).from_(relation)):
        keys, block = batch.columns[: len(identifiers)], to_block(pa.table(batch.select(list(factors.values()))))
        effects = unit_effects(forest.draws, features.compute(block))
        labels = (pa.repeat(text, batch.num_rows) for text in (forest.metric, forest.variant))
        values = [*keys, *labels, effects.mean, effects.sd, effects.chance_positive]
        yield pa.table(values, names=[*identifiers, *PREDICTION_SCHEMA.names])
