"""Sources at s3:// addresses, on a mock that these tests start on loopback."""

import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from fsspec.asyn import sync_wrapper

import liftsift
import servers
from arm_tables import arm_table
from liftsift import InputError
from liftsift.tasks.ingest.connectors import remote_files, retrying
from network import frayed_wire
from shoppers import shoppers, shoppers_spec
from support import analyze_table, command, differences, snapshot, table_spec, unit_table, write_spec

pytestmark = pytest.mark.services

SECRET = "wJalr-not-a-real-secret"
UNITS = unit_table(20_000)
METRICS = {"y": {"column": "y", "covariates": ["x"]}}


def options(port, secret="${STORE_SECRET}"):
    once = {"retries": {"total_max_attempts": 1}}
    return {"key": "AKIDEXAMPLE", "secret": secret, "endpoint_url": f"http://127.0.0.1:{port}", "config_kwargs": once}


@pytest.fixture(scope="module")
def store():
    import s3fs

    with pytest.MonkeyPatch.context() as patch, servers.s3() as port:
        patch.setenv("STORE_SECRET", SECRET)
        patch.setattr(retrying, "DELAYS_SECONDS", (0, 0))
        store = s3fs.S3FileSystem(**options(port, SECRET))
        store.port = port
        store.mkdir("lab")
        store.pipe("lab/units.csv", UNITS.to_csv(index=False).encode())
        store.pipe("lab/parts/_SUCCESS", b"")
        for arm, rows in UNITS.groupby("arm"):
            store.pipe(f"lab/parts/arm={arm}/0.parquet", rows.drop(columns="arm").to_parquet(index=False))
        yield store


def spec_of(path, port):
    return table_spec(
        METRICS, {"path": f"s3://lab/{path}", "storage_options": options(port), "id": "id"}, name="experiment"
    )


def agrees(document):
    return not differences(analyze_table(UNITS, METRICS, {"id": "id"}), document)


@pytest.mark.parametrize("path", ["units.csv", "parts/**"])
def test_files_in_a_bucket_give_the_same_results_and_no_credential_is_kept(path, store, here):
    write_spec(here / "s.yaml", spec_of(path, store.port))
    result = command("run s.yaml --direct --json")
    assert agrees(document := json.loads(result.stdout))
    assert document["inputs"][0]["path"] == f"s3://lab/{path}"
    kept = [content or b"" for content in snapshot(here / "readouts").values()]
    assert not any(secret.encode() in each for each in [result.output.encode(), *kept] for secret in (SECRET, "AKID"))


def test_a_portfolio_can_be_in_a_bucket(store):
    store.pipe("lab/tests.csv", arm_table().to_csv(index=False).encode())
    ranked = liftsift.portfolio({"path": "s3://lab/tests.csv", "storage_options": options(store.port)})
    assert ranked.ranking.equals(liftsift.portfolio(data=arm_table()).ranking)


def test_a_lost_connection_is_tried_again(store):
    with frayed_wire(store.port, after=100_000, times=2) as wire:
        assert agrees(liftsift.analyze(spec_of("units.csv", wire.port)).to_dict())
    assert wire.cuts == 2


def test_a_connection_that_keeps_breaking_publishes_nothing(store, here, monkeypatch):
    monkeypatch.setattr(type(store), "retries", 1)
    with frayed_wire(store.port, after=100_000, times=10**6) as wire:
        write_spec(here / "s.yaml", spec_of("units.csv", wire.port))
        result = command("run s.yaml --direct")
    assert result.exit_code == 1
    assert "s3://lab/units.csv" in result.stderr
    assert not list(here.glob("readouts/*/*/results.json"))


def test_a_file_that_arrives_during_the_download_is_not_missed(store, monkeypatch):
    halves, fetched = (
        [half.to_csv(index=False).encode() for half in (UNITS[:9000], UNITS[9000:])],
        remote_files._RemoteFile.fetch,
    )
    store.pipe("lab/late/0.csv", halves[0])

    def meanwhile(*arguments):
        store.pipe("lab/late/1.csv", halves[1])
        return fetched(*arguments)

    monkeypatch.setattr(remote_files._RemoteFile, "fetch", meanwhile)
    assert agrees(liftsift.analyze(spec_of("late/*.csv", store.port)).to_dict())


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("unit.csv", "s3://lab/unit.csv: there is no such file"),
        ("*.tsv", "no file matches"),
        ("parts", "this is a folder"),
        ("bad/*.csv", '"oops" on line 3 of s3://lab/bad/1.csv'),
    ],
)
def test_an_error_names_the_address(path, cause, store):
    store.pipe({"lab/bad/0.csv": b"id,arm,x,y\n1,a,1,1\n", "lab/bad/1.csv": b"id,arm,x,y\n2,b,1,1\n3,b,1,oops\n"})
    with pytest.raises(InputError, match=cause):
        liftsift.analyze(spec_of(path, store.port))


def test_only_the_row_groups_of_the_time_range_are_fetched_and_the_cache_keeps_them(store, monkeypatch, tmp_path):
    data, spec, fetched, real = shoppers(3000, days_before=500), shoppers_spec(), [], type(store)._call_s3
    whole = data["log"].sort_values("at").to_parquet(index=False, row_group_size=5000)
    store.pipe("lab/log.parquet", whole)
    expected = liftsift.analyze(spec, data=data).to_dict()["effects"]

    async def counting(self, method, *arguments, **keys):
        answer = await real(self, method, *arguments, **keys)
        fetched.extend([answer["ContentLength"]] if method == "get_object" else [])
        return answer

    monkeypatch.setattr(type(store), "_call_s3", counting)
    monkeypatch.setattr(type(store), "call_s3", sync_wrapper(counting))
    spec["events"]["log"] |= {"path": "s3://lab/log.parquet", "storage_options": options(store.port)}
    with monkeypatch.context() as patch:
        patch.setenv("LIFTSIFT_DOWNLOADS", str(tmp_path / "downloads"))
        assert not differences(expected, liftsift.analyze(spec, data={"units": data["units"]}).to_dict()["effects"])
        assert len(whole) / 20 < sum(fetched) < len(whole) / 5
        fetched.clear()
        assert not differences(expected, liftsift.analyze(spec, data={"units": data["units"]}).to_dict()["effects"])
    assert not fetched


def test_a_server_that_sends_no_parts_sends_the_whole_file(tmp_path):
    data, spec = shoppers(500, days_before=300), shoppers_spec()
    data["log"].sort_values("at").to_parquet(tmp_path / "log.parquet", index=False, row_group_size=1000)
    expected = liftsift.analyze(spec, data=data).to_dict()["effects"]
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        spec["events"]["log"]["path"] = f"http://127.0.0.1:{server.server_port}/log.parquet"
        found = liftsift.analyze(spec, data={"units": data["units"]}).to_dict()["effects"]
        server.shutdown()
    assert not differences(expected, found)
