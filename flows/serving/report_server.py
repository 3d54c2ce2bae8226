"""The output folder over HTTP. Only the index, reports and results can be fetched."""

import re
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route

from liftsift.results import RESULTS_FILE
from liftsift.results.portfolio import PORTFOLIO_FILE
from liftsift.results.run_history import RUN_NAME
from liftsift.tasks.publish import REPORT_FILE, portfolio
from liftsift.tasks.publish.store import result_tables
from liftsift.tasks.publish.store.run_folders import INDEX_FILE

# Not a run's exported units, its forests or its alerts.
PUBLIC = {
    *(REPORT_FILE, RESULTS_FILE, PORTFOLIO_FILE),
    *(
        f"{name}.{kind}"
        for name in (*result_tables.TABLES, *portfolio.TABLES, "summary")
        for kind in ("parquet", "csv")
    ),
}
IN_A_RUN = re.compile(rf"[\w-][\w.-]*/{RUN_NAME.pattern}/(?P<file>[\w.]+)")
HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


def site(out: Path, hosts: list[str]) -> Starlette:
    """Only these `hosts` are answered, so that no page on the web can reach it by a name of its own."""

    def fetch(request: Request) -> Response:
        path = request.path_params["path"] or INDEX_FILE
        if path == INDEX_FILE or ((match := IN_A_RUN.fullmatch(path)) and match["file"] in PUBLIC):
            with suppress(OSError):
                # A link could lead out of the folder.
                if (file := out.resolve() / path) == file.resolve() and file.is_file():
                    # The index is replaced as it is being sent, so it is read in one go.
                    if path == INDEX_FILE:
                        return Response(file.read_bytes(), headers=HEADERS, media_type="text/html")
                    return FileResponse(file, headers=HEADERS)
        return PlainTextResponse("There is no such report.", 404, HEADERS)

    guard = Middleware(TrustedHostMiddleware, allowed_hosts=hosts, www_redirect=False)
    return Starlette(routes=[Route("/{path:path}", fetch)], middleware=[guard])


@contextmanager
def serving_site(app: Starlette, listener: socket.socket) -> Iterator[None]:
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="critical", lifespan="off", ws="none"))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
