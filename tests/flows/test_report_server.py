import http.client
import socket
from urllib.parse import quote

import pytest

from liftsift.flows.serving.report_server import create_report_app, serve_in_background
from support import command
from webhooks import experiment


@pytest.fixture
def fetch(here, hook):
    experiment(here, ["${HOOK}"], name="café 1")
    command("run shop.yaml --direct")
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        serve_in_background(create_report_app(here / "readouts", ["127.0.0.1"]), listener),
    ):

        def fetch(path, method="GET", **headers):
            """This client sends a path as it is written."""
            connection = http.client.HTTPConnection(*listener.getsockname(), timeout=60)
            connection.request(method, path, headers=headers)
            return (response := connection.getresponse()).status, response.read()

        yield fetch


@pytest.mark.slow
def test_reports_and_results_can_be_fetched_and_nothing_else(here, fetch):
    status, page = fetch("/")
    link = "/" + page.decode().split('href="caf', 1)[1].split('"')[0].join(["caf", ""])
    (run,), folder = here.glob("readouts/*/2*"), link.removesuffix("/report.html")
    assert (status, fetch(link)) == (200, (200, (run / "report.html").read_bytes()))
    assert [fetch(f"{folder}/{name}")[0] for name in ("results.json", "effects.parquet")] == [200, 200]
    pages = [f"/{file.parent.name}/{quote(file.name)}" for file in here.glob("readouts/@*/*.html")]
    assert [fetch(page)[0] for page in pages] == [200, 200]

    (run / "unit_effects.parquet").write_text("ids")
    (run / "checks.parquet").unlink()
    (run / "checks.parquet").symlink_to(here / "shop.yaml")
    hidden = ["outbox.json", ".origin.json", "unit_effects.parquet", "checks.parquet", "", "../alerts.json", "%00"]
    paths = [f"{folder}/{name}" for name in hidden] + [f"{folder.rpartition('/')[0]}/alerts.json", "/.index.json"]
    paths += [f"/@records/{folder.split('/')[1]}/plan.json", "/.pages.json"]
    paths += ["/../shop.yaml", "/%2e%2e/shop.yaml", f"/{here}/shop.yaml", f"/{'a' * 5000}/{run.name}/report.html"]
    assert {fetch(path)[0] for path in paths} == {404}
    assert {fetch(link, method)[0] for method in ("POST", "PUT", "DELETE")} == {405}
    assert fetch(link, Host="elsewhere.invalid")[0] == 400
