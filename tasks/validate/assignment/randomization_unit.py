"""Checks that the rows of the unit table belong to one experiment, and were randomised one by one."""

from collections import Counter

import numpy as np

from liftsift.engine import Engine, fast_hash
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec import UNITS
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.where_clause import add_membership_condition
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.staging.diagnostic_columns import MIN_GROUPS
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import label_names

# The most combinations of a column's value and a variant that are read.
MAX_COMBINATIONS = 10_000
# Fewer rows than this, whether absent from a variant or in several variants, could be chance.
MIN_ROWS_FOR_EVIDENCE = 20
# A column explains the assignment if grouping by it leaves at most this proportion of the expected mixing of variants.
MAX_REMAINING_MIXING = 0.1
# Groups are nested in variants if rows randomised one by one would fall so neatly with a log probability below this.
NESTING_LOG_PROBABILITY = -20

# For each value of a column, the number of rows in each variant.
CountsByValue = dict[object, Counter[str]]


def check_mixed_experiments(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that the unit table does not mix several experiments, told apart by the values of some column.

    For a column that is named like an experiment id, several values are enough. Any other column's values must each
    have their own set of variants, or explain why units are in several variants.
    """
    table, diagnostic_columns = dataset.unit_table, dataset.unit_table.diagnostic_columns
    for name in dict.fromkeys([*diagnostic_columns.experiments, *diagnostic_columns.categories]):
        column, counts = table.diagnostic_columns.sql_names[name], CountsByValue()
        query = f"""SELECT {column}, variant, count(*) FROM {dataset.cohort.eligible.rows} WHERE {column} IS NOT NULL
                    GROUP BY 1, 2 ORDER BY 1, 2 LIMIT {MAX_COMBINATIONS}"""
        for value, variant, rows in engine.rows(query):
            counts.setdefault(value, Counter())[variant] = rows
        if len(counts) < 2 or max(map(len, counts.values())) < 2:
            continue
        if (
            name in diagnostic_columns.experiments
            or _values_have_different_variants(dataset, counts)
            or _explains_multiple_variants(engine, dataset, column)
        ):
            return _report_mixed_experiments(dataset, name, counts)
    if not diagnostic_columns.experiments:
        return None
    message = f"Only one experiment appears in the {label_names('column', diagnostic_columns.experiments)}."
    return Finding("mixed_experiments", 0, [must_be_zero(0)], message)


def _values_have_different_variants(dataset: Dataset, counts: CountsByValue) -> bool:
    """Return whether each value has control and a treatment, and some value clearly lacks a variant that others have.

    A ramp can add variants over time, so this is never true of an experiment with several phases.
    """
    overall = sum(counts.values(), Counter[str]())
    look_like_experiments = all(len(variants) > 1 and dataset.spec.control in variants for variants in counts.values())
    expected_but_absent = (
        variants.total() * rows / overall.total()
        for variants in counts.values()
        for variant, rows in overall.items()
        if variant not in variants
    )
    return (
        look_like_experiments
        and len(phases_of(dataset.cohort.entries)) == 1
        and max(expected_but_absent, default=0) >= MIN_ROWS_FOR_EVIDENCE
    )


def _explains_multiple_variants(engine: Engine, dataset: Dataset, column: str) -> bool:
    """Return whether many units are in several variants, yet almost none is within any one value of the column."""
    if not (dataset.cohort.has_repeats_or_clusters and dataset.spec.units.id):
        return False
    mixed_overall = engine.value(f"SELECT count(*) FROM {dataset.cohort.assigned} WHERE switched")
    if mixed_overall < max(MIN_ROWS_FOR_EVIDENCE, MAX_REMAINING_MIXING * sum(dataset.cohort.arm_sizes)):
        return False
    mixed_within_value = engine.value(
        f"""SELECT count(*)
            FROM (SELECT id FROM {dataset.cohort.eligible.rows} GROUP BY id, {column}
                  HAVING min(variant) <> max(variant)) AS mixed"""
    )
    return bool(mixed_within_value <= MAX_REMAINING_MIXING**2 * mixed_overall)


def _report_mixed_experiments(dataset: Dataset, column_name: str, counts: CountsByValue) -> Finding:
    """Return the warning, with a filter for the likeliest experiment: by the spec's name, its control, then by size."""
    spec = dataset.spec
    values = sorted(
        counts, key=lambda value: (str(value) != spec.name, spec.control not in counts[value], -counts[value].total())
    )
    where = add_membership_condition(spec.units.where, column_name, values[0])
    fixes = [
        SpecFix.of_source(
            UNITS, "where", where, guess=column_name not in dataset.unit_table.diagnostic_columns.experiments
        )
    ]
    sizes = join_names(f"{quote(value)} ({pluralize(counts[value].total(), 'row')})" for value in values)
    message = (
        f"The column {quote(column_name)} suggests that the data mixes {len(counts):,} experiments: {sizes}. "
        "A result from the mixed data does not describe any one of them."
    )
    advice = f"Choose one experiment, for example with {describe_fixes(fixes)}."
    cause = f"The column {quote(column_name)} suggests that the units come from several experiments."
    possible_bias = PossibleBias(cause, is_correctable=False)
    return Finding("mixed_experiments", len(counts), [must_be_zero(1)], message, advice, fixes, possible_bias)


def check_repeated_units(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check for undeclared cluster randomisation: a column whose values repeat, each within a single variant.

    Of several such columns the finest is reported, since it is the likeliest to be the randomisation unit.
    """
    table = dataset.unit_table
    allocation = np.array(dataset.cohort.arm_sizes) / sum(dataset.cohort.arm_sizes)
    for name in table.diagnostic_columns.groups:
        column = table.diagnostic_columns.sql_names[name]
        if not engine.count_duplicates(
            f"SELECT {fast_hash(column)} AS hashed FROM {dataset.cohort.assigned} WHERE {column} IS NOT NULL"
        ):
            continue
        groups_query = f"""SELECT count(*) AS size, min(variant) AS one, max(variant) AS other
                           FROM {dataset.cohort.assigned}
                           WHERE {column} IS NOT NULL AND NOT mixed GROUP BY {column}"""
        query = f"""SELECT size, count(*), count(CASE WHEN one <> other THEN 1 END), min(one), max(other)
                    FROM ({groups_query}) AS groups GROUP BY 1"""
        if not (by_size := engine.rows(query)):
            continue
        sizes, groups, mixed_groups, first_variants, last_variants = map(np.array, zip(*by_size, strict=True))
        # The chance that a group of each size falls within one variant, if its rows are randomised one by one.
        p_unmixed = np.maximum((allocation[:, None] ** sizes).sum(axis=0), 1e-300)
        if (
            groups.sum() >= max(MIN_GROUPS, 2 * len(allocation))
            and len({*first_variants, *last_variants}) > 1
            and groups @ np.log(p_unmixed) < NESTING_LOG_PROBABILITY
            and mixed_groups.sum() <= MAX_REMAINING_MIXING * groups @ (1 - p_unmixed)
        ):
            return _report_repeated_units(name, rows=int(sizes @ groups), values=int(groups.sum()))
    return None


def _report_repeated_units(column_name: str, *, rows: int, values: int) -> Finding:
    """Return the warning that so many rows share so many values of a column, which may be the randomisation unit."""
    fixes = [SpecFix.of_source(UNITS, "cluster", column_name)]
    message = (
        f"{pluralize(rows, 'row')} share {values:,} values of {quote(column_name)}, and each value stays within one "
        f"variant. If variants were assigned by {quote(column_name)}, the rows are not independent, and every "
        "confidence interval is too narrow."
    )
    advice = (
        f"Set {describe_fixes(fixes)}, or use --cluster for a table with no spec. "
        "If the rows are copies of each other, make that column the `id` instead."
    )
    possible_bias = PossibleBias(f"The variants seem to have been assigned by {quote(column_name)}, not row by row.")
    return Finding("repeated_units", rows - values, [must_be_zero(1)], message, advice, fixes, possible_bias)
