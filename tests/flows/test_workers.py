"""deployments/prefect.yaml on a real server and worker, and runs that are killed."""

import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

import liftsift
from liftsift.flows.runtime.embedded import embedded_server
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


def test_a_process_worker_completes_each_deployment(here, hook):
    (here / "specs").mkdir()
    shutil.copytree(ROOT / "deployments", here / "deployments")
    first = (datetime.now(UTC) - timedelta(days=11)).date()
    experiment(here / "specs", ["${secret:team-hook}"], first=first)
    experiment(here / "specs", [], first=first, file="other.yaml")
    with embedded_server(0) as address, (here / "worker.log").open("w") as log:
        environment = {**os.environ, "PREFECT_API_URL": address(), "LIFTSIFT_HOME": str(here), "HOOK": hook.url}
        api, prefect = prefect_api(address()), [sys.executable, "-m", "prefect"]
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
        start = [*prefect, "worker", "start", "--pool", "liftsift"]
        worker = subprocess.Popen(start, env=environment, cwd=here.parent, stdout=log, stderr=log)

        def outcome(name, **parameters):
            deployment = api.get(f"deployments/name/liftsift-{name}/{name}").json()["id"]
            run = {"parameters": parameters, "state": {"type": "SCHEDULED"}}
            path = f"flow_runs/{api.post(f'deployments/{deployment}/create_flow_run', json=run).json()['id']}"
            return eventually(lambda: {api.get(path).json()["state_type"]} & {"COMPLETED", "FAILED", "CRASHED"})

        try:
            assert outcome("readout", spec="specs/shop.yaml") == {"COMPLETED"}, (here / "worker.log").read_text()
            (here / "specs" / "broken.yaml").write_text("units: [")
            assert outcome("sweep") == {"FAILED"}
            assert outcome("portfolio") == {"COMPLETED"}
        finally:
            worker.terminate()
            worker.wait(60)
        direct = [sys.executable, "-m", "liftsift", "run", "specs/shop.yaml", "--direct", "--out", "elsewhere"]
        subprocess.run(direct, env=environment, check=True)
        assert TOKEN not in api.post("logs/filter").text + api.post("flow_runs/filter").text
    assert [path.parts[-3] for path in sorted(here.glob("readouts/*/*/report.html"))] == ["other", "portfolio", "shop"]
    assert "broken.yaml, line" in (here / "readouts" / "index.html").read_text()
    assert len(hook.messages) == 2
    assert not any(TOKEN.encode() in (content or b"") for content in snapshot(here).values())


@pytest.mark.parametrize(
    ("module", "function", "call", "published"),
    [
        ("flows.stages", "aggregate", 0, False),
        ("tasks.publish.store.runs", "_write", 5, False),
        ("flows.stages", "send_alerts", 0, True),
        ("tasks.alert.delivery", "_send", 0, True),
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

    # What the killed run published must be told even if the next run no longer finds it.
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
