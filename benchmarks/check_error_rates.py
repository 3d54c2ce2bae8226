"""How often the checks for real-world faults cry wolf, and how often they catch a fault that changes the verdict.

Takes the names of the parts to run, `clean` and `caught`, or runs both.
"""

import logging
import sys
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from clean_experiments import (
    DAY,
    METRICS,
    START,
    Experiment,
    among_experiments,
    daily_totals,
    log_spec,
    real_log,
    real_table,
    shop,
    steady,
    with_extra_columns,
)
from common import table

import liftsift

CHECKS = (
    *("allocation_change", "tracking", "early_events", "time_range", "freshness", "mixed_experiments"),
    *("repeated_units", "missing_ids", "variant_names", "unknown_variants", "duplicate_events", "placeholders"),
    *("mixed_currencies", "filters", "covariate_balance", "columns", "sample_ratio", "multiple_variants"),
    *("confounding", "clock_offset", "event_slices", "event_match", "totals"),
)
CLEAN = {
    "Generated shops": (shop, 400),
    "With 30 extra columns": (with_extra_columns, 100),
    "Among 50 experiments": (among_experiments, 100),
    "Daily totals": (daily_totals, 100),
    "CDNOW": (partial(real_log, "CDNOW"), 60),
    "Online Retail": (partial(real_log, "Online Retail"), 60),
    "Three unit tables": (real_table, 30),
}
RUNS, SIZES = 50, np.geomspace(0.002, 1, 60)


def read(experiment: Experiment) -> tuple[set[str], list[dict]]:
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    found = liftsift.analyze(experiment.spec, data=experiment.data, as_of=experiment.as_of).to_dict()
    return {each["name"] for each in found["checks"] if each["status"] != "pass"} & set(CHECKS), found["decisions"]


def of_clean(make: Callable[[int], Experiment], seed: int) -> tuple[set[str], list[dict]]:
    return read(make(seed))


def clean() -> None:
    rows, every = [], []
    for name, (make, count) in CLEAN.items():
        with ProcessPoolExecutor() as pool:
            every += (found := list(pool.map(partial(of_clean, make), range(count))))
        rows.append(summary(name, found))
    header = ["Clean experiments", "Number", "Any warning", "Verdicts withheld", "Of decisions", "Warnings"]
    table(header, [*rows, summary("All", every)])


def summary(name: str, found: list[tuple[set[str], list[dict]]]) -> list[object]:
    decisions = [each for _, own in found for each in own]
    withheld = sum(bool(each["withheld"]) and any(f"(`{c}`)" in each["why"] for c in CHECKS) for each in decisions)
    decided = sum(bool(each["withheld"]) or each["verdict"] in ("ship", "do_not_ship") for each in decisions)
    names = Counter(check for warned, _ in found for check in sorted(warned)).most_common()
    return [
        name,
        len(found),
        f"{np.mean([bool(warned) for warned, _ in found]):.1%}",
        f"{withheld} of {len(decisions):,}",
        f"{withheld} of {decided}",
        ", ".join(f"`{check}` {count}" for check, count in names),
    ]


Data = tuple[pd.DataFrame, pd.DataFrame]


def ramp(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    """The first week's treated share is lower by that part of itself."""
    return units.assign(arm=units.arm.mask((units.seen < START + 7 * DAY) & (units.lot < size), "a")), log


def lost(days: int, units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    during = log["at"].between(START + 15 * DAY, START + (15 + days) * DAY)
    return units, log[~(during & ~log.treated & (log.lot < size))]


def surge(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    again = log[log["at"].between(START + 15 * DAY, START + 18 * DAY) & log.treated & (log.lot < size)]
    return units, pd.concat([log, again.assign(at=again["at"] + pd.Timedelta(seconds=3))])


def logged_late(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    first = units[units.lot < size]
    at = first.seen + np.where(first.arm == "b", -2, 2) * pd.Timedelta(seconds=1)
    return units, pd.concat([log, pd.DataFrame({"id": first.id, "at": at, "amount": 40.0})])


def retried(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    log = log.assign(order_id=log.index)
    again = log[log.treated & (log.lot < size)]
    return units, pd.concat([log, again.assign(at=again["at"] + pd.Timedelta(seconds=3))])


def wrong_clocks(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    return units, log.assign(at=log["at"].mask(log.treated & (log.lot < size), log["at"] + 36500 * DAY))


def coded(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    return units, log.assign(amount=log.amount.mask(log.treated & (log.lot < size / 20), -999))


def yen(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    foreign = log.treated & (log.lot < size / 20)
    return units, log.assign(amount=log.amount * np.where(foreign, 160, 1), currency=np.where(foreign, "JPY", "EUR"))


def other_experiment(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    """That share of the units is in another experiment, whose lift is 30%."""
    other = units.lot < size
    lifted = log.id.isin(units.id[other]) & log.treated
    return units.assign(experiment=np.where(other, "search", "cart")), log.assign(
        amount=log.amount * (1 + 0.3 * lifted)
    )


def copied_units(units: pd.DataFrame, log: pd.DataFrame, size: float) -> Data:
    """That share of the users has ten sessions, each a row with the same outcome."""
    copies = [units[units.lot < size].assign(id=lambda rows, n=n: rows.id + n * len(units)) for n in range(1, 10)]
    orders = [
        log[log.id.isin(copies[0].id - len(units))].assign(id=lambda rows, n=n: rows.id + n * len(units))
        for n in range(1, 10)
    ]
    return pd.concat([units, *copies]).assign(user_id=lambda rows: rows.id % len(units)), pd.concat([log, *orders])


FAULTS = {
    "A lower treated share in the first week": ("allocation_change", ramp),
    "Control loses events on 1 day": ("tracking", partial(lost, 1)),
    "Control loses events on 3 days": ("tracking", partial(lost, 3)),
    "Control loses events on 7 days": ("tracking", partial(lost, 7)),
    "Treated events double on 3 days, with no ids": ("tracking", surge),
    "Treated exposures are logged late": ("early_events", logged_late),
    "Treated orders are sent twice": ("duplicate_events", retried),
    "Treated clocks are a century ahead": ("time_range", wrong_clocks),
    "Treated amounts are −999": ("placeholders", coded),
    "Treated amounts are in yen": ("mixed_currencies", yen),
    "Another experiment is mixed in": ("mixed_experiments", other_experiment),
    "Rows are sessions": ("repeated_units", copied_units),
}


def z_value(units: pd.DataFrame, log: pd.DataFrame) -> float:
    """Welch's, for revenue, as a tool with no checks would find it."""
    counted = log[log["at"].between(log.id.map(units.set_index("id").seen), START + 28 * DAY)]
    by_arm = units.id.map(counted.groupby("id").amount.sum()).fillna(0).groupby(units.arm.to_numpy())
    return by_arm.mean().diff().iloc[1] / np.sqrt((by_arm.sem() ** 2).sum())


def at_the_edge(name: str, seed: int) -> tuple[float, bool, bool] | None:
    """The least fault that makes a finding of none, whether its check warns, and whether no verdict is given."""
    (check, fault), rng = FAULTS[name], np.random.default_rng([4, seed])
    units, log = steady(rng, np.full(14, 0.5))
    log = log[log["at"] >= START].assign(treated=lambda rows: rows.id.map(units.arm) == "b")
    units, log = (each.assign(lot=rng.random(len(each))) for each in (units, log))
    if abs(z_value(units, log)) > 1.96:
        return None
    if (size := next((each for each in SIZES if abs(z_value(*fault(units, log, each))) > 1.97), None)) is None:
        return None
    units, log = (each.drop(columns=["lot", "treated"], errors="ignore") for each in fault(units, log, size))
    spec = log_spec({}, START, 28, {"revenue": METRICS["revenue"]}) | {"allocation": None}
    warned, (decision,) = read(Experiment(spec, {"units": units, "log": log}))
    return size, check in warned, decision["verdict"] == "inconclusive"


def caught() -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for name, (check, _) in FAULTS.items():
            sizes, warned, undecided = np.array(list(filter(None, pool.map(partial(at_the_edge, name), range(RUNS))))).T
            rows.append([name, f"`{check}`", len(sizes), f"{warned.mean():.0%}", f"{undecided.mean():.0%}"])
    table(["Fault", "Check", "Runs", "Warned", "No false verdict"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("clean", "caught"):
        {"clean": clean, "caught": caught}[part]()
