"""A test's lift on the log scale, where it is close to normal. Sections are those of Basu and Berman."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats

FEWEST_EXPECTED = 5


@dataclass(frozen=True, eq=False)
class LogLifts:
    """Both are NaN where there is no estimate."""

    value: Floats
    se: Floats


def log_ratio(control: Floats, control_se: Floats, treatment: Floats, treatment_se: Floats) -> LogLifts:
    """Log of the ratio of two positive means, corrected for its second-order bias (section 4.2)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        control_variance, treatment_variance = (control_se / control) ** 2, (treatment_se / treatment) ** 2
        value = np.log(treatment / control) + (treatment_variance - control_variance) / 2
    se = np.sqrt(control_variance + treatment_variance)
    known = (control > 0) & (treatment > 0) & (se > 0)
    return LogLifts(np.where(known, value, np.nan), np.where(known, se, np.nan))


def log_relative_risk(control: Floats, control_n: Floats, treatment: Floats, treatment_n: Floats) -> LogLifts:
    """The same for conversions out of visitors.

    There is no estimate where the smaller arm should have under five conversions, or under five visitors who do not
    convert. Where an arm has none of either all the same, each of the four counts gains a half, which takes the place
    of the correction.
    """
    conversions, visitors = np.array([control, treatment]), np.array([control_n, treatment_n])
    pooled = conversions.sum(axis=0) / np.maximum(visitors.sum(axis=0), 1)
    enough = visitors.min(axis=0) * np.minimum(pooled, 1 - pooled) >= FEWEST_EXPECTED
    extreme = ((conversions == 0) | (conversions == visitors)).any(axis=0)
    visitors = visitors + extreme
    rates = np.where(enough, (conversions + extreme / 2) / visitors, np.nan)
    errors = np.sqrt(rates * (1 - rates) / visitors)
    found = log_ratio(rates[0], errors[0], rates[1], errors[1])
    return LogLifts(np.where(extreme, np.log(rates[1] / rates[0]), found.value), found.se)
