"""`liftsift serve`, on a real Prefect server that it starts."""

import re
from datetime import UTC, datetime, timedelta
from html import unescape

import httpx
import pytest

from serving import kill, serving
from support import snapshot
from webhooks import TOKEN, eventually, experiment, webhook

pytestmark = pytest.mark.deployed


def test_a_scheduled_run_publishes_and_is_unscheduled_and_its_verdict_outlasts_an_outage(here, hook):
    (specs := here / "specs").mkdir()
    (specs / "broken.yaml").write_text("units: [")
    hook.status = 503
    with webhook() as operator, serving(here, "--limit", "1", "--operator", operator.url) as serve:
        assert httpx.get(serve.says(r"UI: (\S+)")[1], follow_redirects=True).status_code == 200
        serve.says("broken.yaml, line")
        experiment(specs, ["${HOOK}"], first=(datetime.now(UTC) - timedelta(days=11)).date(), schedule="* * * * *")
        serve.says("no longer scheduled")
        assert serve.deployment()["schedules"] == []
        eventually(lambda: set(serve.states()) <= {"Completed", "Skipped"})
        assert all(run["auto_scheduled"] for run in serve.runs())
        assert len(list(here.glob("readouts/shop/*/report.html"))) == serve.states().count("Completed")
        assert "Not delivered yet" in httpx.get(serve.site).text

        hook.status = 200
        (message,) = eventually(lambda: hook.messages)
        assert "Final verdict on b: ship" in message
        report = unescape(httpx.get(re.search(r"Report: (\S+)", message)[1]).text)
        assert 'This variant improves "revenue"' in report
        assert "broken.yaml, line 1" in eventually(lambda: operator.messages)[0]
        ours = {"filter": {"event": {"prefix": ["liftsift.final"]}}}
        (event,) = eventually(lambda: serve.api.post("events/filter", json=ours).json()["events"])
        assert (event["payload"]["verdict"], event["payload"]["units"]) == ("ship", 2000)

        serve.start_run(as_of=str(datetime.now(UTC).date()))
        eventually(lambda: "Running" in serve.states())
        kill(*serve.children(server=False))
        assert "stopped or killed" in eventually(lambda: hook.messages[1:], 120)[0]

        experiment(specs, ["${HOOK}"], end="2100-01-01", schedule="0 6 1 1 *", timezone="Asia/Tokyo")
        serve.says(r"schedule 0 6 1 1 \* \(Asia/Tokyo\)")
        (schedule,) = serve.deployment()["schedules"]
        assert (schedule["active"], schedule["schedule"]["timezone"]) == (True, "Asia/Tokyo")
        (specs / "shop.yaml").unlink()
        serve.says("its spec is gone")
        serve.stop()
    assert not any(TOKEN.encode() in (content or b"") for content in snapshot(here).values())
