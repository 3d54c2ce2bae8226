"""A Hillstrom readout, direct and under Prefect, against only importing the libraries."""

import os
import re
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
    whole = (ROOT / "examples" / "hillstrom.yaml").read_text()
    no_forest = whole.replace("forest: true", "forest: false")
    plain = re.sub(r"(?m)^(segments|factors):.*", "", no_forest)
    specs = {"metrics.yaml": plain, "and-subgroups.yaml": no_forest, "and-a-forest.yaml": whole}
    commands = {"Import DuckDB, pandas, SciPy and Great Expectations": ("-c", IMPORTS)}
    for file in specs:
        commands |= {f"`run {file} --direct`": (*run, file, "--direct"), f"`run {file}`": (*run, file)}
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").symlink_to(DATA)
        for file, spec in specs.items():
            (folder / file).write_text(spec)
        first = seconds(folder, *run, "metrics.yaml")
        rounds = [[seconds(folder, *arguments) for arguments in commands.values()] for _ in range(ROUNDS)]
    times = dict(zip(commands, map(median, zip(*rounds, strict=True)), strict=True))
    times["`run metrics.yaml`, with no Prefect database yet"] = first
    baseline = next(iter(times.values()))
    table(["Command", "Seconds", "Ratio"], [[key, f"{t:.1f}", f"{t / baseline:.2f}"] for key, t in times.items()])


if __name__ == "__main__":
    main()
