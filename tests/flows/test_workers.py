"""deployments/prefect.yaml on a real server and worker, and runs that are killed."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest

import liftsift
from liftsift.flows.runtime.embedded_server import embedded_server
from serving import descendants, kill
from support import ROOT, command, snapshot
from webhooks import TOKEN, eventually, experiment, prefect_api

pytestmark = pytest.mark.deployed

KILLED_AT = """
import os, signal, sys
from importlib import import_module
from liftsift.cli import main

module, name, calls = import_module(sys.argv.pop(1)), sys.argv.pop(1), iter(range(int(sys.argv.pop(1)), -1, -1))
real = getattr(module, name)
setattr(module, name, lambda *a, **k: real(*a, **k) if next(calls) else os.kill(os.getpid(), signal.SIGKILL))
main()
"""


UNITS = {"id": "id", "variant": "arm", "time": "at"}


@contextmanager
def stalled_log():
    """An address that takes the request, and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/units.csv"


def test_a_process_worker_completes_each_deployment_and_reports_a_killed_sweep(here, hook):
    (here / "specs").mkdir()
    shutil.copytree(ROOT / "deployments", here / "deployments")
    first = (datetime.now(UTC) - timedelta(days=11)).date()
    experiment(here / "specs", ["${secret:team-hook}"], first=first)
    experiment(here / "specs", [], first=first, file="other.yaml")
    with embedded_server(0) as server, (here / "worker.log").open("w") as log:
        api_url = server.wait_for_url()
        environment = {**os.environ, "PREFECT_API_URL": api_url, "LIFTSIFT_HOME": str(here), "HOOK": hook.url}
        api, prefect = prefect_api(api_url), [sys.executable, "-m", "prefect"]
        secret = (
            "import os; from prefect.blocks.system import Secret; Secret(value=os.environ['HOOK']).save('team-hook')"
        )
        for line in (
            [sys.executable, "-c", secret],
            [*prefect, "work-pool", "create", "liftsift", "--type", "process"],
            [*prefect, "--no-prompt", "deploy", "--all", "--prefect-file", "deployments/prefect.yaml"],
        ):
            done = subprocess.run(line, env=environment, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stdout + done.stderr
        environment["PREFECT_WORKER_QUERY_SECONDS"] = "1"
        line = [*prefect, "worker", "start", "--pool", "liftsift"]
        worker = subprocess.Popen(line, env=environment, cwd=here.parent, stdout=log, stderr=log)

        def start(name, **parameters):
            deployment = api.get(f"deployments/name/liftsift-{name}/{name}").json()["id"]
            run = {"parameters": parameters, "state": {"type": "SCHEDULED"}}
            return f"flow_runs/{api.post(f'deployments/{deployment}/create_flow_run', json=run).json()['id']}"

        def outcome(path):
            return eventually(lambda: {api.get(path).json()["state_type"]} & {"COMPLETED", "FAILED", "CRASHED"})

        def running():
            return [run["name"] for run in api.post("flow_runs/filter").json() if run["state_type"] == "RUNNING"]

        try:
            assert outcome(start("readout", spec="specs/shop.yaml")) == {"COMPLETED"}, (here / "worker.log").read_text()

            with stalled_log() as log_url:
                experiment(here / "specs", ["${HOOK}"], first=first, file="slow.yaml", units=UNITS | {"path": log_url})
                sweep = start("sweep", operator="${HOOK}", interactions=False)
                eventually(lambda: "slow" in running())
                kill(*list(descendants(worker.pid))[-1:])
                assert outcome(sweep) == {"CRASHED"}
                eventually(lambda: not running(), 120)
            titles = [message.split("\n")[0] for message in hook.messages[1:]]
            assert titles == ["liftsift (failed)", "liftsift: slow (failed)"]

            (here / "specs" / "slow.yaml").write_text("units: [")
            assert outcome(start("sweep", heartbeat=f"http://127.0.0.1:{hook.server_port}")) == {"FAILED"}
            assert outcome(start("portfolio")) == {"COMPLETED"}
        finally:
            worker.terminate()
            worker.wait(60)
        direct = [sys.executable, "-m", "liftsift", "run", "specs/shop.yaml", "--direct", "--out", "elsewhere"]
        subprocess.run(direct, env=environment, check=True)
        assert TOKEN not in api.post("logs/filter").text + api.post("flow_runs/filter").text
    assert [path.parts[-3] for path in sorted(here.glob("readouts/*/*/report.html"))] == ["other", "portfolio", "shop"]
    assert "slow.yaml, line" in (here / "readouts" / "index.html").read_text()
    assert (len(hook.messages), hook.beats) == (4, 1)
    assert not any(TOKEN.encode() in (content or b"") for content in snapshot(here).values())


@pytest.mark.parametrize(
    ("module", "function", "call", "published"),
    [
        ("flows.stages", "aggregate", 0, False),
        ("tasks.publish.store.run_folders", "_write", 5, False),
        ("flows.stages", "send_alerts", 0, True),
        ("tasks.alert.delivery", "connect", 0, True),
        ("flows.stages", "update_index", 0, True),
    ],
)
def test_after_a_kill_nothing_is_damaged_and_no_alert_is_lost(module, function, call, published, here, hook):
    experiment(here, ["${HOOK}"], effect=0)
    command("run shop.yaml --direct --as-of 2026-03-02")
    (earlier,) = here.glob("readouts/shop/2*")
    before = snapshot(earlier)
    experiment(here, ["${HOOK}"])
    line = [f"liftsift.{module}", function, str(call), "run", "shop.yaml", "--direct", "--as-of", "2026-03-03"]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_AT, *line], env={**os.environ, "TMPDIR": str(here)}, check=False
    )
    assert killed.returncode == -9

    # What the killed run published must be alerted even if the next run no longer finds it.
    experiment(here, ["${HOOK}"], effect=0 if published else 1)
    assert command("run shop.yaml --direct --as-of 2026-03-04").exit_code == 0
    runs = [liftsift.read_readout(folder) for folder in here.glob("readouts/shop/2*")]
    assert snapshot(earlier) == before
    assert f"{2 + published} runs" in (here / "readouts" / "index.html").read_text()
    assert (len(runs), len(hook.messages)) == (2 + published, 1)


def test_two_runs_at_once_both_publish_and_alert_once(here, hook):
    experiment(here, ["${HOOK}"])
    runs = [subprocess.Popen([sys.executable, "-m", "liftsift", "run", "shop.yaml", "--direct"]) for _ in range(2)]
    assert [run.wait(400) for run in runs] == [0, 0]
    assert "2 runs" in (here / "readouts" / "index.html").read_text()
    assert len(hook.messages) == 1
