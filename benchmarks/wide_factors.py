"""Time and peak memory of subgroups, factors and forests on a large unit table."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from common import table

import liftsift

UNITS, FACTORS, ROWS_A_GROUP = 10_000_000, 100, 125_000
NAMES = [f"x{index}" for index in range(FACTORS)]


def generate(path: Path) -> None:
    """Half the factors are numbers and half are yes or no. x0 and x1 change the effect, as does one country."""
    countries = pa.array([f"c{index}" for index in range(30)])
    for start in range(0, UNITS, ROWS_A_GROUP):
        rng = np.random.default_rng(start)
        x = rng.standard_normal((FACTORS, ROWS_A_GROUP), dtype=np.float32).round(2)
        treated, country = rng.random(ROWS_A_GROUP) < 0.5, rng.integers(30, size=ROWS_A_GROUP)
        columns = {name: x[index] > 0.5 if index % 2 else x[index] for index, name in enumerate(NAMES)}
        y = x[2] + treated * 0.05 * (x[0] + columns["x1"] + (country == 7)) + rng.normal(size=ROWS_A_GROUP)
        keys = {"id": np.arange(start, start + ROWS_A_GROUP), "arm": np.where(treated, "b", "a")}
        rows = pa.table({**keys, "country": countries.take(country), "y": 10 + y, **columns})
        if not start:
            writer = pq.ParquetWriter(path, rows.schema)
        writer.write_table(rows)
    writer.close()


def measure(folder: Path, name: str, metric: dict, **keys: object) -> list[str]:
    units = {"path": "units.parquet", "variant": "arm", "id": "id"}
    spec = {"units": units, "control": "a", "metrics": {"y": {"column": "y", **metric}}, **keys}
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(spec))
    start, command = time.perf_counter(), [sys.executable, "-m", "liftsift", "run", "--direct", f"{name}.yaml"]
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
    assert not status
    seconds, found = time.perf_counter() - start, liftsift.read_readout(next(folder.glob(f"readouts/{name}/*")))
    return [f"{seconds:.0f}", f"{usage.ru_maxrss / 2**20:.2f} GB", ", ".join(found.factors.query("selected").factor)]


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        generate(folder / "units.parquet")
        runs = {
            "3 segments and 100 factors": ({}, {"segments": ["country", "x0", "x1"], "factors": NAMES}),
            "20 factors, and a forest on a sample of a million": ({"forest": True}, {"factors": NAMES[:20]}),
        }
        rows = [[title, *measure(folder, f"run{n}", m, **keys)] for n, (title, (m, keys)) in enumerate(runs.items())]
    table(["10 million units", "Seconds", "Peak memory", "Factors selected"], rows)
