"""Recognises totals that count successes and failures separately, so that no column counts them all."""

import re
from dataclasses import replace
from itertools import permutations

import pandas as pd

from liftsift.spec.parsing.field_types import name_words
from liftsift.spec.parsing.where_clause import column_sql
from liftsift.tasks.ingest.totals.detect_totals import TotalsEvidence
from liftsift.tasks.ingest.totals.text_cells import as_numbers

STEM_LENGTH = 5


def read_as_contingency_table(cells: pd.DataFrame, variant: str, totals: TotalsEvidence) -> TotalsEvidence:
    """Return the totals with derived columns for their units or their conversions, if the table's layout needs them.

    Successes and failures may each have a column. Or they may each have a row, with a 0/1 column to tell which it is.
    """
    counts = [totals.units, *(keys["column"] for keys in totals.metrics.values() if "column" in keys)]
    # Where the successes outnumber the failures in some row, they were not taken for a metric.
    for successes, failures in permutations([*counts, *totals.unused_columns], 2):
        if totals.units in (successes, failures) and _are_opposites(name_words(successes), name_words(failures)):
            others = {name: keys for name, keys in totals.metrics.items() if keys.get("column") != failures}
            return replace(
                totals,
                units="all_units",
                metrics={successes: {"column": successes}} | others,
                unused_columns=[name for name in totals.unused_columns if name not in (successes, failures)],
                derived={"all_units": f"{column_sql(successes)} + {column_sql(failures)}"},
            )
    groups = [cells[name] for name in (variant, totals.time) if name]
    flags = [name for name in counts[1:] if _splits_each_group(cells[name], groups)]
    if not flags or len(flags) < len(totals.metrics):
        return totals
    derived = {f"{name}_units": f"{column_sql(name)} * {column_sql(totals.units)}" for name in flags}
    return replace(totals, metrics={name: {"column": f"{name}_units"} for name in flags}, derived=derived)


def _are_opposites(successes: str, failures: str) -> bool:
    """Return whether two names are a pair such as "converted" and "not converted", or "successes" and "failures"."""
    negated = re.fullmatch(r"(?:not? |non ?|did not |didn t )(\w+)", failures)
    if negated and " " not in successes:
        return successes[:STEM_LENGTH] == negated[1][:STEM_LENGTH]
    is_success = re.fullmatch(r"(succe(ss(es|ful)?|eded)|pass(ed|es)?|conver(ted|sions?))( count)?", successes)
    return failures == f"un{successes}" or bool(is_success and re.fullmatch(r"fail(s|ed|ures?)?( count)?", failures))


def _splits_each_group(cells: "pd.Series[str]", groups: list["pd.Series[str]"]) -> bool:
    """Return whether a column holds only 0 and 1, and has both in every group of rows."""
    numbers = as_numbers(cells)
    return bool(numbers is not None and numbers.isin([0, 1]).all() and (numbers.groupby(groups).nunique() == 2).all())
