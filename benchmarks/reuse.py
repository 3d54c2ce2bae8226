"""What a programme costs: many experiments on one log, and the next day's run from the cache.

Takes the names of the parts to run, or runs them all. Each time is that of a whole `liftsift run` command.
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import speed_data
import yaml
from common import table
from speed import FOLDER, SCORECARD, generated, log_job, scorecard_job


def run(folder: Path, *arguments: str) -> tuple[float, float]:
    """Return the seconds of `liftsift run --direct` in a folder, and the peak GB of any one of its processes."""
    line = [sys.executable, "-m", "liftsift", "run", *arguments, "--direct", "--out", f"out{time.time_ns()}"]
    start, environment = time.perf_counter(), os.environ | {"LIFTSIFT_CACHE": str(folder / "cache")}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process, peak = subprocess.Popen(line, cwd=folder, env=environment, start_new_session=True, **quiet), 0
    with ThreadPoolExecutor(1) as pool:
        end = pool.submit(lambda: (process.wait(), time.perf_counter()))
        while not wait([end], timeout=0.5).done:
            peak = max(peak, *peak_kilobytes(session=process.pid), 0)
    assert not process.returncode, line
    return end.result()[1] - start, peak / 1e6


def peak_kilobytes(session: int) -> Iterator[int]:
    """Yield the peak memory so far of each process in a session. Workers are not the command's own children."""
    for file in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if os.getsid(int(file.parent.name)) == session:
                yield from map(int, re.findall(r"VmHWM:\s*(\d+)", file.read_text()))


def time_queries(exposures: str, log: str, experiments: int) -> float:
    query = SCORECARD.replace("read_parquet($1)", "read_parquet($1) WHERE experiment = $3")
    start = time.perf_counter()
    with duckdb.connect() as connection:
        for number in range(experiments):
            connection.execute("SET enable_progress_bar = false").execute(
                query, [exposures, log, f"e{number}"]
            ).fetchall()
    return time.perf_counter() - start


def programme(folder: Path, counts: tuple[int, ...] = (10,)) -> None:
    (_, log), rows = generated(speed_data.scorecard_log, 5_600_000, 200_000, 100), []
    for count in counts:
        exposures = generated(speed_data.programme_exposures, 200_000, count)
        (specs := folder / f"specs{count}").mkdir()
        for number in range(count):
            spec = scorecard_job([exposures, log], 100, compare_estimators="primary")["spec"]
            spec["units"]["where"] = f"experiment = 'e{number}'"
            (specs / f"e{number}.yaml").write_text(yaml.safe_dump(spec))
        seconds, peak = run(folder, str(specs))
        queries = time_queries(exposures, log, count)
        rows.append([count, f"{queries:.1f}", f"{seconds:.1f}", f"{seconds / queries:.2f}", f"{peak:.2f} GB"])
    table(["Experiments of 100 metrics", "A query for each", "`run DIR`", "Ratio", "Peak memory"], rows)


def hundred(folder: Path) -> None:
    programme(folder, (10, 100))


def next_day(folder: Path) -> None:
    exposures, files = generated(speed_data.daily_json, 120_000, 200_000, 56)
    (folder / "log").mkdir()
    last, *earlier = (Path(files, f"part-{back}.jsonl.gz") for back in range(56))
    for file in earlier:
        (folder / "log" / file.name).symlink_to(file)
    (folder / "spec.yaml").write_text(yaml.safe_dump(log_job([exposures, "log/*.jsonl.gz"])["spec"]))
    (folder / "tiny.csv").write_text("arm,y\n" + "a,1\nb,2\na,3\nb,5\n" * 20)
    start_up = min(run(folder, "tiny.csv", "--variant", "arm", "--control", "a", "--no-cache")[0] for _ in range(3))
    seconds = {"The day before, filling the cache": run(folder, "spec.yaml", "--as-of", "2026-03-27")[0]}
    (folder / "log" / last.name).symlink_to(last)
    seconds["The next day"] = run(folder, "spec.yaml")[0]
    seconds["The next day, with `--no-cache`"] = fresh = run(folder, "spec.yaml", "--no-cache")[0]
    table(
        ["56 files of 120,000 events", f"Seconds, less {start_up:.1f} to start", "Ratio"],
        (
            [name, f"{own - start_up:.1f}", f"{(own - start_up) / (fresh - start_up):.2f}"]
            for name, own in seconds.items()
        ),
    )


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    parts = {part.__name__: part for part in (programme, hundred, next_day)}
    for name in sys.argv[1:] or ("hundred", "next_day"):
        with TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
