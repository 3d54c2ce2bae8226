"""Seeded experiments with no faults, for check_error_rates.py: simulated shops, and real data split at random."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from common import DATA

START, DAY = pd.Timestamp("2026-03-02"), pd.Timedelta(days=1)
WEEKS = {
    "flat": [1, 1, 1, 1, 1, 1, 1],
    "quiet weekends": [1, 1, 1, 1, 0.9, 0.3, 0.25],
    "closed weekends": [1, 1, 1, 1, 1, 0, 0],
    "busy weekends": [0.3, 0.3, 0.3, 0.35, 0.5, 1, 0.9],
}
METRICS = {
    "revenue": {"aggregate": "sum", "column": "amount"},
    "orders": {"aggregate": "count"},
    "bought": {"aggregate": "any", "window": "2d"},
    "gifts": {"aggregate": "count", "where": "kind = 'gift'", "role": "secondary"},
}


@dataclass(frozen=True)
class Experiment:
    spec: dict
    data: dict[str, pd.DataFrame]
    as_of: str | None = None


def log_spec(arms: dict[str, float], start: pd.Timestamp, days: int, metrics: dict, **keys: object) -> dict:
    return {
        "units": {"id": "id", "variant": "arm", "time": "seen"},
        "events": {"log": {"id": "id", "time": "at"}},
        "control": "a",
        "allocation": arms,
        "start": start.date(),
        "end": (start + (days - 1) * DAY).date(),
        "metrics": {name: each if "ratio" in each else {"events": "log", **each} for name, each in metrics.items()},
        **keys,
    }


def allocation(rng: np.random.Generator) -> dict[str, float]:
    weights = np.ones(rng.integers(2, 6))
    weights[0] = rng.choice([1, 1, 4, 9, 0.25])
    return dict(zip("abcde", (weights / weights.sum()).tolist(), strict=False))


def shop(seed: int) -> Experiment:
    """Traffic has a week, nights, a trend and good and bad days. Effects may be on orders too, and may fade."""
    rng = np.random.default_rng([1, seed])
    arms, days, before = allocation(rng), rng.choice([7, 10, 14, 21, 28, 42]), rng.choice([0, 0, 14])
    size, start = rng.choice([3000, 10_000, 30_000]), START + rng.integers(7) * DAY
    week = np.roll(list(WEEKS.values())[rng.integers(len(WEEKS))], before - start.dayofweek)
    shocks = rng.normal(0, rng.choice([0, 0.05, 0.15]), before + days) + np.linspace(
        0, rng.normal(0, 0.3), before + days
    )
    traffic = np.outer(
        np.resize(week, before + days) * np.exp(shocks), [rng.choice([1, 0.1, 0])] * 7 + [1] * 17
    ).ravel()
    traffic /= traffic.max()

    def hours(count: int, first: int, stop: int) -> np.ndarray:
        own = traffic[(before + first) * 24 : (before + stop) * 24]
        return first * 24 + rng.choice(len(own), count, p=own / own.sum()) + rng.random(count)

    entry = rng.choice(["even", "first half", "heavy first", "at once"])
    appetite = rng.lognormal(0, rng.choice([0.5, 1, 1.5]), size)
    seen = (
        np.zeros(size) if entry == "at once" else hours(size, 0, max(days // 2, 3) if entry == "first half" else days)
    )
    if entry == "heavy first":
        seen[np.argsort(rng.exponential(1 / appetite))] = np.sort(seen)
    arm = rng.choice(len(arms), size, p=list(arms.values()))

    rate = rng.choice([0.002, 0.02, 0.2]) * appetite / appetite.mean()
    who = np.repeat(np.arange(size), rng.poisson(2 * rate * (before + days)))
    at = hours(len(who), -before, days)
    if entry != "at once" and rng.random() < 0.5:
        # The visit that brings a unit in has events on both sides of its exposure.
        visitors = np.repeat(np.arange(size), rng.poisson(5 * rate))
        who, at = np.r_[who, visitors], np.r_[at, seen[visitors] + rng.laplace(0.02, 0.05, len(visitors))]
    age, treated = (at - seen[who]) / 24, arm[who] > 0
    lifts = rng.choice([0, 0, 0.05, 0.2], 2)
    fading = np.exp(-np.maximum(age, 0) / rng.choice([2, 7, np.inf]))
    waning = 0.3 + 0.7 * np.exp(-np.maximum(age, 0) / rng.choice([1, 7, np.inf]))
    kept = rng.random(len(at)) < waning * (1 + lifts[0] * fading * treated * (age >= 0)) / 2
    amount = rng.lognormal(3, rng.choice([0.5, 1.5]), len(at)) * (1 + lifts[1] * treated * (age >= 0))

    def times(hours: np.ndarray) -> np.ndarray:
        return start + pd.to_timedelta((hours * 3_600_000).round(), unit="ms")

    units = pd.DataFrame({"id": np.arange(size), "arm": np.array(list(arms))[arm], "seen": times(seen)})
    units = units.assign(country=rng.choice(["DE", "FR", "US"], size), store=rng.integers(30, size=size), test="shop")
    log = pd.DataFrame({"id": who, "at": times(at), "amount": amount.round(2), "currency": "EUR"})
    log = log.assign(order_id=log.index, product=rng.integers(500, size=len(log)))
    log["kind"] = rng.choice(["own", "gift"], len(log), p=[0.9, 0.1])
    spec = log_spec(arms, start, days, METRICS, **({"pre_period": f"{before}d"} if before else {}))
    as_of = start + rng.uniform(5, days) * DAY if rng.random() < 0.3 else None
    return Experiment(spec, {"units": units, "log": log[kept]}, as_of and f"{as_of:%Y-%m-%d %H:%M}")


def with_extra_columns(seed: int) -> Experiment:
    """A shop whose units and events have 30 more columns: categories, common and rare, flags, counts and times."""
    rng, found = np.random.default_rng([4, seed]), shop(1000 + seed)
    hinted = ["platform", "device", "channel", "method", "status", "app_version", "region", "browser"]

    def extra(rows: int) -> dict[str, np.ndarray]:
        columns = {}
        for index, name in enumerate([*hinted, *(f"extra_{n}" for n in range(21))]):
            levels = rng.choice([2, 3, 5, 15, 200])
            codes = rng.choice(levels, rows, p=rng.dirichlet(np.full(levels, rng.choice([0.3, 3]))))
            columns[name] = [np.char.add("v", codes.astype(str)), codes, codes > 0][index % 3]
        return columns

    units, log = found.data["units"], found.data["log"]
    units = units.assign(**extra(len(units)), signed_up=units.seen - rng.integers(900, size=len(units)) * DAY)
    log = log.assign(**extra(len(log)), updated_at=log["at"] + rng.integers(3, size=len(log)) * DAY)
    return Experiment(found.spec, {"units": units, "log": log}, found.as_of)


def among_experiments(seed: int) -> Experiment:
    """A shop whose exposure log has 49 other experiments, each assigned independently to some of the units."""
    rng, found = np.random.default_rng([5, seed]), shop(2000 + seed)
    units, others = found.data["units"], []
    for index in range(49):
        some, arms = units.sample(frac=rng.choice([0.05, 0.3, 1]), random_state=rng), allocation(rng)
        others.append(some.assign(test=f"test {index}", arm=rng.choice(list(arms), len(some), p=list(arms.values()))))
    spec = found.spec | {"units": found.spec["units"] | {"where": "test = 'shop'"}}
    return Experiment(spec, found.data | {"units": pd.concat([units, *others])}, found.as_of)


def daily_totals(seed: int) -> Experiment:
    """Conversions by day, at a rate that swings from day to day in both variants alike. The split is not declared."""
    rng = np.random.default_rng([6, seed])
    days, size = rng.choice([7, 14, 28]), rng.choice([500, 5000, 80_000])
    rate = rng.choice([0.005, 0.05, 0.3]) * rng.lognormal(0, rng.choice([0, 0.1, 0.3]), (days, 1))
    visitors = rng.poisson(size * rng.lognormal(0, 0.2, (days, 1)), (days, 2))
    sales = rng.binomial(visitors, np.minimum(rate * [1, rng.choice([1, 1.05, 1.2])], 1))
    rows = {"day": np.repeat(START + np.arange(days) * DAY, 2), "arm": ["a", "b"] * days}
    totals = pd.DataFrame(rows | {"visitors": visitors.ravel(), "sales": sales.ravel()})
    source = {"variant": "arm", "units": "visitors", "time": "day"}
    return Experiment({"totals": source, "control": "a", "metrics": {"sales": {"column": "sales"}}}, {"totals": totals})


@cache
def _purchases(name: str) -> pd.DataFrame:
    if name == "CDNOW":
        rows = pd.read_csv(DATA / "cdnow.txt", sep=r"\s+")
        at = pd.to_datetime(rows.date.astype(str))
        return pd.DataFrame({"id": rows.customer_id, "at": at, "amount": rows.dollar_value, "cds": rows.number_of_cds})
    rows = pd.read_parquet(DATA / "online_retail.parquet").dropna(subset="CustomerID")
    rows = rows.assign(amount=rows.Quantity * rows.UnitPrice)
    return rows.rename(columns={"CustomerID": "id", "InvoiceDate": "at"})


def real_log(name: str, seed: int) -> Experiment:
    """Any 4 to 12 weeks, holidays and all. Customers are exposed at the start, or at their first purchase after it."""
    rng, log = np.random.default_rng([2, seed]), _purchases(name)
    first, last = log["at"].min().normalize() + 28 * DAY, log["at"].max().normalize()
    arms, days = allocation(rng), rng.choice([28, 42, 84])
    start = first + rng.integers((last - first).days - days) * DAY
    seen = log[log["at"].between(start, start + days * DAY, inclusive="left")].groupby("id")["at"].min()
    seen = seen if rng.random() < 0.5 else pd.Series(start, log.id[log["at"] < start].unique())
    units = pd.DataFrame({"id": seen.index, "seen": seen.to_numpy()})
    units["arm"] = rng.choice(list(arms), len(units), p=list(arms.values()))
    treated = log.id.isin(units.id[units.arm != "a"]) & (log["at"] >= start)
    log = log.assign(amount=log.amount * (1 + rng.choice([0, 0.3]) * treated))
    metrics = {"revenue": METRICS["revenue"] | {"cap": "p99"}, "orders": METRICS["orders"]}
    return Experiment(log_spec(arms, start, days, metrics), {"units": units, "log": log})


def real_table(seed: int) -> Experiment:
    rng = np.random.default_rng([3, seed])
    file, variant, columns = [
        ("hillstrom.csv", "segment", ["visit", "spend"]),
        ("cookie_cats.csv", "version", ["retention_7", "sum_gamerounds"]),
        ("brazil_schools.csv", "treatment", ["outcome.test.score"]),
    ][seed % 3]
    units, arms = pd.read_csv(DATA / file).drop(columns=variant), allocation(rng)
    units["arm"] = rng.choice(list(arms), len(units), p=list(arms.values()))
    metrics = {name: {"column": name} for name in columns}
    spec = {"units": {"variant": "arm"}, "control": "a", "allocation": arms, "metrics": metrics}
    return Experiment(spec, {"units": units})


def steady(
    rng: np.random.Generator, share: np.ndarray, size: int = 20_000, days: int = 28
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Units that enter with each day's treated `share`, and their orders at a steady rate, with no effect."""
    seen = rng.uniform(0, len(share), size)
    treated = rng.random(size) < share[seen.astype(int)]
    units = pd.DataFrame({"id": np.arange(size), "arm": np.where(treated, "b", "a"), "seen": START + seen * DAY})
    who = np.repeat(units.id, rng.poisson(rng.gamma(2, 0.05, size) * (days - seen + 14)))
    at = START + rng.uniform(seen[who] - 14, days) * DAY
    log = pd.DataFrame({"id": who, "at": at, "amount": rng.gamma(4, 10, len(who)).round(2)}).reset_index(drop=True)
    return units, log
