"""Variance removed, coverage and bias of every estimator on two real purchase logs, split at random."""

import logging
from typing import Any

import pandas as pd
from common import DATA, table

import liftsift

LIFT, SPLITS, SPLITS_FOR_VARIANCE = 0.05, 1000, 10_000
REVENUE = {"events": "log", "aggregate": "sum", "column": "amount", "estimator": "weighted"}
RICHER = ["orders_before", "days_idle", "recent_spend", "older_spend", "older_orders"]

Log = tuple[pd.DataFrame, pd.Timestamp]


def cdnow() -> Log:
    rows = pd.read_csv(DATA / "cdnow.txt", sep=r"\s+")
    at = pd.to_datetime(rows.date.astype(str))
    log = pd.DataFrame({"id": rows.customer_id, "at": at, "amount": rows.dollar_value})
    return log.assign(group=at.groupby(log.id).transform("min").dt.month), pd.Timestamp("1997-10-01")


def retail() -> Log:
    rows = pd.read_parquet(DATA / "online_retail.parquet").dropna(subset="CustomerID")
    log = pd.DataFrame({"id": rows.CustomerID, "at": rows.InvoiceDate, "amount": rows.Quantity * rows.UnitPrice})
    return log.assign(group=rows.Country), pd.Timestamp("2011-09-09")


def customers(log: pd.DataFrame, start: pd.Timestamp) -> pd.DataFrame:
    age = (start - log["at"]).dt.days
    before, older = log[age > 0].groupby("id"), log[age > 182].groupby("id")
    columns = {
        "group": log.groupby("id").group.min(),
        "orders_before": log[age.between(1, 182)].groupby("id").size(),
        "days_idle": (start - before["at"].max()).dt.days,
        "recent_spend": log[age.between(1, 60)].groupby("id").amount.sum(),
        "older_spend": older.amount.sum(),
        "older_orders": older.size(),
    }
    return pd.DataFrame(columns).fillna(0).reset_index()


def run(source: Log, metrics: dict[str, Any], splits: int, control_share: float = 0.5) -> tuple[pd.DataFrame, bool]:
    """The rows by metric and estimator, and whether the checks warned of a heavy tail."""
    log, start = source
    spec = {
        "units": {"id": "id"},
        "events": {"log": {"id": "id", "time": "at"}},
        "allocation": {"a": control_share, "b": 1 - control_share},
        "start": start.date(),
        "end": (start + pd.Timedelta(days=90)).date(),
        "pre_period": "182d",
        "look_back": "365d",
        "metrics": {name: REVENUE | keys for name, keys in metrics.items()},
    }
    found = liftsift.aa(spec, data={"units": customers(log, start), "log": log}, splits=splits, lift=LIFT, seed=0)
    warned = found.checks.set_index("name").status["outliers"] != "pass"
    return found.estimators.set_index(["metric", "estimator"]), warned


def variance_removed() -> None:
    metrics = {
        "default": {},
        "learned": {"variance_model": "learned"},
        "richer": {"variance_model": "learned", "covariates": RICHER},
        "richer sample": {"variance_model": "sample", "covariates": RICHER},
        "alone": {"adjust": False},
        "unit": {"weights": "unit"},
        "absolute": {"scale": "absolute"},
    }
    rows, _ = run(cdnow(), metrics, SPLITS_FOR_VARIANCE)
    shown = {
        "`plain`": ("default", "plain"),
        "`adjusted` (CUPED)": ("default", "adjusted"),
        "`weighted`": ("default", "weighted"),
        "`weighted`, learned model": ("learned", "weighted"),
        "`adjusted`, five more covariates": ("richer", "adjusted"),
        "`weighted`, learned model, five more covariates": ("richer", "weighted"),
        "`weighted`, sample variance, five more covariates": ("richer sample", "weighted"),
        "`weighted`, `adjust: false`": ("alone", "weighted"),
        "`weighted`, `weights: unit`": ("unit", "weighted"),
        "`weighted`, `scale: absolute`": ("absolute", "weighted"),
    }
    table(
        ["Estimator", "Variance removed", "Mean lift", "Power"],
        (
            [title, f"{row.variance_removed:.1%}", f"{LIFT + row.bias:.2%} ± {2 * row.bias_se:.2%}", f"{row.power:.0%}"]
            for title, key in shown.items()
            for row in [rows.loc[key]]
        ),
    )


def coverage() -> None:
    forms = {
        "": {"stratify": ["group"]},
        **{f", `{model}` model": {"variance_model": model} for model in ("sample", "shrunk", "learned")},
        ", `adjust: false`": {"adjust": False},
        ", by unit": {"weights": "unit"},
        ", by unit, `adjust: false`": {"weights": "unit", "adjust": False},
    }
    forms |= {f"{name}, absolute": keys | {"scale": "absolute"} for name, keys in forms.items() if "model" not in name}
    metrics = {f"`weighted`{name}": keys for name, keys in forms.items()}
    capped = {name: keys | {"cap": "p99"} for name, keys in metrics.items()}
    runs = {
        "CDNOW": run(cdnow(), metrics, SPLITS),
        "Retail": run(retail(), metrics, SPLITS),
        "CDNOW, 90/10": run(cdnow(), metrics, SPLITS, 0.9),
        "Retail, 90/10": run(retail(), metrics, SPLITS, 0.9),
        "Retail, 90/10, `cap: p99`": run(retail(), capped, SPLITS, 0.9),
    }

    def covered(rows: pd.DataFrame, metric: str, estimator: str) -> str:
        """A proportional effect is not what the absolute scale estimates, so that is judged with no effect."""
        row = rows.loc[metric, estimator]
        return f"{1 - row.false_positive_rate if 'absolute' in metric else row.coverage:.1%}"

    keys = {f"`{name}`": ("`weighted`", name) for name in ("plain", "stratified", "adjusted")}
    keys |= {name: (name, "weighted") for name in metrics}
    default = [rows.loc["`weighted`", "weighted"] for rows, _ in runs.values()]
    table(
        ["Coverage of", *runs],
        [
            *([title, *(covered(rows, *key) for rows, _ in runs.values())] for title, key in keys.items()),
            ["Mean `weighted` lift", *(f"{LIFT + row.bias:.2%} ± {2 * row.bias_se:.2%}" for row in default)],
            ["Warned of a heavy tail", *("yes" if warned else "no" for _, warned in runs.values())],
        ],
    )


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    coverage()
    variance_removed()
