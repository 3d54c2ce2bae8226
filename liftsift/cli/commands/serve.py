"""The command `serve`, which runs a folder of specs on their schedules and serves the reports."""

import ipaddress
import logging
import os
import socket
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from liftsift.cli.prefect_telemetry import disable_prefect_analytics
from liftsift.cli.terminal_output import Terminal
from liftsift.engine import parse_memory_limit
from liftsift.errors import InputError
from liftsift.flows.runtime.run_timeout import RUN_TIMEOUT_VARIABLE, read_run_timeout
from liftsift.flows.serving.operator_alerts import set_environment_variable
from liftsift.flows.serving.spec_folder import read_spec_folder
from liftsift.formatting import escape_control_characters, quote
from liftsift.tasks.alert.recipients import OPERATOR_VARIABLE, REPORT_URL_VARIABLE
from liftsift.tasks.publish import update_index
from liftsift.tasks.publish.store.run_folders import INDEX_FILE, require_writable

LOOPBACK = "127.0.0.1"
DEFAULT_PREFECT_PORT, DEFAULT_REPORT_PORT = 4200, 4280


@dataclass(frozen=True, repr=False)
class ServeOptions:
    """The options of `liftsift serve`, named as on the command line. It has no repr, as addresses may be secret."""

    port: int | None
    limit: int
    memory_limit: str | None
    host: str
    report_port: int | None
    report_url: str | None
    operator: list[str]
    heartbeat: str | None
    keep: int | None
    run_timeout: str | None


def run_serve(terminal: Terminal, folder: Path, out: Path, options: ServeOptions) -> None:
    """Start the report server and the scheduled readouts, and run until interrupted."""
    # Reject a bad folder or memory limit before the slow import of Prefect.
    read_spec_folder(folder)
    require_writable(out)
    if options.memory_limit:
        parse_memory_limit(options.memory_limit)
    disable_prefect_analytics()
    from prefect.settings import get_current_settings

    from liftsift.flows.runtime.launch_flow import filter_prefect_console
    from liftsift.flows.serving.report_server import create_report_app, serve_in_background
    from liftsift.flows.serving.supervisor import Supervisor

    if not terminal.debug:
        filter_prefect_console(lambda record: record.levelno >= logging.WARNING and not record.exc_info)
    configured_api_url, prefect_port = get_current_settings().api.url, 0
    if not configured_api_url:
        with _listen(LOOPBACK, options.port, DEFAULT_PREFECT_PORT, "--port") as probe:
            prefect_port = probe.getsockname()[1]

    def print_addresses(api_url: str) -> None:
        if configured_api_url:
            terminal.print_text(f"Using the Prefect server at {urlsplit(api_url).netloc.rpartition('@')[2]}")
        else:
            terminal.print_text(f"Prefect's UI: http://{urlsplit(api_url).netloc}")
            terminal.print_text(f"To use Prefect's own commands with this server: export PREFECT_API_URL={api_url}")
        index_path = escape_control_characters(str(out.absolute() / INDEX_FILE))
        terminal.print_text(f"Readouts: {escape_control_characters(report_url)} (served from {index_path})")
        terminal.print_text("Stop with Ctrl-C.")

    terminal.switch_to_log_lines()
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        stack.enter_context(set_environment_variable(RUN_TIMEOUT_VARIABLE, options.run_timeout))
        read_run_timeout()
        listener = stack.enter_context(_listen(options.host, options.report_port, DEFAULT_REPORT_PORT, "--report-port"))
        public_url = options.report_url or os.environ.get(REPORT_URL_VARIABLE)
        report_url, allowed_hosts = _choose_report_url_and_hosts(listener, public_url)
        out.mkdir(parents=True, exist_ok=True)
        update_index(out)
        stack.enter_context(serve_in_background(create_report_app(out, allowed_hosts), listener))
        stack.enter_context(set_environment_variable(REPORT_URL_VARIABLE, report_url))
        stack.enter_context(set_environment_variable(OPERATOR_VARIABLE, " ".join(options.operator)))
        supervisor = Supervisor(
            folder,
            out,
            api_url=configured_api_url,
            port=prefect_port,
            max_concurrent_runs=options.limit,
            memory_limit=options.memory_limit,
            heartbeat_url=options.heartbeat,
            runs_to_keep=options.keep,
        )
        supervisor.run(on_connected=print_addresses)


def _listen(host: str, port: int | None, default_port: int, option_name: str) -> socket.socket:
    """Open a listening socket on `port`. With no port, use the default one, or any free one if that is taken."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    candidate_ports = [default_port, 0] if port is None else [port]
    for candidate in candidate_ports:
        with suppress(OSError):
            return socket.create_server((host, candidate), family=family)
    if port is None:
        raise InputError(f"{quote(host)} is not an address of this machine. Choose another --host.")
    raise InputError(
        f"Port {port} cannot be used at {escape_control_characters(host)}. Another program may be using it. "
        f"Choose another {option_name}."
    )


def _choose_report_url_and_hosts(listener: socket.socket, public_url: str | None) -> tuple[str, list[str]]:
    """Return the URL to use in links to reports, and the host names that the report server should answer to.

    On the loopback address those are only the local names and the public URL's. On any other address, all are allowed.
    """
    if public_url and not (public_url.startswith(("http://", "https://")) and urlsplit(public_url).hostname):
        raise InputError("--report-url must be a web address, such as https://readouts.example.com.")
    host, port, *_ = listener.getsockname()
    address = ipaddress.ip_address(host)
    if address.is_unspecified:
        host_name = socket.gethostname()
    elif address.version == 6:
        host_name = f"[{host}]"
    else:
        host_name = host
    url = public_url or f"http://{host_name}:{port}/"
    allowed_hosts = ["localhost", host_name, str(urlsplit(url).hostname)] if address.is_loopback else ["*"]
    return url, allowed_hosts
