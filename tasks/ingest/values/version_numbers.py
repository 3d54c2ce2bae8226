"""Detects and orders version numbers, in which 4.10 is not 4.1 and comes after 4.9."""

import re

from liftsift.engine import Engine, sql
from liftsift.engine.sql_builder import Sql, node
from liftsift.tasks.ingest.column_purpose_by_name import is_named

VERSION = r"[vV]?\d+(\.\d+)*"
NAMED = r".*(version|release|\bver\b|\bbuild\b|\bsdk\b).*"
MAX_VERSIONS = 500


def find_version_numbers(engine: Engine, relation: str, name: str, text: Sql) -> list[str]:
    """Return a column's values in order if they are version numbers, and otherwise none.

    Decimals are told from versions by having a fixed number of places, or no final zero.
    """
    query = f"SELECT DISTINCT $x FROM {relation} WHERE $x IS NOT NULL LIMIT {MAX_VERSIONS + 1}"
    values = [value for (value,) in engine.rows(sql(query, x=node(text)))]
    found = sorted((value for value in values if re.fullmatch(VERSION, value)), key=version_order)
    if len(values) > MAX_VERSIONS or 2 * len(found) <= len(values):
        return []
    tails = [value.partition(".")[2] for value in found if "." in value]
    keeps_zeros = any(len(tail) > 1 and tail.endswith("0") for tail in tails) and len(set(map(len, tails))) > 1
    return found if tails and (keeps_zeros or any("." in tail for tail in tails) or is_named(name, NAMED)) else []


def version_order(text: str) -> tuple[int, ...]:
    """Return the sort key of a version number, by which 4.9 equals 4.9.0."""
    return tuple(map(int, re.sub(r"(\.0+)+$", "", text).lstrip("vV").split(".")))
