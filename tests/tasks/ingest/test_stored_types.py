"""Typed files and frames: what their types mean, and what happens where files differ."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

from liftsift import InputError
from liftsift.engine import open_engine
from liftsift.spec import Source
from liftsift.tasks.ingest.open_source import open_source
from support import analyze_file, analyze_table, check, effect, unit_table

TABLE = unit_table(effect=0.3)
HALVES = TABLE[:200], TABLE[200:]
EVENING = pd.Timestamp("2026-03-01 20:00")


def assert_read_whole(document):
    row = effect(document)
    assert (row["n_control"], row["n_treatment"]) == (200, 200)
    assert [row["mean_control"], row["mean_treatment"]] == approx(list(TABLE.groupby("arm").y.mean()))


def written(folder, tables):
    for name, table in tables.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        table.to_parquet(folder / name)
    return folder / "**" / "*.parquet"


def halves(folder, name, first, second):
    return written(
        folder, {"0.parquet": HALVES[0].assign(**{name: first}), "1.parquet": HALVES[1].assign(**{name: second})}
    )


def test_int96_times_are_instants(tmp_path):
    table = pa.Table.from_pandas(TABLE.assign(at=EVENING, inner=[{"list": [EVENING], "at": EVENING}] * 400))
    pq.write_table(table, path := tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    document = analyze_file(path, units={"time": "at"}, timezone="Asia/Tokyo")
    assert "from 2026-03-02 05:00" in check(document, "time_range")["message"]
    with open_engine("Asia/Tokyo") as engine:
        scan = open_source(engine, "units", Source(path=path), tmp_path)
        inner = scan.columns["inner"].sql
        assert engine.value(f"SELECT {inner}['at']::VARCHAR FROM {scan.view} LIMIT 1") == "2026-03-02 05:00:00+09"


def test_a_folder_gives_a_column_only_to_files_that_lack_it(tmp_path):
    a, b = (part for _, part in TABLE.groupby("arm"))
    files = {
        "y=7/arm=a/0.parquet": a[:50].drop(columns="arm"),
        "y=7/arm=a/1.parquet": b[:50],
        "y=7/arm=%61/2.parquet": a[50:].drop(columns="arm"),
        "Y=8/arm=b/3.parquet": b[50:].drop(columns="arm"),
        "y=7/arm=__HIVE_DEFAULT_PARTITION__/4.parquet": b.drop(columns="arm"),
    }
    assert_read_whole(analyze_file(written(tmp_path, files), units={"where": "arm IS NOT NULL"}))


def test_folders_give_columns_to_text_files_too(tmp_path):
    for arm, part in TABLE.groupby("arm"):
        (folder := tmp_path / "y=7" / f"arm={arm}").mkdir(parents=True)
        part.drop(columns="arm").to_csv(folder / "t.csv")
    assert_read_whole(analyze_file(tmp_path / "**" / "*.csv"))


def test_times_with_and_without_a_zone_are_each_read_as_such(tmp_path):
    files = halves(tmp_path, "at", EVENING.tz_localize("UTC"), EVENING)
    document = analyze_file(files, units={"time": "at", "timezone": "America/New_York"})
    assert "from 2026-03-01 20:00 to 2026-03-02 01:00" in check(document, "time_range")["message"]
    assert 'stores the column "at" in different ways: times with a zone in' in check(document, "columns")["message"]
    assert "differ" not in check(analyze_file(files), "columns")["message"]


def test_numbers_and_text_are_read_value_by_value(tmp_path):
    document = analyze_file(halves(tmp_path, "y", HALVES[0].y, HALVES[1].y.astype(str)))
    assert_read_whole(document)
    assert '"y" as text (it has floating-point numbers in' in check(document, "columns")["message"]
    with pytest.raises(InputError, match=r'"1,5" in row 1 of .*1\.parquet'):
        analyze_file(halves(tmp_path, "y", HALVES[0].y, "1,5"), units={"decimal": ","})


def test_the_type_of_an_empty_or_unused_column_is_harmless(tmp_path):
    files = halves(tmp_path, "user", np.nan, 2**60 + np.arange(200))
    assert effect(analyze_file(files, units={"id": "user", "where": "user IS NOT NULL"}))["n_control"] == 100
    assert_read_whole(analyze_file(halves(tmp_path, "x", [[1]] * 200, [{"a": 1}] * 200)))


def test_whole_numbers_are_not_rounded_to_another_files_precision(tmp_path):
    row = effect(analyze_file(halves(tmp_path, "y", 2**24 + 1 + np.arange(200) // 2 * 2, np.float32(1))))
    assert row["mean_control"] == (2**24 + 100 + 1) / 2


@pytest.mark.parametrize("other", [np.float32, np.float64, np.int64, str])
def test_ids_that_single_precision_merged_are_refused(other, tmp_path):
    ids = np.arange(400)
    assert_read_whole(
        analyze_file(halves(tmp_path, "id", ids[:200].astype("f4"), ids[200:].astype(other)), units={"id": "id"})
    )
    with pytest.raises(InputError, match="not exact ids"):
        analyze_file(
            halves(tmp_path, "id", (ids[:200] + 2e7).astype("f4"), ids[200:].astype(other)), units={"id": "id"}
        )


@pytest.mark.parametrize(("control", "other"), [("0", "1"), ("0.5", "1.5"), ("0.50", "1")])
def test_decimals_are_exact_ids_and_plain_names(control, other, tmp_path):
    ids = pa.array([Decimal(10**20 + n) for n in range(400)], pa.decimal128(38, 9))
    arms = pa.array([Decimal(control), Decimal(other)] * 200, pa.decimal128(3, 2))
    pq.write_table(table := pa.table({"id": ids, "arm": arms, "y": TABLE.y}), tmp_path / "t.parquet")
    assert_read_whole(analyze_file(tmp_path / "t.parquet", units={"id": "id"}, control=control))
    assert_read_whole(analyze_table(table.to_pandas().astype(str), units={"id": "id"}, control=control))


def test_version_numbers_stay_distinct():
    document = analyze_table(TABLE.assign(arm=["1.1", "1.10"] * 200), control="1.1")
    assert effect(document)["variant"] == "1.10"


def test_half_precision(tmp_path):
    half = TABLE.y.to_numpy("float16")
    table = pa.Table.from_pandas(TABLE.assign(half=half, vector=list(half.reshape(400, 1))))
    table = table.append_column("wide", pa.array([Decimal(1)] * 400, pa.decimal256(50, 2)))
    pq.write_table(table, tmp_path / "t.parquet")
    for source, read in (
        (table, analyze_table),
        (table.to_pandas(), analyze_table),
        (tmp_path / "t.parquet", analyze_file),
    ):
        assert_read_whole(read(source))
        assert effect(read(source, {"y": {"column": "half"}}))["mean_control"] == approx(half[::2].astype(float).mean())


@pytest.mark.parametrize("kind", ["int64", "float64"])
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_times(unit, kind):
    table = TABLE.assign(at=(EVENING - pd.Timestamp(0)) // pd.Timedelta(1, unit)).astype({"at": kind})
    assert "from 2026-03-01 20:00" in check(analyze_table(table, units={"time": "at"}), "time_range")["message"]
