"""Logs that crowd the edges of every window, and a metric of every kind."""

from datetime import timedelta

import numpy as np
import pandas as pd

METRICS = {
    "revenue": {"aggregate": "sum", "column": "amount", "where": "status = 'paid'"},
    "orders": {"aggregate": "count"},
    "priced": {"aggregate": "count", "column": "amount"},
    "first_day": {"aggregate": "any", "window": "1d", "where": "amount > 12 AND status = 'paid'"},
    "first_hours": {"aggregate": "count", "window": "6h"},
    "later": {"aggregate": "sum", "column": "amount", "delay": "1d", "window": "2d"},
    "delayed": {"aggregate": "count", "delay": "2d"},
    "products": {"aggregate": "distinct", "column": "product"},
    "early_products": {"aggregate": "distinct", "column": "product", "delay": "6h", "window": "2d"},
    "typical": {"aggregate": "mean", "column": "amount", "missing": "drop"},
    "largest": {"aggregate": "max", "column": "amount"},
    "days": {"aggregate": "active_days"},
    "capped": {"aggregate": "sum", "column": "amount", "cap": 40},
    "trimmed": {"aggregate": "sum", "column": "amount", "cap": "p80", "window": "3d"},
}
EDGES = pd.to_timedelta([0, 6, 23, 24, 25, 48, 54, 72, -24, -72], unit="h")
NUDGES = pd.to_timedelta([-1, 0, 1], unit="us")

# Each experiment spans a change of the clocks in its zone, if the zone has any.
CASES = {
    "utc": ("UTC", "2026-03-05"),
    "spring forward": ("America/New_York", "2026-03-05"),
    "fall back": ("Europe/Berlin", "2026-10-22"),
    "half-hour change": ("Australia/Lord_Howe", "2026-04-02"),
    "no midnight": ("America/Santiago", "2026-09-03"),
    "odd offset": ("Asia/Kathmandu", "2026-03-05"),
}


def generate(zone, first_day, units=120):
    rng = np.random.default_rng(0)
    days = pd.date_range(first_day, periods=9).tz_localize(zone, nonexistent="shift_forward").tz_convert("UTC")
    at = pd.Series(days[0] + pd.to_timedelta(rng.integers(-12, 8 * 24 + 12, units), unit="h")).dt.as_unit("us")
    at[:6] = [days[0], days[0] + NUDGES[0], days[8], days[8] + NUDGES[0], days[7], days[7] + NUDGES[2]]
    first = pd.DataFrame({"id": [f"u{n}" for n in range(units)], "arm": rng.choice(["a", "b"], units), "at": at})
    again = first[10:40].assign(at=lambda rows: rows["at"] + pd.Timedelta(hours=30))
    again.loc[10:12, "arm"] = again.loc[10:12, "arm"].map({"a": "b", "b": "a"})

    who = first.sample(12 * units, replace=True, random_state=0, weights=rng.exponential(size=units) ** 2)
    size = len(who)
    edge = who["at"].array + EDGES[rng.integers(len(EDGES), size=size)]
    anywhere = days[0] + pd.to_timedelta(rng.integers(-5 * 86_400, 10 * 86_400, size), unit="s")
    kind = rng.integers(4, size=size)
    when = anywhere.where(kind == 0, days[rng.integers(9, size=size)].where(kind == 1, edge))
    events = pd.DataFrame(
        {
            "id": who["id"].to_numpy(),
            "at": (when + NUDGES[rng.integers(3, size=size)]).as_unit("us"),
            "amount": np.where(rng.random(size) < 0.05, np.nan, rng.normal(10, 8, size).round(2)),
            "status": rng.choice(["paid", "paid", "refunded"], size),
            "product": rng.choice([*"pqrstu", None], size),
        }
    )
    return pd.concat([again, first], ignore_index=True), events, days


def spec_for(zone, first_day, metrics, **keys):
    return {
        "units": {"id": "id", "variant": "arm", "time": "at"},
        "events": {"log": {"id": "id", "time": "at"}},
        "control": "a",
        "start": first_day,
        "end": str(pd.Timestamp(first_day).date() + timedelta(days=7)),
        "timezone": zone,
        "metrics": {
            name: metric if "ratio" in metric else {"events": "log", **metric} for name, metric in metrics.items()
        },
        **keys,
    }
