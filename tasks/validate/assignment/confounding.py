"""The check that assignment is independent of what was known before it: units' categories, and other experiments."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_percent, join_names, normalize_name, quote
from liftsift.spec import UNITS
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.allocation_change import conditional_independence_p
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p
from liftsift.stats.diagnostics.usual_splits import usual_split_p
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.ingest import Dataset, column_purpose_by_name
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.validate.findings import Finding, PossibleBias

# The significance level, which is divided among the columns and experiments that are tested.
CONFOUNDING_ALPHA = 5e-4
MAX_LEVELS, MAX_ROWS, MAX_LISTED = 250, 100_000, 4
# A level's split is taken as planned if it has this many units, and fits a usual one at this significance level.
MIN_UNITS_FOR_A_SPLIT, PLANNED_ALPHA = 500, 0.01
# A planned difference between two levels' splits is at least this large.
MIN_PLANNED_GAP = 0.15


class _Crosstab(NamedTuple):
    """Units, or clusters, as groups × `levels` × arms. Assignment should be independent of the level in each group."""

    levels: list[Any]
    counts: Ints

    @property
    def pooled(self) -> Ints:
        return np.asarray(self.counts.sum(axis=0))


def check_confounding(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that the traffic split is the same whatever a unit's category, or its variant in another experiment."""
    if dataset.spec.totals or len(dataset.cohort.variants) < 2:
        return None
    columns, experiments = dict(_tabulate_categories(engine, dataset)), dict(_tabulate_experiments(engine, dataset))
    if not (tests := len(columns) + len(experiments)):
        return None

    def is_dependent(table: _Crosstab) -> bool:
        return conditional_independence_p(table.counts) < CONFOUNDING_ALPHA / tests

    entangled = [name for name, table in experiments.items() if is_dependent(table)]
    uneven = [name for name, table in columns.items() if is_dependent(table) and _precedes(dataset, name, table)]
    problems = [
        f"Units' variants are related to those that they have in the experiment {quote(name)}: "
        f"{_describe_splits(dataset, experiments[name])}. An effect of either would seem to be one of both."
        for name in entangled[:MAX_LISTED]
    ]
    fixes, advice, possible_bias = [], "", None
    if uneven:
        name = min(uneven, key=lambda name: conditional_independence_p(columns[name].counts))
        problems.append(
            f"The traffic split differs by {quote(name)}: {_describe_splits(dataset, columns[name])}. "
            "So the variants hold different kinds of unit."
        )
        fixes = [SpecFix.of_source(UNITS, "strata", [*dataset.spec.units.strata_columns, name], guess=True)]
        advice = (
            f"If that column was known before assignment, compare like with like by setting {describe_fixes(fixes)}."
        )
        possible_bias = PossibleBias(f"The traffic split differs by {quote(name)}.", can_hide_effect=True)
    if entangled:
        remedy = "Give each experiment its own seed for assignment, and run this one again."
        cause = f"Assignment is not independent of the experiment {join_names(map(quote, entangled))}."
        fixes, advice, possible_bias = [], f"{remedy} {advice}".strip(), PossibleBias.from_misread_rows(cause, remedy)
    pass_message = "The traffic split does not depend on any column, or other experiment, that is known to precede it."
    return Finding.from_problems("confounding", problems, pass_message, advice, fixes, possible_bias)


def _precedes(dataset: Dataset, name: str, table: _Crosstab) -> bool:
    """Return whether a column seems to have been known before assignment. An outcome may well differ by variant."""
    spec, counts = dataset.spec, table.pooled
    is_mixed = np.count_nonzero(counts, axis=1) > 1
    if not is_mixed.any():
        return False  # It is another name for the variant.
    if name in dataset.unit_table.labels or is_named(name, column_purpose_by_name.ATTRIBUTE):
        return True
    if is_mixed.sum() < 2:
        return False  # A value may stand for something that only one variant shows.
    holds_variants = {normalize_name(str(level)) for level in table.levels} & {
        "control",
        normalize_name(spec.control or ""),
    }
    if holds_variants or not spec.metrics_on(UNITS):
        return True
    large = counts[counts.sum(axis=1) >= MIN_UNITS_FOR_A_SPLIT]
    are_planned = all(usual_split_p(row.tolist(), sample_ratio_p) > PLANNED_ALPHA for row in large)
    return bool(len(large) > 1 and are_planned and np.ptp(large[:, 0] / large.sum(axis=1)) >= MIN_PLANNED_GAP)


def _tabulate_categories(engine: Engine, dataset: Dataset) -> Iterator[tuple[str, _Crosstab]]:
    table, spec, diagnostic = dataset.unit_table, dataset.spec, dataset.unit_table.diagnostic_columns
    read = {name for metric in spec.metrics_on(UNITS).values() for name in where_columns(metric.where or "TRUE")}
    columns = {name: diagnostic.sql_names[name] for name in diagnostic.attributes if name not in read} | table.labels
    for name, column in columns.items():
        if name not in spec.units.strata_columns and (found := _tabulate(engine, dataset, "0", column, "")):
            yield name, found[0]


def _tabulate_experiments(engine: Engine, dataset: Dataset) -> Iterator[tuple[str, _Crosstab]]:
    if not (other := dataset.unit_table.other_experiments):
        return
    firsts = f"""SELECT other_unit, other_experiment, min(other_variant) AS only_variant FROM {other.table}
                 WHERE coalesce(time_us < {dataset.timeline.cutoff}, TRUE) AND other_experiment IS NOT NULL
                 GROUP BY 1, 2 HAVING min(other_variant) = max(other_variant)"""
    joined = f"JOIN ({firsts}) AS firsts ON {dataset.unit_table.id_column} = other_unit"
    for name, table in _tabulate(engine, dataset, "other_experiment", "only_variant", joined).items():
        # Rows that a filter on, say, the country left out are of this same experiment.
        is_copy = np.count_nonzero(table.pooled, axis=1).max() == 1
        if is_named(other.column, column_purpose_by_name.EXPERIMENT) or not is_copy:
            yield name, table


def _tabulate(engine: Engine, dataset: Dataset, key: str, level: str, joined: str) -> dict[Any, _Crosstab]:
    """Return a crosstab for each value of `key` with few levels. Its groups are the ramp phases and strata.

    A cluster counts once, under its lowest level.
    """
    cohort, phases = dataset.cohort, phases_of(dataset.cohort.entries)
    phase = " + ".join(f"(time_us >= {time})::INTEGER" for time in cohort.entries.first[phases.starts[1:]]) or "0"
    own_stratum = "stratum" if dataset.spec.units.strata else 0
    rows = f"""SELECT {key} AS own_key, {phase} AS phase, {own_stratum} AS own_stratum,
                      {level}::VARCHAR AS level, variant, cluster
               FROM {cohort.assigned} {joined} WHERE NOT mixed"""
    if cohort.clusters:
        rows = f"""SELECT own_key, min(phase) AS phase, min(own_stratum) AS own_stratum, min(level) AS level, variant
                   FROM ({rows}) AS members GROUP BY own_key, variant, cluster"""
    query = f"""SELECT own_key, phase, own_stratum, level, variant, count(*) FROM ({rows}) AS randomised
                GROUP BY 1, 2, 3, 4, 5 ORDER BY 1, 2, 3, 4, 5 LIMIT {MAX_ROWS}"""
    cells: dict[Any, dict[tuple[Any, Any, int], int]] = {}
    for name, own_phase, stratum, value, variant, count in engine.rows(query):
        if variant in cohort.variants:
            cells.setdefault(name, {})[(own_phase, stratum), value, cohort.variants.index(variant)] = count
    tables = {}
    for name, own in cells.items():
        groups, levels = ({cell[axis]: None for cell in own} for axis in (0, 1))
        if 1 < len(levels) <= MAX_LEVELS:
            arms = range(len(cohort.variants))
            counts = [[[own.get((group, value, arm), 0) for arm in arms] for value in levels] for group in groups]
            tables[name] = _Crosstab(list(levels), np.array(counts))
    return tables


def _describe_splits(dataset: Dataset, table: _Crosstab) -> str:
    """Describe the proportion of units in control, for the largest levels."""
    counts = table.pooled
    largest = np.argsort(-counts.sum(axis=1), kind="stable")
    proportions = (
        f"{format_percent(counts[index, 0] / counts[index].sum())} of those with "
        f"{'no value' if table.levels[index] is None else quote(table.levels[index])}"
        for index in largest
    )
    return f"{quote(dataset.cohort.variants[0])} has {join_names(proportions, most=MAX_LISTED)}"
