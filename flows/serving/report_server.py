"""Serves the output folder over HTTP. Only the site's pages, reports and results can be fetched."""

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
from liftsift.tasks.publish.site.links import PAGE_FOLDERS
from liftsift.tasks.publish.store import export_tables
from liftsift.tasks.publish.store.run_folders import INDEX_FILE

TABLE_NAMES = (*export_tables.TABLES, *portfolio.TABLES, "summary")
TABLE_FILES = {f"{table}.{extension}" for table in TABLE_NAMES for extension in ("parquet", "csv")}
# A run's per-unit effects, fitted forests and alerts are left out on purpose.
PUBLIC_FILES = {REPORT_FILE, RESULTS_FILE, PORTFOLIO_FILE, *TABLE_FILES}
# Matches EXPERIMENT/RUN/FILE.
RUN_FILE_PATH = re.compile(rf"[\w-][\w.-]*/{RUN_NAME.pattern}/(?P<file>[\w.]+)")
SITE_PAGE_PATH = re.compile(rf"{re.escape(INDEX_FILE)}|({'|'.join(PAGE_FOLDERS)})/[\w-][\w.-]*\.html")
HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


def create_report_app(out: Path, allowed_hosts: list[str]) -> Starlette:
    """Create the web app that serves the public files of the output folder.

    It answers only requests for the allowed host names, so that a web page cannot reach it by DNS rebinding.
    """

    def serve_file(request: Request) -> Response:
        path = request.path_params["path"] or INDEX_FILE
        if _is_public(path):
            with suppress(OSError):
                file = out.resolve() / path
                # A symbolic link could lead out of the folder.
                if file == file.resolve() and file.is_file():
                    # The site's pages can be replaced while they are being sent, so they are read in one go.
                    if SITE_PAGE_PATH.fullmatch(path):
                        return Response(file.read_bytes(), headers=HEADERS, media_type="text/html")
                    return FileResponse(file, headers=HEADERS)
        return PlainTextResponse("There is no such report.", 404, HEADERS)

    host_check = Middleware(TrustedHostMiddleware, allowed_hosts=allowed_hosts, www_redirect=False)
    return Starlette(routes=[Route("/{path:path}", serve_file)], middleware=[host_check])


def _is_public(path: str) -> bool:
    """Return whether a path within the output folder is one that may be fetched."""
    match = RUN_FILE_PATH.fullmatch(path)
    return bool(SITE_PAGE_PATH.fullmatch(path)) or (match is not None and match["file"] in PUBLIC_FILES)


@contextmanager
def serve_in_background(app: Starlette, listener: socket.socket) -> Iterator[None]:
    """Serve a web app from another thread while the block runs."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="critical", lifespan="off", ws="none"))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
