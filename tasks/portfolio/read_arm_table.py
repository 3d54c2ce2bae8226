"""Reading a table of arms, and refusing a row that cannot be right."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from liftsift.engine import open_engine, select
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import pluralize, quote
from liftsift.results import Input
from liftsift.spec import Source
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.spec.sources.location import Location
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.stage_source import stage
from liftsift.tasks.ingest.values.variant_spellings import respellings
from liftsift.tasks.portfolio.column_roles import TEXTS, resolve

log = logging.getLogger(__name__)

MOST_ROWS = 2_000_000


@dataclass(frozen=True)
class ArmTable:
    """`rows` has a column for each of `roles`, and each row's `file` and `place`. `metrics` are those it had."""

    rows: pd.DataFrame
    roles: dict[str, str]
    scan: Scan
    input: Input
    metric: str | None = None
    metrics: tuple[str, ...] = ()

    def refuse(self, wrong: "pd.Series[bool]", problem: str, mend: str = "Correct it") -> None:
        """`problem` may name roles in braces, which become their columns' names."""
        if not wrong.any():
            return
        first = self.rows.loc[wrong[wrong].index].iloc[0]
        more = f" The same goes for {pluralize(int(wrong.sum()) - 1, 'more row')}." if wrong.sum() > 1 else ""
        named = problem.format_map({role: quote(name) for role, name in self.roles.items()})
        raise InputError(
            f"{self.scan.label}: {self.scan.place(int(first['file']), int(first['place']))}, {named}.{more}\n"
            f"{mend}, or leave it out with --where."
        )


def read_arms(spec: PortfolioSpec, folder: Path, frame: object) -> ArmTable:
    """One row for each arm: of the chosen metric, at its last checkpoint."""
    table = _of_one_metric(_read(spec, folder, frame), spec.metric)
    for role in ("test", "arm", "checkpoint"):
        if role in table.roles:
            table.refuse(table.rows[role].isna(), f"{{{role}}} is empty")
    if "arm" in table.roles:
        names = respellings(dict(table.rows["arm"].value_counts()), [spec.control] if spec.control else [])
        table = replace(table, rows=table.rows.assign(arm=[names.get(arm, arm) for arm in table.rows["arm"]]))
    _require_possible(table)
    keys: list[str] = [role for role in ("test", "arm") if role in table.roles]
    if "checkpoint" in table.roles:
        table = _at_last_checkpoint(table, keys)
    if keys == ["test", "arm"]:
        table.refuse(
            table.rows.duplicated(keys), "an earlier row has the same {test} and {arm}", "Give each arm one row"
        )
    return table


def _read(spec: PortfolioSpec, folder: Path, frame: object) -> ArmTable:
    source = Source.model_validate({key: getattr(spec, key) for key in Location.model_fields})
    with open_engine() as engine:
        scan = open_source(engine, "source", "arms", source, folder, frame)
        log.info("Reading %s", scan.label)
        needs = RequiredColumns(source, placed=True)
        needs.note("`where`", *(where_columns(spec.where) if spec.where else ()))
        given = {name: f"`{role}`" for role, name in spec.columns if name}
        taken = [scan.require(given).columns[name] for name in given]
        roles = resolve(spec.columns, [name for name, each in scan.columns.items() if each not in taken], scan.label)
        for role, name in roles.items():
            needs.read(f"`{role}`", name, as_number=role not in TEXTS)
        staged = stage(engine, scan.require(needs.columns), needs, "UTC")
        if not staged.rows:
            raise InputError(f"{scan.label}: there are no rows{' that pass the filter' * bool(staged.input.rows)}.")
        if staged.rows > MOST_ROWS:
            raise InputError(f"{scan.label}: this has over {MOST_ROWS:,} rows. A portfolio has one for each arm.")
        columns = {role: (staged.labels if role in TEXTS else staged.numbers)[name] for role, name in roles.items()}
        query = select(columns, keep="file, place").from_(staged.name).order_by("file", "place")
        rows = pa.Table.from_batches(engine.batches(query)).to_pandas()
    return ArmTable(rows, roles, scan, staged.input)


def _of_one_metric(table: ArmTable, wanted: str | None) -> ArmTable:
    if "metric" not in table.roles:
        if wanted:
            raise InputError(f"{table.scan.label}: no column names each row's metric. Leave out --metric.")
        return table
    table.refuse(table.rows["metric"].isna(), "{metric} is empty")
    metrics = sorted(table.rows["metric"].unique())
    if wanted and wanted not in metrics:
        hint = suggest_name(wanted, metrics, what="metrics")
        raise InputError(f"{table.scan.label}: there is no metric {quote(wanted)}. {hint}")
    metric = wanted or metrics[0]
    return replace(table, rows=table.rows[table.rows["metric"] == metric], metric=metric, metrics=tuple(metrics))


def _require_possible(table: ArmTable) -> None:
    rows = table.rows
    for side in ("", "control_"):
        n, conversions = f"{side}n", f"{side}conversions"
        for role in (n, conversions, f"{side}share"):
            if role in rows:
                table.refuse(rows[role].isna(), f"{{{role}}} is empty")
        for role in (n, conversions, f"{side}share", f"{side}variance"):
            if role in rows:
                table.refuse(rows[role] < 0, f"{{{role}}} is negative")
        for role in (n, conversions):
            if role in rows:
                table.refuse(rows[role] % 1 != 0, f"{{{role}}} is not a whole number, so it is no count")
        if conversions in rows:
            mend = "If a unit can convert twice, give --mean and --variance instead. If not, correct it"
            table.refuse(rows[conversions] > rows[n], f"{{{conversions}}} is more than {{{n}}}", mend)


def _at_last_checkpoint(table: ArmTable, keys: list[str]) -> ArmTable:
    if "test" not in keys or not ("arm" in keys or "control_n" in table.roles):
        raise InputError(f"{table.scan.label}: a table with checkpoints needs --test and --arm.")
    rows = table.rows.sort_values("checkpoint", kind="stable")
    table.refuse(rows.duplicated([*keys, "checkpoint"]), "an earlier row has the same arm and {checkpoint}")
    # Cumulative counts can dip a little when late data is corrected. Counts for each interval dip often and far.
    fallen = rows["n"] < 0.9 * rows.groupby(keys)["n"].cummax()
    last = ~rows.duplicated(keys, keep="last")
    table.refuse(fallen & last, "{n} is lower than at an earlier {checkpoint}", "Make the rows cumulative")
    return replace(table, rows=rows[last].sort_index())
