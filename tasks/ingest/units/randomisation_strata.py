"""Numbers the strata within which units were randomised."""

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.spec import Spec
from liftsift.tasks.ingest.staging.staged_table import Table

MAX_STRATA = 200


def number_strata(engine: Engine, spec: Spec, table: Table, assigned: str) -> tuple[str, list[str]]:
    """Return the assigned units with their `stratum`, numbered from 0, and the name of each. There may be none."""
    if not (names := spec.units.strata):
        return assigned, []
    columns, listed = [table.labels[name] for name in names], join_names(map(quote, names))
    levels = engine.rows(f"SELECT DISTINCT {', '.join(columns)} FROM {assigned} LIMIT {MAX_STRATA + 1}")
    if len(levels) > MAX_STRATA:
        raise InputError(
            f"{table.label}: {listed} make more than {MAX_STRATA} `strata`. Use fewer columns, or group their values."
        )
    levels.sort(key=lambda level: [(value is None, value) for value in level])
    number = exp.case().when("FALSE", "0")
    for index, level in enumerate(levels):
        tests = (
            exp.NullSafeEQ(this=sql(one), expression=exp.convert(value))
            for one, value in zip(columns, level, strict=True)
        )
        number = number.when(exp.and_(*tests), str(index), copy=False)
    numbered = engine.view(select({"stratum": number}, keep="*").from_(assigned))
    split = f"SELECT cluster FROM {numbered} GROUP BY cluster HAVING min(stratum) < max(stratum) ORDER BY 1 LIMIT 1"
    if spec.units.cluster and (found := engine.rows(split)):
        raise InputError(
            f"{table.label}: the units of the cluster {quote(found[0][0])} differ in {listed}. "
            "Clusters were randomised whole, so `strata` must name columns that describe the cluster."
        )
    return numbered, [" / ".join("(missing)" if value is None else value for value in level) for level in levels]
