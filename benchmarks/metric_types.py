"""Coverage and false alerts for quantiles, funnels, activation and the other kinds, and false alarms of `novelty`.

Each experiment has several independent logs, each with a metric of every kind.
Takes the parts to run: `coverage`, `thresholds`, `looks`, `novelty`.
"""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from common import table
from threadpoolctl import threadpool_limits

from liftsift.engine import open_engine
from liftsift.spec import load_spec
from liftsift.tasks.aggregate import aggregate
from liftsift.tasks.estimate import Fit, fit
from liftsift.tasks.ingest import ingest
from liftsift.timeline import Timeline

START, DAY, DAYS, ENTRY_DAYS = pd.Timestamp("2026-03-01"), pd.Timedelta(days=1), 14, 7
UNITS, COPIES, LIFT, GRID, ENOUGH = 15200, 10, 0.1, 100, 1500
# Two variants are named for how they and control share their units.
SHARES = {"a": 9 / 19, "50/50": 9 / 19, "90/10": 1 / 19}
KINDS = {
    "p90 of events": {"aggregate": "quantile", "column": "x", "quantile": 0.9},
    "p90 of events on a grid": {"aggregate": "quantile", "column": "grid", "quantile": 0.9},
    "Median of events on a grid": {"aggregate": "quantile", "column": "grid", "quantile": 0.5},
    "Median of units": {"aggregate": "sum", "column": "x", "quantile": 0.5},
    "`at_least`": {"aggregate": "max", "column": "x", "at_least": ENOUGH, "missing": "zero"},
    "`floor`": {"aggregate": "sum", "column": "x", "floor": ENOUGH},
    "`min`": {"aggregate": "min", "column": "x", "missing": "drop"},
    "`first`": {"aggregate": "first", "column": "x", "missing": "drop"},
    "`last`": {"aggregate": "last", "column": "x", "missing": "drop"},
    "Funnel": {},
}
TOTAL = {"aggregate": "sum", "column": "x"}


def experiment(seed: int, lift: float, shares: dict = SHARES, units: int = UNITS, copies: int = COPIES) -> dict:
    """A unit's events have its own rate and size, also in the week before. Half activate, after a day."""
    rng = np.random.default_rng(seed)
    arm, seen = rng.choice(list(shares), units, p=list(shares.values())), rng.uniform(0, ENTRY_DAYS, units)
    activates = rng.random(units) < 0.5

    def log() -> pd.DataFrame:
        who = np.repeat(np.arange(units), rng.poisson(rng.gamma(2, 0.3, units) * (DAYS + 7 - seen)))
        at = rng.uniform(seen[who] - 7, DAYS)
        lifted, later = (arm != "a")[who] & (at >= seen[who]), activates[who] & (at >= seen[who] + 1)
        size = rng.lognormal(6, 0.5, units)[who] * rng.lognormal(0, 0.4, len(who))
        rows = pd.DataFrame({"id": who, "at": START + pd.to_timedelta(at, "D"), "after": at >= seen[who]})
        return rows.assign(
            x=(x := size * (1 + lift * lifted)),
            grid=(x / GRID).round() * GRID,
            late=size * (1 + lift * (lifted & later)),
            kind=np.searchsorted([0.5, 0.8], rng.random(len(who)) + lift * lifted),
        )

    exposures = pd.DataFrame({"id": range(units), "arm": arm, "at": START + seen * DAY})
    visits = exposures[activates].assign(at=lambda rows: rows["at"] + DAY)
    return {"units": exposures, "visits": visits} | {f"log{copy}": log() for copy in range(copies)}


def metric(kind: dict, copy: int) -> dict:
    own = {"events": f"log{copy}"}
    return own | kind if kind else {"funnel": [own | {"where": f"kind = {step}"} for step in range(3)]}


def fitted(data: dict, kinds: dict, as_of: object = None, trend: str = "none", **keys: object) -> Fit:
    metrics = {f"{name}:{copy}": metric(kind, copy) for name, kind in kinds.items() for copy in range(COPIES)}
    source = {"id": "id", "time": "at"}
    spec = {"units": {**source, "variant": "arm"}, "events": {name: source for name in data if name != "units"}}
    spec |= {"control": "a", "allocation": SHARES, "start": "2026-03-01", "end": "2026-03-14", "planned_units": UNITS}
    spec = load_spec(spec | {"metrics": metrics, "fdr": {"correlation": "control"}, **keys})
    with threadpool_limits(1), open_engine() as engine:
        dataset = ingest(engine, spec, Timeline.of(spec, as_of), data)
        return fit(dataset, aggregate(engine, dataset, trend=trend))


def mid_quantile(values: pd.Series, share: float) -> float:
    shares = values.value_counts(normalize=True).sort_index()
    return float(np.interp(share, shares.cumsum() - shares / 2, shares.index))


def levels(lift: float) -> dict[str, float]:
    """By pandas, on many units. With one seed, the two levels' errors nearly cancel."""
    data = experiment(10**6, lift, {"b": 1}, 1_000_000, 1)
    log, everyone = data["log0"].query("after"), data["units"].id
    by_unit, reached = log.groupby("id").x, data["units"]["at"]
    for step in range(3):
        own = log[log.kind == step]
        reached = own[own["at"] >= own.id.map(reached)].groupby("id")["at"].min()
    return {
        "p90 of events on a grid": mid_quantile(log.grid, 0.9),
        "Median of events on a grid": mid_quantile(log.grid, 0.5),
        "`at_least`": (by_unit.max() >= ENOUGH).sum(),
        "`floor`": by_unit.sum().reindex(everyone, fill_value=0).clip(lower=ENOUGH).mean(),
        "Funnel": len(reached),
        "Overall, with an activation": log.late.sum(),
    }


@cache
def true_lifts() -> dict[str, float]:
    """Of those kinds that do not simply grow with the values."""
    before, after = levels(0), levels(LIFT)
    return {name: after[name] / before[name] - 1 for name in before}


def covered(truth: dict[str, float], seed: int) -> pd.DataFrame:
    data = experiment(seed, LIFT)
    rows = [each.row for each in fitted(data, KINDS, pre_period="7d").estimates]
    found = [(row.metric.split(":")[0], row.estimator, row) for row in rows]
    parts = fitted(data, {"": TOTAL | {"column": "late"}}, trend="headline", activation={"events": "visits"})
    found += [("Activated units", "plain", each.row) for each in parts.estimates]
    found += [("Overall, with an activation", "plain", row) for row in parts.overall]
    found += [("Day 3", "plain", row) for row in parts.days_since_exposure if row.day == 3]
    hits = [
        (kind, row.variant, estimator, (row.lift_low or 1) <= truth.get(kind, LIFT) <= (row.lift_high or 0))
        for kind, estimator, row in found
    ]
    return pd.DataFrame(hits, columns=["kind", "split", "estimator", "hit"])


def coverage(experiments: int = 100) -> None:
    with ProcessPoolExecutor() as pool:
        found = pd.concat(pool.map(partial(covered, true_lifts()), range(experiments)))
    rates = found.pivot_table("hit", "kind", ["split", "estimator"], sort=False)
    table(
        ["Kind", *(f"{split}, {estimator}" for split, estimator in rates)],
        ([kind, *("–" if np.isnan(rate) else f"{rate:.1%}" for rate in row)] for kind, row in rates.iterrows()),
    )


def thresholds(experiments: int = 50, copies: int = 100) -> None:
    """Many more runs of `at_least`, on units drawn from one large log as columns of a table."""
    logs = (experiment(10**6, lift, {"b": 1}, 1_000_000, 1)["log0"] for lift in (0, LIFT))
    # By lift, unit, and before or after exposure.
    largest = np.array([each.groupby(["id", "after"]).x.max().unstack().reindex(range(1_000_000)) for each in logs])
    largest, rng, hits = np.nan_to_num(largest), np.random.default_rng(0), []
    reached = (largest[:, :, 1] >= ENOUGH).mean(axis=1)
    metrics = {f"y{n}": {"column": f"y{n}", "at_least": ENOUGH, "covariates": [f"x{n}"]} for n in range(copies)}
    keys = {"units": {"variant": "arm"}, "control": "a", "allocation": SHARES, "fdr": {"correlation": "control"}}
    spec = load_spec(keys | {"metrics": metrics})
    for _ in range(experiments):
        columns = {"arm": rng.choice(list(SHARES), UNITS, p=list(SHARES.values()))}
        for n in range(copies):
            before, after = largest[1 * (columns["arm"] != "a"), rng.integers(1_000_000, size=UNITS)].T
            columns |= {f"x{n}": 1 * (before >= ENOUGH), f"y{n}": after}
        with open_engine() as engine:
            dataset = ingest(engine, spec, Timeline.of(spec), {"units": pd.DataFrame(columns)})
            rows = [each.row for each in fit(dataset, aggregate(engine, dataset)).estimates]
        hits += [(r.variant, r.estimator, r.lift_low <= reached[1] / reached[0] - 1 <= r.lift_high) for r in rows]
    rates = pd.DataFrame(hits).groupby([0, 1])[2].mean()
    table(["`at_least`", "Covers"], ([", ".join(names), f"{rate:.1%}"] for names, rate in rates.items()))


def alerts(seed: int) -> pd.DataFrame:
    data, found = experiment(seed, 0), []
    for day in pd.date_range(START, periods=DAYS - 1).date:
        late = fitted(data, {"Activated units": TOTAL}, day, activation={"events": "visits"})
        rows = (each.row for each in (*fitted(data, KINDS, day).estimates, *late.estimates))
        found += [(*row.metric.split(":"), row.variant, (row.e_value or 0) >= 20) for row in rows]
    looked = pd.DataFrame(found, columns=["kind", "copy", "split", "alert"])
    return looked.groupby(["kind", "copy", "split"], sort=False).any()


def looks(experiments: int = 10) -> None:
    with ProcessPoolExecutor() as pool:
        rates = pd.concat(pool.map(alerts, range(experiments))).pivot_table("alert", "kind", "split", sort=False)
    table(["Ever alerts", *rates], ([kind, *(f"{rate:.1%}" for rate in row)] for kind, row in rates.iterrows()))


def warned(seed: int) -> bool:
    """One readout has a constant lift in two sums, and none in a count, for both variants."""
    data = experiment(seed, 0.3, copies=1)
    source, total = {"id": "id", "time": "at"}, metric(TOTAL, 0)
    metrics = {
        "sum": total,
        "rare": total | {"where": "id % 5 = 0"},
        "count": total | {"aggregate": "count"},
    }
    keys = {"units": {**source, "variant": "arm"}, "events": {"log0": source}, "control": "a", "metrics": metrics}
    spec = load_spec(keys | {"end": "2026-03-14", "allocation": SHARES})
    with threadpool_limits(1), open_engine() as engine:
        dataset = ingest(engine, spec, Timeline.of(spec), {name: data[name] for name in ("units", "log0")})
        (check,) = fit(dataset, aggregate(engine, dataset)).checks
    return check.status == "warn"


def novelty(experiments: int = 300) -> None:
    with ProcessPoolExecutor() as pool:
        table(["Experiments", "`novelty` warns"], [[str(experiments), str(sum(pool.map(warned, range(experiments))))]])


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (coverage, thresholds, looks, novelty)}
    for name in sys.argv[1:] or parts:
        parts[name]()
