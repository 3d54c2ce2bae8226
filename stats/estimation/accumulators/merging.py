"""Merges the summaries of two sets of rows, however they are nested."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

T = TypeVar("T")


def merge(first: T, second: T) -> T:
    """Return the summary of both sets of rows together.

    An accumulator is merged by its own `merge` method, a dict key by key, and a list item by item. Numbers and arrays
    are added, and tuples are concatenated. None stands for no rows.
    """
    left: Any = first
    right: Any = second
    if left is None or right is None:
        return second if left is None else first
    if hasattr(left, "merge"):
        merged = left.merge(right)
    elif isinstance(left, dict):
        merged = left | {key: merge(left.get(key), summary) for key, summary in right.items()}
    elif isinstance(left, list):
        merged = [merge(*pair) for pair in zip(left, right, strict=True)]
    else:
        merged = left + right
    return merged  # type: ignore[no-any-return]


def merge_all(summaries: Iterable[T], merge: Callable[[T, T], T] = merge) -> T:
    """Merge any number of summaries in order. If there are none, the result is None."""
    known = (summary for summary in summaries if summary is not None)
    return reduce(merge, known, next(known, None))  # type: ignore[arg-type, return-value]
