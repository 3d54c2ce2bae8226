"""Splits and joins dotted paths, such as `properties.cart."total $"`, which name a field inside a nested column."""

import re
from collections.abc import Iterable

_PATH_STEP = re.compile(r'"((?:[^"]|"")*)"(?=\.|$)|([^.]+)')


def split_path(path: str) -> list[str]:
    """Split a dotted path into its steps. A step in double quotes may contain dots."""
    return [unquoted or in_quotes.replace('""', '"') for in_quotes, unquoted in _PATH_STEP.findall(path)]


def join_path(steps: Iterable[str]) -> str:
    """Join steps into a dotted path, in a form that splits back into the same steps."""
    return ".".join(map(_quote_if_needed, steps))


def _quote_if_needed(step: str) -> str:
    """Put a step of a path in double quotes if it is empty, contains a dot or starts with a quote."""
    if not re.search(r'^"|\.|^$', step):
        return step
    return '"' + step.replace('"', '""') + '"'


def candidate_roots(path: str) -> list[tuple[str, list[str]]]:
    """Return each way to read a path as a column name followed by nested fields, longest column name first.

    A column's own name may contain dots, so `a.b` is either the column `a.b` or the field `b` of the column `a`.
    """
    steps = split_path(path)
    splits = [(".".join(steps[:length]), steps[length:]) for length in range(len(steps), 0, -1)]
    return [(path, []), *splits]
