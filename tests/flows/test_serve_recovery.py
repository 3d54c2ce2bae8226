"""`liftsift serve` when it, or its Prefect server, is killed."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import pytest

from liftsift.flows.runtime.embedded_server import embedded_server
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
