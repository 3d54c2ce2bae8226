"""Phrases that the checks' messages share, in the singular or the plural as needed."""

from collections.abc import Iterable

from liftsift.formatting import join_names, quote
from liftsift.spec import Spec


def inflect(count: int, singular: str, plural: str) -> str:
    """Return the form of a word that agrees with a count, such as "has" or "have"."""
    return singular if count == 1 else plural


def label_names(noun: str, names: Iterable[object]) -> str:
    """Return quoted names after a noun that says what they are: `metric "a"`, or `metrics "a" and "b"`."""
    quoted_names = [quote(name) for name in names]
    return f"{inflect(len(quoted_names), noun, noun + 's')} {join_names(quoted_names)}"


def label_source(spec: Spec, source: str) -> str:
    """Return a source's name after its kind: `event log "orders"`, or `table "units"`."""
    return f"{'event log' if source in spec.events else 'table'} {quote(source)}"
