"""Lifts on the log scale, where they are close to normal.

Section numbers refer to Basu and Berman, "Ranking by Lifts: A Cost-Benefit Approach to Large-Scale A/B Tests".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats

MIN_EXPECTED_COUNT = 5


@dataclass(frozen=True, eq=False)
class LogLifts:
    """Each comparison's log(treatment / control) and its standard error. Both are NaN where there is no estimate."""

    value: Floats
    se: Floats


def log_ratio(control: Floats, control_se: Floats, treatment: Floats, treatment_se: Floats) -> LogLifts:
    """Return the log of the ratio of two positive means, corrected for its second-order bias (section 4.2)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        control_variance, treatment_variance = (control_se / control) ** 2, (treatment_se / treatment) ** 2
        value = np.log(treatment / control) + (treatment_variance - control_variance) / 2
    se = np.sqrt(control_variance + treatment_variance)
    is_valid = (control > 0) & (treatment > 0) & (se > 0)
    return LogLifts(np.where(is_valid, value, np.nan), np.where(is_valid, se, np.nan))


def log_relative_risk(control: Floats, control_n: Floats, treatment: Floats, treatment_n: Floats) -> LogLifts:
    """Return the bias-corrected log of the ratio of conversion rates, from each arm's conversions and units.

    There is no estimate if the smaller arm is expected to have under five conversions, or under five units that do not
    convert. Otherwise, if an arm's rate is 0% or 100%, a half is added to each of the four counts in place of the bias
    correction.
    """
    conversions, n = np.array([control, treatment]), np.array([control_n, treatment_n])
    pooled_rate = conversions.sum(axis=0) / np.maximum(n.sum(axis=0), 1)
    has_enough_data = n.min(axis=0) * np.minimum(pooled_rate, 1 - pooled_rate) >= MIN_EXPECTED_COUNT
    has_empty_cell = ((conversions == 0) | (conversions == n)).any(axis=0)
    added = np.where(has_empty_cell, 0.5, 0.0)
    n = n + 2 * added
    rates = np.where(has_enough_data, (conversions + added) / n, np.nan)
    control_rate, treatment_rate = rates
    control_se, treatment_se = np.sqrt(rates * (1 - rates) / n)
    corrected = log_ratio(control_rate, control_se, treatment_rate, treatment_se)
    return LogLifts(np.where(has_empty_cell, np.log(treatment_rate / control_rate), corrected.value), corrected.se)
