"""False alerts and power over 28 daily looks at simulated event logs, and a replay of ASOS's experiments."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import DATA, table
from scipy import special

import liftsift
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.testing.sequential import e_bh, wald_e_values

EXPERIMENTS, UNITS, DAYS, METRICS, ALPHA = 1000, 5000, 28, 20, 0.05


@dataclass(frozen=True)
class Log:
    """Each event has a value for every metric. Units differ in activity, so all metrics are correlated."""

    treated: np.ndarray
    entry: np.ndarray
    unit: np.ndarray
    day: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, seed: int, staggered: bool, lift: float = 0.0) -> "Log":
        """The first four metrics get the lift."""
        rng = np.random.default_rng(seed)
        treated, entry = rng.random(UNITS) < 0.5, rng.integers(DAYS, size=UNITS) * staggered
        rate = 0.25 * rng.lognormal(0, 0.8, UNITS) * (rng.random(UNITS) < 0.7)
        unit = np.repeat(np.arange(UNITS), rng.poisson(rate * (DAYS - entry)))
        shape = (METRICS, len(unit))
        values = (rng.random(shape) < np.linspace(0.9, 0.2, METRICS)[:, None]) * rng.lognormal(0, 0.7, shape)
        values[:4] *= 1 + lift * treated[unit]
        return cls(treated, entry, unit, rng.integers(entry[unit], DAYS), values)

    def looks(self) -> tuple[np.ndarray, np.ndarray]:
        """Each day's two-sided Welch p-values from the units' totals so far, and the share of units that are in."""
        cells = self.day * UNITS + self.unit
        totals = np.array([np.bincount(cells, each, DAYS * UNITS) for each in self.values])
        totals = totals.reshape(METRICS, DAYS, UNITS).cumsum(axis=1)
        arms = np.column_stack([~self.treated, self.treated]).astype(float)
        n = (self.entry <= np.arange(DAYS)[:, None]) @ arms
        mean = totals @ arms / n
        noise = (totals**2 @ arms / n - mean**2) / (n - 1)
        t = (mean[..., 1] - mean[..., 0]) / np.sqrt(noise.sum(axis=2))
        dof = noise.sum(axis=2) ** 2 / (noise**2 / (n - 1)).sum(axis=2)
        return 2 * special.stdtr(dof, -abs(t)).T, n.sum(axis=1) / UNITS


def e_values(p: np.ndarray, progress: float) -> np.ndarray:
    return wald_e_values(special.ndtri(np.maximum(p, 1e-300) / 2) ** 2, 1, progress)


def daily(p: np.ndarray, progress: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What e-BH and BH find at each look."""
    valid = [e_bh(e_values(each, share), alpha=ALPHA) for each, share in zip(p, progress, strict=True)]
    return np.array(valid), np.array([reject(each, "bh", ALPHA) for each in p])


def check_against_the_pipeline() -> None:
    """The quick computation here must give the e-values of a real readout of the same log."""
    log, start = Log.of(0, True, 0.2), pd.Timestamp("2026-03-01")
    units = {"id": np.arange(UNITS), "arm": 1 * log.treated, "at": start + pd.to_timedelta(log.entry, unit="D")}
    events = (
        pd.DataFrame(log.values.T).add_prefix("m").assign(id=log.unit, at=start + pd.to_timedelta(log.day, unit="D"))
    )
    spec = {
        "units": {"id": "id", "variant": "arm", "time": "at"},
        "events": {"log": {"id": "id", "time": "at"}},
        "control": 0,
        "schedule": "0 6 * * *",
        "planned_units": UNITS,
        "metrics": {f"m{k}": {"events": "log", "aggregate": "sum", "column": f"m{k}"} for k in range(METRICS)},
    }
    readout = liftsift.analyze(spec, data={"units": pd.DataFrame(units), "log": events}, as_of="2026-03-14")
    p, progress = log.looks()
    assert np.allclose(readout.effects.e_value, e_values(p[13], progress[13]))
    correlations = readout.correlation.to_numpy()[np.triu_indices(METRICS, 1)]
    print(f"The metrics' correlations run from {correlations.min():.2f} to {correlations.max():.2f}.\n")


def false_alerts() -> None:
    rows = []
    for staggered in (True, False):
        runs = []
        for seed in range(EXPERIMENTS):
            p, progress = Log.of(seed, staggered).looks()
            ways = (*daily(p, progress), *daily(p[:, :1], progress), daily(p, progress / 10)[0])
            runs.append([each.any() for each in ways])
        rows.append(["Over 28 days" if staggered else "All on day 1", *(f"{x:.1%}" for x in np.mean(runs, axis=0))])
    header = ["Units enter", "e-BH", "Daily BH", "e-BH, one metric", "Daily test, one metric"]
    table([*header, "e-BH, `planned_units` 10 times too high"], rows)


def power(runs: int = 300) -> None:
    rows = []
    for lift in (0.15, 0.2, 0.3):
        found = np.array([daily(*Log.of(seed, True, lift).looks()) for seed in range(runs)])[..., :4]
        valid, bh = found[:, 0], found[:, 1]
        first = valid.argmax(axis=1)[valid.any(axis=1)] + 1
        shares = (valid.any(axis=1), bh.any(axis=1), bh[:, -1])
        rows.append([f"{lift:.0%}", *(f"{each.mean():.0%}" for each in shares), f"{np.median(first):.0f}"])
    table(["Lift in 4 metrics", "e-BH, any day", "Daily BH, any day", "BH, last day alone", "e-BH's median day"], rows)


def asos() -> None:
    """An experiment's family is its metrics and variants, and its planned size is its last."""
    rows = pd.read_csv(DATA / "asos.csv", dtype={"experiment_id": str}).dropna()
    rows["z"] = (rows.mean_t - rows.mean_c) / np.sqrt(rows.variance_t / rows.count_t + rows.variance_c / rows.count_c)
    outcomes = []
    for _, experiment in rows.groupby("experiment_id"):
        z = experiment.pivot_table("z", "time_since_start", ["variant_id", "metric_id"])
        z = z.loc[:, z.iloc[-1].notna()].fillna(0)
        size = experiment.groupby("time_since_start").count_c.max()[z.index].to_numpy()
        elapsed, signs = z.index.to_numpy() / z.index[-1], np.sign(z.to_numpy())
        valid, bh = daily(2 * special.ndtr(-abs(z.to_numpy())), size / size[-1])
        for way, found in {"e-BH": valid, "BH at every look": bh}.items():
            for column, first in enumerate(found.argmax(axis=0)):
                alert, final = found[first, column] * signs[first, column], bh[-1, column] * signs[-1, column]
                outcomes.append((way, alert, final, elapsed[first]))
    frame, lines = pd.DataFrame(outcomes, columns=["way", "alert", "final", "elapsed"]), []
    for way, each in frame.groupby("way", sort=False):
        moved, still = each[each.final != 0], each[each.final == 0]
        same = moved[moved.alert == moved.final]
        counts = (f"{len(same)} of {len(moved)}", f"{same.elapsed.median():.0%}", (moved.alert == -moved.final).sum())
        lines.append([way, *counts, f"{(still.alert != 0).sum()} of {len(still)}"])
    header = [
        "Final findings reached",
        "Median share of the duration",
        "Opposite sign",
        "Alerts that the end did not confirm",
    ]
    table(["", *header], lines)
    print(f"{rows.experiment_id.nunique()} experiments.")


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    check_against_the_pipeline()
    asos()
    false_alerts()
    power()
