"""A guess, written out as YAML with comments on what to check."""

import re
from collections.abc import Iterable, Iterator

import yaml
from sqlglot import exp

from liftsift.draft.guesses import Guess
from liftsift.formats import listing, quoted

LOG = "log"


def as_yaml(found: Guess, name: str, path: str) -> str:
    metrics = _log_metrics(found) if found.is_log else _table_metrics(found)
    lines = [
        "# A draft by `liftsift init`. Every line is a guess, so read it before you rely on the readout.",
        f"name: {_text(name)}",
        "",
        *_units(found, path),
        "",
        f"control: {_text(found.control)}  # Check this. The variants are {listing(map(quoted, found.variants))}.",
        "",
        "# Declare the planned split, and a mismatch will make the readout invalid rather than only warn.",
        f"# allocation: {{{', '.join(f'{_text(variant)}: 1' for variant in found.variants)}}}",
        "",
        "min_duration: 7d  # No verdict to ship in the first week, counted from `start` or else the first exposure.",
        "",
        "# Metrics are primary, and higher is better, unless they say otherwise:",
        "#   role: secondary | guardrail     better: lower     margin: 5%     cap: p99",
        *metrics,
    ]
    return "\n".join(lines)


def _units(found: Guess, path: str) -> Iterator[str]:
    yield "units:"
    yield f"  path: {_text(path)}  # Relative to this file."
    yield f"  variant: {_text(found.variant)}"
    yield f"  id: {_text(found.id)}" if found.id else "  # No id column was found, so each row is taken as one unit."
    if found.is_log:
        yield f"  time: {_text(found.time)}  # A unit's first row is taken as its exposure."
    elif found.time:
        yield f"  # time: {_text(found.time)}  # If this is when each unit was exposed, it adds a trend by day."
    if found.cluster:
        yield f"  cluster: {_text(found.cluster)}  # Each lies within one variant, as if it was randomised."
    if found.is_log:
        yield ""
        yield "events:"
        yield f"  {LOG}: {{path: {_text(path)}, id: {_text(found.id)}, time: {_text(found.time)}}}"


def _table_metrics(found: Guess) -> Iterator[str]:
    yield "# A column that was fixed before exposure is not a metric. Delete its line, and name it on the real"
    yield "# metrics to narrow their intervals:  covariates: [age, country]"
    if found.categories:
        yield f"# Text columns can be covariates too: {listing(map(quoted, found.categories), most=10)}."
    yield "metrics:" if found.numbers else "metrics: {}  # No column holds numbers."
    yield from _entries((name, f"column: {_text(name)}") for name in found.numbers)


def _log_metrics(found: Guess) -> Iterator[str]:
    yield "metrics:"
    metrics = [(name, f"aggregate: sum, column: {_text(name)}") for name in found.numbers]
    if action := found.action:
        column = exp.column(action.name, quoted=not re.fullmatch(r"action|event|type|\w+_(name|type)", action.name))
        for level in action.levels:
            condition = column.eq(exp.Literal.string(level)).sql("duckdb")
            metrics.append((f"any {level}", f"aggregate: any, where: {_text(condition)}"))
    yield from _entries((name, f"events: {LOG}, {rest}") for name, rest in metrics or [("events", "aggregate: count")])


def _entries(metrics: Iterable[tuple[str, str]]) -> Iterator[str]:
    return (f"  {_text(name)}: {{{definition}}}" for name, definition in dict(metrics).items())


def _text(value: str | None) -> str:
    if re.fullmatch(r"[\w./][\w./ -]*(?<! )", value or "") and value not in ("null", "Null", "NULL"):
        return str(value)
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=1_000_000).strip()
