"""Guesses what each column of a table is for. No guess favours a metric for its effect."""

import re
from dataclasses import dataclass, replace

from liftsift.draft.choose_experiment import ChosenExperiment, choose_experiment
from liftsift.draft.choose_primary import restates_variant
from liftsift.draft.cli_overrides import SpecOverrides
from liftsift.draft.column_profile import ColumnProfile, flatten_columns, nests_within, profile
from liftsift.draft.contingency_table import read_as_contingency_table
from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.spec.parsing.field_types import guess_control, name_words
from liftsift.tasks.ingest.column_purpose_by_name import EXPERIMENT, is_named
from liftsift.tasks.ingest.raw_source import ORIGINS, Scan
from liftsift.tasks.ingest.totals.detect_totals import MAX_ROWS, TotalsEvidence, as_totals, may_be_totals
from liftsift.tasks.ingest.totals.text_cells import read_cells

# Words in column names. Each list runs from the surest sign to the weakest.
VARIANT_WORDS = ("variant", "variation", "arm", "treatment", "branch", "condition", "group", "bucket", "cell")
WEAK_VARIANT_WORDS = ("version", "segment", "test", "experiment")
TIME_WORDS = ("time", "timestamp", "date", "ts", "at")
EXPOSURE_WORDS = ("exposed", "exposure", "assigned", "assignment", "enrolled", "entered", "first", "start", "started")
EVENT_TYPE_WORDS = ("event", "action", "type")
UNIT_ID_PATTERN = (
    r"(user|customer|visitor|member|player|account|device|client|subject|unit|person|anonymous|u)? ?id|user|uuid"
)
ANY_ID_PATTERN = r"(.* )?(id|uuid|key|index)|unnamed.*"
# If single rows were randomised, this many repeats would all share a variant only once in a billion times.
MIN_REPEATS_FOR_CLUSTER = 30
MIN_CLUSTERS = 6


@dataclass(frozen=True)
class ColumnRoles:
    """The guessed role of each column in a table. `variant`, `id`, `time` and `cluster` are column names."""

    variant: str
    variants: list[str]
    """The values of the variant column."""
    id: str | None
    time: str | None
    event_time: str | None
    """The column with each row's own time, which is not `time` if that repeats each unit's exposure."""
    cluster: str | None
    numeric_columns: list[str]
    """The numeric columns with no other role, which are the candidate metrics."""
    set_by_variant: list[str]
    """The numeric columns that seem only to restate the assignment."""
    categorical_columns: list[str]
    is_event_log: bool
    """Whether to read each row as an event: unit ids repeat over time, or there is nothing to measure but rows."""
    event_type_column: ColumnProfile | None
    totals: TotalsEvidence | None
    """The table's layout, if each row holds the totals of many units."""
    experiment: ChosenExperiment | None


def guess_column_roles(engine: Engine, source: Scan, overrides: SpecOverrides, *, for_draft: bool) -> ColumnRoles:
    """Guess the variant, id, time, cluster and metric columns from their names and values.

    The --variant and --units options take the place of a guess. Only `for_draft` is one experiment chosen from
    several, and are the columns that the variant sets looked for.
    """
    variant_name = overrides.get_text("variant")
    required_columns = {variant_name: "--variant"} if variant_name else {}
    table = flatten_columns(engine, source, overrides.build_source(source.label), required_columns)
    if variant_name:
        # The option may spell the column differently from the table, so use the table's own name for it.
        variant_name = next(name for name, column in table.columns.items() if column == table.columns[variant_name])
    columns = [column for column in profile(engine, table) if column.filled or column.name == variant_name]
    if not any(column.distinct for column in columns):
        raise InputError(f"{table.label}: there are no rows of data.")
    experiment = None
    if for_draft and (overrides.get_text("experiment") or not overrides.get_text("where")):
        unnamed = [column for column in columns if not is_named(column.name, EXPERIMENT)]
        likely = _find_control_column(unnamed) or _find_column_by_words(unnamed, VARIANT_WORDS)
        experiment = choose_experiment(engine, table, variant_name or (likely.name if likely else None), overrides)
    if experiment:
        table, kept = experiment.table, {column.name for column in columns} - {experiment.column}
        columns = [column for column in profile(engine, table) if column.name in kept]
    variant = next((column for column in columns if column.name == variant_name), None)
    if variant is None:
        variant = _guess_variant_column(table.label, columns)

    remaining = [column for column in columns if column is not variant and column.name not in ORIGINS]
    ids = [column for column in remaining if re.fullmatch(UNIT_ID_PATTERN, _normalise_name(column))]
    # Beside a column such as "user_id", one that is just "id" numbers the rows.
    people = [column for column in ids if re.match(r"user|customer|visitor", _normalise_name(column))]
    unit_id = people[0] if people and _normalise_name(ids[0]) == "id" else next(iter(ids), None)
    remaining = [column for column in remaining if column is not unit_id]
    cluster = _guess_cluster_column(engine, table, remaining, variant)

    units_column, totals = overrides.get_text("units"), None
    has_unit_rows = unit_id or "cluster" in overrides.source
    if units_column or (not has_unit_rows and may_be_totals(table.columns, variant.filled)):
        kept_columns = {column.name: table.columns[column.name] for column in (variant, *remaining)}
        cells = read_cells(engine, replace(table, columns=kept_columns), max_rows=MAX_ROWS)
        if cells is not None and (totals := as_totals(cells, variant.name, units_column)) and not units_column:
            totals = read_as_contingency_table(cells, variant.name, totals)

    time_columns = [column for column in remaining if _is_time_column(column)]
    remaining = [column for column in remaining if column not in time_columns and column.name != cluster]
    categorical = [column for column in remaining if column.kind == "text" and len(column.levels) > 1]
    time = _find_column_by_words(time_columns, EXPOSURE_WORDS) or next(iter(time_columns), None)
    numeric = [
        column.name
        for column in remaining
        if column.kind == "number" and not re.fullmatch(ANY_ID_PATTERN, _normalise_name(column))
    ]
    event_time = time
    if unit_id and time and time_columns[1:] and nests_within(engine, table, unit_id.name, time.name):
        varying = (column for column in time_columns if not nests_within(engine, table, unit_id.name, column.name))
        event_time = next(varying, time)
    candidates = numeric if for_draft and not totals else []
    return ColumnRoles(
        variant=variant.name,
        variants=variant.levels,
        id=unit_id.name if unit_id else None,
        time=time.name if time else None,
        event_time=event_time.name if event_time else None,
        cluster=cluster,
        numeric_columns=numeric,
        set_by_variant=[name for name in candidates if restates_variant(engine, table, name, variant.name)],
        categorical_columns=[column.name for column in categorical],
        is_event_log=bool(unit_id and time and (unit_id.distinct < 0.95 * unit_id.filled or not numeric)),
        event_type_column=_find_column_by_words(categorical, EVENT_TYPE_WORDS),
        totals=totals,
        experiment=experiment,
    )


def _normalise_name(column: ColumnProfile) -> str:
    """Return a column's name as lower-case words with spaces between them: "userId" gives "user id"."""
    return name_words(column.short_name)


def _find_column_by_words(columns: list[ColumnProfile], words: tuple[str, ...]) -> ColumnProfile | None:
    """Return a column whose name is one of the words or, failing that, contains one. Earlier words take priority."""
    for word in words:
        for column in columns:
            if _normalise_name(column) == word:
                return column
    for word in words:
        for column in columns:
            if word in _normalise_name(column).split():
                return column
    return None


def _find_control_column(columns: list[ColumnProfile]) -> ColumnProfile | None:
    """Return a column with a value such as "control" or with the very name "variant", preferring one with both."""
    found = [column for column in columns if len(column.levels) > 1 and guess_control(column.levels, sure=True)]
    named = [column for column in columns if len(column.levels) > 1 and _normalise_name(column) in VARIANT_WORDS[:3]]
    exact = [column for column in found if "control" in map(str.lower, column.levels)]
    return _find_column_by_words(found, VARIANT_WORDS) or next(iter(exact + named + found), None)


def _guess_variant_column(source_label: str, columns: list[ColumnProfile]) -> ColumnProfile:
    """Return the column with a value such as "control" or, failing that, with a name such as "variant"."""
    candidates = [column for column in columns if len(column.levels) > 1 and column.kind != "time"]
    if found := _find_control_column(candidates) or _find_column_by_words(
        candidates, VARIANT_WORDS + WEAK_VARIANT_WORDS
    ):
        return found
    message = f"{source_label}: it is not clear which column holds the variant. Name that column with --variant."
    if candidates:
        message += f" It could be {join_names((quote(column.name) for column in candidates), joiner='or')}."
    raise InputError(message)


def _guess_cluster_column(
    engine: Engine, table: Scan, columns: list[ColumnProfile], variant: ColumnProfile
) -> str | None:
    """Return a column whose values each occur in only one variant, as if groups of rows were randomised together.

    Of several such columns, the one with the most distinct values is chosen.
    """
    for column in sorted(columns, key=lambda column: -column.distinct):
        if _could_be_cluster(column, variant) and nests_within(engine, table, column.name, variant.name):
            return column.name
    return None


def _could_be_cluster(column: ColumnProfile, variant: ColumnProfile) -> bool:
    """Return whether a column holds labels, with enough distinct values and enough repeats to identify clusters."""
    holds_labels = column.kind == "text" or column.whole
    has_enough_values = column.distinct >= max(MIN_CLUSTERS, 2 * variant.distinct)
    return holds_labels and has_enough_values and column.filled - column.distinct >= MIN_REPEATS_FOR_CLUSTER


def _is_time_column(column: ColumnProfile) -> bool:
    """Return whether a column holds timestamps.

    A column of whole numbers counts only if its name says so, as "created_at" does. "session_time" is a duration.
    """
    if column.kind == "time":
        return True
    words = _normalise_name(column).split()
    if not (column.kind == "number" and column.whole and words):
        return False
    if words[-1] == "time":
        return words in (["time"], ["event", "time"])
    return words[-1] in TIME_WORDS
