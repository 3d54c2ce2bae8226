"""Builds the error for values that cannot be read as their column's type, with the location of the first."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values import ParsedColumn


@dataclass(frozen=True)
class Requirement:
    """A column must be readable in the rows where `applies` holds, which may be the metric's filter `where`.

    `where_owner` says whose `where` could exempt a row: the "source" or the "metric".
    """

    typed: ParsedColumn
    applies: exp.Expr
    where_owner: str
    where: str | None = None

    @property
    def is_failed(self) -> exp.Expr:
        return sql("coalesce($applies AND $unreadable, FALSE)", applies=self.applies, unreadable=self.typed.unreadable)


def require_readable(engine: Engine, scan: Scan, requirements: list[Requirement], in_scope: exp.Expr) -> None:
    """Raise InputError for the first requirement that a row in scope fails."""
    for requirement in requirements:
        query = f"SELECT 1 FROM {scan.view} WHERE $in_scope AND $broken LIMIT 1"
        if engine.rows(sql(query, in_scope=in_scope, broken=requirement.is_failed)):
            raise describe_failure(engine, scan, requirement, in_scope)


def describe_failure(engine: Engine, scan: Scan, requirement: Requirement, in_scope: exp.Expr) -> InputError:
    typed = requirement.typed
    written, parts = (
        f"{scan.columns[typed.column].sql}::VARCHAR",
        {"in_scope": in_scope, "broken": requirement.is_failed},
    )
    if scan.has_order:
        query = f"""SELECT count(*) OVER (), {written}, file, in_file FROM ({scan.numbered_rows})
                    WHERE $in_scope AND $broken ORDER BY position LIMIT 1"""
        count, value, file, row = engine.row(sql(query, **parts))
        example, lead = f"{quote(value)} {scan.place(file, row)}", "the first"
    else:
        query = f"SELECT count(*), min({written}) FROM {scan.view} WHERE $in_scope AND $broken"
        count, value = engine.row(sql(query, **parts))
        example, lead = quote(value), "such as"
    found = (
        f"1 value that cannot be read: {example}. The column should hold {typed.expected}"
        if count == 1
        else f"{count:,} values that are not {typed.expected}, {lead} {example}"
    )
    fix = typed.fix.replace("them", "it").replace("their", "the") if count == 1 else typed.fix
    rows = "that row" if count == 1 else "those rows"
    return InputError(
        f"{scan.label}: column {quote(typed.column)} has {found}.\n"
        f"{fix}, or leave {rows} out with a `where` on the {requirement.where_owner}."
    )
