"""Refusing values that cannot be read, with the place of the first one."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.tasks.engine import Engine, sql
from liftsift.tasks.ingest.scan import Scan
from liftsift.tasks.ingest.values import Typed


@dataclass(frozen=True)
class Demand:
    """A column must be readable in the rows where `applies` holds. `filter_on` says whose `where` could exempt one."""

    typed: Typed
    applies: exp.Expr
    filter_on: str

    @property
    def broken(self) -> exp.Expr:
        return sql("coalesce($applies AND $unreadable, FALSE)", applies=self.applies, unreadable=self.typed.unreadable)


def refusal(engine: Engine, scan: Scan, demand: Demand, in_scope: exp.Expr) -> InputError:
    typed = demand.typed
    count, value, file, row = engine.row(
        sql(
            f"""SELECT count(*) OVER (), {scan.columns[typed.column].sql}::VARCHAR, file, in_file FROM ({scan.placed})
                WHERE $in_scope AND $broken ORDER BY position LIMIT 1""",
            in_scope=in_scope,
            broken=demand.broken,
        )
    )
    place = scan.place(file, row)
    found = (
        f"1 value that is not among the {typed.expected} it should hold: {quoted(value)} {place}"
        if count == 1
        else f"{count:,} values that are not {typed.expected}, the first {quoted(value)} {place}"
    )
    mend = typed.mend.replace("them", "it").replace("their", "the") if count == 1 else typed.mend
    rows = "that row" if count == 1 else "those rows"
    return InputError(
        f"{scan.label}: column {quoted(typed.column)} has {found}.\n"
        f"{mend}, or leave {rows} out with a `where` on the {demand.filter_on}."
    )
