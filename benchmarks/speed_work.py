"""One timed piece of work for speed.py, in a process of its own. It takes a job as JSON, and prints its figures."""

import json
import resource
import sys
import time
from collections.abc import Callable


def liftsift_job(job: dict, stages: dict[str, float]) -> Callable[[], object]:
    import pandas as pd

    import liftsift
    from liftsift.flows import stages as flow

    small = {"units": {"variant": "arm"}, "control": "a", "metrics": {"y": {"column": "y"}}}
    liftsift.analyze(small, data={"units": pd.DataFrame({"arm": ["a", "b"] * 50, "y": range(100)})})

    def timed(name: str, stage: Callable) -> Callable:
        def run(*args: object, **kwargs: object) -> object:
            start, result = time.perf_counter(), stage(*args, **kwargs)
            stages[name] = time.perf_counter() - start
            return result

        return run

    def work() -> object:
        readout = liftsift.analyze(job["spec"], memory_limit=job.get("limit"))
        assert readout.valid
        return readout.effects.query("headline").effect.iloc[0]

    flow.run_directly = timed
    return work


def tea_tasting_job(job: dict, stages: dict[str, float]) -> Callable[[], object]:
    import ibis
    import polars
    import tea_tasting

    metrics = {f"y{index}": tea_tasting.Mean(f"y{index}", f"x{index}") for index in range(job["metrics"])}
    experiment = tea_tasting.Experiment(metrics, variant="arm")
    read = polars.scan_parquet if job["backend"] == "Polars" else lambda path: ibis.duckdb.connect().read_parquet(path)
    experiment.analyze(read(job["path"]).head(1000), control="a")
    return lambda: experiment.analyze(read(job["path"]), control="a")["y0"].effect_size


def query_job(job: dict, stages: dict[str, float]) -> Callable[[], object]:
    import duckdb

    def work() -> object:
        with duckdb.connect() as connection:
            return connection.execute("SET enable_progress_bar = false").execute(job["query"], job["files"]).fetchall()

    return work


if __name__ == "__main__":
    begun, job, stages = time.perf_counter(), json.loads(sys.argv[1]), {}
    work = {"liftsift": liftsift_job, "tea-tasting": tea_tasting_job, "query": query_job}[job["tool"]](job, stages)
    start_up, runs = time.perf_counter() - begun, []
    for _ in range(job.get("runs", 1)):
        start, processor = time.perf_counter(), time.process_time()
        effect = work()
        runs.append({"seconds": time.perf_counter() - start, "processor": time.process_time() - processor, **stages})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    best = min(runs, key=lambda run: run["seconds"])
    print(json.dumps({**best, "start-up": start_up, "peak": peak / 1e9, "effect": effect}))
