"""The flow on a real Prefect server, started by the command itself."""

import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import duckdb
import pytest

from arm_tables import arm_table
from liftsift.flows.runtime.embedded_server import embedded_server
from support import command, snapshot, table_spec, unit_table, write_spec

STAGES = [
    *("load-spec", "ingest", "validate", "aggregate", "validate-aggregates"),
    *("fit", "posteriors", "test", "publish", "alert", "update-index", "create-artifact"),
]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder laid out as a user's own Prefect project might be."""
    folder = tmp_path_factory.mktemp("project")
    for name in ("flows", "tasks", "stats"):
        (folder / f"{name}.py").write_text("raise ImportError('the user has a module of this name')")
    unit_table(effect=1).to_csv(folder / "units.csv", index=False)
    write_spec(folder / "good.yaml", table_spec(units={"path": "units.csv"}, name="good {name}"))
    return folder


def start(project, *arguments, verb="run", **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "liftsift", verb, *arguments],
        cwd=project,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, errors = process.communicate(timeout=400)
    assert "Traceback" not in output + errors
    return process.returncode, output, errors


def recorded(query):
    with closing(sqlite3.connect(f"{os.environ['PREFECT_HOME']}/prefect.db")) as database:
        return database.execute(query).fetchall()


def tasks_of(name):
    return recorded(
        f"""SELECT t.name, t.state_type, t.run_count FROM task_run t JOIN flow_run f ON t.flow_run_id = f.id
            WHERE f.name = '{name}' ORDER BY t.start_time"""
    )


@pytest.mark.slow
def test_two_first_runs_at_once_create_the_database_and_record_every_task(project, tmp_path, monkeypatch):
    # The Prefect home that the tests share may already have been used.
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    (project / "bad.csv").write_text("arm,y\na,1\nb,many\n")
    write_spec(project / "bad.yaml", table_spec(units={"path": "bad.csv"}))
    assert not os.listdir(os.environ["PREFECT_HOME"])  # noqa: PTH208
    good = start(project, "good.yaml", "--json", "--as-of", "2026-03-01")
    bad = start(project, "bad.yaml", "--out", "other")

    status, output, errors = finish(good)
    assert status == 0, errors
    direct = command("run --direct --json --as-of 2026-03-01 --out", project / "direct", project / "good.yaml")
    assert json.loads(output) == json.loads(direct.stdout)
    assert not re.search("INFO|WARNING|ERROR|Warning", errors)

    status, output, errors = finish(bad)
    assert (status, output) == (2, "")
    assert '"many" on line 3' in errors
    assert not (project / "other").exists()

    assert tasks_of("good {name}") == [(name, "COMPLETED", 1) for name in STAGES]
    assert tasks_of("bad") == [("load-spec", "COMPLETED", 1), ("ingest", "FAILED", 1)]
    assert "**Ship: b.**" in recorded("SELECT data FROM artifact WHERE type = 'markdown'")[0][0]
    assert recorded("SELECT 1 FROM log WHERE task_run_id IS NOT NULL AND message = 'Reading units.csv'")


def test_a_configured_server_is_used_and_a_locked_file_is_retried(project):
    connection = duckdb.connect(project / "busy.duckdb")
    connection.from_df(unit_table()).create("units")
    # Or closing would write the file, which on a busy disk can outlast the retries.
    connection.execute("CHECKPOINT")
    write_spec(project / "busy.yaml", table_spec(units={"path": "busy.duckdb"}, allocation={"a": 9, "b": 1}))
    with embedded_server() as server:
        process = start(project, "busy.yaml", "--debug", PREFECT_API_URL=server.wait_for_url())
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        assert any("Retry 1/2" in line for line in process.stderr)
        connection.close()
        output, errors = process.communicate()
        watchdog.cancel()
    assert process.returncode == 3, errors
    assert "Invalid: b" in output
    assert recorded("SELECT state_type FROM flow_run WHERE name = 'busy'") == [("COMPLETED",)]


@pytest.mark.slow
def test_a_portfolio_is_a_flow_too(project):
    arm_table().to_csv(project / "arms.csv", index=False)
    status, output, errors = finish(start(project, "arms.csv", "--alpha", "0.1", verb="portfolio"))
    assert status == 0, errors
    assert "of 80 tests" in output
    stages = ("load-spec", "ingest", "validate", "rank", "publish", "update-index", "create-artifact")
    assert tasks_of("arms") == [(name, "COMPLETED", 1) for name in stages]


@pytest.mark.slow
def test_a_server_that_does_not_answer_gets_a_short_message(project):
    before = snapshot(project)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{ours.getsockname()[1]}"
        status, _, errors = finish(start(project, "good.yaml", PREFECT_API_URL=f"http://me:hunter2@{host}/api"))
    assert status == 1
    assert f"server at {host} does not answer" in errors
    assert "hunter2" not in errors
    assert snapshot(project) == before
