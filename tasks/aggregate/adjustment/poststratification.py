"""Builds one indicator per stratum of the `stratify` columns. Adjusting for these equals post-stratification."""

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.formatting import join_names, quote
from liftsift.tasks.aggregate.adjustment.covariates import MOST_LEVELS, Covariate
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.variance_weighting.variance_strata import case_when, cell_sizes
from liftsift.tasks.ingest import Dataset

SMALLEST_CELL = 5


def poststrata(engine: Engine, dataset: Dataset, name: str) -> tuple[list[Covariate], int]:
    """The indicators, and the number of combinations that were pooled for being too small in some arm.

    The pool has no indicator. If it is too small itself, it takes in the smallest of the other strata.
    """
    columns = dataset.spec.metrics[name].stratify
    labels = [dataset.units.labels[column] for column in columns]
    units = sql(f"(SELECT * FROM final WHERE y{position(dataset, name)} IS NOT NULL)")
    keys = ", ".join(labels)
    levels = engine.rows(
        sql(f"SELECT DISTINCT {keys} FROM $units ORDER BY {keys} LIMIT {MOST_LEVELS + 1}", units=units)
    )
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{dataset.units.label}: stratifying by {join_names(map(quote, columns))} gives more than "
            f"{MOST_LEVELS} strata for "
            f"{quote(name)}. Use fewer columns, group their values, or list numbers under `covariates`."
        )
    if len(levels) < 2:
        return [], 0
    tests = [
        exp.and_(
            *(
                exp.NullSafeEQ(this=exp.column(label), expression=exp.convert(value))
                for label, value in zip(labels, level, strict=True)
            )
        )
        for level in levels
    ]
    cells = cell_sizes(engine, dataset, units, case_when(tests[:-1], list(range(len(tests)))), len(tests))
    pooled = cells.min(axis=1) < SMALLEST_CELL
    if pooled.any() and not pooled.all() and cells[pooled].sum(axis=0).min() < SMALLEST_CELL:
        pooled[np.argmin(np.where(pooled, np.inf, cells.sum(axis=1)))] = True
    indicators = [
        Covariate(
            join_names(
                f"{quote(column)} being {'missing' if value is None else quote(value)}"
                for column, value in zip(columns, levels[cell], strict=True)
            ),
            sql("$test::DOUBLE", test=tests[cell]),
            redundant=not pooled.any() and cell == 0,
        )
        for cell in np.flatnonzero(~pooled).tolist()
    ]
    return indicators, int(pooled.sum())
