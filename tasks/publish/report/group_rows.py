"""Group a results table's rows. Looking up a key that has no rows gives an empty list."""

from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, TypeVar

Row = TypeVar("Row")


def by_metric(rows: Iterable[Row]) -> dict[str, list[Row]]:
    return _group_by(rows, "metric")


def by_comparison(rows: Iterable[Row]) -> dict[tuple[str, str], list[Row]]:
    """Group rows by (metric, variant)."""
    return _group_by(rows, "metric", "variant")


def _group_by(rows: Iterable[Row], *fields: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    key = attrgetter(*fields)
    for row in rows:
        groups[key(row)].append(row)
    return groups
