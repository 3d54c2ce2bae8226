"""Files that are cut short, and ordinary ones that could be taken for such."""

import bz2
import gzip
import lzma
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pytest import approx

from liftsift import InputError
from liftsift.engine import open_engine
from liftsift.spec import Source
from liftsift.tasks.ingest.open_source import open_source
from support import analyze_file, check, effect, unit_table

TABLE = unit_table(effect=0.3)
CSV = TABLE.to_csv(index=False)
PACKERS = {
    "gz": gzip.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "bz2": bz2.compress,
    "xz": lzma.compress,
}


def saved(folder, content, name="t.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def opened(path):
    with open_engine() as engine:
        scan = open_source(engine, "units", Source(path=path), Path())
        return scan, engine.rows(f"SELECT * FROM {scan.view}")


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
@pytest.mark.parametrize("suffix", PACKERS)
def test_a_compressed_file_that_stops_between_rows_is_refused(suffix, kind, tmp_path):
    """Two streams in a row are one file, and the second is cut far beyond what is sampled."""
    head, row = (b"arm,y\n", b"a,1\nb,2\n") if kind == "csv" else (b"", b'{"arm":"a","y":1}\n{"arm":"b","y":2}\n')
    first, second = PACKERS[suffix](head + row * (400_000 // len(row))), PACKERS[suffix](row * 50)
    assert len(opened(saved(tmp_path, first + second, f"t.{kind}.{suffix}"))[1]) == 2 * (400_000 // len(row) + 50)
    for cut in (first + second[:12], first + second[:-2], first[:3]):
        with pytest.raises(InputError, match=rf"t\.{kind}\.{suffix}: the file is cut short"):
            analyze_file(saved(tmp_path, cut, f"t.{kind}.{suffix}"))


@pytest.mark.parametrize(
    ("name", "packing"),
    [("T.CSV.GZ", "gz"), ("T.CSV.ZST", "zst"), ("t.csv", "gz"), ("t.csv.gz", None), ("T.DAT", None)],
)
def test_the_bytes_tell_the_compression(name, packing, tmp_path):
    path = saved(tmp_path, PACKERS[packing](CSV.encode()) if packing else CSV, name)
    assert effect(analyze_file(path))["mean_control"] == approx(TABLE.y[::2].mean())


@pytest.mark.slow
@pytest.mark.parametrize("end", ["\n", ""])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("noted", [[3], range(0, 400, 2), range(390)], ids=["few", "half", "all but the last"])
def test_rows_may_omit_their_last_empty_cells(noted, delimiter, end, tmp_path):
    table = TABLE.assign(note=["ok" if n in noted else "" for n in range(400)])
    lines = [line.rstrip(delimiter) for line in table.to_csv(index=False, sep=delimiter).splitlines()]
    document = analyze_file(saved(tmp_path, "\n".join(lines) + end))
    assert effect(document)["mean_treatment"] == approx(TABLE.y[1::2].mean())
    assert check(document, "columns")["status"] == "pass"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_last_row_that_alone_is_short_and_unended_is_refused(encoding, tmp_path):
    with pytest.raises(InputError, match="line 401: the file is cut short"):
        analyze_file(saved(tmp_path, CSV[: CSV.rindex(",")].encode(encoding)))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CSV + "u400,a\n", "line 402 of .* has the fewest fields"),
        (CSV.replace("\nu7,", "\nv,a,1\nw,a,1,\nu7,"), "first on line 9 .* in the wrong column"),
        (CSV + "u400,a,1,", "stops at an empty value"),
        (CSV + "u400,a,1,1", 'stops at "1"'),
        ("y,arm\n" + "1,a\n2,treated\n" * 50 + "3,tre", 'stops at "tre"'),
        ("arm,y\n" + "a,1.50\nb,2.25\n" * 50 + "a,110.2", 'stops at "110.2"'),
    ],
    ids=["a short line", "a lost cell", "no value", "a number", "a word", "cents"],
)
def test_a_possibly_truncated_file_gets_a_warning(content, warning, tmp_path):
    found = check(analyze_file(saved(tmp_path, content), units={"where": "arm <> 'tre'"}), "columns")
    assert found["status"] == "warn"
    assert re.search(warning, found["message"])


def test_a_missing_final_line_break_alone_gives_no_warning(tmp_path):
    rng = np.random.default_rng(0)
    columns = [
        lambda: rng.gamma(2, 9, 300).round(2),
        lambda: rng.normal(size=300),
        lambda: rng.poisson(20, 300),
        lambda: rng.choice(["US", "USA", "", "UK"], 300),
    ]
    for number in range(40):
        saved(tmp_path, "arm,y\n" + "\n".join(f"a,{cell}" for cell in columns[number % 4]()), f"{number}.csv")
    assert not opened(tmp_path / "*.csv")[0].notes.warnings


def test_a_tidied_file_keeps_the_spaces_that_start_a_cell(tmp_path):
    assert opened(saved(tmp_path, "Title\nid,arm\n1, a\n2,b\n"))[1][0][:2] == ("1", " a")
    assert opened(saved(tmp_path, 'id,arm\n1, "a,b"\n2,b\n'))[1][0][:2] == ("1", "a,b")


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('{"arm": \n{"arm": "a"}\n', "line 5: this is not JSON Lines"),
        ("[1]\n", "line 5: this is not JSON Lines"),
        ('{"arm": "a", "y": 1', "line 5: the file is cut short"),
        ('{"arm": "a", "y": "x"}\n', '"x" on line 5'),
    ],
)
@pytest.mark.parametrize("name", ["t.jsonl", "t.json.gz"])
def test_a_bad_line_of_json_is_named(name, rest, message, tmp_path):
    content = '{"arm": "a", "y": 1}\n\n\n {"arm": "b", "y": 2}\r\n' + rest
    with pytest.raises(InputError, match=message):
        analyze_file(saved(tmp_path, gzip.compress(content.encode()) if name.endswith("gz") else content, name))


def test_keys_may_first_appear_late_or_in_a_later_file(tmp_path):
    bare = '{"arm": "a"}\n{"arm": "b"}\n' * 15_000
    saved(tmp_path, bare, "0.jsonl")
    saved(tmp_path, bare + TABLE.to_json(orient="records", lines=True), "1.jsonl")
    row = effect(analyze_file(tmp_path / "*.jsonl", units={"where": "id IS NOT NULL"}))
    assert row["mean_control"] == approx(TABLE.y[::2].mean())
