"""Checks on what the sources hold: how they were read, rows with missing keys or values, and mistakes in filters."""

import re

from liftsift.engine import Engine
from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.spec import UNITS, Source, Spec
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.values.filter_warnings import FilterWarning
from liftsift.tasks.validate.assignment.sample_ratio import SRM_ALPHA
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import inflect, label_names, label_source

# Ids that look like placeholders: one character repeated, such as 0 or -1, or a word with no digits.
PLACEHOLDER_ID = r"-?(\w)(-?\1)*|\D+"
# Such an id is shared by many units if it has this many times the rows of the busiest ordinary id.
SHARED_ID_RATIO = 10
# The spec keys for the columns that every row needs, each with what a message calls the column's value.
KEY_NOUNS = {"id": "id", "variant": "variant", "cluster": "cluster", "time": "timestamp"}
FAILED_COMMIT = (
    "An Iceberg table's newest commit removes rows and may have failed, and the version before it gives a different "
    "verdict. Only the table's catalog knows, so name the `catalog` if you can."
)


def check_columns(engine: Engine, dataset: Dataset) -> Finding:
    """Report how each source was read, and warn if one is empty or reading it took a guess.

    A missing column or an unreadable value has already stopped the run, in the ingest stage.
    """
    empty_tables = sum(not table.rows for table in dataset.tables.values())
    warnings = empty_tables + sum(len(table.notes.warnings) for table in dataset.tables.values())
    sentences = [] if warnings else ["Every column is present and readable."]
    for name, table in dataset.tables.items():
        sentences += table.notes.warning_sentences(f"The {label_source(dataset.spec, name)}")
    for name, table in dataset.tables.items():
        sentences += _describe_table(dataset, name, table)
    advice = "The metrics of an empty event log are zero for every unit." if empty_tables else ""
    fixes = [
        SpecFix.of_source(name, "path", f"{str(dataset.spec.sources[name].path).rstrip('/')}/{version}", guess=True)
        for name, table in dataset.tables.items()
        if (version := table.notes.earlier_version)
    ]
    bias = PossibleBias(FAILED_COMMIT, can_hide_effect=True) if fixes else None
    return Finding("columns", warnings, [must_be_zero(warnings)], " ".join(sentences), advice, fixes, bias)


def _describe_table(dataset: Dataset, name: str, table: Table) -> list[str]:
    """Return sentences on how many of a source's rows are used, and how its columns were read."""
    source = dataset.spec.sources[name]
    if table.provenance.time_range:
        rows = f"{pluralize(table.rows, 'row')} in the period that the analysis needs"
        if source.where:
            rows += ", after its `where` filter"
    else:
        rows = pluralize(table.input.rows, "row")
        if table.rows < table.input.rows:
            rows += f", of which {table.rows:,} {_describe_kept_rows(source, table.rows)}"
    clauses = [f"The {label_source(dataset.spec, name)} has {rows}"]
    if table.is_timed and table.rows:
        clauses.append(f"with {quote(source.time)} read as {table.time_description}")
    if table.categories:
        clauses.append(f"with {join_names(map(quote, table.categories))} read as categories")
    sentences = [f"{', '.join(clauses)}.", *table.notes.fact_sentences(quote(name))]
    if table.excluded_rows:
        sentences.append(
            f"The filter `without` leaves out {pluralize(dataset.cohort.eligible.excluded_units, 'unit')}."
        )
    return sentences


def _describe_kept_rows(source: Source, count: int) -> str:
    """Return why some of a source's rows are kept, in words that follow their number."""
    keys = join_names(f"`{key}`" for key in ("experiment", "where", "unique") if getattr(source, key))
    return f"{inflect(count, 'is', 'are')} left after its {keys or 'filters'}"


def check_missing_ids(engine: Engine, dataset: Dataset) -> Finding:
    """Count the rows that lack an id, variant, cluster or timestamp, and warn of an id that many units may share."""
    incomplete = {name: table for name, table in dataset.tables.items() if table.counts.incomplete}
    incomplete_rows = sum(table.counts.incomplete for table in incomplete.values())
    sentences = [_describe_incomplete_rows(dataset.spec, name, table) for name, table in incomplete.items()]
    if not (shared_ids := _find_shared_ids(engine, dataset)):
        message = " ".join(sentences) or "No row lacks an id, variant or timestamp that the analysis needs."
        advice = "If those rows belong to the experiment, fix the logging or the export that left the value empty."
        return Finding("missing_ids", incomplete_rows, [must_be_zero(incomplete_rows)], message, advice)
    ids, shared_rows = label_names("id", shared_ids), sum(shared_ids.values())
    sentences.append(
        f"The unit table has {pluralize(shared_rows, 'row')} with the {ids}, "
        "which may be a placeholder that many units share."
    )
    fixes = [SpecFix.of_null_values(dataset.spec, UNITS, {str(dataset.spec.units.id): [*shared_ids]})]
    advice = f"If it is a placeholder, leave those rows out with {describe_fixes(fixes)}."
    possible_bias = PossibleBias(f"The {ids} may be shared by many units.")
    count = incomplete_rows + shared_rows
    return Finding("missing_ids", count, [must_be_zero(1)], " ".join(sentences), advice, fixes, possible_bias)


def _describe_incomplete_rows(spec: Spec, name: str, table: Table) -> str:
    """Return a sentence on a source's incomplete rows, which says what they lack and in which column."""
    source, count = spec.sources[name], table.counts.incomplete
    nouns = {getattr(source, key, None): noun for key, noun in KEY_NOUNS.items()}
    lacking = [
        f"no {nouns.get(column, 'value')} in the column {quote(column)}"
        for column, rows in table.counts.missing_by_column.items()
        if rows
    ]
    description = (
        f"The analysis leaves out {pluralize(count, 'row')} ({format_percent(count / table.rows)}) of the "
        f"{label_source(spec, name)} that {inflect(count, 'has', 'have')} {join_names(lacking, joiner='or')}."
    )
    if table.anomalies.placeholder_ids:
        description += (
            f" An id of {join_names(map(quote, table.anomalies.placeholder_ids), joiner='or')} is treated as missing."
        )
    return description


def _find_shared_ids(engine: Engine, dataset: Dataset) -> dict[str, int]:
    """Return the row counts of ids such as 0, -1 or "guest", which could be real ids if they had fewer rows."""
    if not (dataset.cohort.has_repeats_or_clusters and dataset.spec.units.id):
        return {}
    busiest = dict(
        engine.rows(
            f"SELECT id, exposures FROM {dataset.cohort.assigned} WHERE exposures > 1 ORDER BY 2 DESC, 1 LIMIT 5"
        )
    )
    # The least busy of several ids always counts as ordinary, so that there is one to compare with.
    candidates = list(busiest)[:-1] or list(busiest)
    placeholders = {unit_id for unit_id in candidates if re.fullmatch(PLACEHOLDER_ID, unit_id)}
    ordinary_rows = max((rows for unit_id, rows in busiest.items() if unit_id not in placeholders), default=2)
    return {
        unit_id: rows
        for unit_id, rows in busiest.items()
        if unit_id in placeholders and rows >= SHARED_ID_RATIO * ordinary_rows
    }


def check_missing_values(dataset: Dataset, aggregates: Aggregates) -> Finding:
    """Count each metric's missing values, and warn unless the metric expects them with `missing: zero`."""
    spec = dataset.spec
    sentences, total, unexpected, advice = [], 0, 0, ""
    for source, table in dataset.tables.items():
        is_event_log = source != spec.main_source
        for name, metric in spec.metrics_on(source).items():
            if not metric.reads_numbers:
                continue
            missing_by_arm = aggregates.missing_units.get(name, [])
            count = (
                table.counts.missing_values[str(metric.column), metric.where] if is_event_log else sum(missing_by_arm)
            )
            if not count:
                continue
            total += count
            if metric.missing != "zero":
                unexpected += count
            if is_event_log:
                sentences.append(
                    f"The metric {quote(name)} uses only the events that have a value in the column "
                    f"{quote(metric.column)}, which is empty in {pluralize(count, 'event')}."
                )
                if metric.missing != "zero":
                    advice = (
                        "Empty values are normal if an event log also holds other types of event. In that case nothing "
                        "is lost, and a `where` on the metric that selects its event type clears this warning."
                    )
            elif metric.drops_missing:
                sentences.append(f"The metric {quote(name)} leaves out {pluralize(count, 'unit')} with no value.")
                if imbalance := _describe_missing_imbalance(dataset, missing_by_arm):
                    sentences.append(imbalance)
                advice = advice or "If a missing value means zero, as it does for revenue, set `missing: zero`."
            else:
                sentences.append(f"The metric {quote(name)} uses zero for {pluralize(count, 'unit')} with no value.")
    message = " ".join(sentences) or "No metric has missing values."
    return Finding("missing_values", total, [must_be_zero(unexpected)], message, advice)


def _describe_missing_imbalance(dataset: Dataset, missing_by_arm: list[int]) -> str | None:
    """Return a sentence on how the variants differ in their rates of missing values, or None if chance explains it."""
    units = dataset.cohort.arm_sizes
    if sample_ratio_p(missing_by_arm, units) >= SRM_ALPHA:
        return None
    rates = [missing / size for missing, size in zip(missing_by_arm, units, strict=True) if size]
    return (
        f"Values are missing for {format_percent(min(rates))} of the units in one variant and "
        f"{format_percent(max(rates))} in another, which can bias the result."
    )


def check_filters(engine: Engine, dataset: Dataset) -> Finding | None:
    return find_filter_problems(dataset.spec, dataset.tables)


def find_filter_problems(spec: Spec, tables: dict[str, Table]) -> Finding | None:
    """Check for `where` filters that match no row, miss a value by its case, or keep other rows than seems meant."""
    case_misses = list(dict.fromkeys(miss for table in tables.values() for miss in table.anomalies.case_mismatches))
    warnings = [(name, warning) for name, table in tables.items() for warning in table.anomalies.filter_warnings]
    if not (case_misses or warnings or any(table.filters for table in tables.values())):
        return None
    empty_filters = [
        quote(where) for table in tables.values() for where in table.filters if not table.counts.passing[where]
    ]
    sentences, advice = [], []
    if empty_filters:
        sentences.append(f"No row passes the filter {join_names(empty_filters, joiner='or')}.")
    if case_misses:
        sentences.append(
            f"The data has {join_names(case_misses)}, which a `where` filter misses because it spells the value with "
            "other capitals."
        )
    if sentences:
        advice.append("Check the spelling and case of the values in the filter.")
    sentences += [warning.message for _, warning in warnings]
    fixes = [fix for source, warning in warnings for fix in _suggest_filter_fixes(spec, source, warning)]
    possible_bias = None
    if fixes:
        advice.append(f"If that is not intended, set {describe_fixes(fixes)}.")
        # A source's filter affects every metric.
        metrics = [fix.path[1] for fix in fixes] if all(fix.path[0] == "metrics" for fix in fixes) else None
        possible_bias = PossibleBias("A `where` filter may not keep the rows that it is meant to keep.", metrics)
    message = " ".join(sentences) or "Every metric's filter matches some rows."
    count = len(empty_filters) + len(case_misses) + len(warnings)
    return Finding("filters", count, [must_be_zero(count)], message, " ".join(advice), fixes, possible_bias)


def _suggest_filter_fixes(spec: Spec, source: str, warning: FilterWarning) -> list[SpecFix]:
    """Return the corrected filter as a fix for the source that has it, or else for each metric that has it."""
    if spec.sources[source].row_filter == warning.where:
        return [SpecFix.of_source(source, warning.key, warning.fix)]
    return [
        SpecFix(("metrics", name), warning.key, warning.fix)
        for name, metric in spec.metrics_on(source).items()
        if metric.where == warning.where
    ]
