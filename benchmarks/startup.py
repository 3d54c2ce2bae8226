"""A Hillstrom readout under Prefect, against a script that only imports Great Expectations and runs an empty flow."""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from common import DATA, ROOT, table

ROUNDS = 5
EMPTY_FLOW = "import great_expectations\nfrom prefect import flow\n\n\n@flow\ndef empty():\n    pass\n\n\nempty()\n"


def seconds(folder: Path, *arguments: str) -> float:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")} | {
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "DO_NOT_TRACK": "1",
    }
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    again = ("-m", "liftsift", "run", "hillstrom.yaml")
    run = (*again, "--no-cache")
    commands = {
        "Import Great Expectations and run an empty flow": ("empty.py",),
        "`liftsift run --no-cache`": run,
        "`liftsift run --no-cache --direct`": (*run, "--direct"),
        "`liftsift run --no-cache`, with no forest": ("-m", "liftsift", "run", "no-forest.yaml", "--no-cache"),
        "`liftsift run`, from the cache": again,
        "`liftsift --help`": ("-m", "liftsift", "--help"),
    }
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").symlink_to(DATA)
        spec = (ROOT / "examples" / "hillstrom.yaml").read_text()
        (folder / "hillstrom.yaml").write_text(spec)
        (folder / "no-forest.yaml").write_text(spec.replace("forest: true", "forest: false"))
        (folder / "empty.py").write_text(EMPTY_FLOW)
        first = seconds(folder, *run)
        rounds = [[seconds(folder, *arguments) for arguments in commands.values()] for _ in range(ROUNDS)]
    times = dict(zip(commands, map(median, zip(*rounds, strict=True)), strict=True))
    times["`liftsift run` with no Prefect database yet (one run)"] = first
    baseline = next(iter(times.values()))
    table(["Command", "Seconds", "Ratio"], [[key, f"{t:.1f}", f"{t / baseline:.2f}"] for key, t in times.items()])


if __name__ == "__main__":
    main()
