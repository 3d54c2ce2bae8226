"""Summarises each unit's events in the pre-period, for CUPED and the variance models."""

import numpy as np

from liftsift.engine import Columns
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.estimation.accumulators.unit_day_grid import without_dust
from liftsift.tasks.aggregate.metrics.event_blocks import Events
from liftsift.tasks.aggregate.metrics.event_metrics import Measure

NEW, DORMANT, ACTIVE = 0, 1, 2


def history_of(measure: Measure, before: Events, units: int, pre_days: int, days: range, *, modelled: bool) -> Columns:
    """A block's units, summarised over some days of the pre-period, which ends at −1.

    For metric number i, `pre{i}` is the metric over those days, or NaN for a unit with no events. The rest is for
    variance models. `history{i}` says whether the unit was new, dormant or active, and `older{i}` counts its events
    from before the pre-period. For an active unit, `daily{i}` and `variance{i}` are the mean and sample variance of its
    daily values, `active{i}` the share of days with an event, and `idle{i}` the share that has passed since the last.
    """
    matching = measure.matching(before)
    recent = matching["day"] >= -pre_days
    events = measure.unrepeated(matching.where(recent))
    if len(days) < pre_days:
        events = events.where((events["day"] >= days.start) & (events["day"] < days.stop))
    whole = measure.cells(events, events["row"], (1, units))
    is_active = whole.count[0] > 0
    found = {"pre": np.where(is_active, measure.kind.of(whole)[0], np.nan)}
    if modelled:
        was_seen = np.zeros(units, dtype=bool)
        was_seen[(before if days.stop >= 0 else before.where(before["day"] < days.stop))["row"]] = True
        daily = measure.cells(events, (events["day"] - days.start) * units + events["row"], (len(days), units))
        has_event = np.zeros(daily.shape, dtype=bool)
        has_event.reshape(-1)[daily.cell] = True
        found |= _of_days(measure.kind.of(daily), has_event)
        found["history"] = np.select([is_active, was_seen], [ACTIVE, DORMANT], NEW).astype(np.int8)
        found["older"] = np.bincount(matching.where(~recent)["row"], minlength=units).astype(np.int32)
    return {f"{name}{measure.index}": column for name, column in found.items()}


def _of_days(values: Floats, has_event: Bools) -> Columns:
    """Squares are taken about the first day's value, so that a constant has a variance of exactly zero.

    Single precision keeps units with equal histories in one stratum, whichever days their events fell on. The values
    are overwritten.
    """
    length, total = len(values), values.sum(axis=0)
    total = total if values.min(initial=0) >= 0 else without_dust(total, np.abs(values).sum(axis=0))
    gaps = np.subtract(values, values[0].copy(), out=values)
    variance = (length * np.einsum("du,du->u", gaps, gaps) - gaps.sum(axis=0) ** 2) / (length * max(length - 1, 1))
    numbered = np.arange(1, length + 1, dtype=np.min_scalar_type(length))
    last = (has_event * numbered[:, None]).max(axis=0)
    return {
        "daily": _single(np.abs(total) / length),
        "variance": _single(variance),
        "active": has_event.sum(axis=0, dtype=numbered.dtype) / length,
        "idle": np.where(last > 0, (length - last) / length, 0),
    }


def _single(values: Floats) -> np.ndarray:
    return np.clip(values, 0, 1e38).astype(np.float32)
