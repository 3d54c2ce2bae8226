"""`run DIR`, and that neither sharing a source nor keeping it in the cache changes a result."""

import json
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import liftsift
from liftsift.cli.worker_processes import Workers
from liftsift.engine import DuckEngine
from shoppers import shoppers, shoppers_spec
from support import command, differences, table_spec, unit_table, write_spec

WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "txt": lambda rows, path: path.write_text("Orders\n\n" + rows.to_csv(sep=";", decimal=",", index=False), "utf-16"),
    "jsonl.gz": lambda rows, path: rows.to_json(path, orient="records", lines=True, date_format="iso"),
}


def write_shop(kind="csv", prefix="../"):
    """Write two specs with different metrics on a log of daily files. Return each file's rows."""
    shop, days = shoppers(300, days_before=4), {}
    shop["units"].to_csv("units.csv", index=False)
    Path("specs").mkdir()
    for day, rows in shop["log"].assign(items=shop["log"].id % 5).round({"amount": 2}).groupby("at"):
        (path := Path(f"log/date={day:%F}/part.{kind}")).parent.mkdir(parents=True)
        WRITERS[kind](days.setdefault(path, rows), path)
    for name, pre_period, own in (
        ("a", "4d", {}),
        ("b", "2d", {"column": "items", "where": "amount > 9", "window": "3d"}),
    ):
        spec = shoppers_spec({"y": own | {"estimator": "adjusted"}}, pre_period=pre_period)
        spec["units"]["path"], spec["events"]["log"]["path"] = "../units.csv", f"{prefix}log/*/*.{kind}"
        write_spec(Path(f"specs/{name}.yaml"), spec)
    return days


def assert_as_if_alone(as_of, options=""):
    """Each call publishes in a new folder, so that no earlier results are reused."""
    done = command(f"run specs --direct --json --as-of {as_of} --out out{len(list(Path().glob('out*')))} {options}")
    outcomes = json.loads(done.stdout)
    assert [outcome["status"] for outcome in outcomes] == [0, 0], outcomes
    for outcome in outcomes:
        shared, alone = liftsift.read_readout(outcome["run"]), liftsift.analyze(outcome["spec"], as_of=as_of)
        assert alone.to_dict() == shared.to_dict() | {"interactions": []}


@pytest.fixture
def parsed(monkeypatch):
    """An item for each file that was parsed for the cache."""
    queries, real = [], DuckEngine.write_parquet
    monkeypatch.setattr(
        DuckEngine,
        "write_parquet",
        lambda *given: queries.extend(["text"] * ("read_csv" in str(given[1]).lower())) or real(*given),
    )
    return queries


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kind", "is_url"), [(0, "csv", False), (1, "jsonl.gz", False), (2, "txt", False), (3, "csv", True)]
)
def test_cached_shared_and_fresh_runs_agree_after_random_changes(seed, kind, is_url, cache_folder):
    rng, days = np.random.default_rng(seed), write_shop(kind, f"file://{Path.cwd()}/" if is_url else "../")
    assert_as_if_alone("2026-03-08")
    for step in range(5):
        for change in rng.choice(
            ["append", "rewrite", "delete", "late file", "new column", "damage"], 3, replace=False
        ):
            rows = days[path := rng.choice(sorted(days))]
            if change == "delete":
                del days[path]
                path.unlink()
            elif change == "damage":
                for entry in rng.choice(sorted(cache_folder.glob("*/*")), 8):
                    entry.write_bytes(entry.read_bytes()[::-1])
            else:
                path = path.with_name(f"late{step}.{kind}") if change == "late file" else path
                edited = {
                    "append": pd.concat([rows, rows.head(3).assign(amount=7.5)]),
                    "new column": rows.assign(tag="x"),
                }
                days[path] = edited.get(change, rows.assign(amount=rng.permutation(rows.amount)))
                WRITERS[kind](days[path], path)
        assert_as_if_alone(f"2026-03-{rng.integers(6, 16):02}", "--no-cache" if step == 2 else "")


@pytest.mark.slow
def test_each_file_is_parsed_once_and_again_only_if_its_content_changes(cache_folder, parsed):
    days = write_shop()
    assert_as_if_alone("2026-03-14", "--no-cache")
    assert (len(parsed), cache_folder.exists()) == (len(days) + 1, False)
    assert_as_if_alone("2026-03-14")
    parsed.clear()
    status = (path := Path("log/date=2026-03-02/part.csv")).stat()
    path.write_text(path.read_text().replace(",2", ",3").replace(",3026", ",2026"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert_as_if_alone("2026-03-14")
    assert (len(parsed), path.stat().st_size) == (1, status.st_size)


@pytest.mark.slow
def test_changing_how_a_source_is_read_gives_no_stale_result(cache_folder):
    Path("u.csv").write_bytes(unit_table().assign(arm=["a", "ž"] * 200, y="1,250").to_csv(sep=";").encode("cp1250"))
    seen = []
    for keys in ({"encoding": "cp1250", "decimal": ","}, {"encoding": "cp1251", "decimal": "."}):
        write_spec(Path("s.yaml"), table_spec(units={"path": "u.csv", **keys}))
        (row,) = json.loads(command("run s.yaml --direct --json").stdout)["effects"]
        seen.append((row["variant"], row["mean_control"]))
    assert seen == [("ž", 1.25), ("ћ", 1250)]


def test_analyze_keeps_nothing(cache_folder):
    unit_table().to_csv("u.csv")
    liftsift.analyze(table_spec(units={"path": "u.csv"}))
    assert not cache_folder.exists()


@pytest.mark.slow
def test_one_line_for_each_spec_and_the_gravest_exit_status(cache_folder):
    unit_table(effect=1).to_csv("u.csv")
    good, source = table_spec(units={"path": "u.csv"}), {"path": "gone.csv"}
    assert "has no spec" in command("run . --direct").stderr
    write_spec(Path("good.yaml"), good)
    write_spec(Path("later.yaml"), good | {"start": "2099-01-01"})
    done = command("run . --direct")
    assert (done.exit_code, done.stdout) == (
        0,
        "good: Ship (b). 400 units.\nlater: Skipped, since it starts on 2099-01-01.\n",
    )
    write_spec(Path("skewed.yaml"), good | {"allocation": {"a": 9, "b": 1}})
    assert command("run . --direct").exit_code == 3
    write_spec(Path("absent.yaml"), table_spec(units=source))
    Path("broken.yaml").write_text("units: [")
    done = command("run . --direct")
    lines = dict(line.split(": ", 1) for line in done.stdout.splitlines())
    assert (done.exit_code, sorted(lines)) == (2, ["absent", "broken.yaml", "good", "later", "skewed"])
    assert ("gone.csv" in lines["absent"], lines["good"]) == (True, "Ship (b). 400 units.")


KILLED_WHILE_WRITING = """
import os, signal, sys
from liftsift import cache, cli
real, calls = cache._copy, []

def copy(source, target, size, name):
    calls.append(name)
    if len(calls) > 12 and size > 500:
        target.write(source.read(size // 2)), target.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    return real(source, target, size, name)

cache._copy = copy
cli.main()
"""


@pytest.mark.slow
def test_a_killed_run_and_two_at_once_leave_every_result_right(cache_folder):
    write_shop()
    line = ["run", "specs", "--direct", "--json", "--as-of", "2026-03-14", "--out"]
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, *line, "killed"], check=False)
    assert (killed.returncode, len(list(cache_folder.glob("*/*.partial")))) == (-signal.SIGKILL, 1)
    both = [subprocess.Popen([sys.executable, "-m", "liftsift", *line, out], stdout=subprocess.PIPE) for out in "xy"]
    for outcome in (outcome for run in both for outcome in json.loads(run.communicate()[0])):
        alone = liftsift.analyze(outcome["spec"], as_of="2026-03-14").to_dict()
        assert not differences(alone, liftsift.read_readout(outcome["run"]).to_dict() | {"interactions": []})
    assert_as_if_alone("2026-03-14")


@pytest.mark.slow
def test_under_prefect_each_spec_is_a_flow_run_on_one_server(cache_folder):
    write_shop()
    home = Path("prefect").absolute()
    line = [sys.executable, "-m", "liftsift", "run", "specs"]
    done = subprocess.run(
        line, env=os.environ | {"PREFECT_HOME": str(home)}, capture_output=True, text=True, check=True
    )
    assert (done.stderr.count("Starting an embedded Prefect server"), len(done.stdout.splitlines())) == (1, 2)
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        runs = database.execute("SELECT name, state_type FROM flow_run ORDER BY name").fetchall()
    assert runs == [("a", "COMPLETED"), ("b", "COMPLETED")]


@pytest.mark.slow
def test_a_killed_worker_spares_the_other_items():
    signals = [signal.SIGCONT, signal.SIGKILL, signal.SIGCONT, signal.SIGCONT]
    assert list(Workers(2, 1, "4GB").map(signal.raise_signal, signals, int)) == [None, 9, None, None]


@pytest.mark.slow
def test_worker_processes_give_the_same_results(cache_folder, monkeypatch):
    monkeypatch.setattr(Workers, "plan", lambda *_: Workers(2, 1, "4GB"))
    write_shop()
    assert_as_if_alone("2026-03-14")


@pytest.mark.slow
def test_workers_import_none_of_the_users_files_and_build_the_same_index(cache_folder):
    write_shop()
    for name in "ab":
        Path(f"specs/{name}2.yaml").write_text(Path(f"specs/{name}.yaml").read_text().replace("name: ", "name: x"))
    Path("secrets.py").write_text("open('imported', 'w')")
    line = [sys.executable, "-P", "-m", "liftsift", "run", "specs", "--direct", "--as-of", "2026-03-14", "--out", "out"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert len(done.stdout.splitlines()) == 4
    assert not Path("imported").exists()
    from_workers = (index_cache := Path("out/.index.json")).read_text()
    index_cache.unlink()
    command("status --out out")
    assert json.loads(index_cache.read_text()) == json.loads(from_workers)
