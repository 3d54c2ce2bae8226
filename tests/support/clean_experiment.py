"""A clean experiment on a music app, for tests to spoil."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest

import liftsift
from support import check

START, DAY, SECOND = pd.Timestamp("2026-05-04"), pd.Timedelta(days=1), pd.Timedelta(seconds=1)
MINUTES = {"events": "plays", "aggregate": "sum", "column": "minutes"}


@dataclass(frozen=True)
class Trial:
    units: pd.DataFrame
    plays: pd.DataFrame
    days: int
    source: dict = field(default_factory=dict)
    log: dict = field(default_factory=dict)

    def spec(self, metrics=None, **keys):
        timed = {"time": "joined"} if "joined" in self.units else {}
        return {
            "units": {"id": "listener", "variant": "group", **timed, **self.source},
            "events": {"plays": {"id": "listener", "time": "played", **self.log}},
            "control": "a",
            "start": START.date(),
            "end": (START + (self.days - 1) * DAY).date(),
            "metrics": metrics or {"y": MINUTES},
            **keys,
        }

    def read(self, metrics=None, as_of=None, **keys):
        data = {"units": self.units, "plays": self.plays}
        return liftsift.analyze(self.spec(metrics, **keys), data=data, as_of=as_of).to_dict()

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def group(self):
        """Each play's."""
        return self.plays.listener.map(self.units.set_index("listener").group)

    @property
    def day(self):
        return (self.plays.played - START).dt.days

    def totals(self, since=0 * DAY):
        joined = self.plays.listener.map(self.units.set_index("listener").joined)
        own = self.plays[(self.plays.played >= joined + since) & (self.day < self.days)]
        return self.units.listener.map(own.groupby("listener").minutes.sum()).fillna(0)


def trial(size=3000, shares=lambda day: (1, 1), entry=10, days=21, rate=0.4, lift=0.0, before=0, seed=0):
    """`shares` gives a day's weights of the groups a, b and so on. The lift is in the minutes of all but a."""
    rng = np.random.default_rng(seed)
    joined = rng.uniform(0, entry, size)
    edges = np.array([np.cumsum(shares(day)) / sum(shares(day)) for day in range(max(entry, 1))])[joined.astype(int)]
    arm = (rng.random((size, 1)) > edges).sum(axis=1)
    who = np.repeat(np.arange(size), rng.poisson(rng.gamma(3, rate / 3, size) * (days + before)))
    played = rng.uniform(-before, days, len(who))
    minutes = rng.gamma(6, 0.6, len(who)) * (1 + lift * (arm[who] > 0) * (played >= joined[who]))
    ids = np.array([f"L{number}" for number in range(size)])
    units = pd.DataFrame({"listener": ids, "group": np.array(list("abcde"))[arm], "joined": _times(joined)})
    return Trial(
        units, pd.DataFrame({"listener": ids[who], "played": _times(played), "minutes": minutes.round(3)}), days
    )


def _times(days):
    return START + pd.to_timedelta((days * 86_400_000).round(), unit="ms")


def warnings(document):
    return {each["name"] for each in document["checks"] if each["status"] != "pass"}


def says(document, name, *words):
    found = check(document, name)
    assert found["status"] != "pass", found
    assert [word for word in words if word not in found["message"]] == [], found["message"]


def is_withheld(document, name, variant="b"):
    (decision,) = (each for each in document["decisions"] if each["variant"] == variant)
    return bool(decision["withheld"]) and decision["verdict"] == "inconclusive" and f"(`{name}`)" in decision["why"]


def welch(groups, values, variant="b"):
    """The effect and its error, to compare with a row's."""
    control, treated = (pd.Series(np.asarray(values)[np.asarray(groups) == name]).dropna() for name in ("a", variant))
    return pytest.approx((treated.mean() - control.mean(), np.hypot(treated.sem(), control.sem())), rel=1e-9)


def estimate(row):
    return row["effect"], row["se"]
