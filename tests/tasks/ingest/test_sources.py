"""Every kind of source gives the same readout, and an unusable one says why."""

import bz2
import gzip
import lzma
import zipfile

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import liftsift
from liftsift import InputError
from support import analyze_file, analyze_table, check, effect, table_spec, unit_table

TABLE = unit_table(effect=0.3)
CSV = TABLE.to_csv(index=False).encode()


def assert_read_whole(document):
    by_arm = TABLE.groupby("arm").y
    row = effect(document)
    assert (row["n_control"], row["n_treatment"]) == (200, 200)
    assert [row["mean_control"], row["mean_treatment"]] == approx(list(by_arm.mean()))


def write_database(path, tables=("units",)):
    with duckdb.connect(path) as connection:
        for name in tables:
            connection.from_df(TABLE).create(name)


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("units.csv", CSV)


def write_zstd(path):
    with pa.output_stream(str(path)) as stream:
        stream.write(CSV)


WRITERS = {
    "t.csv": lambda path: path.write_bytes(CSV),
    "excel.CSV": lambda path: path.write_bytes(b"\xef\xbb\xbf" + CSV.replace(b",", b";").replace(b"\n", b"\r\n")),
    "it's [1] $x.csv": lambda path: path.write_bytes(CSV),
    "t.tsv": lambda path: TABLE.to_csv(path, sep="\t", index=False),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "t.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "t.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "t.csv.zst": write_zstd,
    "t.csv.zip": write_zip,
    "t.parquet": TABLE.to_parquet,
    "t.jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "t.jsonl.gz": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "t.duckdb": write_database,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_read_whole(analyze_file(tmp_path / name, units={"id": "id"}))


@pytest.mark.parametrize(
    "convert",
    [pa.Table.from_pandas, pl.from_pandas, lambda t: pl.from_pandas(t).lazy(), lambda t: t.set_index("id")],
    ids=["arrow", "polars", "lazy polars", "pandas with an index"],
)
def test_each_kind_of_frame(convert):
    assert_read_whole(analyze_table(convert(TABLE.astype({"arm": "category"})), units={"id": "id"}))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_a_glob_whose_files_order_their_columns_differently(suffix, tmp_path):
    for number, part in enumerate([TABLE[:150], TABLE[150:].iloc[:, ::-1]]):
        path = tmp_path / f"{number}.{suffix}"
        getattr(pl.from_pandas(part), f"write_{suffix.replace('jsonl', 'ndjson')}")(path)
    document = analyze_file(tmp_path / f"*.{suffix}")
    assert_read_whole(document)
    assert (document["inputs"][0]["files"], document["inputs"][0]["rows"]) == (2, 400)


def test_format_and_table_say_what_the_name_cannot(tmp_path):
    write_database(tmp_path / "warehouse", ["units", "other"])
    with pytest.raises(InputError, match="format cannot be detected from the file's name"):
        analyze_file(tmp_path / "warehouse")
    with pytest.raises(InputError, match=r'say which table.*"other" and "units"'):
        analyze_file(tmp_path / "warehouse", units={"format": "duckdb"})
    assert_read_whole(analyze_file(tmp_path / "warehouse", units={"format": "duckdb", "table": "units"}))


def test_names_stay_text(tmp_path):
    (tmp_path / "t.csv").write_text("arm,y\n" + "007,1\n7,2\nno,3\nNA,4\n007,2\n7,4\nno,6\nNA,8\n")
    (tmp_path / "s.yaml").write_text("units: {path: t.csv, variant: arm}\ncontrol: 007\nmetrics: {y: {column: y}}")
    effects = liftsift.analyze(tmp_path / "s.yaml").effects
    assert dict(zip(effects.variant, effects.effect, strict=True)) == approx({"7": 1.5, "no": 3, "NA": 4.5})


@pytest.mark.slow
@pytest.mark.parametrize("name", ['a "b" c', "a.b", "x'); DROP TABLE cohort; --", "$x {y}", "file", "file_index"])
@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_any_column_name_is_harmless(name, suffix, tmp_path):
    table = pl.from_pandas(TABLE.rename(columns={"y": name, "x": "y"}))
    getattr(table, f"write_{suffix.replace('jsonl', 'ndjson')}")(tmp_path / f"t.{suffix}")
    assert_read_whole(analyze_file(tmp_path / f"t.{suffix}", {"y": {"column": name, "covariates": []}}))


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_columns_that_differ_only_in_case_are_never_confused(suffix, tmp_path):
    table = pl.from_pandas(TABLE.assign(X=0))
    getattr(table, f"write_{suffix.replace('jsonl', 'ndjson')}")(tmp_path / f"t.{suffix}")
    assert_read_whole(analyze_file(tmp_path / f"t.{suffix}"))
    with pytest.raises(InputError, match='"X" and "x" differ only in upper or lower case'):
        analyze_file(tmp_path / f"t.{suffix}", {"y": {"column": "X"}})


def test_a_type_that_changes_late_in_a_file_is_not_rounded_away(tmp_path):
    (tmp_path / "t.csv").write_text("arm,y\n" + "a,1\nb,1\n" * 60_000 + "a,1\nb,0.5\n")
    assert effect(analyze_file(tmp_path / "t.csv"))["mean_treatment"] == approx(60_000.5 / 60_001, rel=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            b'arm,y\na,1\n\n"b\nb",2\nb,"12,5 EUR"\na,x\n',
            r'"y" has 2 values that are not numbers, the first "12,5 EUR" on line 6',
        ),
        (b"arm,y\na,1\nb,inf\n", r'"inf" on line 3'),
        (b"arm,yy\na,1\n", r'no column "y", which metrics.y needs. Did you mean "yy"\?'),
        (b"arm,y,y\na,1,2\n", 'two columns are named "y"'),
        (b"arm,y\na,1\nb,2,3\n", "line 3: this line has more fields"),
        (b'arm,y\na,1\n"b,2\na,3\n', "quoted value is not closed"),
        (b"arm,y\na,1\nb\xc3\xa9,2\nb\xe9,2\n", "line 4: this is not utf-8 text"),
        (b"", "the file is empty"),
        (b"arm,y\n", "there are no rows"),
        (b"arm,y\naa,1\nb,2\n", r'no variant "a", the control. Did you mean "aa"\?'),
        (b"arm,y\na,1\na,2\n", "only the control"),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        analyze_file(tmp_path / "t.csv")


@pytest.mark.parametrize("name", ["t.parquet", "t.csv.gz", "t.csv.zst", "t.csv.xz", "t.duckdb", "t.jsonl"])
def test_a_file_that_is_cut_short_is_refused(name, tmp_path):
    WRITERS[name](tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: min(len(whole) * 2 // 3, 9001)])
    with pytest.raises(InputError, match=name):
        analyze_file(tmp_path / name)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "units.csv").write_bytes(CSV)
    with pytest.raises(InputError, match=r'no such file. Did you mean "units.csv"'):
        analyze_file(tmp_path / "unit.csv")


def test_a_filter_on_the_metric_exempts_an_unreadable_value():
    table = TABLE.astype({"y": object})
    table.loc[0, "y"] = "refunded"
    with pytest.raises(InputError, match='"refunded" in row 1'):
        analyze_table(table)
    assert effect(analyze_table(table, {"y": {"column": "y", "where": "id <> 'u0'"}}))["n_control"] == 199


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("zip = '007'", 1),
        ("zip = 7", 2),
        ("amount > 9", 2),
        ("amount IS NULL", 1),
        ("paid", 2),
        ("paid = false OR zip IN ('007')", 3),
        ("lower(name) LIKE 'o''b%'", 1),
        ("\"day\" >= '2026-03-02' AND amount BETWEEN 1 AND 50", 1),
    ],
)
def test_a_filter_reads_each_column_as_what_it_is_compared_with(where, kept, tmp_path):
    rows = ["007,9,TRUE,O'Brien,2026-03-01", "7,10,yes,x,2026-03-02", "8,100,0,x,2026-03-03", "9,NA,false,x,2026-03-04"]
    lines = [f"{arm},1,{row}" for arm in "ab" for row in rows]
    (tmp_path / "t.csv").write_text("\n".join(["arm,y,zip,amount,paid,name,day", *lines]))
    assert effect(analyze_file(tmp_path / "t.csv", units={"where": where}))["n_control"] == kept


@pytest.mark.parametrize(
    "written", ["2026-03-13", "20260313", "3/13/2026", "13/03/2026", "13.03.2026 14:00", "1773410400", "1773410400000"]
)
def test_each_way_to_write_a_time(written):
    document = analyze_table(TABLE.assign(at=written), units={"time": "at"})
    assert "exposures run from 2026-03-13" in check(document, "time_range")["message"]


def test_dates_whose_day_and_month_could_be_swapped_need_a_format():
    table = TABLE.assign(at="03/04/2026")
    with pytest.raises(InputError, match="day and month could be swapped"):
        analyze_table(table, units={"time": "at"})
    document = analyze_table(table, units={"time": "at", "time_format": "%d/%m/%Y"})
    assert "from 2026-04-03" in check(document, "time_range")["message"]


@pytest.mark.parametrize("ids", [[1, 2], [1.0, 2.0], ["1.0", " 2"]])
def test_ids_join_whatever_their_type(ids):
    spec = table_spec({"y": {"events": "log", "aggregate": "count"}}, {"id": "id"}, events={"log": {"id": "id"}})
    units = pd.DataFrame({"id": ["1", "2", "01", "3"], "arm": [*"abab"]})
    row = effect(liftsift.analyze(spec, data={"units": units, "log": pd.DataFrame({"id": ids})}).to_dict())
    assert (row["mean_control"], row["mean_treatment"]) == (0.5, 0.5)
