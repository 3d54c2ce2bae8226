"""Describes a source's column: its name in SQL, and the kind of values that it holds."""

import re
from dataclasses import dataclass
from typing import Literal

from liftsift.tasks.ingest.values.number_formats import Notation

Kind = Literal["text", "integer", "float", "boolean", "local time", "instant"]

EXACT_IN_SINGLE, EXACT_IN_DOUBLE = 2**24, 2**53


@dataclass(frozen=True)
class Column:
    """One column of an opened source: its name in SQL, its kind of values, and how its numbers are written."""

    sql: str
    kind: Kind
    notation: Notation | None = None
    codes: str | None = None
    """The column that has the numbers behind this one's labels."""
    is_bigint: bool = False
    is_numeral: bool = False
    """Whether it is text that a program wrote for numbers, so that any point in it is a decimal point."""
    is_computed: bool = False
    """Whether a derived column computes it, other than by cutting it out of text."""
    is_decimal: bool = False
    """Whether its type is DECIMAL, which keeps every digit."""
    exact_below: int | None = None
    """If it was stored as floats, the size from which those cannot tell whole numbers apart."""


def column_of(name: str, duckdb_type: str) -> Column:
    is_bigint = re.fullmatch(r"U?(TINYINT|SMALLINT|INTEGER)|BIGINT", duckdb_type)
    return Column(
        name,
        _kind_of(duckdb_type),
        is_bigint=bool(is_bigint),
        is_decimal=duckdb_type.startswith("DECIMAL"),
        exact_below={"FLOAT": EXACT_IN_SINGLE, "DOUBLE": EXACT_IN_DOUBLE}.get(duckdb_type),
    )


def _kind_of(duckdb_type: str) -> Kind:
    if re.fullmatch(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL\(\d+,0\)", duckdb_type):
        return "integer"
    if re.fullmatch(r"FLOAT|DOUBLE|DECIMAL\(.*\)", duckdb_type):
        return "float"
    if re.fullmatch(r"TIMESTAMP WITH TIME ZONE|TIMESTAMPTZ\w*", duckdb_type):
        return "instant"
    if re.fullmatch(r"DATE|TIMESTAMP(_\w+)?", duckdb_type):
        return "local time"
    return "boolean" if duckdb_type == "BOOLEAN" else "text"
