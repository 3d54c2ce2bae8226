"""Recognises totals that count the units with and without an outcome apart, so that no column counts them all."""

from dataclasses import replace

import pandas as pd

from liftsift.spec.parsing.where_clause import column_sql
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.totals.detect_totals import AMOUNT, PEOPLE, RATE, SIZES, TotalsEvidence
from liftsift.tasks.ingest.totals.text_cells import as_numbers

WITHOUT_OUTCOME = r"(.* )?(not?|non\w*|didn t|fail\w*|unconverted)( .*)?"


def read_as_contingency_table(cells: pd.DataFrame, variant: str, totals: TotalsEvidence) -> TotalsEvidence:
    """Return the totals with derived columns for their units or their conversions, if the table's layout needs them.

    Successes and failures may each have a column. Or they may each have a row, with a 0/1 column to tell which it is.
    """
    counts = [totals.units, *(keys["column"] for keys in totals.metrics.values() if "column" in keys)]
    # Where the successes outnumber the failures in some row, they were not taken for a metric.
    both = [*counts, *(name for name in totals.unused_columns if not is_named(name, f"{RATE}|{AMOUNT}"))]
    outcomes = [name for name in both if not is_named(name, WITHOUT_OUTCOME)]
    if len(both) == 2 and len(outcomes) == 1 and not is_named(outcomes[0], f"{PEOPLE}|{SIZES}"):
        derived = {"all_units": " + ".join(map(column_sql, both))}
        metrics, unused = {outcomes[0]: {"column": outcomes[0]}}, [n for n in totals.unused_columns if n not in both]
        return replace(totals, units="all_units", metrics=metrics, unused_columns=unused, derived=derived)
    groups = [cells[name] for name in (variant, totals.time) if name]
    flags = [name for name in counts[1:] if _splits_each_group(cells[name], groups)]
    if not flags or len(flags) < len(totals.metrics):
        return totals
    derived = {f"{name}_units": f"{column_sql(name)} * {column_sql(totals.units)}" for name in flags}
    return replace(totals, metrics={name: {"column": f"{name}_units"} for name in flags}, derived=derived)


def _splits_each_group(cells: "pd.Series[str]", groups: list["pd.Series[str]"]) -> bool:
    """Return whether a column holds only 0 and 1, and has both in every group of rows."""
    numbers = as_numbers(cells)
    return bool(numbers is not None and numbers.isin([0, 1]).all() and (numbers.groupby(groups).nunique() == 2).all())
