"""The alerts that `serve` and the sweep send when no readout runs."""

import shutil
from datetime import timedelta

import pytest

from liftsift.errors import LiftsiftError
from liftsift.flows.serving.pending_alerts import PendingAlertSender
from liftsift.flows.serving.spec_folder import read_spec_folder
from liftsift.results.alert_state import read_state
from liftsift.tasks.alert import Channels, delivery
from support import ROOT, command, snapshot
from webhooks import TOKEN, experiment, webhook

SPEC_ERRORS = {
    "elsewhere": lambda text: text.replace("control: a", "control: [a"),
    "in the alerts": lambda text: text.replace("urls:", "urls: ["),
    "all of it": lambda text: "units: [",
    "a misspelt key": lambda text: text.replace("alerts:", "alert:"),
}


@pytest.fixture
def operator():
    with webhook() as server:
        yield server


def make_sender(here, operator=None, **options):
    """Return a function that makes one pass of a new sender over the specs in `here`."""
    channels = Channels(str, unattended=True, operator=[operator.url] if operator else [])
    sender = PendingAlertSender(here / "readouts", channels, **options)
    return lambda: sender.send_all(read_spec_folder(here))


def index(here):
    return (here / "readouts" / "index.html").read_text()


def run(day):
    return command(f"run shop.yaml --direct --as-of 2026-03-{day:02}")


@pytest.mark.slow
@pytest.mark.parametrize("is_removed", [False, True])
def test_a_final_verdict_stays_pending_until_it_arrives(is_removed, here, hook):
    experiment(here, ["${HOOK}"])
    hook.status = 503
    run(10)
    if is_removed:
        (here / "shop.yaml").unlink()
    make_sender(here)()
    hook.status = 200
    for _ in range(2):
        make_sender(here)()
    assert ["Final verdict on b: ship" in message for message in hook.messages] == [True]
    assert "Not delivered" not in index(here)


def test_the_wait_between_attempts_doubles_up_to_a_limit(here, hook, monkeypatch):
    monkeypatch.setattr(delivery, "MIN_RETRY_WAIT", timedelta(minutes=10))
    experiment(here, ["${HOOK}"])
    hook.status = 503
    run(10)
    make_sender(here, grace_seconds=1)()
    (last,) = read_state(here / "readouts" / "shop" / "alerts.json").refusals.values()
    waits = [delivery.next_retry_time(last.model_copy(update={"attempts": n})) - last.at for n in (1, 2, 3, 9999)]
    assert (hook.requests, [wait.seconds / 60 for wait in waits]) == (1, [10, 20, 30, 30])


@pytest.mark.slow
@pytest.mark.parametrize("how", SPEC_ERRORS)
def test_a_broken_spec_alerts_its_last_addresses_under_its_own_name(how, here, hook, operator):
    spec = experiment(here, ["${HOOK}"], effect=0, name="checkout")
    run(3)
    spec.write_text(SPEC_ERRORS[how](valid_text := spec.read_text()))
    assert run(4).exit_code == 2
    make_sender(here, operator)()
    assert [message.split("\n")[0] for message in hook.messages] == ["liftsift: checkout (failed)"]
    assert "shop.yaml, line" in hook.messages[0]
    assert [path.name for path in here.glob("readouts/[!@]*/") if path.is_dir()] == ["checkout"]
    assert "1 experiment" in index(here)
    spec.write_text(valid_text)
    make_sender(here, operator)()
    assert "Recovered: the spec is valid again" in hook.messages[1]
    assert (len(hook.messages), operator.messages) == (2, [])


@pytest.mark.slow
def test_an_address_with_a_secret_is_recovered_or_remembered_but_never_stored(here, hook, operator):
    spec, long_lived_sender = experiment(here, [hook.url], effect=0), make_sender(here, operator)
    valid_text = spec.read_text()
    run(3)
    long_lived_sender()
    for count, (how, send_all) in enumerate(
        [("elsewhere", make_sender(here, operator)), ("all of it", long_lived_sender)], 1
    ):
        spec.write_text(SPEC_ERRORS[how](valid_text))
        send_all()
        spec.write_text(valid_text)
        send_all()
        assert (len(hook.messages), operator.messages) == (2 * count, [])

    spec.write_text("units: [")
    make_sender(here, operator)()
    assert (len(hook.messages), ["not valid YAML" in message for message in operator.messages]) == (4, [True])
    assert not any(TOKEN.encode() in (content or b"") for content in snapshot(here / "readouts").values())


@pytest.mark.slow
def test_a_spec_that_never_ran_goes_to_the_operator_and_is_no_experiment(here, operator):
    (here / "shop.yaml").write_text("units: [")
    make_sender(here, operator, grace_seconds=600)()
    assert operator.messages == []
    for _ in range(2):
        make_sender(here, operator)()
    assert ["shop.yaml, line 1" in message for message in operator.messages] == [True]
    assert "0 experiments" in index(here)
    assert "shop.yaml, line 1" in index(here)

    experiment(here, [], name="checkout")
    run(3)
    assert "shop.yaml, line 1" not in index(here)
    make_sender(here, operator)()
    assert "Recovered" in operator.messages[1]


def test_a_copy_of_a_spec_does_not_fail_the_original(here, hook):
    experiment(here, ["${HOOK}"], effect=0)
    run(3)
    experiment(here, ["${HOOK}"], effect=0, file="twin.yaml", name="shop")
    for _ in range(2):
        make_sender(here)()
    assert [message.split("\n")[0] for message in hook.messages] == ["liftsift: twin.yaml (failed)"]
    assert read_state(here / "readouts" / "shop" / "alerts.json").failure is None
    (here / "twin.yaml").unlink()
    make_sender(here)()
    assert ("twin" in index(here), len(hook.messages)) == (False, 1)


def test_an_event_stays_pending_until_the_server_accepts_it(here):
    def refuse(*event):
        raise LiftsiftError("it is down")

    (here / "shop.yaml").write_text("units: [")
    events = []
    for emit in (refuse, *[lambda *event: events.append(event)] * 2):
        PendingAlertSender(here / "readouts", Channels(str, emit, True)).send_all(read_spec_folder(here))
    assert [(name, alert.title) for name, alert, _ in events] == [("shop", "failed")]


def test_the_first_releases_folder_carries_on_with_nothing_lost_or_sent_twice(here, hook):
    shutil.copytree(ROOT / "tests" / "stored" / "format-1", here / "readouts")
    (stored,) = here.glob("readouts/shop/2*")
    before = snapshot(stored)
    experiment(here, ["${HOOK}"])
    make_sender(here)()
    run(11)
    make_sender(here)()
    assert command("prune readouts --keep 0 --yes").exit_code == 0
    (message,) = hook.messages
    assert "It improves revenue (+15.1%)" in message
    assert message.endswith(str(stored / "report.html"))
    assert (snapshot(stored), "2 runs" in index(here)) == (before, True)
