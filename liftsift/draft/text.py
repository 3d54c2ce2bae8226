"""A guess, written out as YAML with comments on what to check."""

import textwrap
from collections.abc import Iterable, Iterator

from liftsift.draft.guesses import Guess
from liftsift.formats import listing, printable, quoted
from liftsift.spec import UNITS
from liftsift.spec.mends import Mend, as_yaml
from liftsift.spec.where import narrowed

LOG = "log"

Mends = list[tuple[Mend, str]]


def draft_text(found: Guess, name: str, path: str, mends: Mends) -> str:
    metrics = _log_metrics(found, mends) if found.is_log else _table_metrics(found, mends)
    lines = [
        "# A draft by `liftsift init`. Every line is a guess, so read it before you rely on the readout.",
        f"name: {as_yaml(name)}",
        "",
        *_sources(found, path, mends),
        "",
        f"control: {as_yaml(found.control)}  # Check this. The variants are {listing(map(quoted, found.variants))}.",
        "",
        "# Declare the planned split, and a mismatch will make the readout invalid rather than only warn.",
        f"# allocation: {as_yaml(dict.fromkeys(found.variants, 1))}",
        *_mended(mends),
        "",
        "min_duration: 7d  # No verdict to ship in the first week, counted from `start` or else the first exposure.",
        "",
        "# Metrics are primary, and higher is better, unless they say otherwise:",
        "#   role: secondary | guardrail     better: lower     margin: 5%     cap: p99",
        *metrics,
    ]
    return "\n".join(lines)


def _sources(found: Guess, path: str, mends: Mends) -> Iterator[str]:
    yield "units:"
    yield f"  path: {as_yaml(path)}  # Relative to this file."
    yield f"  variant: {as_yaml(found.variant)}"
    yield f"  id: {as_yaml(found.id)}" if found.id else "  # No id column was found, so each row is taken as one unit."
    if found.is_log:
        yield f"  time: {as_yaml(found.time)}  # A unit's first row is taken as its exposure."
    elif found.time and all(mend.key != "time" for mend, _ in mends):
        yield f"  # time: {as_yaml(found.time)}  # If this is when each unit was exposed, it adds a trend by day."
    if found.cluster:
        yield f"  cluster: {as_yaml(found.cluster)}  # Each lies within one variant, as if it was randomised."
    yield from _mended(mends, UNITS)
    if found.is_log:
        yield from ("", "events:", f"  {LOG}:")
        yield from (
            f"    {key}: {as_yaml(each)}" for key, each in (("path", path), ("id", found.id), ("time", found.time))
        )
        yield from _mended(mends, "events", LOG)


def _mended(mends: Mends, *path: str) -> Iterator[str]:
    """What only the user can confirm is left as a comment."""
    indent = "  " * len(path)
    for mend, seen in (each for each in mends if each[0].path == path):
        yield from textwrap.wrap(printable(seen), 116, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")
        yield f"{indent}{'# ' * mend.guess}{mend.line}"


def _table_metrics(found: Guess, mends: Mends) -> Iterator[str]:
    yield "# A column that was fixed before exposure is not a metric. Delete its line, and name it on the real"
    yield "# metrics to narrow their intervals:  covariates: [age, country]"
    if found.categories:
        yield f"# Text columns can be covariates too: {listing(map(quoted, found.categories), most=10)}."
    yield "metrics:" if found.numbers else "metrics: {}  # No column holds numbers."
    yield from _entries(((name, {"column": name}) for name in found.numbers), mends)


def _log_metrics(found: Guess, mends: Mends) -> Iterator[str]:
    yield "metrics:"
    metrics = [(name, {"aggregate": "sum", "column": name}) for name in found.numbers]
    if action := found.action:
        metrics += [
            (f"any {each}", {"aggregate": "any", "where": narrowed(None, action.name, each)}) for each in action.levels
        ]
    yield from _entries(
        ((name, {"events": LOG, **rest}) for name, rest in metrics or [("events", {"aggregate": "count"})]), mends
    )


def _entries(metrics: Iterable[tuple[str, dict[str, str]]], mends: Mends) -> Iterator[str]:
    for name, keys in dict(metrics).items():
        if own := list(_mended(mends, "metrics", name)):
            yield from (f"  {as_yaml(name)}:", *(f"    {key}: {as_yaml(each)}" for key, each in keys.items()), *own)
        else:
            yield f"  {as_yaml(name)}: {as_yaml(keys)}"
