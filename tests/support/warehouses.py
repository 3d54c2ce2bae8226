"""A shop whose log runs far beyond its experiment, to be stored in databases and lakes."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import liftsift
from liftsift.flows.stages import compute_and_publish
from liftsift.spec import load_spec
from shoppers import START, shoppers, shoppers_spec
from support import differences

METRICS = {"revenue": {}, "orders": {"aggregate": "count", "column": None, "estimator": "plain"}}
# The experiment and its look back, with two days to spare.
NEAR = (START - pd.Timedelta(days=44), START + pd.Timedelta(days=16))


def _shop():
    """Some rows have no time, and some a false one. `remark` is never needed."""
    shop, rng = shoppers(600), np.random.default_rng(1)
    log = shop["log"].assign(at=lambda rows: rows["at"] + pd.to_timedelta(rng.integers(0, 86_400, len(rows)), unit="s"))
    far = [log.head(400).assign(at=lambda rows, days=days: rows["at"] + pd.Timedelta(days=days)) for days in (-200, 90)]
    odd = log.head(6).assign(at=pd.to_datetime([None] * 3 + ["1990-01-02 10:00"] * 2 + ["2037-05-06 10:00"]))
    log = pd.concat([log, *far, odd], ignore_index=True)
    log = log.assign(at=log["at"].astype("datetime64[us]"), amount=log["amount"].round(2), remark="none")
    return shop["units"], log


UNITS, LOG = _shop()
NEEDED = int((LOG["at"].between(*NEAR) | ~LOG["at"].between("2025", "2027")).sum())


def spec_of(log, units=None, **keys):
    spec = shoppers_spec(METRICS, **keys)
    return spec | {"units": spec["units"] | (units or {}), "events": {"log": spec["events"]["log"] | log}}


def readout(log, units=None, **keys):
    data = {} if units else {"units": UNITS}
    return liftsift.analyze(spec_of(log, units, **keys), data=data, as_of="2026-08-01").to_dict()


def in_parquet(rows, **keys):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_parquet(path := Path(folder, "log.parquet"))
        return readout({"path": str(path)}, **keys)


@cache
def expected():
    return in_parquet(LOG)


def rows_read(results):
    return next(each["rows"] for each in results["inputs"] if each["source"] == "log")


def assert_cache_changes_nothing(log, **keys):
    """Publish a readout with the cache and compute one without. Assert that they are equal, and return the first."""
    UNITS.to_parquet("units.parquet")
    spec = spec_of(log, {"path": "units.parquet"}, name="shop", compare_estimators="primary", **keys)
    out = Path(tempfile.mkdtemp(dir="."))
    cached = compute_and_publish(load_spec(spec), "2026-08-01", out)[0].model_dump(mode="json")
    fresh = liftsift.analyze(spec, as_of="2026-08-01").to_dict()
    assert (differences(fresh, cached), fresh["inputs"]) == ([], cached["inputs"])
    return cached
