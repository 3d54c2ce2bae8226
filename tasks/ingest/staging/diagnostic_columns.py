"""Picks columns that the spec does not name but that may reveal a data-quality problem, from a source's first rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, Sql, fast_hash
from liftsift.formatting import normalize_name
from liftsift.spec import EventSource
from liftsift.tasks.ingest import column_purpose_by_name
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.load_text_columns import load
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns

PROFILED_ROWS, PROFILED_COLUMNS = 20_000, 100
MAX_LEVELS, MAX_CATEGORIES, MAX_OF_A_KIND = 20, 8, 3
# A column that is named like a category, such as a country or an app's version, may have more values.
MAX_NAMED_LEVELS = 250
# So many columns are searched for a value that goes with a variant. Each costs a pass, so a large log gets fewer.
MAX_SEARCHED, MAX_SEARCHED_IF_LARGE, LARGE_BYTES = 40, 4, 100_000_000
# A column nests within another if it has this many distinct values for each distinct pair of their values.
NESTED = 0.9
MIN_GROUPS = 6
# Even if every event is sent three times, this proportion of their ids are distinct.
MOSTLY_DIFFERENT = 0.3
# A declared column whose name starts with this is kept with each block's events. It must be a number or a boolean.
BLOCK_COLUMN_PREFIX = "block_"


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
    attributes: list[str] = field(default_factory=list)
    """In the unit table, the columns with few values, which may have been known before assignment."""
    slices: list[str] = field(default_factory=list)
    """In an event log, the columns with few values."""
    other_ids: list[str] = field(default_factory=list)
    """In an event log, the columns that may hold another id of the unit."""
    amounts: list[str] = field(default_factory=list)
    update_times: list[str] = field(default_factory=list)
    """In an event log, the columns that may order the versions of a row: times of update, then version numbers."""
    item_columns: list[str] = field(default_factory=list)
    """In an event log, the columns that may identify an order's items: those named so, or with many values."""
    unlikely_groups: list[str] = field(default_factory=list)
    """The `groups` that are not worth a scan of a large table."""
    sql_names: dict[str, str] = field(default_factory=dict)
    """The staged table's name for each of the `columns`."""
    declared: dict[str, Sql] = field(default_factory=dict)
    """The further columns that the checks declared, by their names in the staged table."""

    def for_large_table(self) -> "DiagnosticColumns":
        """Return only the columns that are worth a further scan of a large table."""
        groups = [name for name in self.groups if name not in self.unlikely_groups]
        hinted = [name for name in self.attributes if is_named(name, column_purpose_by_name.ATTRIBUTE)]
        return replace(self, categories=[], groups=groups, attributes=hinted[:MAX_OF_A_KIND])

    @property
    def declared_for_blocks(self) -> list[str]:
        """The declared columns that are also kept with each block's events."""
        return [name for name in self.declared if name.startswith(BLOCK_COLUMN_PREFIX)]

    @property
    def columns(self) -> list[str]:
        names = [*self.experiments, *self.categories, *self.groups, *self.currencies, *self.event_ids]
        return list(dict.fromkeys([*names, *self.attributes, *self.other_ids]))


@dataclass(frozen=True)
class _Profile:
    """The counts of a column's values in the first rows, and their `extremes`: the lowest and the highest.

    `pairs` counts the distinct pairs of its value and the variant or, in an event log, the unit.
    """

    name: str
    kind: str
    missing: int
    filled: int
    distinct: int
    pairs: int
    extremes: frozenset[str]

    @property
    def levels(self) -> int:
        """The number of distinct values, counting a missing value as one."""
        return self.distinct + bool(self.missing)

    def is_category(self, pattern: str) -> bool:
        """Return whether it has few values. It may have more if its name fits the pattern."""
        return self.distinct <= (MAX_NAMED_LEVELS if is_named(self.name, pattern) else MAX_LEVELS)

    @property
    def has_more_rows(self) -> bool:
        return self.missing + self.filled == PROFILED_ROWS

    @property
    def is_nested(self) -> bool:
        return self.distinct >= NESTED * self.pairs > 0

    @property
    def is_structured(self) -> bool:
        """Whether it holds a struct, a list or JSON, whose many distinct values identify nothing."""
        return any(re.match(r"\[[{\]]|\{['\"}]|\{\w+=", end) for end in self.extremes)

    @property
    def is_row_version(self) -> bool:
        """Whether it counts a row's versions, from 0 or 1. An app's or a schema's version seldom starts there."""
        are_counts = all(re.fullmatch(r"\d{1,4}", end) for end in self.extremes) and self.extremes & {"0", "1"}
        return bool(are_counts) and is_named(self.name, column_purpose_by_name.ROW_VERSION)

    @property
    def is_update_time(self) -> bool:
        are_unix_times = all(re.fullmatch(r"1\d{9}(\d{3})*", end) for end in self.extremes)
        return (self.is_time or are_unix_times) and is_named(self.name, column_purpose_by_name.UPDATE_TIME)

    @property
    def is_time(self) -> bool:
        is_dated = any(re.match(r"\d{4}-\d\d-\d\d([t ]|$)", end) for end in self.extremes)
        return self.kind in ("local time", "instant") or is_dated or is_named(self.name, column_purpose_by_name.TIME)


DeclareColumns = Callable[[Scan, RequiredColumns, DiagnosticColumns], dict[str, Sql]]
"""Returns the further columns that checks need of an event log, as SQL on its scan."""


def pick_diagnostic_columns(engine: Engine, scan: Scan, needs: RequiredColumns) -> DiagnosticColumns:
    """Pick the columns that the checks should look at, from a profile of the source's first rows."""
    taken = {scan.columns[name].sql for name in needs.keys.values()}
    others = {
        column.sql: name for name, column in reversed(scan.columns.items()) if name and name not in scan.case_duplicates
    }
    names = [name for raw, name in reversed(others.items()) if raw not in taken]
    amounts = {scan.columns[name].sql for name in needs.measured}
    profiles = _profile_columns(engine, scan, needs, [name for name in names if scan.columns[name].sql not in amounts])
    currencies = [
        profile.name for profile in profiles if profile.kind == "text" and amounts and _holds_currencies(profile)
    ][:1]
    if isinstance(needs.source, EventSource):
        return _pick_for_event_log(scan, needs, names, profiles, currencies)
    if "variant" not in needs.keys:
        return DiagnosticColumns(currencies=currencies)
    unnamed = [
        profile
        for profile in profiles
        if profile.name not in (*needs.labels, *needs.covariates) and not profile.is_time
    ]
    # A column that is constant in the first rows may vary later, as when each platform has a file of its own.
    few = [
        profile for profile in unnamed if profile.levels > 1 and profile.is_category(column_purpose_by_name.ATTRIBUTE)
    ]
    few += [profile for profile in unnamed if profile.levels == 1 and profile.has_more_rows]
    groups = sorted(
        (profile for profile in profiles if _may_group(profile, needs)),
        key=lambda profile: (profile.distinct == profile.filled, -profile.distinct),
    )
    return DiagnosticColumns(
        experiments=[profile.name for profile in unnamed if _may_name_experiments(profile)][:MAX_OF_A_KIND],
        categories=[profile.name for profile in few if profile.kind == "text" and profile.distinct <= MAX_LEVELS][
            :MAX_CATEGORIES
        ],
        attributes=_rank_by_name(few, column_purpose_by_name.ATTRIBUTE),
        groups=[profile.name for profile in groups[: 2 * MAX_OF_A_KIND]],
        unlikely_groups=[
            profile.name
            for profile in groups
            if profile.distinct == profile.filled and not is_named(profile.name, column_purpose_by_name.PERSON)
        ],
        currencies=currencies,
    )


def _profile_columns(engine: Engine, scan: Scan, needs: RequiredColumns, names: list[str]) -> list[_Profile]:
    """Profile the columns. Floats count only as ids or codes, which pandas stores so if some are missing."""
    id_pattern = f"{column_purpose_by_name.PERSON}|{column_purpose_by_name.EVENT_ID}"
    codes = [name for name in names if scan.columns[name].kind == "float" and not is_named(name, id_pattern)]
    chosen = [name for name in names if name not in codes] + [name for name in codes if name not in needs.covariates]
    chosen = chosen[:PROFILED_COLUMNS]
    if not chosen:
        return []
    partners = [needs.keys[key] for key in ("variant", "id") if key in needs.keys][:1] or chosen[:1]
    raw, partner = [scan.columns[name].sql for name in chosen], scan.columns[partners[0]].sql
    paired = f"count(DISTINCT CASE WHEN {{0}} IS NOT NULL THEN {fast_hash('{0}', partner)} END)"
    templates = ("count(*)", "count({0})", "count(DISTINCT {0})", "min({0})", "max({0})", paired)
    measures = {f"{x} {t}": t.format(f"nullif({x}::VARCHAR, '')") for x in raw for t in templates}
    try:
        rows = exp.select(*dict.fromkeys([partner, *raw])).from_(scan.view)
        if scan.tidy:
            rows = exp.select("*").from_(load(engine, scan, rows.limit(PROFILED_ROWS), partners))
        found = engine.measure(engine.first_rows(rows, PROFILED_ROWS), measures)
    except duckdb.Error:
        return []  # A column that nothing needs must not stop the run. Any other fault shows when the rest is read.
    return [
        _Profile(
            name,
            scan.columns[name].kind,
            rows - filled,
            filled,
            distinct,
            pairs,
            frozenset(map(normalize_name, filter(None, (low, high)))),
        )
        for name, x in zip(chosen, raw, strict=True)
        for rows, filled, distinct, low, high, pairs in [[found[f"{x} {template}"] for template in templates]]
        if name not in codes or distinct <= MAX_LEVELS
    ]


def _rank_by_name(columns: list[_Profile], pattern: str) -> list[str]:
    """Return the columns to search: first those whose name fits a pattern, and of those the ones with few values."""
    ranked = sorted(columns, key=lambda column: (not is_named(column.name, pattern), column.distinct > MAX_LEVELS))
    return [column.name for column in ranked if not (column.is_time or column.is_structured)][:MAX_SEARCHED]


def _holds_currencies(column: _Profile) -> bool:
    return is_named(column.name, column_purpose_by_name.CURRENCY) or (
        bool(column.extremes) and column.extremes <= column_purpose_by_name.CURRENCIES
    )


def _may_name_experiments(column: _Profile) -> bool:
    """Return whether a column may name experiments. A lone `test` or `flag` of yes and no does not."""
    is_flag = column.extremes <= column_purpose_by_name.YES_OR_NO and is_named(column.name, "test|flag")
    return is_named(column.name, column_purpose_by_name.EXPERIMENT) and not is_flag


def _may_group(column: _Profile, needs: RequiredColumns) -> bool:
    """Return whether a column may mark groups of rows that were randomised together.

    With an `id`, only a column that is named like a person's id is worth a warning. A column of hash buckets never is.
    """
    if (
        "cluster" in needs.keys
        or column.is_structured
        or ("id" in needs.keys and not is_named(column.name, column_purpose_by_name.PERSON))
    ):
        return False
    is_bucket = is_named(column.name, column_purpose_by_name.BUCKET) and not is_named(
        column.name, column_purpose_by_name.PERSON
    )
    repeats, crossings = column.filled - column.distinct, column.pairs - column.distinct
    may_nest = column.is_nested and crossings <= (1 - NESTED) * repeats and not is_bucket
    return may_nest and (column.has_more_rows or (repeats > 0 and column.distinct >= MIN_GROUPS))


def _pick_for_event_log(
    scan: Scan, needs: RequiredColumns, names: list[str], profiles: list[_Profile], currencies: list[str]
) -> DiagnosticColumns:
    def may_identify(profile: _Profile) -> bool:
        if (
            profile.is_time
            or profile.is_update_time
            or profile.is_structured
            or is_named(profile.name, f"{column_purpose_by_name.WIDER_THAN_AN_EVENT}|{column_purpose_by_name.DELIVERY}")
        ):
            return False
        if is_named(profile.name, column_purpose_by_name.EVENT_ID):
            # The first rows may all be of kinds of event that have no id.
            return profile.is_nested or (profile.has_more_rows and not profile.filled)
        return profile.is_nested and profile.distinct >= MOSTLY_DIFFERENT * profile.filled

    ids = sorted(
        filter(may_identify, profiles), key=lambda profile: not is_named(profile.name, column_purpose_by_name.EVENT_ID)
    )
    event_ids = [] if needs.source.unique else [profile.name for profile in ids[:MAX_OF_A_KIND]]
    volatile = {profile.name for profile in profiles if profile.is_time or profile.is_update_time}
    volatile |= {name for name in names if is_named(name, column_purpose_by_name.DELIVERY)}
    content = [name for name in names if name not in event_ids and (name in needs.columns or name not in volatile)]
    incomplete = {profile.name for profile in profiles if profile.missing}
    undated = [profile for profile in profiles if not is_named(profile.name, column_purpose_by_name.PERIOD)]
    few = [
        profile
        for profile in undated
        if profile.is_category(column_purpose_by_name.SLICE) and profile.name != needs.source.updated_at
    ]
    slices = _rank_by_name(few, column_purpose_by_name.SLICE)
    updates = [profile.name for profile in profiles if profile.is_update_time]
    updates += [profile.name for profile in profiles if profile.is_row_version]
    persons = [
        profile.name
        for profile in profiles
        if is_named(profile.name, column_purpose_by_name.PERSON) and not profile.is_structured
    ]
    return DiagnosticColumns(
        slices=slices[:MAX_SEARCHED_IF_LARGE] if sum(file.size for file in scan.files) > LARGE_BYTES else slices,
        other_ids=[name for name in persons if name != needs.other_id][:MAX_OF_A_KIND],
        amounts=needs.measured,
        update_times=updates[:MAX_OF_A_KIND],
        item_columns=[
            profile.name
            for profile in profiles
            if profile.distinct > MAX_LEVELS or is_named(profile.name, column_purpose_by_name.ITEM)
        ],
        currencies=currencies,
        event_ids=event_ids,
        content_columns=content,
        complete_columns=[name for name in content if name not in incomplete],
    )
