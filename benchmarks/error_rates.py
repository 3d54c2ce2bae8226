"""False findings, coverage and power on four real outcomes, split at random, at a final look and over daily looks.

The units are dealt as `liftsift aa` deals them, and each split is fitted by the readout's own code. Twenty metrics are
twenty independent splits of one outcome, which is the same as shuffling it over the units twenty times.
It takes the parts to run, `skew`, `final`, `looks` or `again`, and about 45 minutes for all on two cores.
"""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice, product
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, table
from scipy import special
from threadpoolctl import threadpool_limits
from weighting_on_logs import cdnow, customers, retail

from liftsift.engine import engine_for
from liftsift.spec import Spec, load_spec
from liftsift.spec.experiment import Safeguards
from liftsift.stats import dbh
from liftsift.stats.testing.sequential import e_bh
from liftsift.tasks.aggregate import Aggregates, ArmMoments, Layout, aggregate
from liftsift.tasks.estimate import EffectFitter, FittedEffect
from liftsift.tasks.estimate.effect_rows import DISAGREEMENT_SWITCH_ALPHA
from liftsift.tasks.ingest import ingest
from liftsift.tasks.plan.random_splits import random_splits
from liftsift.timeline import Timeline

OUTCOMES = ("Hillstrom spend", "Cookie Cats rounds", "CDNOW", "Online Retail")
CONTROL_SHARES = {"50/50": 0.5, "90/10": 0.9, "10/90": 0.1}
SPLITS, FEWER_SPLITS, SPLITS_FOR_LOOKS, DAYS, METRICS, ALPHA, LIFT = 10_000, 2000, 1000, 28, 20, 0.05, 0.05
START = pd.Timestamp("2026-03-01")


@cache
def source(outcome: str) -> tuple[dict[str, Any], dict[str, pd.DataFrame], pd.Timestamp]:
    """A table's units enter evenly over 28 days. A log's are all in from the start, and their totals grow."""
    if outcome in ("CDNOW", "Online Retail"):
        log, start = cdnow() if outcome == "CDNOW" else retail()
        metric = {"events": "log", "aggregate": "sum", "column": "amount", "estimator": "weighted"}
        spec = {
            "units": {"id": "id"},
            "events": {"log": {"id": "id", "time": "at"}},
            "pre_period": "182d",
            "look_back": "365d",
            "metrics": {"y": metric | {"stratify": ["group"]}},
        }
        return spec, {"units": customers(log, start), "log": log}, start
    if outcome == "Hillstrom spend":
        units = pd.read_csv(DATA / "hillstrom.csv").query("segment == 'No E-Mail'")
        metric = {"column": "spend", "covariates": ["recency", "history"], "stratify": ["channel", "newbie"]}
        metric |= {"variance": "history", "estimator": "weighted"}
    else:
        units, metric = (
            pd.read_csv(DATA / "cookie_cats.csv").query("version == 'gate_30'"),
            {"column": "sum_gamerounds"},
        )
    ids = np.arange(len(units))
    units = units.sample(frac=1, random_state=0).assign(
        id=ids, at=START + ids * DAYS // len(ids) * pd.Timedelta(days=1)
    )
    return {"units": {"id": "id", "time": "at"}, "metrics": {"y": metric}}, {"units": units}, START


@dataclass(frozen=True)
class Dealt:
    spec: Spec
    aggregates: Aggregates
    layout: Layout
    splits: Iterator[ArmMoments]

    def fitter(
        self, split: ArmMoments, lift: float = 0, off: Sequence[str] = (), *, interim: bool = False
    ) -> EffectFitter:
        """With some safeguards `off`, or without the "saddlepoint" test."""
        safeguards = Safeguards(**{key: False for key in off if key != "saddlepoint"})
        spec = self.spec.model_copy(update={"safeguards": safeguards})
        control, treated = split.arms
        treated = treated.scaled(sorted(self.layout.metrics["y"].outcomes), 1 + lift) if lift else treated
        moments = ArmMoments(self.layout, [control, treated], shapes={} if "saddlepoint" in off else split.shapes)
        return EffectFitter(spec, self.aggregates, moments, interim)

    def power(self, splits: list[ArmMoments], lifts: pd.Series, *off: str) -> pd.Series:
        def finds(arms: ArmMoments, estimator: str) -> bool:
            return (self.fitter(arms, lifts[estimator], off).estimate("y", 1, estimator).row.p_value or 1) <= ALPHA

        return pd.Series({key: np.mean([finds(arms, key) for arms in splits]) for key in lifts.index})


@contextmanager
def dealt(outcome: str, split: str, count: int, *, day: int = 91, clipping: bool = True) -> Iterator[Dealt]:
    keys, data, start = source(outcome)
    share = CONTROL_SHARES[split]
    keys = keys | {"start": start.date(), "allocation": {"a": share, "b": 1 - share}}
    keys |= {"planned_units": len(data["units"]), "safeguards": {"extreme_covariates": clipping}}
    spec = load_spec(keys, planning=True)
    with engine_for(spec) as engine:
        dataset = ingest(engine, spec, Timeline.of(spec, (start + pd.Timedelta(days=day - 1)).date()), data, copy=True)
        aggregates = aggregate(engine, dataset, trend="none")
        layout = Layout().add_metric(aggregates.estimator_inputs["y"], weighted=True)
        splits = random_splits(aggregates.units, [share, 1 - share], layout, count, 0, layout.metrics["y"].unweighted)
        yield Dealt(spec, aggregates.with_variants(["a", "b"]), layout, splits)


def deciding(estimates: list[FittedEffect], field: str, metrics: int, untested: float) -> dict[str, float]:
    """A field of the row that decides, for a spec with that many metrics that asks for each estimator in turn."""
    rows = {each.row.estimator: each.row for each in estimates}
    gap = estimates[-1].disagreement_p
    if "weighted" in rows and (not estimates[-1].test or (gap and gap * metrics < DISAGREEMENT_SWITCH_ALPHA)):
        rows["weighted"] = rows["adjusted"]
    return {key: getattr(row, field) or untested for key, row in rows.items()}


def covers(estimates: list[FittedEffect]) -> dict[str, bool]:
    """An unbounded interval covers."""
    rows = [each.row for each in estimates]
    return {row.estimator: row.lift_low is None or row.lift_low <= LIFT <= (row.lift_high or 0) for row in rows}


def families(count: int) -> np.ndarray:
    """The splits in groups of twenty, regrouped ten times."""
    rng = np.random.default_rng(0)
    return np.concatenate([rng.permutation(count).reshape(-1, METRICS) for _ in range(10)])


def any_by_dbh(p_values: pd.Series) -> float:
    z, identity = special.ndtri(p_values.to_numpy() / 2), np.eye(METRICS)
    return float(np.mean([dbh(z[each], identity, alpha=ALPHA).rejected.any() for each in families(len(z))]))


def rates(data: Dealt, splits: Iterable[ArmMoments], *off: str) -> pd.DataFrame:
    """For each estimator, also the spread of its lifts with no effect."""
    found = []
    for arms in splits:
        null, lifted = (data.fitter(arms, lift, off).estimate_all("y", 1) for lift in (0, LIFT))
        lifts = {each.row.estimator: each.row.lift for each in null}
        found.append((deciding(null, "p_value", 1, 1), deciding(null, "p_value", METRICS, 1), covers(lifted), lifts))
    one, twenty, covered, lifts = (pd.DataFrame(each) for each in zip(*found, strict=True))
    return pd.DataFrame(
        {
            "1 metric": (one <= ALPHA).mean(),
            "20 metrics": twenty.apply(any_by_dbh),
            "Coverage": covered.mean(),
            "spread": lifts.std(),
        }
    )


def at_a_final_look(outcome: str, split: str) -> pd.DataFrame:
    """Power is at a lift of 2.8 times each estimator's own spread."""
    with dealt(outcome, split, SPLITS) as data:
        first = list(islice(data.splits, FEWER_SPLITS))
        found = rates(data, chain(first, data.splits))
    lifts = 2.8 * found.pop("spread")
    power = data.power(first, lifts)
    without = {key: data.power(first, lifts, key) for key in ("skew", "small_strata")}
    with dealt(outcome, split, FEWER_SPLITS, clipping=False) as data:
        first = list(data.splits)
    without["extreme_covariates"] = data.power(first, lifts)
    unguarded = rates(data, first, *without)[["20 metrics", "Coverage"]].add_suffix(", unguarded")
    return found.join(unguarded).assign(
        Power=power, **{f"`{key}` costs": each - power for key, each in without.items()}
    )


def with_a_small_arm(outcome: str, split: str) -> pd.DataFrame:
    """The saddlepoint test beside the pooled one. Power is at 2.8 times the spread of the unadjusted log ratio."""
    with dealt(outcome, split, SPLITS) as data:
        splits = list(data.splits)
    estimators = ("plain", "stratified", "adjusted")
    estimators = [name for name in estimators if getattr(data.layout.metrics["y"], name)]
    null = {name: [data.fitter(arms).estimate("y", 1, name).row for arms in splits] for name in estimators}
    p_values = pd.DataFrame({name: [row.p_value or 1 for row in rows] for name, rows in null.items()})
    found = {"1 metric": (p_values <= ALPHA).mean(), "20 metrics": p_values.apply(any_by_dbh)}
    spread = np.std([np.log1p(row.lift) for row in null["plain"] if row.lift is not None and row.lift > -1])
    for direction, sign in (("Rise", 1), ("Fall", -1)):
        lifts = pd.Series(np.expm1(sign * 2.8 * spread), estimators)
        found[direction] = data.power(splits[:500], lifts)
        found[f"{direction}, pooled"] = data.power(splits[:500], lifts, "saddlepoint")
    lifted = {
        name: [data.fitter(arms, 0.3).estimate("y", 1, name).row for arms in splits[:1000]] for name in estimators
    }
    mean = data.aggregates.metrics["y"].pooled.mean[data.aggregates.metrics["y"].layout.metrics["y"].plain.outcome]
    covers_lift = {
        k: np.mean([r.lift_low is None or r.lift_low <= 0.3 <= r.lift_high for r in v]) for k, v in lifted.items()
    }
    covers_effect = {
        k: np.mean([r.ci_low is None or r.ci_low <= 0.3 * mean <= r.ci_high for r in v]) for k, v in lifted.items()
    }
    return pd.DataFrame(found | {"Covers a lift of 30%": covers_lift, "Covers its effect": covers_effect})


def over_daily_looks(outcome: str, split: str) -> pd.DataFrame:
    """A unit keeps its arm from day to day, since that follows from the seed and the rank of its id."""
    alone, together, sizes = [], [], np.zeros(SPLITS_FOR_LOOKS)
    for day in range(1, DAYS + 1):
        with dealt(outcome, split, SPLITS_FOR_LOOKS, day=day) as data:
            fits = [data.fitter(arms, interim=True).estimate_all("y", 1) for arms in data.splits]
        alone.append(pd.DataFrame([deciding(each, "e_value", 1, 0) for each in fits]))
        together.append(pd.DataFrame([deciding(each, "e_value", METRICS, 0) for each in fits]))
        before, sizes = sizes, np.array([each[0].row.n_control for each in fits])
        assert (sizes >= before).all()

    def ever(days: list[pd.DataFrame], estimator: str, groups: np.ndarray) -> float:
        e_values = np.array([day[estimator] for day in days])
        return float(np.mean([any(e_bh(day, alpha=ALPHA).any() for day in e_values[:, each]) for each in groups]))

    singles = np.arange(SPLITS_FOR_LOOKS)[:, None]
    ways = {"1 metric": (alone, singles), "20 metrics": (together, families(SPLITS_FOR_LOOKS))}
    return pd.DataFrame({way: {key: ever(days, key, each) for key in days[-1]} for way, (days, each) in ways.items()})


def cell(job: tuple[str, str, str]) -> pd.DataFrame:
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    with threadpool_limits(1):
        return {"skew": with_a_small_arm, "final": at_a_final_look, "looks": over_daily_looks}[job[0]](*job[1:])


def show(part: str) -> None:
    cells = [cell for cell in product(OUTCOMES, CONTROL_SHARES) if part != "skew" or cell[1] != "50/50"]
    with ProcessPoolExecutor(2) as pool:
        found = pd.concat(pool.map(cell, [(part, *each) for each in cells]), keys=cells)
    print(f"{part}, in percent: each estimator, and then the range over them.\n")
    lines = ([*key, *(span([rate]) for rate in row)] for key, row in found.iterrows())
    table(["Outcome", "Control/treatment", "Estimator", *found.columns], lines)
    lines = ([*key, *rows.apply(span)] for key, rows in found.groupby(level=[0, 1], sort=False))
    table(["Outcome", "Control/treatment", *found.columns], lines)


def span(shares: Sequence[float]) -> str:
    ends = (f"{100 * each:z.1f}".replace("-", "−") for each in (min(shares), max(shares)))
    return " to ".join(dict.fromkeys(ends))


def again(further: int = 50_000) -> None:
    """The highest rate of many overstates its cell's, so that cell is measured on further splits."""
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    with dealt("Online Retail", "50/50", SPLITS + further) as data:
        found = [
            deciding(data.fitter(arms).estimate_all("y", 1), "p_value", METRICS, 1)
            for arms in islice(data.splits, SPLITS, None)
        ]
    rates = pd.DataFrame(found).apply(any_by_dbh)
    table(["Online Retail, 50/50", "20 metrics"], ([key, span([rate])] for key, rate in rates.items()))


if __name__ == "__main__":
    for each in sys.argv[1:] or ["skew", "final", "looks", "again"]:
        again() if each == "again" else show(each)
