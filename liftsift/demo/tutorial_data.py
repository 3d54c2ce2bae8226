"""The tutorial's raw logs: a new checkout that changes nothing, but sends some of its orders twice."""

import numpy as np
import pandas as pd

from liftsift.stats.array_types import Floats

START, DAYS, CUSTOMERS, SENT_TWICE = pd.Timestamp("2026-03-02"), 21, 12_000, 0.3


def sample_logs() -> dict[str, bytes]:
    rng = np.random.default_rng(0)
    seen, arm = rng.uniform(0, DAYS, CUSTOMERS), rng.choice(["old", "new"], CUSTOMERS)
    who = np.repeat(np.arange(CUSTOMERS), rng.poisson(rng.gamma(1, 0.15, CUSTOMERS) * 2 * DAYS))
    at = rng.uniform(-DAYS, DAYS, len(who))
    is_treated = (arm[who] == "new") & (at >= seen[who])
    amount = rng.lognormal(3, 0.5, len(who))
    ids = np.char.add("c", (10_000 + np.arange(CUSTOMERS)).astype(str))
    exposures = pd.DataFrame({"customer_id": ids, "variant": arm, "exposed_at": _times(seen)})
    orders = pd.DataFrame({"customer_id": ids[who], "placed_at": _times(at), "amount": amount.round(2)})
    orders.insert(0, "order_id", 500_000 + at.argsort().argsort())
    again = orders[is_treated & (rng.random(len(who)) < SENT_TWICE)]
    logs = {
        "exposures.csv": exposures.sort_values("exposed_at", kind="stable"),
        "orders.csv": pd.concat([orders, again]).sort_values("order_id"),
    }
    return {name: rows.to_csv(index=False).encode() for name, rows in logs.items()}


def _times(days: Floats) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.floor(days * 86_400), "s")
