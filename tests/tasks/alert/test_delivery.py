"""Messages that must fit, addresses that partly fail, and the command that tries them."""

import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import apprise
import pandas as pd
import pytest
import requests

from liftsift.tasks.alert.apprise_process import send
from liftsift.tasks.alert.delivery import ATTEMPTS_UNTIL_STUCK
from support import command, snapshot
from webhooks import TOKEN, experiment, webhook

REVENUE = {"events": "orders", "aggregate": "sum", "column": "amount"}


def mattermost(hook, *channels):
    """Return a Mattermost address for the test webhook. Mattermost allows 4,000 characters in a message."""
    url = f"mmost://127.0.0.1:{hook.server_port}/{TOKEN}"
    return f"{url}?channels={','.join(channels)}" if channels else url


def run(day):
    return command(f"run shop.yaml --direct --as-of 2026-03-{day:02}")


@pytest.mark.slow
@pytest.mark.parametrize("day", [3, 10], ids=["many alerts", "one long alert"])
def test_no_message_is_longer_than_its_service_takes(day, here, hook):
    names = [f"{'revenue of a long name ' * 15}{number}." for number in range(14)]
    experiment(here, [mattermost(hook)], metrics=dict.fromkeys(names, REVENUE), fdr={"method": "bh"})
    hook.refuses = lambda message: len(message["text"]) > 4000
    assert "Could not send" not in run(day).stderr
    assert hook.requests == len(hook.messages) > 1
    sizes = re.findall(r"(\d+)\.(?: is significantly better in b)?: \+", "".join(hook.messages))
    assert sizes == [str(number) for number in range(14)]


@pytest.mark.slow
def test_a_bad_target_makes_no_good_one_repeat(here, hook, monkeypatch):
    experiment(here, ["${HOOK}"])
    monkeypatch.setenv("HOOK", mattermost(hook, "good", "bad", "fine"))
    hook.refuses = lambda message: message["channel"] == "bad"
    assert "1 of the address's 3 recipients refused" in run(3).stderr
    run(4)
    run(10)
    assert [payload["channel"] for payload in hook.payloads] == ["fine", "good"] * 2

    monkeypatch.setenv("HOOK", mattermost(hook, "fixed", "fine", "good"))
    run(11)
    assert [payload["channel"] for payload in hook.payloads[4:]] == ["fixed"]
    assert "Not delivered" not in (here / "readouts" / "index.html").read_text()


@pytest.mark.slow
def test_one_refused_alert_does_not_hold_up_the_rest_and_the_operator_hears(here, hook, monkeypatch):
    experiment(here, ["${HOOK}"])
    hook.refuses = lambda message: "significantly" in message["message"]
    with webhook() as operator:
        monkeypatch.setenv("LIFTSIFT_OPERATOR", operator.url)
        for _ in range(ATTEMPTS_UNTIL_STUCK):
            assert not operator.messages
            run(3)
        run(10)
    (message,) = hook.messages
    assert "Final verdict" in message
    assert ["significantly" in message for message in operator.messages] == [True]


@pytest.mark.slow
def test_what_waits_for_a_wrong_address_goes_to_the_one_that_replaces_it(here, hook):
    experiment(here, [f"msteams://{TOKEN}/b/c"])
    assert "Teams with workflows://" in run(3).stderr
    experiment(here, [hook.url], effect=0)
    run(4)
    assert ["significantly better" in message for message in hook.messages] == [True]
    assert "Not delivered" not in (here / "readouts" / "index.html").read_text()


@pytest.mark.slow
def test_a_test_alert_reaches_each_address_and_leaves_no_trace(here, hook):
    experiment(here, ["${HOOK}", f"nothing://{TOKEN}"])
    before, result = snapshot(here), command("test-alert shop.yaml")
    assert (result.exit_code, result.stdout) == (1, "Sent a test alert to the address stored in ${HOOK}.\n")
    assert "address 2" in result.stderr
    assert TOKEN not in result.stderr
    assert command("test-alert --to", hook.url).exit_code == 0
    assert hook.messages[0] == "liftsift (test)\nThis is a test. Alerts about shop will arrive here."
    assert (len(hook.messages), snapshot(here)) == (2, before)
    assert command("test-alert").exit_code == 2


@pytest.mark.slow
def test_a_slow_address_gets_an_alert_once(here, hook):
    experiment(here, [hook.url])
    hook.delay = 6
    assert "Could not send" not in run(3).stderr
    run(4)
    assert hook.requests == 1


@pytest.mark.slow
@pytest.mark.parametrize(("status", "requests"), [(200, 1), (503, 2)], ids=["accepted", "refused"])
def test_a_run_that_is_killed_while_it_sends_neither_repeats_nor_loses_the_alert(status, requests, here, hook):
    experiment(here, [hook.url])
    hook.delay, hook.refuses = 4, lambda message: status != 200 and hook.requests == 1
    line = [sys.executable, "-m", "liftsift", "run", "shop.yaml", "--direct", "--as-of", "2026-03-03"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, start_new_session=True) as process:
        assert hook.arrived.wait(120)
        os.killpg(process.pid, signal.SIGKILL)
    run(3)
    assert (hook.requests, len(hook.messages)) == (requests, 1)


@pytest.mark.slow
def test_a_finding_is_alerted_once_more_when_it_can_ship(here, hook):
    experiment(here, [hook.url], min_duration="5d")
    for day in (3, 4, 7, 8):
        run(day)
    assert [re.search(r"Verdict so far: (\w+)", message)[1] for message in hook.messages] == ["keep", "ship"]


@pytest.mark.slow
def test_a_hundred_findings_take_three_messages(here, hook):
    experiment(here, [mattermost(hook)], metrics=dict.fromkeys("vwxyz", REVENUE), fdr={"method": "bh"})
    units = pd.read_csv("units.csv")
    units.assign(arm=units.arm.mask(units.arm == "b", "b" + (units.id // 2 % 20).astype(str))).to_csv("units.csv")
    run(9)
    run(9)
    listed = sum(message.count("significantly better") for message in hook.messages)
    assert (len(hook.messages), max(map(len, hook.messages)) < 4000) == (3, True)
    assert f"The report has {100 - listed} more findings." in hook.messages[-1]


@pytest.mark.parametrize("url", ["opsgenie://key/@me", "jira://key/@me", "gchat://space/key/token"])
def test_a_plain_alert_is_posted_with_its_link_intact(url, monkeypatch):
    posted, link = [], "https://example.com/my_test/report.html"
    answer = SimpleNamespace(status_code=200, content=b'{"requestId": "1"}')
    monkeypatch.setattr(requests, "post", lambda *_, data, **__: posted.append(data) or answer)
    assert send(apprise.Apprise.instantiate(url), {"title": "liftsift", "body": link, "notify_type": "info"})
    assert [link in data for data in posted] == [True]
