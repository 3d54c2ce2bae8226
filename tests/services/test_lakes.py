"""Iceberg tables, and Delta on a mock of S3."""

import operator
from pathlib import Path

import pyarrow as pa
import pytest

import servers
from liftsift import InputError, LiftsiftError
from liftsift.flows.stages import compute_and_publish
from liftsift.spec import load_spec
from liftsift.tasks.ingest.connectors import retrying
from network import free_port
from shoppers import START
from support import check, differences
from warehouses import LOG, UNITS, assert_cache_changes_nothing, expected, in_parquet, readout, rows_read, spec_of

pytestmark = pytest.mark.services

SECRET = "wJalr-not-a-real-secret"
KEPT = LOG[LOG.amount <= 60]


def iceberg(folder, rows=LOG):
    """`shop.orders`, with a file for each month."""
    from pyiceberg.catalog import load_catalog

    catalog = load_catalog("lab", **options(folder), warehouse=folder.as_uri())
    catalog.create_namespace("shop")
    rows = pa.Table.from_pandas(rows, preserve_index=False)
    table = catalog.create_table("shop.orders", rows.schema)
    for month in sorted(set(months := LOG["at"].dt.strftime("%Y-%m").fillna(""))):
        table.append(rows.filter(pa.array(months == month)))
    return table


def options(folder):
    return {"type": "sql", "uri": f"sqlite:///{folder}/catalog.db"}


@pytest.mark.parametrize("named", ["folder", "file", "catalog"])
def test_iceberg_gives_the_results_of_parquet_without_opening_files_outside_the_span(here, named):
    table = iceberg(here)
    table.delete("amount > 60")
    for task in table.scan(row_filter="at > '2026-05-01T00:00:00' AND at < '2027-01-01T00:00:00'").plan_files():
        Path(task.file.file_path.removeprefix("file://")).unlink()
    source = {
        "folder": {"path": "shop/orders"},
        "file": {"path": table.metadata_location.removeprefix("file://")},
        "catalog": {"catalog": "lab", "table": "shop.orders", "storage_options": options(here)},
    }
    results = readout(source[named])
    assert ("commit that failed" in check(results, "columns")["message"]) == (named == "folder")
    part = operator.itemgetter("effects") if named == "folder" else dict
    assert not differences(part(in_parquet(KEPT)), part(results))
    assert rows_read(results) < len(KEPT) - 600


@pytest.mark.parametrize("kind", ["zoned", "date", "seconds", "small seconds"])
def test_each_kind_of_time_prunes(here, kind):
    seconds = (LOG["at"].astype("int64") // 10**6).astype("Int64").where(LOG["at"].notna())
    times = {"zoned": LOG["at"].dt.tz_localize("UTC"), "date": LOG["at"].dt.date, "seconds": seconds}
    rows = LOG.assign(at=times[kind] if kind in times else seconds.astype("Int32"))
    results = readout({"path": iceberg(here, rows).metadata_location.removeprefix("file://"), "format": "iceberg"})
    assert not differences(in_parquet(rows), results)
    assert rows_read(results) < len(LOG) - 700


def test_renamed_and_added_columns_are_followed(here):
    from pyiceberg.types import DoubleType, NestedField, StructType

    table = iceberg(here, LOG.rename(columns={"amount": "price", "remark": "amount"}))
    table.update_schema().rename_column("amount", "remark").commit()
    cart = StructType(NestedField(99, "total", DoubleType()))
    table.update_schema().rename_column("price", "amount").add_column("cart", cart).commit()
    assert not differences(expected()["effects"], readout({"path": "shop/orders"})["effects"])


def test_icebergs_files_are_refused_once_they_are_not_the_table(here):
    table, files = iceberg(here), {"path": "shop/orders/data/*.parquet"}
    assert not differences(expected(), readout(files))
    table.delete("amount > 60")
    with pytest.raises(InputError, match="Iceberg table's own files"):
        readout(files)


def test_icebergs_files_are_refused_if_an_aborted_write_left_one(here):
    iceberg(here)
    LOG.to_parquet("shop/orders/data/aborted.parquet")
    with pytest.raises(InputError, match="never committed"):
        readout({"path": "shop/orders/data/*.parquet"})


def test_a_catalog_gets_nested_options(here, monkeypatch):
    from pyiceberg import catalog

    iceberg(here)
    real, given = catalog.load_catalog, {}
    monkeypatch.setattr(catalog, "load_catalog", lambda name, **own: given.update(own) or real(name, **own))
    nested = {"s3": {"region": "eu-west-1"}, "auth": {"type": "noop"}}
    readout({"catalog": "lab", "table": "shop.orders", "storage_options": options(here) | nested})
    assert (given["s3.region"], given["auth"]) == ("eu-west-1", {"type": "noop"})


@pytest.mark.parametrize("changes_verdict", [True, False])
def test_a_commit_that_failed_decides_no_verdict(here, changes_verdict):
    """The commit has written its files, but the catalog does not point to them."""
    from pyiceberg.expressions import GreaterThan, In

    treated = UNITS["id"][UNITS["arm"] == "b"]
    is_raised = LOG["id"].isin(treated) & (LOG["at"] >= START)
    table = iceberg(here, rows := LOG.assign(amount=LOG.amount.clip(upper=60) * (1 + is_raised)))
    committed, catalog = table.metadata_location, table.catalog
    table.delete(In("id", set(treated[: 150 if changes_verdict else 2])) & GreaterThan("at", START.isoformat()))
    catalog.drop_table("shop.orders")
    catalog.register_table("shop.orders", committed)
    truth = readout({"catalog": "lab", "table": "shop.orders", "storage_options": options(here)})
    assert not differences(truth["effects"], in_parquet(rows)["effects"])
    assert truth["decisions"][0]["verdict"] == "ship"
    (decision,) = readout({"path": "shop/orders"})["decisions"]
    assert (decision["verdict"] == "ship") != changes_verdict
    assert (Path(committed).name in decision["why"]) == changes_verdict


def test_a_folder_with_rival_commits_is_refused(here):
    current = Path(iceberg(here).metadata_location.removeprefix("file://"))
    current.with_name(f"{current.name[:6]}rival.metadata.json").write_bytes(current.read_bytes())
    with pytest.raises(InputError, match="which is current"):
        readout({"path": "shop/orders"})


@pytest.fixture
def s3(monkeypatch):
    """Options in the words of s3fs."""
    import s3fs

    monkeypatch.setenv("STORE_SECRET", SECRET)
    monkeypatch.setattr(retrying, "DELAYS_SECONDS", (0, 0))
    with servers.s3() as port:
        given = {"key": "AKIDEXAMPLE", "endpoint_url": f"http://127.0.0.1:{port}"}
        s3fs.S3FileSystem(**given, secret=SECRET).mkdirs("lake", exist_ok=True)
        yield given | {"secret": "${STORE_SECRET}", "client_kwargs": {"region_name": "us-east-1"}}


def test_delta_at_a_url(s3):
    from deltalake import DeltaTable, write_deltalake

    own = {"access_key_id": s3["key"], "secret_access_key": SECRET, "endpoint_url": s3["endpoint_url"]}
    own = {f"aws_{key}": value for key, value in own.items()} | {"aws_region": "us-east-1", "allow_http": "true"}
    write_deltalake("s3://lake/orders", LOG, storage_options=own)
    DeltaTable("s3://lake/orders", storage_options=own).delete("amount > 60")
    assert not differences(in_parquet(KEPT), readout({"path": "s3://lake/orders/", "storage_options": s3}))
    with pytest.raises(InputError, match="Delta table's own files"):
        readout({"path": "s3://lake/orders/*.parquet", "storage_options": s3})
    closed = own | {"aws_endpoint_url": f"http://127.0.0.1:{free_port()}", "max_retries": "0"}
    with pytest.raises(LiftsiftError, match="could not all be fetched") as raised:
        readout({"path": "s3://lake/orders", "format": "delta", "storage_options": closed})
    assert SECRET not in str(raised.value)


def test_an_iceberg_file_is_read_once_and_deleted_rows_are_noticed(cache_folder):
    table = iceberg(Path.cwd())
    before = assert_cache_changes_nothing({"path": "shop/orders"})
    table.delete("amount > 60")
    after = assert_cache_changes_nothing({"path": "shop/orders"})
    assert rows_read(after) < rows_read(before)
    for task in table.scan().plan_files():
        Path(task.file.file_path.removeprefix("file://")).unlink()
    spec = spec_of({"path": "shop/orders"}, {"path": "units.parquet"}, name="shop", compare_estimators="primary")
    results, _ = compute_and_publish(load_spec(spec), "2026-08-01", Path("out"))
    assert not differences(after, results.model_dump(mode="json"))
