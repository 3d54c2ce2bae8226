"""`liftsift serve` when it, or its Prefect server, is killed."""

import asyncio
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings

from liftsift.flows.runtime.embedded_server import embedded_server
from liftsift.flows.serving.overdue_runs import are_stalled
from serving import kill, serving
from webhooks import eventually, experiment, webhook

pytestmark = pytest.mark.deployed


def test_after_a_kill_the_orphan_is_marked_crashed_and_one_run_replaces_all_late_ones(here, hook):
    (here / "specs").mkdir()
    experiment(here / "specs", ["${HOOK}"], effect=0, end="2100-01-01", stale_after="9000d")
    with serving(here, "--limit", "1") as serve:
        serve.says("runs only by hand")
        serve.start_run()
        eventually(lambda: serve.states() == ["Running"])
        kill(serve.process.pid, *(children := serve.children(server=False)))
        assert children

    with serving(here, "--keep", "0") as serve:
        assert "stopped or killed" in eventually(lambda: hook.messages)[0]
        eventually(lambda: serve.states() == ["Crashed"])
        serve.says("runs only by hand")
        for hours in range(1, 7):
            serve.start_run(datetime.now(UTC) - timedelta(hours=hours))
        eventually(lambda: serve.states() == ["Completed", "Crashed", *["Skipped"] * 5], 200)
        assert "Recovered: the readout runs again" in hook.messages[1]
        assert (len(list(here.glob("readouts/shop/2*"))), list(here.glob("readouts/.run-*"))) == (1, [])
        serve.stop()


def test_a_server_that_dies_is_reported_and_started_again_and_the_heartbeat_goes_on(here, hook):
    (here / "specs").mkdir()
    experiment(here / "specs", ["${HOOK}"])
    with webhook() as operator:
        options = ("--operator", operator.url, "--heartbeat", f"http://127.0.0.1:{operator.server_port}/")
        with serving(here, *options) as serve:
            eventually(lambda: operator.beats)
            kill(*serve.children(server=True))
            eventually(lambda: operator.messages[1:])
            assert "The embedded Prefect server was killed by signal 9" in operator.messages[0]
            assert "Recovered: liftsift runs again" in operator.messages[1]
            serve.says("killed by signal 9")
            serve.start_run()
            assert "Final verdict" in eventually(lambda: hook.messages)[0]
            eventually(lambda: operator.beats > 1)
            serve.stop()


def test_an_outage_of_the_users_own_server_is_reported_and_waited_out(here, hook):
    (here / "specs").mkdir()
    experiment(here / "specs", [])
    with ExitStack() as server:
        api = server.enter_context(embedded_server(0)).wait_for_url()
        with serving(here, "--operator", "${HOOK}", api=api) as serve:
            serve.says("runs only by hand")
            server.close()
            assert "The Prefect server does not answer" in eventually(lambda: hook.messages)[0]
            server.enter_context(embedded_server(urlsplit(api).port)).wait_for_url()
            assert "Recovered" in eventually(lambda: hook.messages[1:])[0]
            server.close()
            serve.stop()


def test_the_servers_own_errors_reach_the_log(here):
    (here / "prefect.db").write_text("This is not a database. " * 100)
    line = [sys.executable, "-m", "liftsift", "serve", ".", "--port", "0", "--report-port", "0"]
    done = subprocess.run(
        line, env={**os.environ, "PREFECT_HOME": str(here)}, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 1
    assert re.search(r"^The Prefect server reported an error: .*not a database", done.stderr, re.MULTILINE), done.stderr


def test_a_missed_run_is_made_up_and_one_that_hangs_is_stopped(here, hook):
    (specs := here / "specs").mkdir()
    experiment(specs, ["${HOOK}"], end="2100-01-01", schedule="0 6 1 1 *")
    with serving(here) as serve:
        serve.says("runs on the schedule")
        serve.stop()
    due = datetime.now(UTC).replace(second=0, microsecond=0) + timedelta(minutes=1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        units = {
            "path": f"http://127.0.0.1:{silent.getsockname()[1]}/units.csv",
            "id": "id",
            "variant": "arm",
            "time": "at",
        }
        experiment(specs, ["${HOOK}"], end="2100-01-01", schedule=f"{due.minute} {due.hour} * * *", units=units)
        eventually(lambda: datetime.now(UTC) > due)
        with serving(here, "--run-timeout", "5s") as serve:
            serve.says("missed a scheduled run")
            assert "ran out of time" in eventually(lambda: hook.messages, 120)[0]
            assert serve.states().count("Crashed") == 1


def test_runs_are_stalled_if_one_is_long_overdue_and_none_has_started(here):
    (here / "specs").mkdir()
    with serving(here) as serve, temporary_settings({PREFECT_API_URL: str(serve.api.base_url)}):
        # No runner takes this deployment's runs.
        flow = serve.api.post("flows/", json={"name": "idle"}).json()
        deployment = serve.api.post("deployments/", json={"name": "idle", "flow_id": flow["id"]}).json()["id"]

        def is_stalled_with(kind, minutes):
            at = (datetime.now(UTC) - timedelta(minutes=minutes)).isoformat()
            state = {"type": kind, "state_details": {"scheduled_time": at}}
            serve.api.post(f"deployments/{deployment}/create_flow_run", json={"state": state})
            return asyncio.run(are_stalled([deployment]))

        steps = [("SCHEDULED", 5), ("SCHEDULED", 40), ("RUNNING", 1)]
        assert [is_stalled_with(*step) for step in steps] == [False, True, False]
