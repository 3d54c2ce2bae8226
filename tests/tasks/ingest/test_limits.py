"""Small files that expand enormously, and the temporary folder."""

import bz2
import gzip
import io
import lzma
import os
import resource
import subprocess
import sys
import tempfile
import zipfile

import openpyxl
import pyarrow as pa
import pytest

import liftsift
from liftsift.tasks.ingest.connectors import decompression
from liftsift.temp_folders import scratch_folder
from support import analyze_file, effect, table_spec, unit_table, write_spec

ENDLESS = b"arm,y\n" + b"a,1\nb,2\n" * 1_500_000


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKINGS = {
    "a.csv.gz": gzip.compress,
    "a.parquet.gz": gzip.compress,
    "a.csv.bz2": lambda content: bz2.compress(content[:500_000]) * (len(content) // 500_000 + 1),
    "a.csv.xz": lambda content: lzma.compress(content, preset=0),
    "a.csv.zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "a.zip": lambda content: zipped({"a.csv": content}),
    "nested.zip": lambda content: zipped({f"{n}.csv.gz": gzip.compress(content[:1_500_000]) for n in range(9)}),
    "a.xlsx": lambda content: zipped({"xl/sharedStrings.xml": content}),
}


@pytest.mark.parametrize("name", PACKINGS)
def test_unpacking_stops_at_its_limit(name, here, monkeypatch):
    monkeypatch.setattr(decompression, "ALWAYS_ALLOWED_BYTES", 2_000_000)
    (here / name).write_bytes(PACKINGS[name](ENDLESS))
    with pytest.raises(
        liftsift.InputError, match=f"{name}: this file unpacks to over 2 MB and over 250 times its size"
    ):
        analyze_file(name)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.zst", "a.zip"])
def test_real_data_of_any_size_is_within_it(name, here, monkeypatch):
    monkeypatch.setattr(decompression, "ALWAYS_ALLOWED_BYTES", 1000)
    (here / name).write_bytes(PACKINGS[name](unit_table(4000).to_csv().encode()))
    assert effect(analyze_file(name))["n_control"] == 2000


@pytest.mark.parametrize("corner", ["XFD1048576", "CA1000000"])
def test_a_workbook_with_a_far_cell_is_refused(corner, here):
    book = openpyxl.Workbook()
    for row in (["arm", "y"], ["a", 1], ["b", 2]):
        book.active.append(row)
    book.active[corner] = 1
    book.save("far.xlsx")
    with pytest.raises(liftsift.InputError, match=r"far.xlsx: its cells would take over 0.7 GB.*stray cell"):
        analyze_file("far.xlsx")


def test_a_killed_runs_files_are_cleared_and_no_others(here, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    (here / "liftsift-notes").mkdir()
    script = "import os\nfrom liftsift.temp_folders import *\nwith scratch_folder(): os.kill(os.getpid(), 9)"
    with scratch_folder() as living:
        subprocess.run([sys.executable, "-c", script], env={**os.environ, "TMPDIR": str(here)}, check=False)
        assert len(list(here.iterdir())) == 3
        with scratch_folder() as new:
            assert set(here.iterdir()) == {living, new, here / "liftsift-notes"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.csv.xz", "a.xlsx"])
def test_a_temporary_folder_with_no_room_is_not_blamed_on_the_input(name, here):
    unit_table(4000).to_excel(name) if name.endswith("xlsx") else unit_table(4000).to_csv(name)
    write_spec(here / "spec.yaml", table_spec(units={"path": name}))
    done = subprocess.run(
        [sys.executable, "-B", "-m", "liftsift", "run", "spec.yaml", "--direct"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, "is full. Free some space there, or set TMPDIR" in done.stderr) == (1, True), done.stderr
