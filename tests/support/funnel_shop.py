"""A small store with views, carts and payments, and a way to ask about it."""

import numpy as np
import pandas as pd
from pytest import approx

import liftsift

START, END, DAY = pd.Timestamp("2026-03-01"), pd.Timestamp("2026-03-15"), pd.Timedelta(days=1)
AMOUNT = {"events": "log", "aggregate": "sum", "column": "amount"}


def store(size=1200, seed=0, treated=lambda day: 0.5):
    """A unit's amounts are alike, also in the four days before the start."""
    rng = np.random.default_rng(seed)
    seen = rng.integers(7 * 86400, size=size)
    # Arms take turns in order of entry, so that no day's shares differ by chance.
    turn = seen.argsort().argsort() * (5**0.5 - 1) / 2 % 1
    arm = np.where(turn < treated(seen // 86400), "b", "a")
    units = pd.DataFrame({"id": np.arange(size), "arm": arm, "seen": START + pd.to_timedelta(seen, "s")})
    who = np.repeat(np.arange(size), rng.poisson(rng.gamma(3, 3, size)))
    at = START + pd.to_timedelta(rng.integers(-4 * 86400, 14 * 86400, len(who)), "s")
    amount = rng.lognormal(2.5, 0.5, size)[who] * rng.lognormal(0, 0.3, len(who))
    return units, pd.DataFrame(
        {"id": who, "at": at, "amount": amount, "kind": rng.choice(["view", "cart", "pay"], len(who))}
    )


def store_spec(metric, cluster=None, logs=("log",), **keys):
    return {
        "units": {"id": "id", "variant": "arm", "time": "seen", "cluster": cluster},
        "events": {name: {"id": "id", "time": "at"} for name in logs},
        "control": "a",
        "end": "2026-03-14",
        "metrics": {"y": metric},
        **keys,
    }


def asked(units, log, metric, as_of=None, views=None, **keys):
    logs = {"log": log} | ({} if views is None else {"views": views})
    return liftsift.analyze(store_spec(metric, logs=logs, **keys), data={"units": units, **logs}, as_of=as_of).to_dict()


def after(units, log):
    """The events that count, under their own index."""
    joined = log.assign(seen=log.id.map(units.set_index("id").seen))
    return joined[(joined["at"] >= joined.seen) & (joined["at"] < END)]


def totals(units, log):
    return units.id.map(after(units, log).groupby("id").amount.sum()).fillna(0)


def assert_welch(row, units, values):
    a, b = (pd.Series(np.asarray(values, float))[(units.arm == arm).to_numpy()].dropna() for arm in "ab")
    assert (row["n_control"], row["n_treatment"]) == (len(a), len(b))
    assert (row["effect"], row["se"]) == approx((b.mean() - a.mean(), np.hypot(a.sem(), b.sem())))
