"""Files over HTTP, from a server on loopback, and which files globs skip."""

import os
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import aiohttp.client
import fsspec
import pytest
from pytest import approx

from liftsift import InputError
from liftsift.cache import Cache
from liftsift.errors import TransientError
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors import http_files, remote_files, retrying
from support import analyze_file, effect, unit_table

TABLE = unit_table()
CSV = TABLE.to_csv(index=False).encode()


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        self.server.asked.append(self.path)
        if not self.server.refusals:
            return super().send_head()
        self.send_response(self.server.refusals.pop())
        self.send_header("Retry-After", "7")
        self.end_headers()
        return None

    def copyfile(self, source, target):
        while part := source.read(len(CSV) // 4):
            target.write(part)
            threading.Event().wait(self.server.pause)

    def log_message(self, *_):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_bytes(CSV)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.url, server.asked, server.refusals, server.pause = f"http://127.0.0.1:{server.server_port}", [], [], 0
        monkeypatch.setattr(retrying, "DELAYS_SECONDS", (0, 0))
        monkeypatch.setattr(http_files, "LONGEST_WAIT_SECONDS", 0)
        threading.Thread(target=partial(server.serve_forever, 0.01), daemon=True).start()
        yield server
        server.shutdown()


def assert_read_whole(path, **units):
    row = effect(analyze_file(path, units=units))
    assert (row["n_control"], row["mean_control"]) == (200, approx(TABLE.y[::2].mean()))


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_tried_again_when_it_says(status, site, monkeypatch):
    waits, site.refusals = [], [status] * 4
    monkeypatch.setattr(http_files, "LONGEST_WAIT_SECONDS", 60)
    monkeypatch.setattr(remote_files.time, "sleep", waits.append)
    assert_read_whole(f"{site.url}/t.csv")
    assert sum(6 < each <= 7 for each in waits) == 2
    site.refusals = [status] * 99
    with pytest.raises(TransientError, match=f"HTTP {status}"):
        analyze_file(f"{site.url}/t.csv")


@pytest.mark.parametrize(
    ("status", "cause"), [(404, "there is no such file"), (403, r"refuses the request \(HTTP 403\)")]
)
def test_a_permanent_http_error_is_not_retried_and_shows_no_secret(status, cause, site, monkeypatch):
    site.refusals = [status] * 2
    monkeypatch.setenv("PASS", "hush hush")
    with pytest.raises(InputError, match=cause) as raised:
        analyze_file(f"{site.url}/t.csv?pass=${{PASS}}")
    assert "hush" not in str(raised.value)


@pytest.mark.parametrize("query", ["a=%2F%3D%7E%2b&b=x+y", "ids[]=1&all=*", "at=a::b/c.parquet"])
@pytest.mark.parametrize("name", ["t.csv", "*.csv"])
def test_a_query_is_sent_as_it_is(name, query, site):
    assert_read_whole(f"{site.url}/{name}?{query}")
    assert {urlsplit(each).query for each in site.asked if "t.csv" in each} == {query}


def test_names_with_spaces(site, tmp_path):
    (tmp_path / "t.csv").rename(tmp_path / "my data.csv")
    for name in ("my data.csv", "my%20data.csv", "my *"):
        assert_read_whole(f"{site.url}/{name}", where="_file = 'my data'")


def test_a_download_is_as_old_as_the_file(site, tmp_path):
    os.utime(tmp_path / "t.csv", (1_600_000_000,) * 2)
    for name in ("t.csv", "*.csv"):
        (file,) = remote_files.download(Source(path=f"{site.url}/{name}"), tmp_path / "scratch", None, Cache())
        assert file.modified == 1_600_000_000 * 10**9


def test_a_download_may_outlast_the_clients_own_limit(site, monkeypatch):
    monkeypatch.setattr(aiohttp.client, "DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.05))
    site.pause = 0.05
    assert_read_whole(f"{site.url}/t.csv")


def test_a_missing_client_names_its_extra(site, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(InputError, match="its `http` extra"):
        analyze_file(f"{site.url}/t.csv")


@pytest.mark.parametrize("place", ["local", "memory", "http"])
def test_a_glob_skips_hidden_and_unfinished_files(place, site, tmp_path):
    store = fsspec.filesystem(
        "memory" if place == "memory" else "file", **{"auto_mkdir": True} if place != "memory" else {}
    )
    others = [".t.csv", "day=1/._t.csv", "_temporary/0/task/t.csv", ".staging/t.csv", "day=1/_SUCCESS", "_started_1"]
    store.pipe({f"{tmp_path}/.lab/{name}": CSV for name in ["day=1/t.csv", *others]})
    root = {"local": tmp_path, "memory": f"memory://{tmp_path}", "http": site.url}[place]
    assert_read_whole(f"{root}/.lab/**")
    assert_read_whole(f"{root}/.lab/_temporary/**/*.csv")
    store.rm(f"{tmp_path}/.lab", recursive=True)
