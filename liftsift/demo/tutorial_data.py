"""Simulates the tutorial's data: a new checkout that has no real effect, but logs some of its orders twice."""

import numpy as np
import pandas as pd

from liftsift.stats.array_types import Floats

START = pd.Timestamp("2026-03-02")
DAYS = 21  # The length of the experiment, and of the order history before it.
CUSTOMERS = 12_000
DUPLICATE_RATE = 0.3  # The proportion of the new checkout's orders that are logged twice.


def simulate_tutorial_logs() -> dict[str, bytes]:
    """Return the contents of exposures.csv and orders.csv, by file name. They are the same every time."""
    rng = np.random.default_rng(0)
    exposure_day = rng.uniform(0, DAYS, CUSTOMERS)
    variant = rng.choice(["old", "new"], CUSTOMERS)
    order_counts = rng.poisson(rng.gamma(1, 0.15, CUSTOMERS) * 2 * DAYS)
    buyer = np.repeat(np.arange(CUSTOMERS), order_counts)
    order_day = rng.uniform(-DAYS, DAYS, len(buyer))
    used_new_checkout = (variant[buyer] == "new") & (order_day >= exposure_day[buyer])
    amount = rng.lognormal(3, 0.5, len(buyer))
    ids = np.char.add("c", (10_000 + np.arange(CUSTOMERS)).astype(str))
    exposures = pd.DataFrame({"customer_id": ids, "variant": variant, "exposed_at": _to_timestamps(exposure_day)})
    orders = pd.DataFrame(
        {"customer_id": ids[buyer], "placed_at": _to_timestamps(order_day), "amount": amount.round(2)}
    )
    rank_in_time = order_day.argsort().argsort()
    orders.insert(0, "order_id", 500_000 + rank_in_time)
    duplicates = orders[used_new_checkout & (rng.random(len(buyer)) < DUPLICATE_RATE)]
    tables = {
        "exposures.csv": exposures.sort_values("exposed_at", kind="stable"),
        "orders.csv": pd.concat([orders, duplicates]).sort_values("order_id"),
    }
    return {name: table.to_csv(index=False).encode() for name, table in tables.items()}


def _to_timestamps(days: Floats) -> pd.DatetimeIndex:
    """Convert days since the start of the experiment to timestamps, in whole seconds."""
    return START + pd.to_timedelta(np.floor(days * 86_400), "s")
