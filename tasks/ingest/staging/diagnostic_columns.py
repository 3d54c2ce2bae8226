"""Picks columns that the spec does not name but that may reveal a data-quality problem, from a source's first rows."""

import re
from dataclasses import dataclass, field, replace

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql
from liftsift.formatting import normalize_name
from liftsift.spec import EventSource
from liftsift.tasks.ingest import column_purpose_by_name
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.load_text_columns import load
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns

GLIMPSED_ROWS, GLIMPSED_COLUMNS = 20_000, 100
MOST_LEVELS, MOST_CATEGORIES, MOST_OF_A_KIND = 20, 8, 3
# A column nests within another if this share of its pairings with it are different values of its own.
NESTED = 0.9
FEWEST_GROUPS = 6
# An event that is sent up to three times leaves this share of different ids.
MOSTLY_DIFFERENT = 0.3


@dataclass(frozen=True)
class DiagnosticColumns:
    """The extra columns of a source that the data-quality checks look at.

    They may name `experiments`, hold other `categories` or `currencies`, or mark `groups` of rows that were randomised
    together. In an event log, `event_ids` may identify an event. Duplicates of an event would agree in the
    `content_columns`, of which the `complete_columns` have no missing values.
    """

    experiments: list[str] = field(default_factory=list)
    categories: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    currencies: list[str] = field(default_factory=list)
    event_ids: list[str] = field(default_factory=list)
    content_columns: list[str] = field(default_factory=list)
    complete_columns: list[str] = field(default_factory=list)
    long_shots: list[str] = field(default_factory=list)
    """Those that are not worth a scan of a large table."""

    def if_large(self) -> "DiagnosticColumns":
        return replace(self, categories=[], groups=[name for name in self.groups if name not in self.long_shots])

    @property
    def alike(self) -> list[str]:
        """The names of a log's hashes in which two copies of an event would agree: one for each kind of id."""
        return [f"alike{number}" for number in range(len(self.event_ids))] or ["alike"]

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys([*self.experiments, *self.categories, *self.groups, *self.currencies, *self.event_ids])
        )


@dataclass(frozen=True)
class _Glimpse:
    """`pairs` counts the different pairings of a column with the variant or, in a log, with the unit."""

    name: str
    kind: str
    gaps: int
    filled: int
    distinct: int
    pairs: int
    ends: frozenset[str]

    @property
    def is_nested(self) -> bool:
        return self.distinct >= NESTED * self.pairs > 0

    @property
    def is_bundle(self) -> bool:
        """Properties in a struct, a list or JSON differ much, and name nothing."""
        return any(re.match(r"\[[{\]]|\{['\"}]|\{\w+=", end) for end in self.ends)

    @property
    def is_time(self) -> bool:
        is_dated = any(re.match(r"\d{4}-\d\d-\d\d([t ]|$)", end) for end in self.ends)
        return self.kind in ("local time", "instant") or is_dated or is_named(self.name, column_purpose_by_name.TIME)


def watch(engine: Engine, scan: Scan, needs: RequiredColumns) -> DiagnosticColumns:
    taken = {scan.columns[name].sql for name in needs.keys.values()}
    others = {column.sql: name for name, column in reversed(scan.columns.items()) if name and name not in scan.twins}
    names = [name for raw, name in reversed(others.items()) if raw not in taken]
    amounts = {scan.columns[name].sql for name in needs.measured}
    found = _glimpses(engine, scan, needs, [name for name in names if scan.columns[name].sql not in amounts])
    currencies = [each.name for each in found if each.kind == "text" and amounts and _holds_currencies(each)][:1]
    if isinstance(needs.source, EventSource):
        return _of_log(needs, names, found, currencies)
    if "variant" not in needs.keys:
        return DiagnosticColumns(currencies=currencies)
    unnamed = [each for each in found if each.name not in (*needs.labels, *needs.covariates) and not each.is_time]
    groups = sorted(
        (each for each in found if _may_group(each, needs)),
        key=lambda each: (each.distinct == each.filled, -each.distinct),
    )
    return DiagnosticColumns(
        experiments=[each.name for each in unnamed if _may_name_experiments(each)][:MOST_OF_A_KIND],
        categories=[each.name for each in unnamed if each.kind == "text" and 1 < each.distinct <= MOST_LEVELS][
            :MOST_CATEGORIES
        ],
        groups=[each.name for each in groups[: 2 * MOST_OF_A_KIND]],
        long_shots=[
            each.name
            for each in groups
            if each.distinct == each.filled and not is_named(each.name, column_purpose_by_name.PERSON)
        ],
        currencies=currencies,
    )


def _glimpses(engine: Engine, scan: Scan, needs: RequiredColumns, names: list[str]) -> list[_Glimpse]:
    """Fractions and flags identify nothing, but pandas makes floats of ids with gaps."""
    chosen = [
        name
        for name in names
        if scan.columns[name].kind not in ("float", "boolean")
        or is_named(name, f"{column_purpose_by_name.PERSON}|{column_purpose_by_name.EVENT_ID}")
    ][:GLIMPSED_COLUMNS]
    if not chosen:
        return []
    partners = [needs.keys[key] for key in ("variant", "id") if key in needs.keys][:1] or chosen[:1]
    raw, partner = [scan.columns[name].sql for name in chosen], scan.columns[partners[0]].sql
    paired = f"count(DISTINCT CASE WHEN {{0}} IS NOT NULL THEN hash({{0}}, {partner}) END)"
    templates = ("count(*)", "count({0})", "count(DISTINCT {0})", "min({0})", "max({0})", paired)
    measures: dict[str, Sql] = {f"{x} {t}": t.format(f"nullif({x}::VARCHAR, '')") for x in raw for t in templates}
    try:
        first_rows = exp.select(*dict.fromkeys([partner, *raw])).from_(scan.view).limit(GLIMPSED_ROWS)
        load(engine, scan, "glimpsed", first_rows, partners)
        found = engine.measure("glimpsed", measures)
    except duckdb.Error:
        return []  # A column that nothing needs must not stop the run. Any other fault shows when the rest is read.
    return [
        _Glimpse(
            name,
            scan.columns[name].kind,
            rows - filled,
            filled,
            distinct,
            pairs,
            frozenset(map(normalize_name, filter(None, (low, high)))),
        )
        for name, x in zip(chosen, raw, strict=True)
        for rows, filled, distinct, low, high, pairs in [[found[f"{x} {each}"] for each in templates]]
    ]


def _holds_currencies(column: _Glimpse) -> bool:
    return is_named(column.name, column_purpose_by_name.CURRENCY) or (
        bool(column.ends) and column.ends <= column_purpose_by_name.CURRENCIES
    )


def _may_name_experiments(column: _Glimpse) -> bool:
    """A lone `test` or `flag` of yes and no is a flag."""
    is_flag = column.ends <= column_purpose_by_name.YES_OR_NO and is_named(column.name, "test|flag")
    return is_named(column.name, column_purpose_by_name.EXPERIMENT) and not is_flag


def _may_group(column: _Glimpse, needs: RequiredColumns) -> bool:
    """With an `id`, only a person's would be worth a warning. Buckets nest by design, and hold random units."""
    if (
        "cluster" in needs.keys
        or column.is_bundle
        or ("id" in needs.keys and not is_named(column.name, column_purpose_by_name.PERSON))
    ):
        return False
    is_bucket = is_named(column.name, column_purpose_by_name.BUCKET) and not is_named(
        column.name, column_purpose_by_name.PERSON
    )
    goes_on = column.gaps + column.filled == GLIMPSED_ROWS
    repeats, crossings = column.filled - column.distinct, column.pairs - column.distinct
    may_nest = column.is_nested and crossings <= (1 - NESTED) * repeats and not is_bucket
    return may_nest and (goes_on or (repeats > 0 and column.distinct >= FEWEST_GROUPS))


def _of_log(
    needs: RequiredColumns, names: list[str], found: list[_Glimpse], currencies: list[str]
) -> DiagnosticColumns:
    def may_identify(each: _Glimpse) -> bool:
        if (
            each.is_time
            or each.is_bundle
            or is_named(each.name, f"{column_purpose_by_name.WIDER_THAN_AN_EVENT}|{column_purpose_by_name.DELIVERY}")
        ):
            return False
        return each.is_nested and (
            is_named(each.name, column_purpose_by_name.EVENT_ID) or each.distinct >= MOSTLY_DIFFERENT * each.filled
        )

    ids = sorted(filter(may_identify, found), key=lambda each: not is_named(each.name, column_purpose_by_name.EVENT_ID))
    event_ids = [] if needs.source.unique else [each.name for each in ids[:MOST_OF_A_KIND]]
    volatile = {each.name for each in found if each.is_time}
    volatile |= {name for name in names if is_named(name, column_purpose_by_name.DELIVERY)}
    content = [name for name in names if name not in event_ids and (name in needs.columns or name not in volatile)]
    gapped = {each.name for each in found if each.gaps}
    return DiagnosticColumns(
        currencies=currencies,
        event_ids=event_ids,
        content_columns=content,
        complete_columns=[name for name in content if name not in gapped],
    )
