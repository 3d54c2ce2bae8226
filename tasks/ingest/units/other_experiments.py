"""Samples what a shared exposure log says of the units' other experiments, for the check on confounding."""

from sqlglot import exp

from liftsift.engine import Engine, select, sql, stable_hash
from liftsift.engine.sql_builder import node
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import EXPERIMENT, is_named
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.staged_table import OtherExperiments
from liftsift.tasks.ingest.staging.typed_columns import TypedColumns

SAMPLED_UNITS = 10_000


def sample_other_experiments(
    engine: Engine, typed: TypedColumns, needs: RequiredColumns, in_scope: exp.Expr, own_rows: str
) -> OtherExperiments | None:
    """Keep the rows of an exposure log that its `where` or preset leaves out, for a sample of the units."""
    scan, keys, key = typed.scan, needs.keys, typed.id_column
    if not (needs.is_diagnosed and {"id", "variant"} <= keys.keys()):
        return None
    columns = {"other_unit": typed.expressions[key], "time_us": typed.expressions["time_us"]}
    # A preset's view lacks the columns that were derived after it.
    raw_keys = {scan.columns[name].sql for role, name in keys.items() if role in ("id", "time")}
    if scan.other_exposures and raw_keys <= engine.types(f"FROM {scan.other_exposures}").keys():
        name, query = "experiment", select(columns, keep="other_experiment, other_variant").from_(scan.other_exposures)
    elif found := _find_experiment_column(scan, needs):
        columns |= {"other_experiment": values.text(scan.columns[found]), "other_variant": typed.expressions["variant"]}
        name, query = found, select(columns).from_(scan.view).where(sql("NOT coalesce($x, FALSE)", x=in_scope))
    else:
        return None
    distinct = f"SELECT DISTINCT {key} AS sampled FROM {own_rows} WHERE {key} IS NOT NULL"
    sample = f"SELECT sampled FROM ({distinct}) AS ids ORDER BY $hash LIMIT {SAMPLED_UNITS}"
    ids = engine.table(sql(sample, hash=stable_hash("sampled")))
    query = query.where(sql(f"$id IN (SELECT sampled FROM {ids})", id=node(columns["other_unit"])))
    return OtherExperiments(engine.table(query), name)


def _find_experiment_column(scan: Scan, needs: RequiredColumns) -> str | None:
    """Return the column of the source's filter that most likely names each row's experiment."""
    names = [name for name in where_columns(needs.source.row_filter or "TRUE") if name not in needs.keys.values()]
    declared = getattr(needs.source, "experiment_column", None)
    named = [name for name in names if name == declared or (not declared and is_named(name, EXPERIMENT))]
    return next(iter(named or (name for name in names if scan.columns[name].kind == "text")), None)
