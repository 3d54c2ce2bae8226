"""A Hillstrom readout, direct and under Prefect, against only importing the libraries."""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from common import DATA, ROOT, table

ROUNDS = 5
IMPORTS = "import duckdb, great_expectations, pandas, scipy.stats"


def seconds(folder: Path, *arguments: str) -> float:
    """With bytecode, as an installed package has."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "PYTHONDONT"))
    } | {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "DO_NOT_TRACK": "1",
    }
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    run = ("-m", "liftsift", "run", "--no-cache")
    commands = {
        "Import DuckDB, pandas, SciPy and Great Expectations": ("-c", IMPORTS),
        "`run --direct`, with no forest": (*run, "no-forest.yaml", "--direct"),
        "The same as a flow": (*run, "no-forest.yaml"),
        "`run --direct`, with the forest": (*run, "hillstrom.yaml", "--direct"),
        "That as a flow": (*run, "hillstrom.yaml"),
    }
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").symlink_to(DATA)
        spec = (ROOT / "examples" / "hillstrom.yaml").read_text()
        (folder / "hillstrom.yaml").write_text(spec)
        (folder / "no-forest.yaml").write_text(spec.replace("forest: true", "forest: false"))
        first = seconds(folder, *run, "no-forest.yaml")
        rounds = [[seconds(folder, *arguments) for arguments in commands.values()] for _ in range(ROUNDS)]
    times = dict(zip(commands, map(median, zip(*rounds, strict=True)), strict=True))
    times["A flow with no Prefect database yet, and no forest"] = first
    baseline = next(iter(times.values()))
    table(["Command", "Seconds", "Ratio"], [[key, f"{t:.1f}", f"{t / baseline:.2f}"] for key, t in times.items()])


if __name__ == "__main__":
    main()
