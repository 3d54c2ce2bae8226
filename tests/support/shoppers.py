"""A generated log in which users differ widely in activity, with an effect of any shape."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-03-01")


def shoppers(size=6000, seed=0, lift=lambda rate: 0, days_before=28):
    rng = np.random.default_rng(seed)
    rate, arm = 0.1 * rng.lognormal(0, 1.1, size), rng.choice(["a", "b"], size)
    who = np.repeat(np.arange(size), rng.poisson(rate * (days_before + 14)))
    day = rng.integers(-days_before, 14, len(who))
    amount = rng.lognormal(3, 0.7, size)[who] * rng.lognormal(0, 0.5, len(who))
    amount *= 1 + (day >= 0) * ((arm == "b") * lift(rate))[who]
    log = pd.DataFrame({"id": who, "at": START + pd.to_timedelta(day, unit="D"), "amount": amount})
    return {
        "units": pd.DataFrame({"id": range(size), "arm": arm, "plan": np.where(rate > 0.2, "plus", "free")}),
        "log": log,
    }


def shoppers_spec(metrics=None, **keys):
    revenue = {"events": "log", "aggregate": "sum", "column": "amount", "estimator": "weighted"}
    return {
        "units": {"id": "id", "variant": "arm"},
        "events": {"log": {"id": "id", "time": "at"}},
        "control": "a",
        "start": "2026-03-01",
        "end": "2026-03-14",
        "pre_period": "28d",
        "metrics": {name: revenue | own for name, own in (metrics or {"y": {}}).items()},
        **keys,
    }
