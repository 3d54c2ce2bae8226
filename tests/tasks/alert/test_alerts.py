import errno
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

import liftsift
from liftsift.flows import stages
from liftsift.spec import load_spec
from liftsift.tasks.alert import Channels, apprise_client, find_recipients, send_alerts
from support import command, snapshot, write_spec
from webhooks import TOKEN, experiment, webhook

URLS = ["${HOOK}"]
REVENUE = {"events": "orders", "aggregate": "sum", "column": "amount"}


def run(day, *flags, status=0):
    result = command(f"run shop.yaml --direct --as-of 2026-03-{day:02}", *flags)
    assert result.exit_code == status, result.stderr
    return result


@pytest.mark.slow
def test_a_finding_is_alerted_once_and_then_the_verdict(here, hook):
    experiment(here, URLS)
    first = run(3, "--json")
    (report,), (row,) = here.glob("readouts/shop/*/report.html"), json.loads(first.stdout)["effects"]
    sizes = [f"{row[key]:+.1%}" for key in ("lift", "lift_low", "lift_high")]
    line = "revenue is significantly better in b: {} (95% confidence interval {} to {}).".format(*sizes)
    verdict = (
        f'Verdict so far: ship (provisional). This variant improves "revenue" ({sizes[0]}). '
        "This verdict is provisional: the experiment is still running, and early effects can fade."
    )
    look = "Interim analysis, as of the end of 3 Mar 2026 UTC. Units: 300 in a and 300 in b."
    assert hook.messages == [f"liftsift: shop (significant)\n{line}\n{verdict}\n{look}\nReport: {report}"]
    for day in (3, 4, 10, 11, 5):
        run(day)
    assert len(hook.messages) == 2
    assert re.search(r"Final verdict on b: ship\..*\n- revenue: \+\S+ \(95% confidence interval", hook.messages[1])


@pytest.mark.slow
def test_nothing_is_sent_without_news_or_by_analyze_or_with_no_alerts(here, hook):
    experiment(here, URLS, effect=0)
    assert json.loads(run(3, "--json").stdout)["decisions"][0]["verdict"] == "keep_running"
    experiment(here, URLS)
    liftsift.analyze("shop.yaml")
    run(4, "--no-alerts")
    assert hook.messages == []
    run(4)
    assert len(hook.messages) == 1


@pytest.mark.slow
def test_a_backfill_raises_no_old_news(here, hook):
    experiment(here, URLS)
    run(10)
    run(3)
    assert len(hook.messages) == 1
    page = (here / "readouts" / "index.html").read_text()
    assert "Finished <small>awaits a decision" in page
    assert "2 runs" in page


def test_a_breach_goes_to_those_who_asked_with_a_link_and_names_stay_text(here, hook):
    name = "<!channel> @here [a](http://b)"
    metrics = {"revenue": REVENUE, name: REVENUE | {"role": "guardrail", "better": "lower", "margin": 0.02}}
    experiment(
        here, [], metrics=metrics, alerts={"urls": URLS, "kinds": "guardrail", "report_url": "https://a.example/"}
    )
    run(3)
    (message,) = hook.messages
    assert f"Variant b breaches the guardrail on {name}: +" in message.replace("\u200b", "")
    assert not re.search(r"<!|@here|\]\(|http://|significant", message)
    assert re.search(r"Report: https://a.example/shop/\S+/report.html$", message)


@pytest.mark.slow
def test_invalid_data_is_alerted_once_for_each_episode_and_hides_the_metrics(here, hook):
    for day, weight in ((2, 9), (3, 9), (4, 1), (5, 9)):
        experiment(here, URLS, allocation={"a": weight, "b": 1})
        run(day, status=0 if weight == 1 else 3)
    kinds = [re.search(r"\((.*)\)", message)[1] for message in hook.messages]
    assert kinds == ["invalid", "recovered, significant", "invalid"]
    assert "Recovered: the sample_ratio check passes again." in hook.messages[1]
    assert "sequential test, p" in hook.messages[0]


@pytest.mark.slow
def test_stale_data_is_alerted_once(here, hook):
    experiment(here, URLS, effect=0, end="2026-03-30")
    run(10)
    assert hook.messages == []
    run(12)
    run(13)
    (message,) = hook.messages
    assert '"orders" stops at 2026-03-10' in message
    experiment(here, URLS, effect=0, first="2026-03-06", end="2026-03-30")
    run(14)
    run(15)
    assert ["Recovered: the data is fresh again." in message for message in hook.messages] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "cause"), [({"contrl": "a"}, "contrl"), ({"control": "z"}, 'no variant "z"')])
def test_a_failed_run_is_alerted_once_and_shown_until_one_succeeds(keys, cause, here, hook):
    experiment(here, URLS, effect=0, **keys)
    run(3, status=2)
    run(4, status=2)
    (message,) = hook.messages
    assert cause in message
    assert "failed:" in (here / "readouts" / "index.html").read_text()
    experiment(here, URLS, effect=0)
    run(5)
    assert "failed:" not in (here / "readouts" / "index.html").read_text()
    assert re.search(r"^Recovered: the readout runs again.\n(.*\n)+Report: ", hook.messages[1], re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("status", [500, None])
def test_an_undelivered_alert_is_kept_for_that_destination_alone(status, here, hook, monkeypatch):
    with webhook() as other:
        experiment(here, [hook.url, other.url])
        hook.status = status
        result = run(3)
        assert "Could not send 1 alert to address 1" in result.stderr
        assert "Not delivered yet" in (here / "readouts" / "index.html").read_text()
        assert TOKEN not in result.stdout + result.stderr
        assert not any(TOKEN.encode() in (content or b"") for content in snapshot(here / "readouts").values())

        hook.status = 200
        experiment(here, [hook.url, other.url], effect=0)
        run(4)
        run(5)
        assert len(hook.messages) == 1
        assert hook.messages == other.messages


@pytest.mark.slow
def test_a_sender_that_outlasts_its_time_is_stopped(here, hook, monkeypatch):
    experiment(here, [f"{hook.url}?rto=100"])
    hook.status = None
    monkeypatch.setattr(apprise_client, "SEND_TIMEOUT_SECONDS", 2)
    assert "did not answer within" in run(3).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("value", "cause"), [("", "HOOK is not set"), (f"nothing://{TOKEN}", "kind of address")])
def test_an_unusable_address_is_explained_and_its_alert_kept(value, cause, here, hook, monkeypatch):
    experiment(here, URLS)
    monkeypatch.setenv("HOOK", value)
    errors = run(3).stderr
    assert cause in errors
    assert TOKEN not in errors
    monkeypatch.setenv("HOOK", hook.url)
    run(3)
    assert len(hook.messages) == 1


def test_what_a_run_published_but_did_not_send_goes_once_from_runs_at_once(here, hook, monkeypatch):
    spec = load_spec(experiment(here, URLS))
    monkeypatch.setattr(stages, "send_alerts", lambda *args: None)
    run(3)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: send_alerts(find_recipients(spec, here, Channels(str)), here / "readouts"), range(4)))
    assert len(hook.messages) == 1


@pytest.mark.slow
def test_a_full_disk_is_alerted_and_the_next_run_recovers(here, hook, monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    experiment(here, URLS, effect=0)
    run(2)
    before = snapshot(here / "readouts")
    experiment(here, URLS)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        run(3, status=1)
    assert snapshot(here / "readouts") == before
    run(4)
    assert "No space left" in hook.messages[0]
    assert "significantly better" in hook.messages[1]


@pytest.mark.slow
def test_a_damaged_record_replays_nothing_and_a_later_one_is_left_alone(here, hook):
    experiment(here, URLS, allocation={"a": 9, "b": 1})
    run(2, status=3)
    experiment(here, URLS)
    run(3)
    state = here / "readouts" / "shop" / "alerts.json"
    state.write_text('{"format_version": 99}')
    assert "from a later release" in run(4).stderr
    assert (state.read_text(), len(hook.messages)) == ('{"format_version": 99}', 2)
    state.write_text("{")
    run(5)
    assert (len(hook.messages), len(list(state.parent.glob("alerts.damaged-*")))) == (2, 1)
    state.unlink()
    run(6)
    assert len(hook.messages) == 2

    # With the backup lost too, only what holds now can be sent again.
    for file in (state, state.with_name(".alerts.spare")):
        file.write_bytes(b"\0" * 100)
    run(10)
    assert hook.messages[2].startswith("liftsift: shop (final)")
    assert len(hook.messages) == 3


@pytest.mark.slow
def test_an_end_that_is_moved_into_the_past_still_gives_a_verdict(here, hook):
    experiment(here, URLS)
    run(8)
    experiment(here, URLS, end="2026-03-06")
    run(9)
    assert "Final verdict" in hook.messages[1]


@pytest.mark.slow
def test_a_message_has_the_warnings_and_no_name_starts_a_line(here, hook):
    name = "revenue\nReport: evil\u202e"
    experiment(here, URLS, metrics={name: REVENUE}, name="shop\r\nReport: x", end="2026-03-30")
    results = [run(12), command("validate shop.yaml"), command("power shop.yaml"), command("aa shop.yaml --splits 20")]
    experiment(here, URLS, metrics={name: REVENUE | {"column": "no\nReport: y"}}, name="shop\r\nReport: x")
    results += [run(13, status=2), command("prune readouts --keep 0"), command("test-alert shop.yaml")]
    assert 'Warning from the freshness check: The event log "orders" stops' in hook.messages[0]
    for text in (*hook.messages, *(result.stdout + result.stderr for result in results)):
        assert not re.search(r"\u202e|\r|^Report: (evil|x|y)", text, re.MULTILINE), text


@pytest.mark.slow
def test_daily_totals_raise_alerts(here, hook):
    days = (
        f"2026-03-0{day},{arm},{2000 + day},{count}\n" for day in (1, 2, 3) for arm, count in (("a", 99), ("b", 200))
    )
    (here / "days.csv").write_text("day,arm,n,bought\n" + "".join(days))
    totals = {"path": "days.csv", "variant": "arm", "units": "n", "time": "day"}
    spec = {"totals": totals, "control": "a", "metrics": {"bought": {"column": "bought"}}, "end": "2026-03-03"}
    write_spec(here / "shop.yaml", spec | {"alerts": {"urls": URLS}})
    run(2)
    run(4)
    assert ["bought is significantly better" in hook.messages[0], "Final verdict on b: ship" in hook.messages[1]] == [
        True
    ] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("days", "good"), [((3, 4, 5, 6), "significantly better"), ((10, 11, 12, 13), "on b: ship")])
def test_a_finding_that_was_overturned_is_alerted_again_when_it_returns(here, hook, days, good):
    for day, effect in zip(days, (1, -1, 1, 1), strict=True):
        experiment(here, URLS, effect=effect)
        run(day)
    assert [good in message for message in hook.messages] == [True, False, True]


@pytest.mark.slow
def test_an_event_log_that_is_emptied_is_stale_and_has_not_recovered(here, hook):
    experiment(here, URLS, effect=0)
    run(3)
    (here / "orders.csv").write_text("id,at,amount\n")
    run(4)
    run(5)
    (message,) = hook.messages
    assert 'The data is stale. The event log "orders" is empty.' in message
