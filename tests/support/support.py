"""What the tests share."""

import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from typer.testing import CliRunner

import liftsift
from liftsift.cli import app
from liftsift.stats.estimation.accumulators.moments import Moments

ROOT = Path(__file__).resolve().parents[2]


def unavailable(reason):
    (pytest.fail if os.environ.get("LIFTSIFT_TEST_STRICT") else pytest.skip)(reason)


def moments(*columns, cluster=None):
    """The moments of columns that are all observed on the same units."""
    values = np.array(columns, dtype=float)
    return Moments.of(values, np.ones((1, values.shape[1]), dtype=bool), np.zeros(len(values), dtype=np.int64), cluster)


def unit_table(size=400, seed=0, effect=0.0):
    rng = np.random.default_rng(seed)
    x, treated = rng.normal(size=size), np.arange(size) % 2
    y = (10 + x + rng.normal(size=size) + effect * treated).round(3)
    ids = [f"u{number}" for number in range(size)]
    return pd.DataFrame({"id": ids, "arm": np.where(treated, "b", "a"), "x": x.round(3), "y": y})


def table_spec(metrics=None, units=None, **keys):
    units = {"variant": "arm", **(units or {})}
    return {"units": units, "control": "a", "metrics": metrics or {"y": {"column": "y"}}, **keys}


def analyze_table(frame, metrics=None, units=None, as_of=None, **keys):
    return liftsift.analyze(table_spec(metrics, units, **keys), data={"units": frame}, as_of=as_of).to_dict()


def analyze_file(path, metrics=None, units=None, **keys):
    return liftsift.analyze(table_spec(metrics, {"path": path, **(units or {})}, **keys)).to_dict()


def write_spec(path, spec):
    path.write_text(yaml.safe_dump(spec, sort_keys=False))
    return path


def effect(document, metric="y", variant=None, estimator=None):
    """One row of a results document: the headline, unless an estimator is named."""
    (row,) = (
        row
        for row in document["effects"]
        if row["metric"] == metric
        and variant in (None, row["variant"])
        and (row["estimator"] == estimator if estimator else row["headline"])
    )
    return row


def check(document, name):
    (found,) = (each for each in document["checks"] if each["name"] == name)
    return found


def verdicts(document):
    return {decision["variant"]: decision["verdict"] for decision in document["decisions"]}


def differences(ours, theirs, rel=1e-9, path=""):
    """Where two results documents differ, apart from when they were made and from what."""
    if isinstance(ours, dict):
        keys = ours.keys() - ({"as_of", "inputs", "spec"} if not path else set())
        return [each for key in sorted(keys) for each in differences(ours[key], theirs[key], rel, f"{path}.{key}")]
    if isinstance(ours, list) and len(ours) == len(theirs):
        pairs = enumerate(zip(ours, theirs, strict=True))
        return [each for n, pair in pairs for each in differences(*pair, rel, f"{path}[{n}]")]
    same = theirs == (pytest.approx(ours, rel=rel, abs=1e-12) if isinstance(ours, float) else ours)
    return [] if same else [(path, ours, theirs)]


def command(line, *more):
    """Run the command line in this process. Commands that publish need --direct here."""
    return CliRunner().invoke(app, [*shlex.split(line), *map(str, more)], catch_exceptions=False)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def with_z(size=4000, seed=0, **zs):
    """A table in which each column differs between the arms by exactly that many standard errors."""
    rng, half = np.random.default_rng(seed), size // 2
    noise = stats.zscore(rng.normal(size=(len(zs), 2, half)), axis=2, ddof=1)
    shifts = np.multiply.outer(list(zs.values()), [[0], [np.sqrt(2 / half)]])
    columns = dict(zip(zs, (10 + noise + shifts).reshape(len(zs), size), strict=True))
    return pd.DataFrame({"arm": np.repeat(["a", "b"], half), **columns})
