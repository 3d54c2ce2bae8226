"""The commands `prune` and `test-alert`."""

from pathlib import Path

import typer

from liftsift.cli.prefect_telemetry import read_secret
from liftsift.cli.terminal_output import FAILED, Terminal
from liftsift.errors import InputError, LiftsiftError
from liftsift.formatting import counted, printable
from liftsift.results.alert_state import SERVICE
from liftsift.spec import load_spec
from liftsift.spec.alerts import Alerts
from liftsift.tasks.alert import Audience, Channels, audience_of
from liftsift.tasks.alert.apprise_client import send_now
from liftsift.tasks.alert.delivery import label
from liftsift.tasks.alert.message_formatting import inert
from liftsift.tasks.publish.store.prune_runs import prunable, prune


def run_prune(terminal: Terminal, out: Path, keep: int, *, really: bool) -> None:
    runs = prune(out, keep) if really else prunable(out, keep)
    for run in runs:
        terminal.say(printable(str(run)))
    count = counted(len(runs), "run")
    terminal.say(f"Removed {count}." if really else f"{count} would be removed.{' Add --yes to do so.' * bool(runs)}")


def run_test_alert(terminal: Terminal, spec: Path | None, to: list[str]) -> None:
    """Nothing is recorded, so no real alert is held back by this one."""
    channels = Channels(read_secret)
    audience = audience_of(load_spec(spec), Path(), channels) if spec else Audience(SERVICE, channels)
    audience = audience.including(Alerts(urls=to))
    if not (urls := [*audience.written.values()] or channels.operator):
        raise InputError("There is no address to test. Name a spec that has `alerts.urls`, or give --to.")
    about = f" of {inert(audience.experiment)}" if spec else ""
    has_failed = False
    for number, url in enumerate(urls, 1):
        name = label(audience, url) if spec or not to else f"address {number}"
        try:
            send_now(url, read_secret, "liftsift (test)", f"This is a test. Alerts{about} will arrive here.")
            terminal.say(f"Sent a test alert to {name}.")
        except LiftsiftError as error:
            terminal.say(f"Could not send to {name}: {error}.", err=True)
            has_failed = True
    if has_failed:
        raise typer.Exit(FAILED)
