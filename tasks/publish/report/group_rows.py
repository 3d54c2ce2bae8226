"""A table's rows, found by what they are about. What has none has an empty list."""

from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, TypeVar

R = TypeVar("R")


def by_metric(rows: Iterable[R]) -> dict[str, list[R]]:
    return _by(rows, "metric")


def by_comparison(rows: Iterable[R]) -> dict[tuple[str, str], list[R]]:
    return _by(rows, "metric", "variant")


def _by(rows: Iterable[R], *fields: str) -> dict[Any, list[R]]:
    found, key = defaultdict(list), attrgetter(*fields)
    for row in rows:
        found[key(row)].append(row)
    return found
