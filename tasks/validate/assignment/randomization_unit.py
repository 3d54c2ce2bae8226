"""Checks that the rows of the unit table are the units of one experiment, and were randomised one by one."""

from collections import Counter

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, quoted
from liftsift.spec import UNITS
from liftsift.spec.fixes import Mend, told
from liftsift.spec.parsing.where_clause import narrowed
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.staging.diagnostic_columns import FEWEST_GROUPS
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of

MOST_CELLS = 10_000
# A variant that should have this many rows at a level, and has none, is not run there.
SURELY_ABSENT = 20
# A column accounts for the variants if it leaves this share of what would otherwise be mixed.
LEFT_MIXED = 0.1
# The log of the chance that single rows would fall so neatly into variants.
SURELY_NESTED = -20

Cells = dict[object, Counter[str]]


def mixed_experiments(engine: Engine, dataset: Dataset) -> Finding | None:
    """A name is enough. Without one, the values must have variants of their own, or explain why units have several."""
    table, watched = dataset.units, dataset.units.watched
    for name in dict.fromkeys([*watched.experiments, *watched.categories]):
        column, cells = table.extras[name], Cells()
        query = (
            f"SELECT {column}, variant, count(*) FROM eligible WHERE {column} IS NOT NULL GROUP BY 1, 2 ORDER BY 1, 2"
        )
        for level, variant, rows in engine.rows(f"{query} LIMIT {MOST_CELLS}"):
            cells.setdefault(level, Counter())[variant] = rows
        if len(cells) < 2 or max(map(len, cells.values())) < 2:
            continue
        if (
            name in watched.experiments
            or _have_own_variants(dataset, cells)
            or _explains_wandering(engine, dataset, column)
        ):
            return _of_experiments(dataset, name, cells)
    single = f"{listing(map(quoted, watched.experiments))} shows a single experiment."
    return Finding("mixed_experiments", 0, [none_of(0)], single) if watched.experiments else None


def _have_own_variants(dataset: Dataset, cells: Cells) -> bool:
    every = sum(cells.values(), Counter[str]())
    are_experiments = all(len(own) > 1 and dataset.spec.control in own for own in cells.values())
    lacking = (
        own.total() * rows / every.total() for own in cells.values() for name, rows in every.items() if name not in own
    )
    return are_experiments and len(phases_of(dataset.cohort.entries)) == 1 and max(lacking, default=0) >= SURELY_ABSENT


def _explains_wandering(engine: Engine, dataset: Dataset, column: str) -> bool:
    if not (dataset.cohort.regrouped and dataset.spec.units.id):
        return False
    if (wandered := engine.value("SELECT count(*) FROM assigned WHERE wandered")) < max(
        SURELY_ABSENT, LEFT_MIXED * sum(dataset.cohort.units)
    ):
        return False
    still = f"""SELECT count(*)
                FROM (SELECT id FROM eligible GROUP BY id, {column} HAVING min(variant) <> max(variant)) AS mixed"""
    return bool(engine.value(still) <= LEFT_MIXED**2 * wandered)


def _of_experiments(dataset: Dataset, name: str, cells: Cells) -> Finding:
    spec = dataset.spec
    levels = sorted(
        cells, key=lambda level: (str(level) != spec.name, spec.control not in cells[level], -cells[level].total())
    )
    mends = [Mend.of_source(UNITS, "where", narrowed(spec.units.where, name, levels[0]))]
    sizes = listing(f"{quoted(level)} ({counted(cells[level].total(), 'row')})" for level in levels)
    message = (
        f"{quoted(name)} suggests that {len(cells):,} experiments are pooled: {sizes}. The effect is then none's own."
    )
    suspicion = Suspicion(f"the units may be those of several experiments, by {quoted(name)}", can_be_undone=False)
    return Finding(
        "mixed_experiments", len(cells), [none_of(1)], message, f"Choose one, as with {told(mends)}.", mends, suspicion
    )


def repeated_units(engine: Engine, dataset: Dataset) -> Finding | None:
    """Of several columns that nest within the variants, the finest is the likeliest to have been randomised."""
    table, shares = dataset.units, np.array(dataset.cohort.units) / sum(dataset.cohort.units)
    for name in table.watched.groups:
        engine.view(
            "grouped",
            f"SELECT hash({table.extras[name]}) AS hashed FROM assigned WHERE {table.extras[name]} IS NOT NULL",
        )
        if not engine.repeats("grouped", "hashed"):
            continue
        groups = f"""SELECT count(*) AS size, min(variant) AS one, max(variant) AS other FROM assigned
                     WHERE {table.extras[name]} IS NOT NULL AND NOT mixed GROUP BY {table.extras[name]}"""
        query = f"""SELECT size, count(*), count(CASE WHEN one <> other THEN 1 END), min(one), max(other)
                    FROM ({groups}) AS groups GROUP BY 1"""
        if not (found := engine.rows(query)):
            continue
        size, count, mixed = np.array([row[:3] for row in found]).T
        unmixed = np.maximum((shares[:, None] ** size).sum(axis=0), 1e-300)
        are_many = (
            count.sum() >= max(FEWEST_GROUPS, 2 * len(shares)) and len({name for row in found for name in row[3:]}) > 1
        )
        if are_many and count @ np.log(unmixed) < SURELY_NESTED and mixed.sum() <= LEFT_MIXED * count @ (1 - unmixed):
            rows, values, mends = int(size @ count), int(count.sum()), [Mend.of_source(UNITS, "cluster", name)]
            message = (
                f"{counted(rows, 'row')} share {values:,} values of {quoted(name)}, each within one variant. "
                "If those were randomised, the rows are not independent, and every interval is too narrow."
            )
            advice = (
                f"Set {told(mends)}, or --cluster for a table with no spec. If the rows are copies, make it the `id`."
            )
            suspicion = Suspicion(f"the variants seem to have been assigned by {quoted(name)}, and not row by row")
            return Finding("repeated_units", rows - values, [none_of(1)], message, advice, mends, suspicion)
    return None
