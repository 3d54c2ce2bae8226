"""Simulates a team's month of experiments on one shop, with known effects."""

import numpy as np
import pandas as pd
import pyarrow as pa

from liftsift.stats.array_types import Bools, Floats, Ints

START = pd.Timestamp("2026-03-01")
CUSTOMERS, DAYS, HELD_OUT = 60_000, 42, 0.1
FIRST_LOOK = "2026-03-28"
# Each experiment's first and last day, counted from START.
PERIODS = {"banner": (0, 27), "free-shipping": (0, 27), "search": (7, 34), "tooltips": (0, 41)}
TRUE_EFFECTS = (
    "banner and free-shipping each raise revenue by 20%, but a customer with both gets only one such gain.",
    "search raises revenue by 8%. tooltips does nothing. A tenth of the customers are held out of all four.",
)

SHARED_DEFINITIONS = """\
# What every experiment shares. The data is simulated.
units: {path: exposures.parquet, id: customer_id, variant: variant, time: exposed_at, experiment_column: experiment}
events:
  orders: {path: orders.parquet, id: customer_id, time: placed_at}
control: old
allocation: {old: 1, new: 1}
metrics:
  revenue: {events: orders, aggregate: sum, column: amount, label: Revenue, unit: EUR, worthwhile: 5%}
  orders: {events: orders, aggregate: count, label: Orders, role: secondary}
"""
OWN_KEYS = {
    "banner": "owner: growth\nhypothesis: A banner for the spring sale raises revenue\ntags: [promotion]",
    "free-shipping": "owner: checkout\nhypothesis: Free shipping raises revenue\ntags: [promotion]",
    "search": "owner: discovery\nhypothesis: Customers who find more buy more\ntags: [navigation]",
    "tooltips": "owner: discovery\nhypothesis: Hints on the filters raise revenue\ntags: [navigation]",
    "holdout": "owner: analytics\nholdout: true\nallocation: {old: 1, new: 9}",
}


def spec_texts() -> dict[str, str]:
    """Return the text of the shared definitions and of each experiment's spec, by path."""
    files = {"shop.yaml": SHARED_DEFINITIONS}
    for name, keys in OWN_KEYS.items():
        start, end = (f"{START + pd.Timedelta(days=day):%Y-%m-%d}" for day in PERIODS.get(name, (0, DAYS - 1)))
        files[f"specs/{name}.yaml"] = f"include: [../shop.yaml]\n{keys}\nstart: {start}\nend: {end}\n"
    return files


def simulate_programme() -> dict[str, pa.Table]:
    """Return the exposure log and the order log. They are the same every time."""
    rng = np.random.default_rng(0)
    buyer = np.repeat(np.arange(CUSTOMERS), rng.poisson(rng.gamma(4, DAYS / 25, CUSTOMERS)))
    order_day, is_inside = rng.uniform(0, DAYS, len(buyer)), rng.random(CUSTOMERS) >= HELD_OUT
    exposures = [_exposures("holdout", np.arange(CUSTOMERS), is_inside, np.zeros(CUSTOMERS))]
    is_affected = {}
    for name, (first_day, last_day) in PERIODS.items():
        is_treated, exposure_day = rng.random(CUSTOMERS) < 0.5, first_day + rng.uniform(0, 7, CUSTOMERS)
        exposures.append(_exposures(name, np.flatnonzero(is_inside), is_treated[is_inside], exposure_day[is_inside]))
        is_running = (order_day >= exposure_day[buyer]) & (order_day < last_day + 1)
        is_affected[name] = is_inside[buyer] & is_treated[buyer] & is_running
        # The team ships these when they finish, to every customer outside the holdout.
        if name in ("banner", "search"):
            is_affected[name] |= is_inside[buyer] & (order_day >= last_day + 1)
    amount = rng.lognormal(3.2, 0.5, len(buyer))
    amount *= np.where(is_affected["banner"] | is_affected["free-shipping"], 1.2, 1)
    amount *= np.where(is_affected["search"], 1.08, 1)
    orders = pd.DataFrame({"customer_id": buyer, "placed_at": _to_timestamps(order_day), "amount": amount.round(2)})
    frames = {"exposures": pd.concat(exposures), "orders": orders.sort_values("placed_at", kind="stable")}
    return {name: pa.Table.from_pandas(frame, preserve_index=False) for name, frame in frames.items()}


def _exposures(experiment: str, customers: Ints, is_treated: Bools, day: Floats) -> pd.DataFrame:
    columns = {"experiment": experiment, "customer_id": customers, "variant": np.where(is_treated, "new", "old")}
    return pd.DataFrame(columns | {"exposed_at": _to_timestamps(day)})


def _to_timestamps(days: Floats) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.floor(days * 86_400), "s")
