"""liftsift beside its peers on large generated files: times, ratios and peak memory.

Takes the names of the parts to run, or runs them all. The files (12 GB) and an environment for the peers go in build/.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import speed_data
from common import ROOT, table

FOLDER = Path(os.environ.get("LIFTSIFT_SPEED_DATA", ROOT / "build" / "speed"))
PEERS = ("tea-tasting==1.14.0", "ibis-framework[duckdb]==12.0.0", "polars==2.2.0")
STAGES = ("start-up", "ingest", "validate", "aggregate", "fit", "test", "factors", "posteriors")

SCAN = "SELECT sum(COLUMNS('^[xy]|spend')::DOUBLE) FROM read_parquet(?)"
JOIN = """
    SELECT arm, count(*), avg(y), var_samp(y), avg(x), var_samp(x), covar_samp(x, y) FROM (
        SELECT arm, coalesce(sum(amount) FILTER (WHERE e."at" >= u."at"), 0) AS y,
               coalesce(sum(amount) FILTER (WHERE e."at" < u."at" AND e."at" >= u."at" - INTERVAL 28 DAY), 0) AS x
        FROM read_parquet(?) AS u LEFT JOIN read_parquet(?) AS e USING ("user") GROUP BY u."user", arm
    ) GROUP BY arm"""
SCORECARD = """
    WITH units AS (FROM read_parquet($1)), totals AS (
        SELECT arm, kind, coalesce(sum(amount) FILTER (WHERE e."at" >= u."at"), 0) AS y,
               coalesce(sum(amount) FILTER (WHERE e."at" < u."at" AND e."at" >= u."at" - INTERVAL 28 DAY), 0) AS x
        FROM units AS u JOIN read_parquet($2) AS e USING ("user") GROUP BY "user", arm, kind
    )
    SELECT arm, kind, any_value(n), sum(y), sum(y * y), sum(x), sum(x * x), sum(x * y)
    FROM totals JOIN (SELECT arm, count(*) AS n FROM units GROUP BY arm) USING (arm) GROUP BY arm, kind"""
GA4 = """
    WITH seen AS (
        SELECT user_pseudo_id, event_timestamp,
               list_filter(event_params, lambda p: p.key = 'exp_variant_string')[1].value.string_value AS variant
        FROM read_parquet($1) WHERE event_name = 'experience_impression'
    ), units AS (
        SELECT user_pseudo_id, min(variant) AS arm, min(event_timestamp) AS exposed FROM seen
        WHERE variant LIKE 'tool-checkout-%' GROUP BY 1
    ), orders AS (
        SELECT user_pseudo_id, event_timestamp, list_filter(event_params, lambda p: p.key = 'value')[1].value AS v
        FROM read_parquet($1) WHERE event_name = 'purchase'
    )
    SELECT arm, count(*), avg(y), var_samp(y) FROM (
        SELECT arm,
               coalesce(sum(coalesce(v.double_value, v.int_value)) FILTER (WHERE event_timestamp >= exposed), 0) AS y
        FROM units LEFT JOIN orders USING (user_pseudo_id) GROUP BY user_pseudo_id, arm
    ) GROUP BY arm ORDER BY arm"""


def generated(generator: Callable, *sizes: int) -> str | list[str]:
    """In another process, since a child's peak memory starts from its parent's."""
    with ProcessPoolExecutor(1) as pool:
        found = pool.submit(generator, FOLDER, *sizes).result()
    return str(found) if isinstance(found, Path) else list(map(str, found))


def peers_python() -> Path:
    python = FOLDER / "peers" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return python


def compare(title: str, jobs: dict[str, dict], *, against: int = 1, rounds: int = 1) -> dict[str, dict]:
    """Jobs take turns, and each one's fastest run counts. Ratios are to the fastest of the first few."""
    pythons = {job["tool"]: sys.executable for job in jobs.values()}
    pythons |= {"tea-tasting": peers_python()} if "tea-tasting" in pythons else {}
    runs: dict[str, list[dict]] = {name: [] for name in jobs}
    for name, job in list(jobs.items()) * rounds:
        command = [pythons[job["tool"]], Path(__file__).with_name("speed_work.py"), json.dumps(job)]
        runs[name].append(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))
    best = {name: min(each, key=lambda run: run["seconds"]) for name, each in runs.items()}
    unit = min(run["seconds"] for run in list(best.values())[:against])
    table(
        [title, "Seconds", "Ratio", "Processor seconds", "Peak memory"],
        (
            [
                name,
                f"{run['seconds']:.1f}",
                f"{run['seconds'] / unit:.2f}",
                f"{run['processor']:.1f}",
                f"{max(each['peak'] for each in runs[name]):.2f} GB",
            ]
            for name, run in best.items()
        ),
    )
    for name, run in best.items():
        print(f"{name}:", ", ".join(f"{stage} {run[stage]:.1f} s" for stage in STAGES if stage in run), end="\n\n")
    return best


def wide_job(units: int, metrics: int, *, limit: str | None = None, **keys: str) -> dict:
    source = {"path": generated(speed_data.wide, units, metrics), "variant": "arm", **keys}
    columns = {f"y{index}": {"column": f"y{index}", "covariates": [f"x{index}"]} for index in range(metrics)}
    spec = {"units": source, "control": "a", "metrics": columns}
    return {"tool": "liftsift", "spec": spec, "limit": limit, "runs": 2}


def event_log(events: int, *, text: bool = False) -> list[str]:
    return generated(speed_data.event_log, events, 2_000_000, text)


def log_job(files: list[str], limit: str | None = None, *, cluster: str | None = None, **keys: object) -> dict:
    exposures, log = files
    ordered = {"events": "log", "where": "kind = 'order'"}
    spec = {
        "units": {"path": exposures, "variant": "arm", "id": "user", "time": "at", "cluster": cluster},
        "events": {"log": {"path": log, "id": "user", "time": "at"}},
        "control": "a",
        "start": "2026-03-01",
        "end": "2026-03-28",
        "pre_period": "28d",
        "metrics": {
            "revenue": {"events": "log", "aggregate": "sum", "column": "amount", "estimator": "weighted"},
            "orders": {**ordered, "aggregate": "count"},
            "bought_in_a_week": {**ordered, "aggregate": "any", "window": "7d"},
            "active_days": {"events": "log", "aggregate": "active_days"},
            "order_value": {"ratio": ["revenue", "orders"]},
        },
    }
    return {"tool": "liftsift", "spec": spec | keys, "limit": limit}


def scorecard_job(files: list[str], metrics: int, limit: str | None = None, **keys: object) -> dict:
    """A filtered sum with a pre-period for each kind of event. The first is primary."""
    sums = {
        f"k{kind}": {"events": "log", "aggregate": "sum", "column": "amount", "where": f"kind = 'k{kind}'"}
        | {"role": "secondary" if kind else "primary"}
        for kind in range(metrics)
    }
    return log_job(files, limit, metrics=sums, **keys)


def scorecard() -> None:
    files = generated(speed_data.scorecard_log, 5_600_000, 200_000, 100)
    larger = generated(speed_data.scorecard_log, 56_000_000, 200_000, 1000)
    jobs = {
        "A query for means and CUPED terms": {"tool": "query", "query": SCORECARD, "files": files},
        "liftsift, `compare_estimators: primary`": scorecard_job(files, 100, compare_estimators="primary"),
        "liftsift, by default": scorecard_job(files, 100),
        "1,000 metrics, 56 million events, `primary`, `buckets`, limited to 4GB": scorecard_job(
            larger, 1000, "4GB", compare_estimators="primary", fdr={"correlation": "buckets"}
        ),
    }
    compare("100 metrics, 5.6 million events", jobs, rounds=3)


def wide() -> None:
    path = generated(speed_data.wide, 10_000_000, 20)
    peer = {"tool": "tea-tasting", "path": path, "metrics": 20, "runs": 2}
    jobs = {
        "tea-tasting on Ibis and DuckDB": {**peer, "backend": "DuckDB"},
        "tea-tasting on Polars": {**peer, "backend": "Polars"},
        "A bare scan": {"tool": "query", "query": SCAN, "files": [path], "runs": 2},
        "liftsift": wide_job(10_000_000, 20),
        "liftsift, checking an `id` too": wide_job(10_000_000, 20, id="id"),
    }
    found = compare("10 million units, 20 metrics", jobs, against=2, rounds=3)
    effects = [run["effect"] for name, run in found.items() if jobs[name]["tool"] != "query"]
    assert max(effects) / min(effects) < 1.001, "the tools disagree on the first effect"


def log() -> None:
    files = generated(speed_data.event_log, 28_000_000, 1_200_000)
    jobs = {"A join for one metric": {"tool": "query", "query": JOIN, "files": files}, "liftsift": log_job(files)}
    compare("28 million events, integer ids", jobs, rounds=3)
    for ids, files in (("integer", event_log(50_000_000)), ("text", event_log(50_000_000, text=True))):
        jobs = {"A join for one metric": {"tool": "query", "query": JOIN, "files": files}, "liftsift": log_job(files)}
        if ids == "integer":
            jobs["liftsift, limited to 2GB"] = log_job(files, "2GB")
            jobs["liftsift, in Berlin's time zone"] = log_job(files, timezone="Europe/Berlin")
            jobs["liftsift, with 2,000 clusters"] = log_job(files, cluster="store")
        compare(f"50 million events, {ids} ids", jobs, rounds=2)


def questions() -> None:
    files = event_log(50_000_000)
    job = log_job(files)
    metrics = job["spec"]["metrics"] | {
        "p90": job["spec"]["metrics"]["orders"] | {"aggregate": "quantile", "column": "amount", "quantile": 0.9},
        "funnel": {"funnel": [{"events": "log", "where": f"kind = '{kind}'"} for kind in ("view", "cart", "order")]},
    }
    jobs = {"A join for one metric": {"tool": "query", "query": JOIN, "files": files}, "liftsift": job}
    jobs["With a quantile and a funnel"] = job | {"spec": job["spec"] | {"metrics": metrics}}
    compare("50 million events, integer ids", jobs, rounds=2)


def nested() -> None:
    source = {"path": generated(speed_data.ga4_export, 10_000_000, 500_000), "preset": "ga4"}
    purchases = {"events": "log", "where": "event = 'purchase'"}
    metrics = {
        "revenue": {**purchases, "aggregate": "sum", "column": "event_params.value"},
        "bought": {**purchases, "aggregate": "any"},
        "pages": {"events": "log", "aggregate": "count", "where": "event = 'page_view'"},
    }
    spec = {"units": {**source, "experiment": "checkout"}, "events": {"log": source}, "control": "a"}
    jobs = {
        "A query for one metric": {"tool": "query", "query": GA4, "files": [source["path"]]},
        "liftsift": {"tool": "liftsift", "spec": spec | {"metrics": metrics, "end": "2026-03-28"}},
    }
    query, ours = compare("10 million GA4 events", jobs, rounds=3).values()
    (_, _, control, _), (_, _, treatment, _) = query["effect"]
    assert abs(ours["effect"] / (treatment - control) - 1) < 1e-9, "the tools disagree on the first effect"


def history() -> None:
    jobs = {f"{days} days": log_job(generated(speed_data.daily_files, 200_000, 500_000, days)) for days in (56, 560)}
    compare("Daily files of 200,000 events", jobs, rounds=3)


def growth() -> None:
    compare("Events, limited to 2GB", {f"{n} million": log_job(event_log(n * 1_000_000), "2GB") for n in (10, 100)})
    compare("Metrics, limited to 2GB", {str(n): wide_job(1_000_000, n, limit="2GB") for n in (20, 200)})


def covariates() -> None:
    path, flags = generated(speed_data.binary_covariates, 21_000_000, 400), [f"x{index}" for index in range(400)]
    metrics = {"spend": {"column": "spend", "covariates": flags}}
    spec = {"units": {"path": path, "variant": "arm"}, "control": "a", "metrics": metrics, "factors": flags}
    jobs = {
        "A bare scan": {"tool": "query", "query": SCAN, "files": [path]},
        "liftsift": {"tool": "liftsift", "spec": spec},
    }
    compare("21 million units, 400 covariates", jobs)


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    parts = {part.__name__: part for part in (scorecard, wide, log, questions, nested, history, growth, covariates)}
    for name in sys.argv[1:] or parts:
        parts[name]()
