"""Error rates and power of the best variant, non-inferiority, group-sequential looks, futility and subgroups.

It takes the parts to run: `best`, `group`, `futility`, `subgroups`, `days` and `unequal_variances`. Daily analyses of
simulated event logs are computed directly, with liftsift's own boundaries, after checking that a real readout gives the
same numbers.
"""

import logging
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import table
from scipy import special
from threadpoolctl import threadpool_limits

import liftsift
from liftsift.flows.stages import compute_readout
from liftsift.spec import load_spec
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.fdr.selected_families import selected_family_q_values
from liftsift.stats.testing.futility import information_fraction, predictive_power
from liftsift.stats.testing.group_sequential import information_steps, spending_boundaries
from liftsift.stats.testing.sequential import MixtureBoundary, wald_e_values
from liftsift.tasks.decide.best_variant import INTERIM_PROPORTION
from liftsift.tasks.publish.store.export_tables import as_frame

UNITS, DAYS, ALPHA = 5000, 28, 0.05
START, ELAPSED = pd.Timestamp("2026-03-01"), np.arange(1, DAYS + 1) / DAYS
ENTRY = {"steady": np.ones(DAYS), "growing": np.exp(3 * ELAPSED), "first day": np.eye(DAYS)[0]}
KINDS = ("amounts", "skewed", "adjusted", "signed")


@dataclass(frozen=True)
class Looks:
    """Each day's estimates, as days × metrics. `means` and their `variances` have a last axis for the two arms."""

    means: np.ndarray
    variances: np.ndarray
    progress: np.ndarray
    dof: np.ndarray

    def z(self, ratio: float = 1.0) -> np.ndarray:
        """Return the z-values of Welch's test that the treatment's mean is `ratio` times control's."""
        with np.errstate(invalid="ignore"):
            t = np.nan_to_num(self.means @ [-ratio, 1] / np.sqrt(self.variances @ [ratio**2, 1]))
        return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(self.dof, -np.abs(t)), 1e-300))

    def fixed_p(self, ratio: float = 1.0) -> np.ndarray:
        return 2 * special.ndtr(-np.abs(self.z(ratio)))

    def always_valid_p(self, ratio: float = 1.0) -> np.ndarray:
        """Return the sequential p-values before the last day, and the fixed-horizon ones on it."""
        p = np.minimum(1 / wald_e_values(self.z(ratio) ** 2, 1, self.progress[:, None]), 1)
        return np.vstack([p[:-1], self.fixed_p(ratio)[-1]])

    def group_p(self, ratio: float = 1.0) -> np.ndarray:
        """Return the group-sequential p-values. Those of a metric that is never near significance are left at 1."""
        fixed, z = self.fixed_p(ratio), self.z()
        p = np.ones(fixed.shape)
        for metric in np.flatnonzero((fixed <= ALPHA * ELAPSED[:, None] ** 3).any(axis=0)):
            first = np.argmax(self.variances[:, metric].all(axis=1))
            information = np.abs(self.means[first:, metric]).mean(axis=1) ** 2 / self.variances[first:, metric].sum(1)
            boundaries = spending_boundaries(ELAPSED[first:], information_steps(information, z[first:, metric]))
            p[first:, metric] = [one.adjust(own) for one, own in zip(boundaries, fixed[first:, metric], strict=True)]
        return p


@dataclass(frozen=True)
class Log:
    """An event log in which each event has a value for every metric. Units differ in activity, so metrics correlate."""

    treated: np.ndarray
    entry: np.ndarray
    covariate: np.ndarray | None
    unit: np.ndarray
    day: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, seed: int, entry: str = "steady", kind: str = "amounts", metrics: int = 20, lift: float = 0.0) -> "Log":
        """The first four metrics get the lift."""
        rng = np.random.default_rng(seed)
        treated, days = rng.random(UNITS) < 0.5, rng.choice(DAYS, UNITS, p=ENTRY[entry] / ENTRY[entry].sum())
        rate = 0.25 * rng.lognormal(0, 0.8, UNITS) * (rng.random(UNITS) < 0.7)
        unit = np.repeat(np.arange(UNITS), rng.poisson(rate * (DAYS - days)))
        shape, frequency = (metrics, len(unit)), np.linspace(0.9, 0.2, metrics)[:, None]
        values = rng.lognormal(0, 1.5 if kind == "skewed" else 0.7, shape)
        values *= rng.random(shape) < frequency / (4 if kind == "skewed" else 1)
        values *= rng.choice([-1, 1], shape) if kind == "signed" else 1
        values[:4] *= 1 + lift * treated[unit]
        covariate = rng.poisson(DAYS * rate).astype(float) if kind == "adjusted" else None
        return cls(treated, days, covariate, unit, rng.integers(days[unit], DAYS), values)

    def looks(self) -> Looks:
        totals = np.array([np.bincount(self.day * UNITS + self.unit, own, DAYS * UNITS) for own in self.values])
        totals = totals.reshape(-1, DAYS, UNITS).cumsum(axis=1)
        is_in = self.entry <= np.arange(DAYS)[:, None]
        if self.covariate is not None:
            x = is_in * (self.covariate - (is_in @ self.covariate / is_in.sum(axis=1))[:, None])
            totals -= ((totals * x).sum(axis=2) / (x**2).sum(axis=1))[..., None] * x
        arms = np.column_stack([~self.treated, self.treated]).astype(float)
        n = np.maximum(is_in @ arms, 2)
        means = totals @ arms / n
        variances = (totals**2 @ arms / n - means**2) / (n - 1)
        dof = np.maximum(variances.sum(axis=2) ** 2 / ((variances**2 / (n - 1)).sum(axis=2) + 1e-300), 1)
        return Looks(means.swapaxes(0, 1), variances.swapaxes(0, 1), n.sum(axis=1) / UNITS, dof.T)

    def readout(self, day: int, metric: dict | None = None, **keys: object) -> liftsift.Readout:
        units = {"id": np.arange(UNITS), "arm": 1 * self.treated, "at": START + pd.to_timedelta(self.entry, unit="D")}
        events = {"id": self.unit, "at": START + pd.to_timedelta(self.day, unit="D"), "amount": self.values[0]}
        spec = {
            "units": {"id": "id", "variant": "arm", "time": "at"},
            "events": {"log": {"id": "id", "time": "at"}},
            "control": 0,
            "start": "2026-03-01",
            "end": "2026-03-28",
            "planned_units": UNITS,
            "metrics": {"y": {"events": "log", "aggregate": "sum", "column": "amount", **(metric or {})}},
        }
        data = {"units": pd.DataFrame(units), "log": pd.DataFrame(events)}
        return liftsift.analyze(spec | keys, data=data, as_of=f"2026-03-{day:02}")


def check_against_readouts() -> None:
    log = Log.of(0, metrics=1, lift=0.3)
    looks = log.looks()
    for day, (method, p) in product(
        (9, 20, 27), {"always_valid": looks.always_valid_p(), "group": looks.group_p()}.items()
    ):
        assert np.isclose(log.readout(day, sequential=method).effects.sequential_p_value[0], p[day - 1, 0], rtol=1e-6)
    for seed in range(5):
        log = Log.of(seed, metrics=1)
        assert log.readout(21).decisions.futile[0] == _is_futile(log, log.looks().z()[:, 0])[20]


def _in_parallel(work: Callable, items: Iterable) -> np.ndarray:
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        return np.array(list(pool.map(work, items, chunksize=10)))


def _percent(values: np.ndarray) -> list[str]:
    return [f"{value:.1%}" for value in np.atleast_1d(np.mean(values, axis=0))]


def _ties_and_margins(seed: int) -> list[bool]:
    """Two tied variants are the arms of a null log. A margin of 10% is met exactly by a lift of −10%."""
    tied, inferior = Log.of(seed, metrics=1).looks(), Log.of(seed, metrics=1, lift=-0.1).looks()
    levels = np.append(np.full(DAYS - 1, INTERIM_PROPORTION * ALPHA), ALPHA)[:, None]
    named = [tied.fixed_p()[-1] <= ALPHA, tied.always_valid_p() <= levels, tied.group_p() <= ALPHA]
    is_above = inferior.z(0.9) > 0
    ships = [(p <= ALPHA) & is_above for p in (inferior.always_valid_p(0.9), inferior.group_p(0.9))]
    return [found.any() for found in (*named, ships[0][-1], *ships)]


def best(runs: int = 10_000) -> None:
    rates = _percent(_in_parallel(_ties_and_margins, range(runs)))
    rows = [["One of two tied variants is named best", *rates[:3]], ["A metric at its margin ships", *rates[3:]]]
    table([f"{runs:,} runs", "Final analysis", "Any day, always-valid", "Any day, group-sequential"], rows)


def _bh_by_day(p: np.ndarray) -> np.ndarray:
    return np.array([reject(day, "bh", ALPHA) for day in p])


def _false_alarms(entry: str, kind: str, seed: int) -> list[float]:
    p = Log.of(seed, entry, kind).looks().group_p()
    return [_bh_by_day(p).any(), (p <= ALPHA).any(axis=0).mean()]


def _power(seed: int) -> list[float]:
    looks = Log.of(seed, lift=0.2).looks()
    found = [_bh_by_day(p)[:, :4] for p in (looks.always_valid_p(), looks.group_p())]
    return [days.any(axis=0).mean() for own in found for days in (own[:-1], own)]


def group(runs: int = 600) -> None:
    rows = (
        [entry, kind, *_percent(_in_parallel(partial(_false_alarms, entry, kind), range(runs)))]
        for entry, kind in product(ENTRY, KINDS)
    )
    table(["Entry", "Metrics", "Null experiments with any finding, 20 metrics", "One metric"], rows)
    rates = _percent(_in_parallel(_power, range(500)))
    table(
        ["20% lift in 4 of 20", "Before the last day", "By the end"],
        [["always_valid", *rates[:2]], ["group", *rates[2:]]],
    )


def _is_futile(log: Log, z: np.ndarray) -> np.ndarray:
    """Return whether each day but the last finds the test futile."""
    entries, found = np.bincount(log.entry, minlength=DAYS), np.zeros(DAYS - 1, dtype=bool)
    for day in range(DAYS // 2, DAYS):
        fraction = information_fraction(entries[:day], DAYS, window=0, is_cumulative=True)
        found[day - 1] = predictive_power(z[day - 1], fraction, 2.1) < 0.05
    return found


def _stop_if_futile(entry: str, lift: float, seed: int) -> list[float]:
    """Return the days run, and whether a gain is found without and with stopping for futility."""
    log = Log.of(seed, entry, metrics=1, lift=lift)
    looks = log.looks()
    z, wins = looks.z()[:, 0], looks.always_valid_p()[:, 0] <= ALPHA
    days = 1 + np.argmax(np.append(_is_futile(log, z), True))
    return [days, (wins & (z > 0)).any(), (wins & (z > 0))[:days].any()]


def futility(runs: int = 2000) -> None:
    """Each lift has about 80% power."""
    rows = []
    for entry, lift in {"steady": 0.145, "growing": 0.175, "first day": 0.115}.items():
        null, real = (_in_parallel(partial(_stop_if_futile, entry, own), range(runs)) for own in (0, lift))
        rows.append([entry, f"{null[:, 0].mean():.1f}", *_percent(real[:, 1:])])
    table(["Entry", "Days of a null test, of 28", "Power", "Power, if futile tests stop"], rows)


def _names_a_subgroup(seed: int) -> list[bool]:
    """A real readout of 7 correlated, skewed metrics in two treatments, by two segments."""
    rng, size = np.random.default_rng(seed), 3000
    units = pd.DataFrame(rng.lognormal(0, 0.5, (size, 7)) * rng.lognormal(0, 0.5, (size, 1))).add_prefix("m")
    spec = {"units": {"variant": "arm"}, "control": "a", "metrics": {name: {"column": name} for name in units}}
    for name, levels in {"arm": "abc", "country": "ABCDE", "device": "XYZ"}.items():
        units[name] = rng.choice(list(levels), size)
    readout = compute_readout(
        load_spec(spec | {"segments": ["country", "device"]}), frames={"units": units}, checks_only=True
    )
    rows = as_frame(readout.results, "subgroups")
    by_family = rows.groupby(["metric", "variant"]).p_value.apply(lambda p: reject(p.to_numpy(), "bh", ALPHA).any())
    return [rows.heterogeneous.any(), by_family.any()]


def _null_families(families: int, seed: int) -> list[bool]:
    """Deviations of 5 levels from their mean, which correlate by 0.3 between families, on each of 28 days."""
    rng = np.random.default_rng(seed)
    steps = 0.3**0.5 * rng.normal(size=(DAYS, 1, 5)) + 0.7**0.5 * rng.normal(size=(DAYS, families, 5))
    sums = (steps - steps.mean(axis=2, keepdims=True)).cumsum(axis=0)
    z = sums / np.sqrt(0.8 * np.arange(1, DAYS + 1))[:, None, None]

    def finds(p: np.ndarray) -> bool:
        return reject(p.ravel(), "bh", 5 * ALPHA).any() and min(map(min, selected_family_q_values(list(p)))) <= ALPHA

    interim = [np.minimum(1 / wald_e_values(own**2, 1, t), 1) for own, t in zip(z[:-1], ELAPSED, strict=False)]
    final = finds(2 * special.ndtr(-np.abs(z[-1])))
    return [final, final or any(map(finds, interim))]


def subgroups() -> None:
    rates = _percent(_in_parallel(_names_a_subgroup, range(600)))
    table(
        ["600 null readouts, 14 families", "`family: readout`", "`family: comparison`"], [["Name a subgroup", *rates]]
    )
    rows = ([count, *_percent(_in_parallel(partial(_null_families, count), range(4000)))] for count in (14, 400))
    table(["Families of simulated z-values", "At the final analysis", "On any of 28 days"], rows)


def _quoted_power(keys: dict, worthwhile: float, seed: int, runs: int = 100) -> list[float]:
    """Return the days that a readout on day 7 quotes, and the power of the analysis on that day, in new experiments."""

    def simulate(rng: np.random.Generator, days: int, lift: float) -> pd.DataFrame:
        treated = rng.random(500 * days) < 0.5
        day = np.arange(len(treated)) // 500
        values = rng.gamma(2, 5, len(treated)) * (1 + lift * treated)
        return pd.DataFrame({"arm": 1 * treated, "at": START + pd.to_timedelta(day, unit="D"), "y": values})

    rng, metrics = np.random.default_rng(seed), {"y": {"column": "y", "worthwhile": worthwhile}}
    spec = {"units": {"variant": "arm", "time": "at"}, "control": 0, "start": "2026-03-01", "metrics": metrics} | keys
    outlook = liftsift.analyze(spec, data={"units": simulate(rng, 7, 0)}, as_of="2026-03-07").outlook
    if outlook.empty:
        return [np.nan, np.nan]
    days, planned = 7 + int(outlook.more_days[0]), 7 + (outlook.days_left.fillna(np.inf)[0])
    found = []
    for _ in range(runs):
        arms = simulate(rng, days, worthwhile).groupby("arm").y
        p = 2 * special.ndtr(-abs(arms.mean().diff()[1]) / np.sqrt((arms.sem() ** 2).sum()))
        if keys.get("sequential") == "group":
            # If `end` comes first, it is moved to the day quoted.
            elapsed = np.arange(1, days + 1) / max(planned, days)
            p = spending_boundaries(elapsed, np.diff(np.log(elapsed)))[-1].adjust(p)
        elif days < planned:
            p = MixtureBoundary(500 * days / 20_000).adjust(p)
        found.append(p <= ALPHA)
    return [days, np.mean(found)]


def days() -> None:
    daily, late, soon = {"schedule": "0 6 * * *"}, {"end": "2026-06-30"}, {"end": "2026-03-14"}
    settings = {
        "A schedule, and no `end`": daily,
        "A late `end`": late,
        "A late `end`, and a schedule": late | daily,
        "An `end` that comes first": soon,
        "An `end` that comes first, and a schedule": soon | daily,
        "`sequential: group`": {"end": "2026-04-11", "sequential": "group"},
    }
    rows = []
    for name, keys in settings.items():
        quoted, power = _in_parallel(partial(_quoted_power, keys, 0.04), range(20)).T
        rows.append([name, f"{np.nanmin(quoted):.0f} to {np.nanmax(quoted):.0f}", f"{np.nanmean(power):.0%}"])
    table(["Spec", "Day quoted", "Power on that day"], rows)


def _rejections(ratio: float, seed: int, units: int = 20_000, metrics: int = 50) -> list[float]:
    """Return each test's rate of false positives when the means are equal, and the variances have about this ratio."""
    rng, is_small = np.random.default_rng(seed), np.arange(units) % 10 == 0
    size = np.where(is_small, ratio, 1)[:, None]
    spend = (rng.random((units, metrics)) < 0.04 / size) * size * rng.lognormal(3, 1, (units, metrics))
    data = {"units": pd.DataFrame(spend).add_prefix("y").assign(arm=1 * is_small)}
    spec = {
        "units": {"variant": "arm"},
        "control": 0,
        "metrics": {f"y{n}": {"column": f"y{n}"} for n in range(metrics)},
    }
    spec["fdr"] = {"method": "none"}
    readouts = (liftsift.analyze(spec | {"safeguards": {"skew": on}}, data=data) for on in (True, "pooled", False))
    return [(readout.effects.p_value <= ALPHA).mean() for readout in readouts]


def unequal_variances() -> None:
    rows = [
        [ratio, *_percent(_in_parallel(partial(_rejections, ratio), range(40)))] for ratio in (0.25, 0.5, 1, 1.5, 2, 4)
    ]
    table(["Variance of the 10% arm over the other's", "Saddlepoint", "`skew: pooled`", "Welch"], rows)


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    check_against_readouts()
    parts = {part.__name__: part for part in (best, group, futility, subgroups, days, unequal_variances)}
    for name in sys.argv[1:] or parts:
        parts[name]()
