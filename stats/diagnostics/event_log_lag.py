"""Whether a log's silence is more than a quiet night or weekend. Counts are of its rows, by hour."""

from __future__ import annotations

import numpy as np

from liftsift.stats.array_types import Ints

DAY, WEEK = 24, 168
# A log too young to show its week is given the benefit of a silence of so many hours.
WEEKEND = 40, 70
# Rows in fewer different hours show no rhythm.
FEWEST_HOURS = 5
# A silence in which so many rows were due is no accident.
SURELY_DUE = 20
# Rows beyond such a silence are strays if they are this few, or this small a share of those due and of all.
FEW, SHARE_OF_DUE, SHARE_OF_ALL = 3, 0.01, 0.002


def due_after(counts: Ints, hours: int) -> float:
    """The rows to expect in the next hours: those of the same hours a week or a day before, less any waning."""
    if np.count_nonzero(counts) < FEWEST_HOURS:
        return 0.0
    lag = next((lag for lag in (WEEK, DAY) if len(counts) >= lag + DAY), None)
    if lag is None:
        return float(counts.mean() * hours)
    lately, then = counts[-DAY:].sum(), counts[-lag - DAY : -lag].sum()
    return float(counts[-lag:][:hours].sum() * max(hours / lag, 1) * min(lately / max(then, 1), 1))


def last_of_bulk(counts: Ints) -> int:
    """The last hour before any strays. The counts begin and end with an hour that has rows."""
    hours, total = np.flatnonzero(counts), counts.sum()
    beyond = total - np.cumsum(counts[hours])
    for place in np.flatnonzero((beyond[:-1] <= max(FEW, SHARE_OF_ALL * total)) & (np.diff(hours) > 1)):
        history = counts[: hours[place] + 1]
        silence, rest = (int(each) - len(history) for each in (hours[place + 1], hours[-1]))
        if len(history) < WEEK + DAY and WEEKEND[0] <= silence <= WEEKEND[1]:
            continue
        is_few = beyond[place] <= max(FEW, SHARE_OF_DUE * due_after(history, rest))
        if is_few and total > SURELY_DUE * beyond[place] and due_after(history, silence) >= SURELY_DUE:
            return int(hours[place])
    return len(counts) - 1
