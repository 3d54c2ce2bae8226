"""The power that simulated event logs reach in the days that `liftsift power` quotes for 80%.

Each setting has 10 histories of 28 days, each with its own quote, and 100 new experiments for each quote.
"""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from common import table

import liftsift
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.stats.testing.saddlepoint import SaddlepointTest
from liftsift.stats.testing.sequential import e_value
from liftsift.stats.testing.skewed_metrics import adjust_test_for_skew

HISTORIES, EXPERIMENTS, HISTORY_DAYS, PRE_DAYS, ALPHA, PLANNED = 10, 100, 28, 14, 0.05, 30_000
START = pd.Timestamp("2026-03-01")
REVENUE = {"events": "log", "aggregate": "sum", "column": "amount"}
METRICS = {
    "sum": {"y": REVENUE},
    "count": {"y": {"events": "log", "aggregate": "count"}},
    "any": {"y": {"events": "log", "aggregate": "any"}},
    "ratio": {
        "y": {"ratio": ["revenue", "orders"]},
        "revenue": REVENUE | {"role": "secondary"},
        "orders": {"events": "log", "aggregate": "count", "role": "secondary"},
    },
}


@dataclass(frozen=True)
class Setting:
    """Units order at steady rates of their own, `rate` a day on average. A lower `shape` spreads those rates more."""

    kind: str = "sum"
    lift: float = 0.1
    a_day: int = 1000
    rate: float = 0.03
    shape: float = 2
    tail: float = 0.5
    control: float = 0.5
    history_entry_days: int = 1
    states_pace: bool = True
    keys: dict[str, Any] = field(default_factory=dict)

    def spec(self, days: int) -> dict[str, Any]:
        return {
            "units": {"id": "id", "time": "seen"},
            "events": {"log": {"id": "id", "time": "at"}},
            "allocation": {"a": self.control, "b": 1 - self.control},
            "start": START.date(),
            "end": (START + pd.Timedelta(days=days - 1)).date(),
            "planned_units": PLANNED,
            "metrics": METRICS[self.kind],
            **self.keys,
        }


@dataclass(frozen=True)
class Log:
    """Times are in days since the start."""

    entry: np.ndarray
    treated: np.ndarray
    unit: np.ndarray
    time: np.ndarray
    amount: np.ndarray

    @classmethod
    def of(cls, rng: np.random.Generator, setting: Setting, entry: np.ndarray, days: int, lift: float) -> "Log":
        """The lift is in the amounts; for a count, in the rates; and for `any` it is a fall in the units that order."""
        treated, before = rng.random(len(entry)) >= setting.control, PRE_DAYS * ("pre_period" in setting.keys)
        rates = rng.gamma(setting.shape, setting.rate / setting.shape, len(entry))
        if setting.kind == "count":
            rates *= 1 + lift * treated
        elif setting.kind == "any":
            rates *= rng.random(len(entry)) >= -lift * treated
        unit = np.repeat(np.arange(len(entry)), rng.poisson(rates * (days - entry + before)))
        time = rng.uniform(entry[unit] - before, days)
        amount = rng.lognormal(3, setting.tail, len(unit)) * (1 + lift * (treated[unit] & (time >= entry[unit])))
        return cls(entry, treated, unit, time, amount)

    def frames(self) -> dict[str, pd.DataFrame]:
        seen, at = (START + pd.to_timedelta(each, unit="D").floor("us") for each in (self.entry, self.time))
        units = pd.DataFrame({"id": range(len(seen)), "seen": seen, "arm": np.where(self.treated, "b", "a")})
        return {"units": units, "log": pd.DataFrame({"id": self.unit, "at": at, "amount": self.amount})}

    def p_value(self, setting: Setting, day: int) -> float:
        since, size = self.time >= self.entry[self.unit], len(self.entry)
        revenue, orders, earlier = (
            np.bincount(self.unit, weights, size)
            for weights in (self.amount * since * (self.time < day), since * (self.time < day), self.amount * ~since)
        )
        outcome = {"count": orders, "any": 1.0 * (orders > 0)}.get(setting.kind, revenue)
        values, inside = np.array([outcome, orders, earlier]), self.entry < day
        sides = [values[:, inside & (self.treated == side)] for side in (False, True)]
        arms = [Moments.of(each, np.ones((1, each.shape[1]), bool), np.zeros(len(each), int)) for each in sides]
        comparison = compare(arms, 1, Columns(0, 1 if setting.kind == "ratio" else None, (2,) * bool(earlier.any())))
        skewness = Shape.of(outcome[inside]).skewness or 0
        test = adjust_test_for_skew(WelchTest.from_comparison(arms, comparison), arms, 1, 0, comparison, skewness)
        if test.name == "pooled" and "schedule" not in setting.keys:
            test = SaddlepointTest.from_comparison(test, arms, 1, comparison, [Shape.of(each[0]) for each in sides])
        return test.p_value

    def finds(self, setting: Setting, days: int) -> bool:
        """With a schedule, at any of the daily looks."""
        if "schedule" not in setting.keys:
            return self.p_value(setting, days) <= ALPHA
        looks = ((self.p_value(setting, day), np.sum(self.entry < day) / PLANNED) for day in range(days, 0, -1))
        return any(e_value(*look) >= 1 / ALPHA for look in looks)


def check_against_a_readout(setting: Setting, log: Log, days: int) -> None:
    spec = setting.spec(days) | {"units": {"id": "id", "time": "seen", "variant": "arm"}, "control": "a"}
    rows = liftsift.analyze(spec, data=log.frames()).effects.query("headline and metric == 'y'")
    assert np.isclose(rows.p_value.iloc[0], log.p_value(setting, days), rtol=1e-4, atol=0)


def reached(setting: Setting) -> list[str]:
    rng, quotes, powers = np.random.default_rng(0), [], []
    for _ in range(HISTORIES):
        entry = rng.uniform(0, setting.history_entry_days, setting.a_day * HISTORY_DAYS)
        history = Log.of(rng, setting, entry, HISTORY_DAYS, 0).frames()
        pace = setting.a_day if setting.states_pace else None
        plan = liftsift.power(setting.spec(HISTORY_DAYS), data=history, lift=setting.lift, units_per_day=pace)
        days = int(plan.estimators.query("headline and metric == 'y'").days_needed.iloc[0])
        logs = (
            Log.of(rng, setting, rng.uniform(0, days, setting.a_day * days), days, setting.lift)
            for _ in range(EXPERIMENTS + 1)
        )
        if not quotes:
            check_against_a_readout(setting, next(logs), days)
        quotes.append(days)
        powers.append(np.mean([log.finds(setting, days) for log in logs]))
    return [f"{min(quotes)} to {max(quotes)}", f"{np.mean(powers):.0%}"]


STAGGERED: dict[str, Any] = {"history_entry_days": HISTORY_DAYS}
SETTINGS = {
    "Revenue": Setting(),
    "Revenue, from a history of daily entry": Setting(**STAGGERED),
    "A small lift": Setting(lift=0.04, **STAGGERED),
    "A large lift": Setting(lift=0.3),
    "A small lift, with no `--units-per-day`": Setting(lift=0.06, states_pace=False, **STAGGERED),
    "Heavy tails": Setting(shape=0.5, tail=1.2, lift=0.15),
    "A count": Setting("count"),
    "`any`": Setting("any", lift=-0.07),
    "A ratio": Setting("ratio", lift=0.025),
    "Adjusted by a pre-period": Setting(rate=0.3, shape=1, lift=0.04, keys={"pre_period": f"{PRE_DAYS}d"}),
    "A 10% control": Setting(control=0.1, lift=0.15),
    "A 10% treatment": Setting(control=0.9, lift=0.15),
    "A 10% control, with heavy tails": Setting(control=0.1, shape=0.5, tail=1.2, lift=0.25),
    "A 10% treatment, with heavy tails": Setting(control=0.9, shape=0.5, tail=1.2, lift=0.25),
    "A `schedule`, at any daily look": Setting(keys={"schedule": "0 6 * * *"}),
}

if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    table(["Setting", "Days quoted", "Power"], ([name, *reached(each)] for name, each in SETTINGS.items()))
