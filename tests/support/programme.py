"""Several experiments on one exposure log and one event log, written to the working directory."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import liftsift
from support import command, write_spec

START = pd.Timestamp("2026-03-01")
SHARED = {
    "units": {"path": "exposures.parquet", "id": "id", "variant": "arm", "time": "at", "experiment_column": "test"},
    "events": {"log": {"path": "log.parquet", "id": "id", "time": "at"}},
    "control": "a",
    "start": "2026-03-01",
    "end": "2026-03-14",
    "metrics": {
        "orders": {"events": "log", "aggregate": "count", "role": "secondary"},
        "revenue": {"events": "log", "aggregate": "sum", "column": "amount", "where": "kind = 'order'"},
    },
}


def write_programme(lift=lambda on: 0, names=("x", "y"), size=3000, seed=0, arms="ab"):
    """Write the logs and the specs. `lift` gets, by experiment, whether each event comes after exposure to "b"."""
    rng = np.random.default_rng(seed)
    who = rng.integers(size, size=8 * size)
    log = pd.DataFrame({"id": who, "at": START + pd.to_timedelta(rng.uniform(0, 14, len(who)), "D"), "kind": "order"})
    tests = {
        name: pd.DataFrame({"id": range(size), "arm": rng.choice(list(arms), size), "test": name}).assign(
            at=START + pd.to_timedelta(rng.uniform(0, 5, size), "D")
        )
        for name in names
    }
    on = {name: (t.arm.to_numpy()[who] == "b") & (log["at"] >= t["at"].to_numpy()[who]) for name, t in tests.items()}
    log["amount"] = rng.gamma(4, 5, len(log)) * (1 + lift(on))
    log.to_parquet("log.parquet")
    pd.concat(tests.values()).to_parquet("exposures.parquet")
    write_spec(Path("shared.yaml"), SHARED)
    Path("specs").mkdir(exist_ok=True)
    for name in names:
        own_spec(name)
    return tests, log


def own_spec(experiment, **keys):
    return write_spec(Path(f"specs/{experiment}.yaml"), {"include": "../shared.yaml", **keys})


def succeed(line, *more):
    done = command(line, *more)
    assert done.exit_code == 0, done.stdout + done.stderr
    return done.stdout


def latest(name):
    return liftsift.read_readout(max(Path("readouts", name).iterdir()))


def status():
    return {row["experiment"]: row for row in json.loads(succeed("status --json"))}
