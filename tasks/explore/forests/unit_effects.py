"""Each unit's posterior effect from fitted forests: for the experiment's own units, and for new ones."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.engine import Engine, Sql, open_engine, select, stable_hash
from liftsift.results.stored_forests import FittedForest
from liftsift.spec import UNITS
from liftsift.spec.heterogeneity import SAMPLED_UNITS
from liftsift.spec.loading import source_at
from liftsift.stats.bayes.forests import unit_effects
from liftsift.tasks.explore.factor_encoding import feature_of
from liftsift.tasks.explore.forests.fit_forests import require_learner
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.staging.required_columns import Needs
from liftsift.tasks.ingest.staging.stage_source import stage

UNIT_EFFECTS_FILE = "unit_effects.parquet"
FORMAT_VERSION = 1
ESTIMATES = pa.schema(
    {"metric": pa.string(), "variant": pa.string(), **dict.fromkeys(("effect", "sd", "chance_positive"), pa.float64())}
)


def export(engine: Engine, dataset: Dataset, forests: list[FittedForest]) -> Path:
    """Write a file in the engine's scratch folder. Units with no id are known by their factors' values."""
    table, spec = dataset.units, dataset.spec
    known: dict[str, Sql] = {"id": "id"} if spec.units.id else {}
    for factor in () if spec.units.id else spec.factors:
        known[f"factor_{len(known)}"] = table.numbers.get(factor) or table.labels[factor]
    names = ["id"] if spec.units.id else [_apart(factor, spec.factors) for factor in spec.factors]
    units = exp.select("*").from_("final")
    engine.view("exported", units if engine.is_local else units.order_by(stable_hash("unit")).limit(SAMPLED_UNITS))
    tables = (each for forest in forests for each in _predicted(engine, table, "exported", forest, known, names))
    first, path = next(tables), engine.scratch / UNIT_EFFECTS_FILE
    with pq.ParquetWriter(path, first.schema.with_metadata({"format_version": str(FORMAT_VERSION)})) as writer:
        writer.write_table(first)
        for each in tables:
            writer.write_table(each)
    return path


def _apart(name: str, factors: list[str], *, own: bool = True) -> str:
    taken = name.lower() in ESTIMATES.names or (not own and name in factors)
    return _apart(f"{name}_", factors, own=False) if taken else name


def predict(forests: list[FittedForest], data: object) -> pa.Table:
    """`data` is a table in memory, or a path. Its rows are numbered from 0."""
    require_learner()
    path = str(data) if isinstance(data, str | Path) else None
    needs = Needs(source_at(path))
    for term in (term for forest in forests for term in forest.terms):
        needs.read("the forest", term.factor, as_number=not term.is_text)
    with open_engine() as engine:
        scan = open_source(engine, "new", UNITS, needs.source, Path(), None if path else data)
        table, row = stage(engine, scan.require(needs.columns), needs, "UTC"), {"row": "row_number() OVER () - 1"}
        tables = [each for forest in forests for each in _predicted(engine, table, table.name, forest, row, ["row"])]
    return pa.concat_tables([ESTIMATES.insert(0, pa.field("row", pa.int64())).empty_table(), *tables])


def _predicted(
    engine: Engine, table: Table, relation: str, forest: FittedForest, known: Mapping[str, Sql], names: list[str]
) -> Iterator[pa.Table]:
    features: dict[str, exp.Expr] = {f"x{index}": feature_of(term, table) for index, term in enumerate(forest.terms)}
    for batch in engine.batches(select({**known, **features}).from_(relation)):
        found = unit_effects(forest.draws, np.column_stack([each.to_numpy() for each in batch.columns[len(known) :]]))
        labels = (pa.repeat(text, batch.num_rows) for text in (forest.metric, forest.variant))
        columns = [*batch.columns[: len(known)], *labels, found.mean, found.sd, found.chance_positive]
        yield pa.table(columns, names=[*names, *ESTIMATES.names])
