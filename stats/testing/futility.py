"""The chance that a running test will end significant, from its z-value and how much information is still to come."""

from __future__ import annotations

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats

DAYS_PER_WEEK = 7
# The most that daily entries are assumed to grow, on the log scale.
MAX_LOG_GROWTH = 10.0


def predictive_power(z: float, information_fraction: float, critical_z: float) -> float:
    """Return the chance that a z-value ends above `critical_z`.

    It averages over the true effects that the data allows, with a flat prior (Spiegelhalter, Freedman and Blackburn,
    "Monitoring clinical trials: conditional or predictive power?").
    """
    return float(special.ndtr((z - critical_z * np.sqrt(information_fraction)) / np.sqrt(1 - information_fraction)))


def information_fraction(entries: Floats, planned_days: float, *, window: float, is_cumulative: bool) -> float:
    """Estimate the proportion of the final information that is in, from the `entries` of units on each day so far.

    Units go on entering at the last week's rate, with any growth since the week before. A unit counts once it has been
    in for `window` days. In a cumulative metric, its information grows about as the square root of its days. The result
    is at most the elapsed fraction of the time, since to overstate it would stop tests that could still succeed.
    """
    days, span = len(entries), min(DAYS_PER_WEEK, len(entries) // 2)
    if not span:
        return 0.0
    recent, earlier = entries[-span:].mean(), entries[-2 * span : -span].mean()
    daily_growth = np.log(max((recent + 1) / (earlier + 1), 1)) / span
    log_growth = daily_growth * (np.arange(np.ceil(planned_days) - days) + (span + 1) / 2)
    all_entries = np.concatenate([entries, recent * np.exp(np.minimum(log_growth, MAX_LOG_GROWTH))])

    def information_after(elapsed: float) -> float:
        ages = np.maximum(elapsed - np.arange(len(all_entries)) - 0.5, 0)
        return float(all_entries @ (np.sqrt(ages) if is_cumulative else ages > window))

    return min(information_after(days) / (information_after(planned_days) or 1), days / planned_days)
