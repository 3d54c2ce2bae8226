"""Builds one indicator per stratum of the `stratify` columns. Adjusting for these equals post-stratification."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from liftsift.engine import Block
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.stats.array_types import Bools, Ints
from liftsift.tasks.aggregate.adjustment.covariates import MAX_LEVELS, Covariate, describe_level
from liftsift.tasks.aggregate.adjustment.stratum_sizes import request_stratum_sizes
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column, has_label, is_known, label_index
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.ingest import Table

MIN_UNITS_PER_CELL = 5

Level = tuple[str | None, ...]


@dataclass(frozen=True)
class Poststrata:
    """The strata's indicators, and how many combinations were `pooled` for being too small in some arm."""

    indicators: list[Covariate]
    pooled: int = 0


def find_poststrata(
    units: UnitBlocks, outcomes: Outcomes, table: Table, arm_proportion: float
) -> dict[str, Poststrata]:
    """Return the strata of each metric that has `stratify`. `arm_proportion` is as in `request_stratum_sizes`."""
    columns = {name: metric.stratify for name, metric in outcomes.spec.metrics.items() if metric.stratify}
    labels = {name: [block_column(table.labels[column]) for column in own] for name, own in columns.items()}
    members = {name: apply(is_known, outcomes.value(name)) for name in columns}
    present = units.summarise({name: partial(_find_levels, labels[name], members[name]) for name in columns})
    levels = {
        name: sorted(present[name], key=lambda level: [(part is None, part) for part in level]) for name in columns
    }
    for name in columns:
        if len(levels[name]) > MAX_LEVELS:
            raise InputError(
                f"{table.label}: stratifying by {join_names(map(quote, columns[name]))} gives more than {MAX_LEVELS} "
                f"strata for {quote(name)}. Use fewer columns, group their values, or list numbers under `covariates`."
            )
    strata = {name: (apply(_find_stratum, tuple(levels[name]), *labels[name]), len(levels[name])) for name in columns}
    sizes = request_stratum_sizes(
        units, {name: (*strata[name], members[name]) for name in columns if levels[name]}, arm_proportion
    )()
    return {
        name: _pool_small_strata(columns[name], labels[name], levels[name], sizes[name])
        if levels[name][1:]
        else Poststrata([])
        for name in columns
    }


def _pool_small_strata(columns: list[str], labels: list[UnitValue], levels: list[Level], sizes: Ints) -> Poststrata:
    """Pool the strata that are too small. The pool has no indicator, and if it is too small it takes in one more."""
    is_pooled = sizes.min(axis=1) < MIN_UNITS_PER_CELL
    if is_pooled.any() and not is_pooled.all() and sizes[is_pooled].sum(axis=0).min() < MIN_UNITS_PER_CELL:
        is_pooled[np.argmin(np.where(is_pooled, np.inf, sizes.sum(axis=1)))] = True
    indicators = [
        Covariate(
            join_names(map(describe_level, columns, levels[index])),
            apply(_is_in_level, levels[index], *labels),
            redundant=not is_pooled.any() and index == 0,
        )
        for index in np.flatnonzero(~is_pooled).tolist()
    ]
    return Poststrata(indicators, int(is_pooled.sum()))


def _find_levels(labels: list[UnitValue], members: UnitValue, block: Block) -> Mapping[Level, int]:
    """Return, as keys, enough of the combinations of labels in a block to tell whether there are too many."""
    rows = pa.table({str(index): label.compute(block) for index, label in enumerate(labels)}).filter(
        members.compute(block)
    )
    distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])[: MAX_LEVELS + 1]
    return {tuple(row.values()): 1 for row in distinct.to_pylist()}


def _is_in_level(level: Level, *labels: pa.Array) -> Bools:
    return reduce(np.logical_and, (has_label(label, (part,)) for label, part in zip(labels, level, strict=True)))


def _find_stratum(levels: tuple[Level, ...], *labels: pa.Array) -> Ints:
    """Return each unit's position among the levels. A label takes the first level that has it."""
    names = list(zip(*levels, strict=True))
    codes = np.array([label_index(label, own, 0) for label, own in zip(labels, names, strict=True)])
    stratum = np.zeros(codes.shape[1], dtype=np.int64)
    for index, level in enumerate(levels):
        stratum[(codes == [[own.index(part)] for own, part in zip(names, level, strict=True)]).all(axis=0)] = index
    return stratum
