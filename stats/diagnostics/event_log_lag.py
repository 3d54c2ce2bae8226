"""Telling an event log that has stopped from one that is only quiet for a night or a weekend.

Throughout, `counts` has the event log's number of rows in each hour.
"""

from __future__ import annotations

import numpy as np

from liftsift.stats.array_types import Ints

DAY, WEEK = 24, 168
# In an event log too short to show its weekly cycle, a gap of this many hours is taken for a weekend.
MIN_WEEKEND_HOURS, MAX_WEEKEND_HOURS = 40, 70
# Rows in fewer different hours than this give no forecast.
MIN_ACTIVE_HOURS = 5
# A gap in which this many rows were expected is not due to chance.
MIN_EXPECTED_ROWS = 20
# The rows after such a gap are strays if they are this few, or this small a proportion of the expected and of all rows.
MAX_STRAY_ROWS, MAX_STRAY_OF_EXPECTED, MAX_STRAY_OF_ALL = 3, 0.01, 0.002


def forecast_rows(counts: Ints, hours: int) -> float:
    """Forecast the number of rows in the next `hours`.

    The forecast is the count in the same hours a week earlier, or else a day earlier, scaled down if traffic has
    fallen since. With less than two days of history, it uses the mean hourly count.
    """
    if np.count_nonzero(counts) < MIN_ACTIVE_HOURS:
        return 0.0
    season = next((season for season in (WEEK, DAY) if len(counts) >= season + DAY), None)
    if season is None:
        return float(counts.mean() * hours)
    last_day, day_a_season_ago = counts[-DAY:].sum(), counts[-season - DAY : -season].sum()
    decline = min(last_day / max(day_a_season_ago, 1), 1)
    return float(counts[-season:][:hours].sum() * max(hours / season, 1) * decline)


def find_last_regular_hour(counts: Ints) -> int:
    """Return the index of the event log's last hour, ignoring a few stray rows that follow an unexpected gap.

    The first and last of the `counts` must not be zero.
    """
    active_hours, total = np.flatnonzero(counts), counts.sum()
    rows_after = total - np.cumsum(counts[active_hours])
    is_near_end = rows_after[:-1] <= max(MAX_STRAY_ROWS, MAX_STRAY_OF_ALL * total)
    precedes_gap = np.diff(active_hours) > 1
    for index in np.flatnonzero(is_near_end & precedes_gap):
        history = counts[: active_hours[index] + 1]
        gap_hours = int(active_hours[index + 1]) - len(history)
        remaining_hours = int(active_hours[-1]) - len(history)
        if len(history) < WEEK + DAY and MIN_WEEKEND_HOURS <= gap_hours <= MAX_WEEKEND_HOURS:
            continue
        are_few = rows_after[index] <= max(
            MAX_STRAY_ROWS, MAX_STRAY_OF_EXPECTED * forecast_rows(history, remaining_hours)
        )
        if (
            are_few
            and total > MIN_EXPECTED_ROWS * rows_after[index]
            and forecast_rows(history, gap_hours) >= MIN_EXPECTED_ROWS
        ):
            return int(active_hours[index])
    return len(counts) - 1
