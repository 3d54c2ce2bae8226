"""The computed correlation of z-values, against that of z-values from many simulated readouts."""

import logging
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import table

import liftsift

RUNS, UNITS, SHARES = 600, 6000, {"a": 0.1, "b": 0.45, "c": 0.45}
REVENUE = {"events": "log", "aggregate": "sum", "column": "amount"}
METRICS = {
    "plain": {**REVENUE, "estimator": "plain", "cap": 300},
    "adjusted": {"events": "log", "aggregate": "count"},
    "ratio": {"ratio": ["plain", "adjusted"]},
    "weighted": {**REVENUE, "estimator": "weighted", "variance_model": "sample", "strata": 2},
    "weighted by unit": {"column": "spend", "variance": "spread", "weights": "unit", "estimator": "weighted"},
    "stratified": {"column": "spend", "stratify": ["plan"]},
    "some units only": {"column": "spend", "where": "plan = 'plus'"},
}
SOURCES = ("exact", "control", "buckets")


def readout(seed: int, source: str = "exact") -> liftsift.Readout:
    """Households of two are randomised, and share part of their activity. No variant has any effect."""
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    household = np.arange(UNITS) // 2
    rate = 0.15 * rng.lognormal(0, 0.5, UNITS // 2)[household] * rng.lognormal(0, 0.3, UNITS)
    who = np.repeat(np.arange(UNITS), rng.poisson(15 * rate))
    day, amount = rng.integers(-5, 10, len(who)), rng.gamma(4, 10, len(who))
    units = {
        "id": np.arange(UNITS),
        "household": household,
        "arm": rng.choice(list(SHARES), UNITS // 2, p=list(SHARES.values()))[household],
        "plan": np.where(rate > 0.15, "plus", "free"),
        "spread": rate,
        "spend": np.bincount(who, amount * (day >= 5), UNITS),
    }
    log = {"id": who, "at": pd.Timestamp("2026-03-01") + pd.to_timedelta(day, unit="D"), "amount": amount}
    spec = {
        "units": {"id": "id", "variant": "arm", "cluster": "household"},
        "events": {"log": {"id": "id", "time": "at"}},
        "control": "a",
        "allocation": SHARES,
        "start": "2026-03-01",
        "pre_period": "5d",
        "metrics": METRICS,
        "fdr": {"correlation": source},
    }
    return liftsift.analyze(spec, data={"units": pd.DataFrame(units), "log": pd.DataFrame(log)})


def one_run(seed: int) -> tuple[np.ndarray, bool]:
    found = readout(seed)
    assert list(found.effects.query("headline").estimator)[6:12:2] == ["weighted", "weighted", "stratified"]
    return found.family.z.to_numpy(), bool(found.family.dbh.any())


def main() -> None:
    with get_context("spawn").Pool(2) as pool:
        z, alarms = zip(*pool.map(one_run, range(RUNS)), strict=True)
    simulated = np.corrcoef(np.transpose(z))
    pairs = np.triu_indices(len(simulated), 1)
    noise = (1 - simulated[pairs] ** 2) / np.sqrt(RUNS)
    rows = []
    for source in SOURCES:
        computed = np.mean([readout(seed, source).correlation.to_numpy() for seed in range(10)], axis=0)
        gaps = (computed - simulated)[pairs]
        rows.append(
            [
                f"`{source}`",
                f"{np.sqrt(np.mean(gaps**2)):.3f}",
                f"{abs(gaps).max():.3f}",
                f"{abs(gaps / noise).max():.1f}",
            ]
        )
    table(["`fdr.correlation`", "Root mean square gap", "Largest gap", "Largest, in standard errors"], rows)
    print(f"{len(noise)} pairs, with correlations from {simulated[pairs].min():.2f} to {simulated[pairs].max():.2f}.")
    print(f"The simulation's own root mean square error is {np.sqrt(np.mean(noise**2)):.3f}.")
    print(f"z-values' standard deviations: {np.std(z, axis=0).min():.2f} to {np.std(z, axis=0).max():.2f}.")
    print(f"dBH made a false discovery in {np.mean(alarms):.1%} of {RUNS} readouts.")


if __name__ == "__main__":
    main()
