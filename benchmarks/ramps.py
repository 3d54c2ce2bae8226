"""Coverage and false alerts when the variants' shares change over time.

Takes the names of the parts to run, `looks`, `edge` and `estimators`, or runs all.
"""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from clean_experiments import DAY, METRICS, START, log_spec, steady
from common import table
from scipy import special

import liftsift
from liftsift.stats.diagnostics.allocation_change import constant_allocation_p
from liftsift.stats.estimation.ramp_phase_weights import phase_weights
from liftsift.stats.testing.sequential import wald_e_values
from liftsift.tasks.aggregate.adjustment.ramp_phases import CHANGE_LEVEL

EXPERIMENTS, READOUTS, UNITS, DAYS, LIFT = 1000, 150, 10_000, 28, 0.1
EDGE_RUNS, REACHES = 4000, (0.02, 0.025, 0.03)
ENTRY = np.arange(21)
SHARES = {
    "Steady": np.full(21, 0.5),
    "10%, then 50%": np.where(ENTRY < 7, 0.1, 0.5),
    "1%, 10%, then 50%": np.select([ENTRY < 5, ENTRY < 10], [0.01, 0.1], 0.5),
    "The arm closes": np.where(ENTRY < 10, 0.5, 0),
    "Drifts from 30% to 70%": np.linspace(0.3, 0.7, 21),
    "Anywhere from 20% to 80% each day": np.random.default_rng(0).uniform(0.2, 0.8, 21),
    "Drifts from 47% to 53%": np.linspace(0.47, 0.53, 21),
}


def z_value(phase: np.ndarray, treated: np.ndarray, values: np.ndarray) -> float:
    """Of the difference in means within phases, from the formula."""
    cells = 2 * phase + treated
    sizes, totals, squares = (
        np.bincount(cells, each, 2 * phase.max() + 2).reshape(-1, 2) for each in (None, values, values**2)
    )
    weights = phase_weights(sizes, 1)
    if not weights.any():
        return 0.0
    weights /= (weights * sizes).sum(axis=0)
    means, units = (weights * totals).sum(axis=0), (sizes * (weights > 0)).sum(axis=0)
    within = (squares - totals**2 / np.maximum(sizes, 1)) * sizes / np.maximum(sizes - 1, 1)
    alone = (totals - means) ** 2 * units / np.maximum(units - 1, 1)
    variance = (weights**2 * np.where(sizes == 1, alone, within)).sum(axis=0)
    if min(units) < 30 or not variance.all():
        return 0.0
    return (means[1] - means[0]) / np.sqrt(variance.sum())


def daily_looks(units: pd.DataFrame, log: pd.DataFrame, first: int = 0) -> np.ndarray:
    """From the `first` day: the z-value as liftsift finds it, that with no phases, and the share of units in."""
    entry, treated = (units.seen - START).dt.days.to_numpy(), (units.arm == "b").to_numpy().astype(int)
    log = log[log["at"] >= log.id.map(units.seen)]
    totals = (
        np.bincount((log["at"] - START).dt.days * UNITS + log.id, log.amount, DAYS * UNITS)
        .reshape(DAYS, -1)
        .cumsum(axis=0)
    )
    looks = []
    for day, own in enumerate(totals[first:], first):
        known = entry <= day
        counts = np.bincount(2 * entry[known] + treated[known], minlength=2 * len(ENTRY)).reshape(-1, 2)
        pooled = z_value(0 * entry[known], treated[known], own[known])
        varies = constant_allocation_p(counts) < CHANGE_LEVEL
        looks.append([z_value(entry[known], treated[known], own[known]) if varies else pooled, pooled, known.mean()])
    return np.array(looks)


def look_at(units: pd.DataFrame, log: pd.DataFrame, day: int) -> dict:
    """The effect in a real readout after that day, of an experiment that is still running."""
    spec = log_spec({}, START, DAYS + 1, {"revenue": METRICS["revenue"]}) | {"allocation": None, "planned_units": UNITS}
    as_of = str((START + day * DAY).date())
    return liftsift.analyze(spec, data={"units": units, "log": log}, as_of=as_of).to_dict()["effects"][0]


def of_experiment(name: str, seed: int) -> list[bool]:
    """The formula lacks the safeguards, which only take alerts away. So real readouts judge the looks that it flags."""
    units, log = steady(np.random.default_rng([5, seed]), SHARES[name], UNITS)
    looks = daily_looks(units, log)
    alerts = np.array([wald_e_values(each[:2] ** 2, 1, each[2]) for each in looks]) >= 20
    alerted = any(look_at(units, log, int(day))["significant"] for day in np.flatnonzero(alerts[:, 0]))
    return [*(2 * special.ndtr(-np.abs(looks[-1, :2])) > 0.05), alerted, alerts[:, 1].any()]


def looks() -> None:
    units, log = steady(np.random.default_rng(0), SHARES["1%, 10%, then 50%"], UNITS)
    row, (z, _, share) = look_at(units, log, 14), daily_looks(units, log)[14]
    assert np.isclose(row["effect"] / row["se"], z), "the formula is not the pipeline's"
    assert row["e_value"] <= 1.001 * wald_e_values(np.array([z**2]), 1, share)[0], "the formula would miss alerts"
    with ProcessPoolExecutor() as pool:
        runs = {name: list(pool.map(partial(of_experiment, name), range(EXPERIMENTS), chunksize=50)) for name in SHARES}
    header = ["Treated share", "Coverage", "Taken whole", "Ever alerts", "Taken whole"]
    table(header, ([name, *(f"{share:.1%}" for share in np.mean(each, axis=0))] for name, each in runs.items()))


def covers(reach: float, seed: int) -> np.ndarray:
    units, log = steady(np.random.default_rng([5, seed]), np.linspace(0.5 - reach, 0.5 + reach, len(ENTRY)), UNITS)
    return 2 * special.ndtr(-np.abs(daily_looks(units, log, DAYS - 1)[0, :2])) > 0.05


def edge() -> None:
    """The worst case, in more runs: drifts that are found only some of the time."""
    with ProcessPoolExecutor() as pool:
        runs = {each: list(pool.map(partial(covers, each), range(EDGE_RUNS), chunksize=50)) for each in REACHES}
    rows = ([f"50% ± {reach:.1%}", *(f"{x:.1%}" for x in np.mean(each, axis=0))] for reach, each in runs.items())
    table(["Drift", "Coverage", "Taken whole"], rows)


def of_readout(name: str, seed: int) -> dict[str, float]:
    """Whether each interval holds the true lift."""
    rng = np.random.default_rng([6, seed])
    units, log = steady(rng, SHARES[name], UNITS)
    log["amount"] *= 1 + LIFT * ((log.id.map(units.arm) == "b") & (log["at"] >= log.id.map(units.seen)))
    units["plan"] = np.where(rng.random(UNITS) < 0.3 + 0.3 * (units.seen < START + 7 * DAY), "plus", "free")
    metrics = {key: METRICS[key] for key in ("revenue", "orders", "bought")} | {
        "value": {"ratio": ["revenue", "orders"]}
    }
    spec = log_spec({}, START, DAYS, metrics, pre_period="14d", segments=["plan"]) | {"allocation": None}
    readout = liftsift.analyze(spec, data={"units": units, "log": log})
    tables = {
        **{f"`{key}`": rows for key, rows in readout.effects.groupby("estimator")},
        "The trend": readout.trend,
        "Subgroups": readout.subgroups,
    }
    tables = {key: rows.dropna(subset="lift_low") for key, rows in tables.items()}
    truths = {key: LIFT * rows.metric.isin(["revenue", "value"]) for key, rows in tables.items()}
    return {key: truths[key].between(rows.lift_low, rows.lift_high).mean() for key, rows in tables.items()}


def estimators() -> None:
    names = ("10%, then 50%", "Anywhere from 20% to 80% each day")
    with ProcessPoolExecutor() as pool:
        found = {name: pd.DataFrame(pool.map(partial(of_readout, name), range(READOUTS))) for name in names}
    table(
        ["Treated share", *found[names[0]]],
        ([name, *(f"{own.mean():.1%} ± {own.sem():.1%}" for _, own in each.items())] for name, each in found.items()),
    )


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    for part in sys.argv[1:] or ("looks", "edge", "estimators"):
        {"looks": looks, "edge": edge, "estimators": estimators}[part]()
