"""Dotted paths, such as properties.cart."total $", which reach into a column."""

import re
from collections.abc import Iterable

_STEP = re.compile(r'"((?:[^"]|"")*)"(?=\.|$)|([^.]+)')


def steps_of(path: str) -> list[str]:
    """Double quotes keep a dot within a step."""
    return [plain or in_quotes.replace('""', '"') for in_quotes, plain in _STEP.findall(path)]


def path_of(steps: Iterable[str]) -> str:
    return ".".join('"{}"'.format(step.replace('"', '""')) if re.search(r'^"|\.|^$', step) else step for step in steps)


def roots_of(path: str) -> list[tuple[str, list[str]]]:
    """Each column that a path may start from, with the steps that then remain. The longest name comes first."""
    steps = steps_of(path)
    return [(path, []), *((".".join(steps[:taken]), steps[taken:]) for taken in range(len(steps), 0, -1))]
