"""Databases and their stand-ins, on loopback. Each gives an address and a way to run a statement."""

import base64
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import duckdb
import pytest
import sqlglot

from network import free_port
from support import ROOT, unavailable

PASSWORD = "tiger-lily-77"


@dataclass(frozen=True)
class Server:
    dialect: str
    template: str
    port: int
    run: Callable[[str], object]

    def address(self, port=None, password=PASSWORD):
        return self.template.format(port=port or self.port, password=password)


@contextmanager
def _serving(line, port, stop=signal.SIGKILL):
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while process.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        assert process.poll() is None, f"{line[0]} did not start"
        yield
    finally:
        process.send_signal(stop)
        process.wait()


@contextmanager
def s3():
    """The port of a mock. It has a process of its own, since deltalake holds the interpreter's lock while it waits."""
    port = free_port()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with _serving([sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)], port):
            yield port


@contextmanager
def postgres():
    import psycopg

    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not initdb:
        unavailable("PostgreSQL's server is not installed")
    # PostgreSQL will not run as root.
    port, user = free_port(), "nobody" if os.geteuid() == 0 else None

    def run(statement):
        with psycopg.connect(server.address(), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    server = Server("postgres", "postgresql://analyst:{password}@127.0.0.1:{port}/postgres", port, run)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def tool(name, *arguments):
            line = [Path(initdb).with_name(name), "--pgdata", "data", *arguments]
            subprocess.run(line, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        tool(
            "initdb", "--username=analyst", "--pwfile=password", "--auth=scram-sha-256", "--no-sync", "--encoding=UTF8"
        )
        tool("pg_ctl", "start", "--log=log", f"--options=-h 127.0.0.1 -p {port} -k '' -c timezone=Asia/Tokyo")
        try:
            yield server
        finally:
            tool("pg_ctl", "stop", "--mode=immediate")


@contextmanager
def mariadb():
    import pymysql

    if not (daemon := shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")):
        unavailable("MariaDB's server is not installed")
    port = free_port()

    def run(statement):
        given = {"host": "127.0.0.1", "port": port, "user": "analyst", "password": PASSWORD, "database": "shop"}
        with pymysql.connect(**given, autocommit=True, sql_mode="ALLOW_INVALID_DATES") as link, link.cursor() as cursor:
            cursor.execute(statement)
            return list(cursor.fetchall())

    with tempfile.TemporaryDirectory() as folder:
        own = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=8M", "--skip-name-resolve"]
        own += ["--user=root"] * (os.geteuid() == 0)
        subprocess.run(["mariadb-install-db", *own, "--skip-test-db"], check=True, capture_output=True)
        Path(folder, "start.sql").write_text(
            "CREATE DATABASE shop CHARACTER SET utf8mb4;\n"
            f"GRANT ALL ON *.* TO analyst@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n"
        )
        listening = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
        with _serving(
            [daemon, *own, *listening, f"--init-file={folder}/start.sql", "--default-time-zone=+09:00"], port
        ):
            yield Server("mysql", "mysql://analyst:{password}@127.0.0.1:{port}/shop", port, run)


@contextmanager
def clickhouse():
    """ClickHouse's own engine, behind as much of its HTTP interface as the client needs."""
    from chdb.session import Session

    def query_with(query, settings):
        before = {key: str(session.query(f"SELECT getSetting('{key}')", "TabSeparated")).strip() for key in settings}
        try:
            for key, value in settings.items():
                session.query(f"SET {key} = '{value}'")
            return session.query(query, "TabSeparated").bytes()
        finally:
            for key, value in before.items():
                session.query(f"SET {key} = '{value}'")

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            given = dict(parse_qsl(urlsplit(self.path).query))
            query = given.get("query", "") + self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            try:
                if not base64.b64decode(self.headers["Authorization"].split()[1]).endswith(f":{PASSWORD}".encode()):
                    raise RuntimeError("Code: 516. DB::Exception: analyst: Authentication failed.")
                if "source" in query and given.get("readonly") != "2":
                    raise RuntimeError("Code: 1. DB::Exception: this was not asked for as read-only.")
                status, body = 200, query_with(query, {key: given[key] for key in given if "overflow_mode" in key})
            except RuntimeError as error:
                # Once a server has begun to send rows, it can only add the error to them.
                is_streaming = "throwIf" in query and given.get("wait_end_of_query") != "1"
                status, body = 200 if is_streaming else 500, str(error).encode()
            self.send_response(status)
            if status != 200:
                self.send_header("X-ClickHouse-Exception-Code", body.split()[1].decode().rstrip("."))
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with Session() as session, ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        http.handle_error = lambda *_: None
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield Server("clickhouse", "clickhouse://analyst:{password}@127.0.0.1:{port}", http.server_port, session.query)
        http.shutdown()


@contextmanager
def snowflake():
    """The real connector, and fakesnow as the server."""
    from snowflake import connector

    program = Path(os.environ.get("LIFTSIFT_TEST_FAKESNOW") or ROOT / "build/fakesnow") / "bin/fakesnow"
    if not program.exists():
        unavailable("fakesnow is not installed")
    port = free_port()
    template = (
        "snowflake://analyst:{password}@fake/shop/main?host=127.0.0.1&port={port}&protocol=http&network_timeout=5"
    )
    given = {"user": "analyst", "password": PASSWORD, "account": "fake", "database": "shop", "schema": "main"}
    with pytest.MonkeyPatch.context() as patch, _serving([program, "-s", "--host", "127.0.0.1", "-p", str(port)], port):
        patch.setenv("SNOWFLAKE_DISABLE_PLATFORM_DETECTION", "true")
        with connector.connect(**given, host="127.0.0.1", port=port, protocol="http") as connection:
            yield Server("snowflake", template, port, lambda statement: connection.cursor().execute(statement))


@contextmanager
def bigquery():
    """A mock of the client, which has SQLGlot translate each query for DuckDB."""
    from google.cloud import bigquery

    kinds = {"BIGINT": "INTEGER", "DOUBLE": "FLOAT", "VARCHAR": "STRING", "DECIMAL": "NUMERIC", "STRUCT": "RECORD"}
    kinds |= {"TIMESTAMP": "DATETIME", "TIMESTAMP WITH TIME ZONE": "TIMESTAMP"}

    def run(statement):
        return database.sql(sqlglot.transpile(statement, "bigquery", "duckdb")[0])

    class Client:
        def __init__(self, project, location, default_query_job_config):
            assert (project, location, default_query_job_config.default_dataset.dataset_id) == ("lab", "EU", "shop")

        def query(self, query, job_config=None):
            rows = run(query)
            types = (str(kind).split("(")[0] for kind in rows.types)
            schema = [bigquery.SchemaField(n, kinds.get(t, t)) for n, t in zip(rows.columns, types, strict=True)]
            return SimpleNamespace(
                schema=schema,
                result=lambda: SimpleNamespace(to_arrow_iterable=rows.to_arrow_reader, total_rows=len(run(query))),
            )

        def close(self):
            pass

    with pytest.MonkeyPatch.context() as patch, duckdb.connect() as database:
        patch.setattr(bigquery, "Client", Client)
        database.sql("CREATE MACRO farm_fingerprint(text) AS (hash(text) >> 1)::BIGINT")
        yield Server("bigquery", "bigquery://lab/shop?location=EU", 0, run)
