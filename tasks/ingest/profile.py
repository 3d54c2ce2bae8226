"""What each column of a table holds, for drafting a spec where there is none."""

from dataclasses import dataclass, replace
from typing import Literal

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.loading import load, with_notations
from liftsift.tasks.ingest.scan import Scan, explaining_read_errors
from liftsift.tasks.ingest.values.columns import Column

FEW_LEVELS = 20
LOOKS_LIKE_A_DATE = r"^\s*(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})"


@dataclass(frozen=True)
class Profile:
    """A column is a `number` or a `time` if most of its values are, so that a few bad ones are reported, not hidden.

    `levels` has the values in order, where there are few. `whole` says that all numbers are integers.
    """

    name: str
    kind: Literal["number", "time", "text"]
    filled: int
    distinct: int
    whole: bool
    levels: list[str]


def profile(engine: Engine, scan: Scan) -> list[Profile]:
    with explaining_read_errors(scan.label, scan.files):
        load(engine, scan, "profiled", exp.select("*").from_(scan.view), scan.columns)
    scan = with_notations(engine, replace(scan, view="profiled"), scan.columns, None)
    return [_profile(engine, name, column) for name, column in scan.columns.items() if name]


def nests_within(engine: Engine, scan: Scan, inner: str, outer: str) -> bool:
    """Whether each value of one profiled column goes with a single value of another."""
    query = "SELECT 1 FROM profiled WHERE $inner IS NOT NULL GROUP BY $inner HAVING min($outer) <> max($outer) LIMIT 1"
    return not engine.rows(sql(query, inner=values.text(scan.columns[inner]), outer=values.text(scan.columns[outer])))


def _profile(engine: Engine, name: str, column: Column) -> Profile:
    text, timed = values.text(column), column.kind in ("instant", "local time")
    number = sql("NULL::DOUBLE") if timed else values.number(name, column).value
    digits = values.has_digits(column) if column.notation else exp.false()
    found = engine.measure(
        "profiled",
        {
            "filled": sql("count(*) FILTER (WHERE $filled)", filled=values.has_value(column)),
            "distinct": sql("count(DISTINCT $text)", text=text),
            "numbers": sql("count(*) FILTER (WHERE $x IS NOT NULL OR $digits)", x=number, digits=digits),
            "whole": sql("coalesce(bool_and($x = floor($x)), FALSE)", x=number),
            "dates": sql("count(*) FILTER (WHERE regexp_matches($text, $date))", text=text, date=LOOKS_LIKE_A_DATE),
        },
    )
    most = found["filled"] / 2
    listed = sql("SELECT DISTINCT $text FROM profiled WHERE $text IS NOT NULL ORDER BY 1", text=text)
    return Profile(
        name=name,
        kind="number" if found["numbers"] > most else "time" if found["dates"] > most else "text",
        filled=found["filled"],
        distinct=found["distinct"],
        whole=found["whole"],
        levels=[level for (level,) in engine.rows(listed)] if found["distinct"] <= FEW_LEVELS else [],
    )
