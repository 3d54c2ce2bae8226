"""liftsift on a Spark cluster of two executor processes: its time, its jobs, lost executors and a very heavy user.

Takes the names of the parts to run, or runs them all. It needs the `spark` extra and Java.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import duckdb
import speed_data
from common import table
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession
from speed import FOLDER, JOIN, generated, log_job, scorecard_job

import liftsift

EVENTS, UNITS = 30_000_000, 1_200_000


def start_cluster() -> SparkSession:
    """Start two executors with one core and a heap of 1 GB each. Spark's other settings are its defaults."""
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1",
        PYSPARK_PYTHON=sys.executable,
        SPARK_SCALA_VERSION="2.13",
        SPARK_HOME=_find_spark_home(),
    )
    config = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": False, "spark.ui.showConsoleProgress": False}
    session = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=config).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    return session


def measure(session: SparkSession, work: Callable[[], object]) -> tuple[float, int, object]:
    """Return the seconds and the Spark jobs that some work takes, and its result."""
    scheduler = session.sparkContext._jsc.sc().dagScheduler()
    jobs, start, result = scheduler.numTotalJobs(), time.perf_counter(), work()
    return time.perf_counter() - start, scheduler.numTotalJobs() - jobs, result


def read_out(job: dict, engine: str = "spark") -> Callable[[], list[float]]:
    def work() -> list[float]:
        effects = liftsift.analyze(job["spec"] | {"engine": engine}).effects.dropna(subset="se")
        return [*effects.effect, *effects.se]

    return work


def compare_with_duckdb(job: dict, found: list[float]) -> str:
    gaps = (abs(ours / theirs - 1) for ours, theirs in zip(found, read_out(job, "duckdb")(), strict=True))
    return f"{max(gaps):.0e}"


def jobs(session: SparkSession) -> None:
    files = generated(speed_data.scorecard_log, 1_000_000, 50_000, 100)
    runs = {f"{count} metrics": measure(session, read_out(scorecard_job(files, count))) for count in (5, 100)}
    table(["With a pre-period", "Jobs"], ([name, str(run[1])] for name, run in runs.items()))


def speed(session: SparkSession) -> None:
    files = generated(speed_data.event_log, EVENTS, UNITS)
    query = JOIN.replace('"', "`").replace("read_parquet(?)", "parquet.`{}`").format(*files)
    by_hand = min(measure(session, lambda: session.sql(query).collect())[0] for _ in range(2))
    seconds, launched, found = measure(session, read_out(job := log_job(files)))
    table(
        ["30 million events", "Seconds", "Ratio", "Jobs", "Largest relative difference from DuckDB"],
        [
            ["Spark SQL for one metric", f"{by_hand:.0f}", "1", "", ""],
            ["liftsift", f"{seconds:.0f}", f"{seconds / by_hand:.1f}", str(launched), compare_with_duckdb(job, found)],
        ],
    )


def heavy_user(session: SparkSession) -> None:
    exposures, log = generated(speed_data.event_log, EVENTS, UNITS)
    skewed = str(FOLDER / "events-with-a-heavy-user.parquet")
    user = 'CASE WHEN hash("at") % 10 = 0 THEN (SELECT min("user") FROM read_parquet($1)) ELSE "user" END'
    duckdb.sql(f'SELECT * REPLACE ({user} AS "user") FROM read_parquet($2)', params=[exposures, log]).to_parquet(skewed)
    seconds, _, found = measure(session, read_out(job := log_job([exposures, skewed])))
    print(f"One user with a tenth of the events: {seconds:.0f} s, {compare_with_duckdb(job, found)} from DuckDB.\n")


def lost_executor(session: SparkSession) -> None:
    def find_executor(_: int) -> int:
        return int(Path(f"/proc/{os.getppid()}/stat").read_text().split()[3])

    job = log_job(generated(speed_data.event_log, 2_000_000, 150_000))
    undisturbed, rows = measure(session, read_out(job))[0], []
    for progress in (0.15, 0.5, 0.85):
        (executor,) = session.sparkContext.range(1, numSlices=1).map(find_executor).collect()
        (timer := threading.Timer(progress * undisturbed, os.kill, (executor, signal.SIGKILL))).start()
        seconds, _, found = measure(session, read_out(job))
        assert not timer.is_alive(), "the readout ended before the executor was killed"
        rows.append([f"{progress:.0%} of {undisturbed:.0f} s", f"{seconds:.0f}", compare_with_duckdb(job, found)])
    table(["An executor is killed after", "Seconds", "Largest relative difference from DuckDB"], rows)


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    parts, cluster = {part.__name__: part for part in (jobs, speed, heavy_user, lost_executor)}, start_cluster()
    for name in sys.argv[1:] or parts:
        parts[name](cluster)
