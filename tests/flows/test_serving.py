"""`liftsift serve`, on a real Prefect server that it starts."""

import os
import re
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest

from support import snapshot
from webhooks import TOKEN, eventually, experiment, prefect_api

pytestmark = pytest.mark.deployed


def test_a_scheduled_run_fires_publishes_alerts_once_and_is_then_unscheduled(here, hook):
    specs, log, home = here / "specs", here / "log.txt", here / "prefect"
    specs.mkdir()
    (specs / "broken.yaml").write_text("units: [")
    with log.open("w") as file:
        process = subprocess.Popen(
            [sys.executable, "-m", "liftsift", "serve", "specs", "--port", "0", "--limit", "1"],
            stdout=file,
            stderr=file,
            env={**os.environ, "PREFECT_HOME": str(home)},
        )

    def logged(pattern):
        assert process.poll() is None, log.read_text()
        return re.search(pattern, log.read_text())

    try:
        api = prefect_api(eventually(lambda: logged(r"PREFECT_API_URL=(\S+)"))[1])
        assert httpx.get(logged(r"UI: (\S+)")[1], follow_redirects=True).status_code == 200
        eventually(lambda: logged("broken.yaml, line"))
        experiment(specs, ["${HOOK}"], first=(datetime.now(UTC) - timedelta(days=11)).date(), schedule="* * * * *")

        eventually(lambda: logged("no longer scheduled"))
        deployment = api.get("deployments/name/liftsift-readout/shop").json()
        assert deployment["schedules"] == []
        by_hand = {"parameters": {"as_of": str(datetime.now(UTC).date())}, "state": {"type": "SCHEDULED"}}
        api.post(f"deployments/{deployment['id']}/create_flow_run", json=by_hand).raise_for_status()

        def runs():
            return api.post("flow_runs/filter").json()

        eventually(lambda: {run["state_type"] for run in runs()} == {"COMPLETED"})
        assert {run["auto_scheduled"] for run in runs()} == {True, False}
        assert len(list(here.glob("readouts/shop/*/report.html"))) == len(runs())
        (message,) = hook.messages
        assert "Final verdict on b: ship" in message
        ours = {"filter": {"event": {"prefix": ["liftsift."]}}}
        (event,) = eventually(lambda: api.post("events/filter", json=ours).json()["events"])
        assert (event["event"], event["payload"]["verdict"]) == ("liftsift.final", "ship")

        api.post(f"deployments/{deployment['id']}/create_flow_run", json=by_hand).raise_for_status()
        eventually(lambda: any(run["state_type"] == "RUNNING" for run in runs()))
        for child in Path(f"/proc/{process.pid}/task").glob("*/children"):
            for pid in child.read_text().split():
                if b"server_process" not in Path(f"/proc/{pid}/cmdline").read_bytes():
                    os.kill(int(pid), signal.SIGKILL)
        assert "stopped or killed" in eventually(lambda: hook.messages[1:], 120)[0]

        experiment(specs, ["${HOOK}"], end="2100-01-01", schedule="0 6 1 1 *", timezone="Asia/Tokyo")
        eventually(lambda: logged(r"schedule 0 6 1 1 \* \(Asia/Tokyo\)"))
        (schedule,) = api.get(f"deployments/{deployment['id']}").json()["schedules"]
        assert (schedule["active"], schedule["schedule"]["timezone"]) == (True, "Asia/Tokyo")
        (specs / "shop.yaml").unlink()
        eventually(lambda: logged("its spec is gone"))
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 0
    finally:
        process.kill()
    assert "Traceback" not in log.read_text()
    assert not any(TOKEN.encode() in (content or b"") for content in snapshot(here).values())
