"""Encodes factors (unit attributes) as numeric columns, called terms, for regressions and trees."""

from typing import Any

import numpy as np

from liftsift.engine import Engine, Sql, sql
from liftsift.formatting import format_exact, join_names
from liftsift.results.stored_forests import Term
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.bayes.forests import Features
from liftsift.stats.bayes.posteriors import QUINTILES, positive_quintile_edges
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column, fill_missing, has_label
from liftsift.tasks.explore.segment_levels import find_common_values, format_distinctly
from liftsift.tasks.ingest import Dataset, Table

NUMERIC_TERM_LABEL = "per +1"


def is_categorical(dataset: Dataset, factor: str) -> bool:
    return factor in dataset.unit_table.categories or factor in dataset.spec.heterogeneity.categories


def encode_factors(engine: Engine, dataset: Dataset, *, quintiles: bool = False) -> list[Term]:
    """Return the terms of every factor, in the spec's order.

    A categorical factor gets an indicator for each common value. A numeric one is used as it is, with its mean in
    place of missing values, or with `quintiles` as "at least" indicators. Missing values get an indicator too.
    """
    factors, table = dataset.spec.factors, dataset.unit_table
    measures: dict[str, Sql] = {}
    for column in (table.numbers[factor] for factor in factors if not is_categorical(dataset, factor)):
        measures[f"{column} missing"] = f"count(*) > count({column})"
        measures[f"{column} lowest"] = f"min({column})"
        measures[f"{column} mean"] = f"favg({column})"
    statistics, terms = engine.measure(dataset.cohort.table, measures), []
    for factor in factors:
        if is_categorical(dataset, factor):
            terms += _encode_categorical(engine, dataset, factor)
            continue
        column = table.numbers[factor]
        has_missing, lowest, mean = (statistics[f"{column} {key}"] or 0 for key in ("missing", "lowest", "mean"))
        if quintiles:
            thresholds = _quintile_thresholds(engine, dataset.cohort.table, column, lowest)
            terms += [Term(factor=factor, kind="at_least", value=threshold) for threshold in thresholds]
        else:
            terms.append(Term(factor=factor, kind="number", value=mean, origin=lowest))
        if has_missing:
            terms.append(Term(factor=factor, kind="missing"))
    return terms


def _encode_categorical(engine: Engine, dataset: Dataset, factor: str) -> list[Term]:
    """Return indicators for the common values, the rare values together, and no value. The first is the reference."""
    values = find_common_values(engine, dataset, dataset.unit_table.labels[factor])
    terms = [Term(factor=factor, kind="level", levels=(value,)) for value in values.common]
    if values.rare_count:
        terms.append(Term(factor=factor, kind="other", levels=tuple(values.common)))
    if values.has_missing:
        terms.append(Term(factor=factor, kind="level"))
    return [term.model_copy(update={"reference": index == 0}) for index, term in enumerate(terms)]


def _quintile_thresholds(engine: Engine, cohort: str, column: str, lowest: float) -> list[float]:
    """Return the thresholds that cut a numeric factor into quintiles.

    Many units often share the value zero, which would make the quintiles coincide. So zeros are left out, and the
    smallest positive value becomes a threshold too. For a factor that can be negative, its minimum is left out instead.
    """
    values = sql(f"SELECT {column} FROM {cohort} WHERE {column} > $floor", floor=float(min(lowest, 0)))
    quantiles = engine.quantiles(values, [0, *QUINTILES])
    if not quantiles:
        return []
    smallest, *quintiles = quantiles
    thresholds = positive_quintile_edges(smallest, quintiles) if lowest >= 0 else sorted(set(quintiles))
    return [threshold for threshold in thresholds if threshold > lowest]


def term_value(term: Term, table: Table) -> UnitValue:
    """Return a term's value for each unit."""
    return apply(_compute_term, term, block_column((table.labels if term.is_text else table.numbers)[term.factor]))


def tree_features(terms: list[Term], table: Table) -> UnitValue:
    """Return the terms' values as units × terms in single precision, which is what the trees take."""
    return apply(_stack_in_single_precision, *(term_value(term, table) for term in terms))


def _compute_term(term: Term, column: Any) -> Floats | Bools:
    if term.kind == "other":
        return ~has_label(column, (*term.levels, None))
    if term.is_text:
        return has_label(column, term.levels or (None,))
    if term.kind == "number":
        return fill_missing(column, term.value) - term.origin
    return np.asarray(column >= term.value if term.kind == "at_least" else np.isnan(column))


def _stack_in_single_precision(*columns: Floats) -> Features:
    return np.column_stack([np.clip(column, -1e38, 1e38).astype(np.float32) for column in columns])


def describe_term(term: Term) -> str:
    """Return a term's label for the results, such as "per +1", "at least 20" or a category's value."""
    if term.kind == "number":
        return NUMERIC_TERM_LABEL
    if term.kind == "at_least":
        return f"at least {format_distinctly({term.value})[term.value]}"
    if term.kind == "other":
        return "a rare value"
    return join_names(term.levels) or "missing"


def describe_split(term: Term, below: float, above: float, *, is_binary: bool) -> tuple[str, str]:
    """Return the rules for the left and right child of a tree's split, which lies between two values of a term."""
    if term.kind != "number":
        return f"{term.factor} is not {describe_term(term)}", f"{term.factor} is {describe_term(term)}"
    below, above = below + term.origin, above + term.origin
    if is_binary:
        return f"{term.factor} is {format_exact(round(below, 6))}", f"{term.factor} is {format_exact(round(above, 6))}"
    # Features are held in single precision, so the digits beyond the sixth are noise.
    threshold = term.origin + float(f"{below - term.origin:.6g}")
    if abs(threshold - round(threshold, 2)) < 1e-6 * abs(above - below):
        threshold = round(threshold, 2)
    text = format_distinctly({threshold})[threshold]
    return f"{term.factor} ≤ {text}", f"{term.factor} > {text}"
