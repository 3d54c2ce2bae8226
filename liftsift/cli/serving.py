"""The command `serve`."""

import asyncio
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

from liftsift.cli.analytics import switch_off_analytics
from liftsift.cli.reporting import Terminal
from liftsift.engine import engine_share
from liftsift.errors import InputError
from liftsift.flows.serving.folder import read_folder
from liftsift.formats import printable
from liftsift.tasks.publish.store.runs import INDEX_FILE, require_writable

USUAL_PORT = 4200


def run_serve(
    terminal: Terminal, folder: Path, out: Path, *, port: int | None, limit: int, memory_limit: str | None
) -> None:
    read_folder(folder)
    require_writable(out)
    if memory_limit:
        engine_share(memory_limit)
    switch_off_analytics()
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    from liftsift.flows.runtime.embedded import embedded_server
    from liftsift.flows.runtime.launch import require_reachable
    from liftsift.flows.serving.deployments import serve

    terminal.keep_lines()
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if url := get_current_settings().api.url:
            require_reachable(url)
            terminal.say(f"Using the Prefect server at {urlsplit(url).netloc.rpartition('@')[2]}")
        else:
            url = stack.enter_context(embedded_server(_free(port)))()
            stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
            terminal.say(f"Prefect's UI: http://{urlsplit(url).netloc}")
            terminal.say(f"For Prefect's own commands: export PREFECT_API_URL={url}")
        terminal.say(f"Readouts: {printable(str(out.absolute() / INDEX_FILE))}\nStop with Ctrl-C.")
        asyncio.run(serve(folder, out, limit=limit, memory_limit=memory_limit))


def _free(port: int | None) -> int:
    try:
        socket.create_server(("127.0.0.1", USUAL_PORT if port is None else port)).close()
    except OSError as error:
        if port is not None:
            raise InputError(f"Port {port} cannot be used. Is it taken? Choose another --port.") from error
        return 0
    return USUAL_PORT if port is None else port
