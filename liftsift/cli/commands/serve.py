"""The command `serve`."""

import ipaddress
import logging
import os
import socket
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from liftsift.cli.prefect_telemetry import switch_off_analytics
from liftsift.cli.terminal_output import Terminal
from liftsift.engine import engine_share
from liftsift.errors import InputError
from liftsift.flows.serving.operator_alerts import telling
from liftsift.flows.serving.spec_folder import read_folder
from liftsift.formatting import printable, quoted
from liftsift.tasks.alert.recipients import SITE_VARIABLE
from liftsift.tasks.publish import update_index
from liftsift.tasks.publish.store.run_folders import INDEX_FILE, require_writable

LOOPBACK = "127.0.0.1"
PREFECT_PORT, REPORT_PORT = 4200, 4280


@dataclass(frozen=True, repr=False)
class Options:
    port: int | None
    limit: int
    memory_limit: str | None
    host: str
    report_port: int | None
    report_url: str | None
    operator: list[str]
    heartbeat: str | None
    keep: int | None


def run_serve(terminal: Terminal, folder: Path, out: Path, given: Options) -> None:
    read_folder(folder)
    require_writable(out)
    if given.memory_limit:
        engine_share(given.memory_limit)
    switch_off_analytics()
    from prefect.settings import get_current_settings

    from liftsift.flows.runtime.launch_flow import filter_console
    from liftsift.flows.serving.report_server import serving_site, site
    from liftsift.flows.serving.supervisor import Service

    if not terminal.debug:
        filter_console(lambda record: record.levelno >= logging.WARNING and not record.exc_info)
    api, port = get_current_settings().api.url, 0
    if not api:
        with _listener(LOOPBACK, given.port, PREFECT_PORT, "--port") as trial:
            port = trial.getsockname()[1]

    def announce(url: str) -> None:
        if api:
            terminal.say(f"Using the Prefect server at {urlsplit(url).netloc.rpartition('@')[2]}")
        else:
            terminal.say(f"Prefect's UI: http://{urlsplit(url).netloc}")
            terminal.say(f"For Prefect's own commands: export PREFECT_API_URL={url}")
        terminal.say(f"Readouts: {printable(public)} (from {printable(str(out.absolute() / INDEX_FILE))})")
        terminal.say("Stop with Ctrl-C.")

    terminal.keep_lines()
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        listener = stack.enter_context(_listener(given.host, given.report_port, REPORT_PORT, "--report-port"))
        public, hosts = _known_as(listener, given.report_url or os.environ.get(SITE_VARIABLE))
        out.mkdir(parents=True, exist_ok=True)
        update_index(out)
        stack.enter_context(serving_site(site(out, hosts), listener))
        stack.enter_context(telling(public, SITE_VARIABLE))
        stack.enter_context(telling(" ".join(given.operator)))
        Service(folder, out, api, port, given.limit, given.memory_limit, given.heartbeat, given.keep).run(announce)


def _listener(host: str, port: int | None, usual: int, option: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for each in (usual, 0) if port is None else (port,):
        with suppress(OSError):
            return socket.create_server((host, each), family=family)
    if port is None:
        raise InputError(f"{quoted(host)} is not an address of this machine. Choose another --host.")
    raise InputError(f"Port {port} cannot be used at {printable(host)}. Is it taken? Choose another {option}.")


def _known_as(listener: socket.socket, url: str | None) -> tuple[str, list[str]]:
    """The address for links, and the names under which to answer."""
    if url and not (url.startswith(("http://", "https://")) and urlsplit(url).hostname):
        raise InputError("--report-url must be a web address, such as https://readouts.example.com.")
    host, port, *_ = listener.getsockname()
    address = ipaddress.ip_address(host)
    name = socket.gethostname() if address.is_unspecified else f"[{host}]" if address.version == 6 else host
    url = url or f"http://{name}:{port}/"
    return url, ["localhost", name, str(urlsplit(url).hostname)] if address.is_loopback else ["*"]
