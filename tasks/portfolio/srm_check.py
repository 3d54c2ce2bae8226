"""The sample-ratio check on each test of a table, and on the periods in which they ran."""

from itertools import groupby

import numpy as np
import pandas as pd

from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.stats.diagnostics.srm_and_balance import binomial_tail_p, sample_ratio_p_values
from liftsift.tasks.validate.assignment.sample_ratio import SRM_ALPHA
from liftsift.tasks.validate.findings import Finding, must_be_zero

# A period is faulty if it has clearly more failures than this share, which is far above what chance gives.
TOLERATED_SHARE = 0.02


def failing_tests(arms: pd.DataFrame) -> "pd.Series[bool]":
    """For each test, from the `test`, `n` and `share` of all its arms."""
    test, names = pd.factorize(arms["test"], sort=True)
    p_values = sample_ratio_p_values(arms["n"].to_numpy(float), arms["share"].to_numpy(float), test)
    return pd.Series(p_values < SRM_ALPHA, names)


def sample_ratio(failing: "pd.Series[bool]", *, declared: bool) -> Finding:
    count, plan = int(failing.sum()), "their planned split" if declared else "an equal split"
    message = (
        f"Set aside: {count:,} of {pluralize(len(failing), 'test')} ({format_percent(count / len(failing))}), "
        f"whose arms' sizes differ from {plan} at p < 0.001, such as {quote(failing.idxmax())}."
        if count
        else f"In every test, the arms' sizes fit {plan}."
    )
    advice = "" if declared else "If unequal splits were planned, add a `share` column, or set `equal_split: false`."
    return Finding("sample_ratio", count, [must_be_zero(count)], message, advice)


def faulty_periods(failing: "pd.Series[bool]", arms: pd.DataFrame, column: str) -> Finding:
    periods = failing.groupby(arms.groupby("test")["period"].min()).agg(["sum", "size"])
    numbers = pd.to_numeric(periods.index.to_series(), errors="coerce")
    periods = periods if numbers.isna().any() else periods.iloc[np.argsort(numbers.to_numpy())]
    p_values = np.array([binomial_tail_p(failed, tests, TOLERATED_SHARE) for failed, tests in periods.to_numpy()])
    # Weaker evidence is enough for a period that borders on a faulty one.
    pairs = groupby(zip(periods.index, p_values, strict=True), key=lambda pair: pair[1] < 0.05)
    runs = [dict(run) for doubtful, run in pairs if doubtful]
    runs = [run for run in runs if min(run.values()) < SRM_ALPHA / len(periods)]
    faulty = [name for run in runs for name in run]
    if not faulty:
        return Finding("periods", 0, [must_be_zero(0)], f"Failed splits do not cluster in any {quote(column)}.")
    (failed, tests), (others_failed, others) = periods.loc[faulty].sum(), periods.drop(faulty).sum()
    spans = [" to ".join(dict.fromkeys([names[0], names[-1]])) for names in map(list, runs)]
    rest = f", against {format_percent(others_failed / others)} of the rest" if others else ""
    message = (
        f"In {quote(column)} {join_names(spans)}, {format_percent(failed / tests)} of {pluralize(tests, 'test')} "
        f"fail the sample-ratio check{rest}."
    )
    advice = f"Assignment was faulty then, so leave out the other {tests - failed:,} too, with `where`."
    return Finding("periods", len(faulty), [must_be_zero(len(faulty))], message, advice * bool(tests > failed))
