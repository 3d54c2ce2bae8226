"""Event metrics computed one unit at a time in pandas, straight from their description in the docs."""

import numpy as np
import pandas as pd


def first_exposures(exposures, start, cutoff):
    rows = exposures[(exposures["at"] >= start) & (exposures["at"] < cutoff)]
    loyal = rows.groupby("id").arm.transform("nunique") == 1
    return rows[loyal].sort_values("at").drop_duplicates("id").set_index("id")


def value(events, metric, zone):
    """One unit's value from the events that count, or NaN if there are none."""
    if "where" in metric:
        events = events.query(metric["where"].replace(" = ", " == ").replace(" AND ", " and "))
    if "column" in metric:
        events = events[events[metric["column"]].notna()]
    if events.empty:
        return np.nan
    column = events[metric.get("column", "id")]
    return {
        "sum": lambda: column.sum(),
        "count": lambda: len(events),
        "any": lambda: 1,
        "distinct": lambda: column.nunique(),
        "mean": lambda: column.mean(),
        "max": lambda: column.max(),
        "active_days": lambda: events["at"].dt.tz_convert(zone).dt.date.nunique(),
    }[metric["aggregate"]]()


def _finish(values, metric):
    values = values if metric.get("missing") == "drop" else values.fillna(0)
    cap = metric.get("cap")
    if isinstance(cap, str):
        cap = values[values != 0].quantile(float(cap[1:]) / 100)
    return values.clip(upper=cap)


def unit_values(units, events, metric, cutoff, zone):
    delay = pd.Timedelta(metric.get("delay", "0h").replace("d", "D"))
    window = pd.Timedelta(metric["window"].replace("d", "D")) if "window" in metric else None
    by_unit, values = dict(list(events.groupby("id"))), {}
    for unit, exposed in units["at"].dt.tz_convert("UTC").items():
        stop = cutoff if window is None else exposed + delay + window
        if stop <= cutoff:
            own = by_unit.get(unit, events[:0])
            values[unit] = value(own[(own["at"] >= exposed + delay) & (own["at"] < stop)], metric, zone)
    return _finish(pd.Series(values, dtype=float), metric).dropna()


def pre_period_values(units, events, metric, days, zone):
    by_unit, values = dict(list(events.groupby("id"))), {}
    for unit, exposed in units["at"].dt.tz_convert("UTC").items():
        own = by_unit.get(unit, events[:0])
        values[unit] = value(
            own[(own["at"] >= exposed - pd.Timedelta(days=days)) & (own["at"] < exposed)], metric, zone
        )
    return _finish(pd.Series(values, dtype=float), metric)
