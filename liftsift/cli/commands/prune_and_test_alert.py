"""The maintenance commands: `prune` and `test-alert`."""

from pathlib import Path

import typer

from liftsift.cli.prefect_telemetry import read_secret
from liftsift.cli.terminal_output import EXIT_FAILURE, Terminal
from liftsift.errors import InputError, LiftsiftError
from liftsift.formatting import escape_control_characters, pluralize
from liftsift.results.alert_state import SERVICE
from liftsift.spec import load_spec
from liftsift.spec.alerts import Alerts
from liftsift.tasks.alert import Channels, Recipients, find_recipients
from liftsift.tasks.alert.apprise_client import send_once
from liftsift.tasks.alert.delivery import describe_address
from liftsift.tasks.alert.message_formatting import escape_chat_markup
from liftsift.tasks.publish.store.prune_runs import find_prunable_runs, prune


def run_prune(terminal: Terminal, out: Path, keep: int, *, dry_run: bool) -> None:
    """List each experiment's interim runs beyond its latest `keep`, and remove them unless this is a dry run."""
    run_folders = find_prunable_runs(out, keep) if dry_run else prune(out, keep)
    for run_folder in run_folders:
        terminal.print_text(escape_control_characters(str(run_folder)))
    run_count = pluralize(len(run_folders), "run")
    if not dry_run:
        terminal.print_text(f"Removed {run_count}.")
    elif run_folders:
        terminal.print_text(f"{run_count} would be removed. Add --yes to do so.")
    else:
        terminal.print_text(f"{run_count} would be removed.")


def run_test_alert(terminal: Terminal, spec_path: Path | None, extra_urls: list[str]) -> None:
    """Send a test message to the spec's addresses and the extra ones or, if there are none, to the operator's.

    Nothing is recorded, so a test never suppresses a real alert.
    """
    channels = Channels(read_secret)
    if spec_path:
        recipients = find_recipients(load_spec(spec_path), Path(), channels)
        body = f"This is a test. Alerts about {escape_chat_markup(recipients.experiment)} will arrive here."
    else:
        recipients = Recipients(SERVICE, channels)
        body = "This is a test. Alerts will arrive here."
    recipients = recipients.with_addresses(Alerts(urls=extra_urls))
    urls = list(recipients.urls.values()) or channels.operator
    if not urls:
        raise InputError("There is no alert address to test. Give a spec that has `alerts.urls`, or use --to ADDRESS.")
    has_failed = False
    for position, url in enumerate(urls, 1):
        name = f"address {position}" if extra_urls and not spec_path else describe_address(recipients, url)
        try:
            send_once(url, read_secret, "liftsift (test)", body)
            terminal.print_text(f"Sent a test alert to {name}.")
        except LiftsiftError as error:
            terminal.print_text(f"Could not send a test alert to {name}: {error}.", to_stderr=True)
            has_failed = True
    if has_failed:
        raise typer.Exit(EXIT_FAILURE)
