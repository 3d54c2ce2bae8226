"""Delta tables, written by deltalake or, where that cannot, by the protocol."""

import json
import shutil
import struct
import sys
import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import liftsift
from liftsift import InputError
from liftsift.cache import Cache
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors.lakes import delta, read_lake
from support import command, differences, table_spec, unit_table, write_spec
from warehouses import LOG, NEEDED, assert_cache_changes_nothing, expected, in_parquet, readout, rows_read

MONTHLY = LOG.assign(month=LOG["at"].dt.strftime("%Y-%m"))


def rows_of(folder):
    extract = read_lake(
        "delta", Source(path="table"), folder, "it", folder / "rows.parquet", None, Cache(folder / "cache")
    )
    return pq.read_table(extract.path).rename_columns(extract.names).to_pydict()


@pytest.mark.slow
def test_deleted_rows_do_not_count_and_files_outside_the_time_range_are_not_opened(here):
    write_deltalake("orders", MONTHLY, partition_by="month")
    DeltaTable("orders").delete("amount > 60")
    for month in ("2025-08", "2026-05"):
        shutil.rmtree(f"orders/month={month}")
    results = readout({"path": "orders"})
    assert not differences(in_parquet(MONTHLY[MONTHLY.amount <= 60]), results)


@pytest.mark.slow
def test_rows_outside_the_time_range_are_left_within_a_file_too(here):
    counted = LOG.assign(at=LOG["at"].astype("int64").astype("Int64").where(LOG["at"].notna()))
    write_deltalake("orders", counted.rename(columns={"at": 'the "at". --'}))
    results = readout({"path": "orders", "format": "delta", "time": 'the "at". --'})
    assert not differences(expected()["effects"], results["effects"])
    assert rows_read(results) == NEEDED


def test_files_are_refused_once_they_are_not_the_table(here):
    write_deltalake("units", unit_table())
    spec = table_spec(units={"path": "units/*.parquet"})
    assert liftsift.analyze(spec).to_dict()["inputs"][0]["rows"] == 400
    DeltaTable("units").delete("x > 1")
    for path in ("units/*.parquet", "**/*.parquet", str(next(Path("units").glob("*.parquet")))):
        with pytest.raises(InputError, match=r"Delta table.s own files.*units"):
            liftsift.analyze(table_spec(units={"path": path}))


def test_init_and_run_take_the_folder(here):
    write_deltalake("units", unit_table())
    assert "y" in command("init units --variant arm").output
    result = command("run units --variant arm --control a --metric y --direct --json")
    assert json.loads(result.stdout)["inputs"][0]["rows"] == 400


def test_new_columns_partitions_and_nested_values(here):
    old = {"id": [1], "part": ["a/b"], "cart": [{"total": 2.5, "items": ["x"]}]}
    tags = pa.array([[("k", "v")]], pa.map_(pa.string(), pa.string()))
    write_deltalake("table", pa.table(old), partition_by="part")
    write_deltalake("table", pa.table({**old, "id": [2], "tags": tags}), mode="append", schema_mode="merge")
    read = rows_of(here)
    rows = pa.table(read | {"tags": list(map(str, read["tags"]))}).sort_by("id").to_pydict()
    assert rows == {"id": [1, 2], "part": ["a/b"] * 2, "cart": old["cart"] * 2, "tags": ["None", "[('k', 'v')]"]}


def write_by_protocol(folder, feature, settings=None, about=None, added=None):
    """One file, whose column `stored` has the numbers up to 5."""
    (folder / "_delta_log").mkdir(parents=True, exist_ok=True)
    field = pa.field("stored", pa.int64(), metadata={"PARQUET:field_id": "1"})
    pq.write_table(pa.table([range(5)], pa.schema([field])), file := folder / "0.parquet")
    column = {"name": "shown" if about else "stored", "type": "long", "nullable": True, "metadata": about or {}}
    schema = json.dumps({"type": "struct", "fields": [column]})
    table = {
        "id": "1",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": schema,
        "partitionColumns": [],
    }
    add = {"path": file.name, "partitionValues": {}, "size": file.stat().st_size, "modificationTime": 0}
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    actions = [
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"metaData": table | {"configuration": settings or {}}},
        {"add": add | {"dataChange": True, "stats": '{"numRecords": 5}'} | (added or {})},
    ]
    (folder / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_a_deletion_vector_is_applied(here):
    # A mark, and one Roaring bitmap that has one array of two rows.
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIHH", 12346, 1, 0, 1, 16, 1, 3)
    (vector := here / "vector.bin").write_bytes(
        struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    place = {"storageType": "p", "pathOrInlineDv": vector.as_uri(), "offset": 1}
    added = {"deletionVector": place | {"sizeInBytes": len(bitmap), "cardinality": 2}}
    write_by_protocol(here / "table", "deletionVectors", added=added)
    assert rows_of(here) == {"stored": [0, 2, 4]}


@pytest.mark.parametrize("mode", ["name", "id"])
def test_a_renamed_column_has_its_new_name(here, mode):
    settings = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "1"}
    about = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "stored"}
    write_by_protocol(here / "table", "columnMapping", settings, about)
    assert rows_of(here) == {"shown": [0, 1, 2, 3, 4]}


def test_what_cannot_be_read_is_refused(here, monkeypatch):
    with pytest.raises(InputError, match="no such table"):
        rows_of(here)
    write_by_protocol(here / "table", "teleporting")
    with pytest.raises(InputError, match=r"cannot be read.*teleporting"):
        rows_of(here)
    write_by_protocol(here / "table", "deletionVectors")
    (here / "table/0.parquet").unlink()
    with pytest.raises(InputError, match=r"cannot be read.*0\.parquet"):
        rows_of(here)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install deltalake.*`delta` extra"):
        rows_of(here)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["local", "zoned", "date", "seconds"])
def test_only_the_days_whose_files_changed_are_read_again(kind, cache_folder, monkeypatch):
    seconds = (LOG["at"].astype("int64") // 10**6).astype("Int64").where(LOG["at"].notna())
    times = {
        "local": LOG["at"],
        "zoned": LOG["at"].dt.tz_localize("UTC"),
        "date": LOG["at"].dt.date,
        "seconds": seconds,
    }
    rows, real, read = LOG.assign(at=times[kind], week=LOG["at"].dt.strftime("%W")), delta._scan, []
    write_deltalake("orders", rows, partition_by="week")
    before = assert_cache_changes_nothing({"path": "orders"})
    late = rows[LOG["at"].dt.strftime("%F") == "2026-03-04"]
    write_deltalake("orders", late.reset_index(drop=True), mode="append")

    def counting(*arguments):
        read.append(sum(map(len, batches := list(real(*arguments)))))
        return batches

    monkeypatch.setattr(delta, "_scan", counting)
    assert rows_read(assert_cache_changes_nothing({"path": "orders"})) == rows_read(before) + len(late)
    assert read[0] == 2 * len(late)
    DeltaTable("orders").delete("amount > 60")
    assert rows_read(assert_cache_changes_nothing({"path": "orders"})) < rows_read(before)


def test_files_are_refused_if_an_aborted_write_left_one(here):
    write_deltalake("units", unit_table())
    unit_table().to_parquet("units/part-00001-aborted.parquet")
    with pytest.raises(InputError, match="never committed"):
        liftsift.analyze(table_spec(units={"path": "units/*.parquet"}))


def test_a_time_of_32_bits(here):
    days = LOG.dropna(subset="at").assign(at=lambda rows: rows["at"].dt.strftime("%Y%m%d").astype("int32"))
    write_deltalake("orders", days.reset_index(drop=True))
    assert not differences(in_parquet(days)["effects"], readout({"path": "orders"})["effects"])


def test_a_table_that_was_restored_and_reloaded_is_read_out_afresh(here):
    write_deltalake("table", unit_table())
    shutil.copytree("table", "backup")
    write_spec(here / "t.yaml", table_spec(units={"path": "table"}))
    for y in (3.0, 5.0):
        shutil.rmtree("table")
        shutil.copytree("backup", "table")
        write_deltalake("table", unit_table().assign(y=y), mode="overwrite")
        assert json.loads(command("run t.yaml --direct --json").stdout)["effects"][0]["mean_control"] == y
