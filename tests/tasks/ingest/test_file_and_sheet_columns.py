"""The columns that say where a row lies, and archives and workbooks of several parts."""

import gzip
import zipfile

import pandas as pd
import polars as pl
import pytest
from pytest import approx

import liftsift
from liftsift import InputError
from support import analyze_file, analyze_table, check, effect, table_spec, unit_table

TABLE = unit_table(effect=0.3)
ARMS = {arm: part.drop(columns="arm") for arm, part in TABLE.groupby("arm")}


def assert_read_whole(document):
    row = effect(document)
    assert (row["n_control"], row["n_treatment"]) == (200, 200)
    assert [row["mean_control"], row["mean_treatment"]] == approx(list(TABLE.groupby("arm").y.mean()))


def write_zip(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content)
    return path


def write_book(path, sheets, hidden=()):
    with pd.ExcelWriter(path) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name, index=False)
            book.sheets[name].sheet_state = "hidden" if name in hidden else "visible"
    return path


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.zip", "snappy.parquet", "jsonl", "xlsx"])
def test_a_file_for_each_arm(suffix, tmp_path):
    for arm, part in ARMS.items():
        table, path = part.assign(file_index=7), tmp_path / f"{arm}.{suffix}"
        writers = {"snappy.parquet": table.to_parquet, "jsonl": pl.from_pandas(table).write_ndjson}
        (writers | {"xlsx": table.to_excel}).get(suffix, table.to_csv)(path)
    assert_read_whole(analyze_file(tmp_path / "*", units={"variant": "_file", "id": "id"}))


def test_titles_blank_rows_and_repeated_headers_are_still_found(tmp_path):
    many = "1,2\n" * 500
    (tmp_path / "a.csv").write_text(f"id,y\n{many},\nid,y\n3,4\n")
    (tmp_path / "b.csv").write_text(f"id,y\n{many}")
    assert analyze_file(tmp_path / "*.csv", units={"variant": "_file"})["inputs"][0]["rows"] == 1001
    for arm, part in ARMS.items():
        (tmp_path / f"{arm}.csv").write_text("made,by,hand\n" + part.to_csv(index=False))
    assert_read_whole(analyze_file(tmp_path / "*.csv", units={"variant": "_file", "id": "id"}))


def test_a_log_is_filtered_by_its_files(tmp_path):
    for name, times in (("orders.v2", 1), ("views", 3)):
        pd.concat([TABLE[["id"]]] * times).to_parquet(tmp_path / f"{name}.parquet")
    metrics = {"y": {"events": "log", "aggregate": "count", "where": "_file = 'orders.v2'"}}
    spec = table_spec(metrics, {"id": "id"}, events={"log": {"path": tmp_path / "*.parquet", "id": "id"}})
    assert effect(liftsift.analyze(spec, data={"units": TABLE}).to_dict())["mean_control"] == 1


def test_a_real_column_comes_first_and_a_frame_has_no_file(tmp_path):
    TABLE.rename(columns={"arm": "_file"}).to_csv(tmp_path / "t.csv")
    assert_read_whole(analyze_file(tmp_path / "t.csv", units={"variant": "_file"}))
    with pytest.raises(InputError, match="Only rows that are read from files"):
        analyze_table(TABLE, units={"variant": "_file"})
    with pytest.raises(InputError, match="Only rows that are read from a workbook"):
        analyze_file(tmp_path / "t.csv", units={"variant": "_sheet"})


def test_a_sheet_for_each_arm(tmp_path):
    notes = pd.DataFrame({"about": ["the test"], "by": ["us"]})
    book = write_book(tmp_path / "t.xlsx", {"notes": notes, **ARMS, "old": ARMS["a"]}, hidden=["old"])
    assert_read_whole(analyze_file(book, units={"variant": "_sheet", "id": "id"}))
    with pytest.raises(InputError, match="say which sheet"):
        analyze_file(book, units={"variant": "x", "id": "id"})


@pytest.mark.parametrize(
    ("members", "units"),
    [
        ({"t/": "", "t/u.csv": TABLE, "__MACOSX/t/._u.csv": b"\0\5\26\7", "t/.DS_Store": b"\0"}, {}),
        ({"1.csv": TABLE[:99], "2.csv": TABLE[99:], "README.txt": "Hello", "plot.png": b"\0"}, {}),
        ({"u.csv": TABLE, "codebook.csv": "name,meaning\ny,spend\n"}, {"id": "id"}),
        ({"u.csv": TABLE, "pilot.csv": TABLE[:50]}, {"table": "u"}),
        ({f"t/{arm}.csv": part for arm, part in ARMS.items()}, {"variant": "_file"}),
        (
            {
                f"1/{arm}.json.gz": gzip.compress(part.to_json(orient="records", lines=True).encode())
                for arm, part in ARMS.items()
            },
            {"variant": "_file"},
        ),
    ],
    ids=["mac", "parts", "codebook", "one named", "arms", "amplitude"],
)
def test_archives(members, units, tmp_path):
    assert_read_whole(analyze_file(write_zip(tmp_path / "export.zip", members), units=units))


def test_an_archive_says_what_was_read_and_what_is_amiss(tmp_path):
    parts = write_zip(tmp_path / "t.zip", {"1.csv": TABLE[:99], "2.csv": TABLE[99:]})
    assert '2 files from its archive ("1.csv" and "2.csv")' in check(analyze_file(parts), "columns")["message"]
    with pytest.raises(InputError, match=r'no file "22.csv". Did you mean "2.csv"'):
        analyze_file(parts, units={"table": "22.csv"})
    write_zip(parts, {"1.csv": TABLE[:99], "2.csv": TABLE[99:].drop(columns="y")})
    with pytest.raises(InputError, match=r't.zip/2.csv: there is no column "y".*`table`'):
        analyze_file(parts)
