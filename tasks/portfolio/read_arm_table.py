"""Read a table with a row of summary statistics for each arm, and reject impossible rows."""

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
from liftsift.tasks.ingest.values.variant_spellings import find_respellings
from liftsift.tasks.portfolio.column_roles import TEXT_ROLES, resolve_roles

log = logging.getLogger(__name__)

MAX_ROWS = 2_000_000


@dataclass(frozen=True)
class ArmTable:
    """A table of arms in memory.

    `rows` has a column for each role in `roles`, plus each row's `file` and its `place` in that file. If the source has
    a metric column, `metrics` lists its values, and `rows` has only the rows of `metric`. With checkpoints, an arm has
    `stopped` if others in its test went on after its last, and `all_checkpoints` has the earlier rows too.
    """

    rows: pd.DataFrame
    roles: dict[str, str]
    scan: Scan
    input: Input
    metric: str | None = None
    metrics: tuple[str, ...] = ()
    tests_without_metric: tuple[str, ...] = ()
    all_checkpoints: pd.DataFrame | None = None

    def reject_rows(self, is_invalid: "pd.Series[bool]", problem: str, fix: str = "Correct it") -> None:
        """Raise InputError naming the first invalid row, if there is one.

        A role in braces in `problem`, such as {n}, is replaced by its column's name.
        """
        if not is_invalid.any():
            return
        first = self.rows.loc[is_invalid[is_invalid].index].iloc[0]
        more = f" The same goes for {pluralize(int(is_invalid.sum()) - 1, 'more row')}." if is_invalid.sum() > 1 else ""
        description = problem.format_map({role: quote(name) for role, name in self.roles.items()})
        raise InputError(
            f"{self.scan.label}: {self.scan.place(int(first['file']), int(first['place']))}, {description}.{more}\n"
            f"{fix}, or leave the row out with --where."
        )


def read_arm_table(spec: PortfolioSpec, folder: Path, frame: object) -> ArmTable:
    """Return one row for each arm: that of the chosen metric, at its last checkpoint."""
    table = _select_metric(_read_source(spec, folder, frame), spec.metric)
    for role in ("test", "arm", "checkpoint"):
        if role in table.roles:
            table.reject_rows(table.rows[role].isna(), f"{{{role}}} is empty")
    if "arm" in table.roles:
        names = find_respellings(dict(table.rows["arm"].value_counts()), [spec.control] if spec.control else [])
        table = replace(table, rows=table.rows.assign(arm=[names.get(arm, arm) for arm in table.rows["arm"]]))
    _require_valid_statistics(table)
    keys: list[str] = [role for role in ("test", "arm") if role in table.roles]
    if "checkpoint" in table.roles:
        table = _select_last_checkpoint(table, keys)
    if keys == ["test", "arm"]:
        table.reject_rows(
            table.rows.duplicated(keys), "the {test} and {arm} repeat those of an earlier row", "Give each arm one row"
        )
    return table


def _read_source(spec: PortfolioSpec, folder: Path, frame: object) -> ArmTable:
    source = Source.model_validate({key: getattr(spec, key) for key in Location.model_fields})
    with open_engine() as engine:
        scan = open_source(engine, "arms", source, folder, frame)
        log.info("Reading %s", scan.label)
        needs = RequiredColumns(source, keeps_row_numbers=True)
        needs.note("`where`", *(where_columns(spec.where) if spec.where else ()))
        given = {name: f"`{role}`" for role, name in spec.columns if name}
        given_columns = [scan.require(given).columns[name] for name in given]
        unassigned = [name for name, column in scan.columns.items() if column not in given_columns]
        roles = resolve_roles(spec.columns, unassigned, scan.label)
        for role, name in roles.items():
            needs.read(f"`{role}`", name, as_number=role not in TEXT_ROLES)
        staged = stage(engine, scan.require(needs.columns), needs, "UTC")
        if not staged.rows:
            problem = "no row passes the `where` filter" if staged.input.rows else "there are no rows"
            raise InputError(f"{scan.label}: {problem}.")
        if staged.rows > MAX_ROWS:
            raise InputError(
                f"{scan.label}: this table has over {MAX_ROWS:,} rows. A portfolio needs one row of totals "
                "for each arm, not a row for each unit."
            )
        columns = {
            role: (staged.labels if role in TEXT_ROLES else staged.numbers)[name] for role, name in roles.items()
        }
        query = select(columns, keep="file, place").from_(staged.name).order_by("file", "place")
        rows = pa.Table.from_batches(engine.batches(query)).to_pandas()
    return ArmTable(rows, roles, scan, staged.input)


def _select_metric(table: ArmTable, wanted: str | None) -> ArmTable:
    if "metric" not in table.roles:
        if wanted:
            raise InputError(f"{table.scan.label}: no column names each row's metric. Leave out --metric.")
        return table
    table.reject_rows(table.rows["metric"].isna(), "{metric} is empty")
    metrics = sorted(table.rows["metric"].unique())
    if wanted and wanted not in metrics:
        hint = suggest_name(wanted, metrics, what="metrics")
        raise InputError(f"{table.scan.label}: there is no metric {quote(wanted)}. {hint}")
    metric = wanted or metrics[0]
    rows = table.rows[table.rows["metric"] == metric]
    lacking = sorted(set(table.rows["test"].dropna()) - set(rows["test"])) if "test" in rows else []
    return replace(table, rows=rows, metric=metric, metrics=tuple(metrics), tests_without_metric=tuple(lacking))


def _require_valid_statistics(table: ArmTable) -> None:
    rows = table.rows
    for prefix in ("", "control_"):
        n, conversions = f"{prefix}n", f"{prefix}conversions"
        for role in (n, conversions, f"{prefix}share"):
            if role in rows:
                table.reject_rows(rows[role].isna(), f"{{{role}}} is empty")
        for role in (n, conversions, f"{prefix}share", f"{prefix}variance"):
            if role in rows:
                table.reject_rows(rows[role] < 0, f"{{{role}}} is negative")
        for role in (n, conversions):
            if role in rows:
                table.reject_rows(rows[role] % 1 != 0, f"{{{role}}} is not a whole number, so it cannot be a count")
        if conversions in rows:
            fix = "If a unit can convert twice, give --mean and --variance instead. If not, correct it"
            table.reject_rows(rows[conversions] > rows[n], f"{{{conversions}}} is more than {{{n}}}", fix)


def _select_last_checkpoint(table: ArmTable, keys: list[str]) -> ArmTable:
    if "test" not in keys or not ("arm" in keys or "control_n" in table.roles):
        raise InputError(
            f"{table.scan.label}: a table with checkpoints needs --test and --arm, to match each arm's rows."
        )
    rows = table.rows.sort_values("checkpoint", kind="stable")
    table.reject_rows(rows.duplicated([*keys, "checkpoint"]), "the arm and {checkpoint} repeat those of an earlier row")
    # Cumulative counts can dip a little when late data is corrected. Counts that are not cumulative dip much further.
    has_fallen = rows["n"] < 0.9 * rows.groupby(keys)["n"].cummax()
    is_last = ~rows.duplicated(keys, keep="last")
    table.reject_rows(has_fallen & is_last, "{n} is lower than at an earlier {checkpoint}", "Make the rows cumulative")
    stopped = rows["checkpoint"] <= rows["checkpoint"].where(~is_last).groupby(rows["test"]).transform("max")
    return replace(table, rows=rows.assign(stopped=stopped)[is_last].sort_index(), all_checkpoints=rows)
