"""Check each test in a table for sample ratio mismatch (SRM), and find the periods in which SRM was common."""

from itertools import groupby

import numpy as np
import pandas as pd

from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.stats.diagnostics.srm_and_balance import binomial_tail_p, sample_ratio_p_values
from liftsift.tasks.validate.assignment.sample_ratio import SRM_ALPHA
from liftsift.tasks.validate.findings import Finding, must_be_zero

SRM_REASON = "The test has a sample ratio mismatch (SRM)."
# A period is faulty if significantly more than this proportion of its tests have SRM. Chance gives far fewer.
TOLERATED_SRM_RATE = 0.02
# Weaker evidence is enough for a period that is next to a faulty one.
ADJACENT_PERIOD_LEVEL = 0.05


def detect_srm(arms: pd.DataFrame) -> "pd.Series[bool]":
    """Return whether each test has SRM, from the `test`, `n` and `share` of all its arms, including control."""
    test_indexes, tests = pd.factorize(arms["test"], sort=True)
    p_values = sample_ratio_p_values(arms["n"].to_numpy(float), arms["share"].to_numpy(float), test_indexes)
    return pd.Series(p_values < SRM_ALPHA, tests)


def find_tests_with_pairwise_srm(pairs: pd.DataFrame) -> "pd.Series[str]":
    """Return the tests in which an arm has SRM against its control alone. `pairs` has the `n` and `share` of both."""
    controls = pairs.assign(n=pairs["control_n"], share=pairs["control_share"])
    has_srm = detect_srm(pd.concat([side.assign(test=pairs.index) for side in (pairs, controls)]))
    return pairs["test"][has_srm.index[has_srm]]


def check_sample_ratio(has_srm: "pd.Series[bool]", *, has_allocation: bool) -> Finding:
    count = int(has_srm.sum())
    split = "the planned split" if has_allocation else "an equal split"
    message = f"In every test, the arms' sizes are consistent with {split}."
    if count:
        message = (
            f"Left out {count:,} of {pluralize(len(has_srm), 'test')} ({format_percent(count / len(has_srm))}), "
            f"such as {quote(has_srm.idxmax())}, because the arms' sizes differ from {split} (p < 0.001)."
        )
    advice = ""
    if not has_allocation:
        advice = "If unequal splits were planned, add a `share` column, or set `equal_split: false`."
    return Finding("sample_ratio", count, [must_be_zero(count)], message, advice)


def check_periods(has_srm: "pd.Series[bool]", arms: pd.DataFrame, column: str) -> Finding:
    """Warn of periods with so much SRM that the tests in them which passed cannot be trusted either."""
    periods = has_srm.groupby(arms.groupby("test")["period"].min()).agg(["sum", "size"])
    numbers = pd.to_numeric(periods.index.to_series(), errors="coerce")
    if not numbers.isna().any():
        periods = periods.iloc[np.argsort(numbers.to_numpy())]
    stretches = _faulty_stretches(periods)
    faulty = [period for stretch in stretches for period in stretch]
    if not faulty:
        message = f"Sample ratio mismatches are not concentrated in any {quote(column)}."
        return Finding("periods", 0, [must_be_zero(0)], message)
    failed, tests = periods.loc[faulty].sum()
    others_failed, other_tests = periods.drop(faulty).sum()
    spans = [stretch[0] if len(stretch) == 1 else f"{stretch[0]} to {stretch[-1]}" for stretch in stretches]
    comparison = f", against {format_percent(others_failed / other_tests)} in other periods" if other_tests else ""
    message = (
        f"In {quote(column)} {join_names(spans)}, {format_percent(failed / tests)} of {pluralize(tests, 'test')} "
        f"have a sample ratio mismatch{comparison}."
    )
    advice = ""
    if tests > failed:
        advice = (
            f"Randomisation was faulty then, so the {pluralize(tests - failed, 'other test')} from that time cannot be "
            "trusted either. Leave out the whole period with `where`."
        )
    return Finding("periods", len(faulty), [must_be_zero(len(faulty))], message, advice)


def _faulty_stretches(periods: pd.DataFrame) -> list[list[str]]:
    """Return the runs of consecutive periods with excess SRM, given each period's numbers of failures and tests.

    A run counts only if one of its periods is significant after a Bonferroni correction.
    """
    p_values = {
        period: binomial_tail_p(failed, tests, TOLERATED_SRM_RATE)
        for period, (failed, tests) in zip(periods.index, periods.to_numpy(), strict=True)
    }
    runs = groupby(p_values, key=lambda period: p_values[period] < ADJACENT_PERIOD_LEVEL)
    suspect = [list(run) for is_suspect, run in runs if is_suspect]
    return [run for run in suspect if min(p_values[period] for period in run) < SRM_ALPHA / len(periods)]
