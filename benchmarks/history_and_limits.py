"""What a long history costs a run (`growth`), and how quickly files past the limits are refused (`limits`)."""

import bz2
import gzip
import lzma
import os
import resource
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import yaml
from common import table

EARLIER, ROUNDS, CAP_BYTES = 10_000, 7, 2 * 10**9
ROWS = b"a,1\nb,2\n" * 1_250_000
SHEET = (
    '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>{}</sheetData></worksheet>'
)


def timed(folder: Path, *arguments: str, **options: object) -> tuple[float, subprocess.CompletedProcess]:
    start, line = time.perf_counter(), [sys.executable, "-m", "liftsift", "run", *arguments, "--direct"]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=False, **options)
    return time.perf_counter() - start, done


def growth(folder: Path) -> None:
    """The spec has alerts and no news, so that the record of alerts is kept too. Each run is computed afresh."""
    frame = pd.DataFrame({"arm": ["a", "b"] * 2000, "y": np.random.default_rng(0).normal(10, 1, 4000)})
    spec = {"units": {"path": "units.csv", "variant": "arm"}, "control": "a", "metrics": {"y": {"column": "y"}}}
    (folder / "shop.yaml").write_text(yaml.safe_dump(spec | {"schedule": "0 6 * * *", "alerts": {"urls": "${UNSET}"}}))

    def run(out: str, number: int) -> float:
        frame.assign(unused=number).to_csv(folder / "units.csv", index=False)
        seconds, done = timed(folder, "shop.yaml", "--out", out)
        assert done.returncode == 0, done.stderr
        return seconds

    run("long", -1)
    (first,) = folder.glob("long/shop/2*")
    for number in range(EARLIER):
        (copy := first.with_name(f"20200101T{number:06}.000Z-0000")).mkdir()
        for file in first.iterdir():
            os.link(file, copy / file.name)
    unseen = run("long", -2)
    alone, among = map(median, zip(*((run(f"new{n}", n), run("long", n)) for n in range(ROUNDS)), strict=True))
    rows = {"In an empty folder": alone, f"Among {EARLIER:,}": among, "The first among them, just copied in": unseen}
    table(["A run", "Seconds", "Ratio"], ([key, f"{each:.2f}", f"{each / alone:.2f}"] for key, each in rows.items()))


def workbook(path: Path, sheet: list[bytes], strings: bytes = b"") -> None:
    (book := openpyxl.Workbook()).active["A1"] = "text"
    book.save(plain := path.with_suffix(".plain"))
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in set(source.namelist()) - {"xl/worksheets/sheet1.xml", "xl/sharedStrings.xml"}:
            target.writestr(name, source.read(name))
        target.writestr("xl/sharedStrings.xml", b"<sst><si><t>" + strings + b"</t></si></sst>")
        with target.open("xl/worksheets/sheet1.xml", "w", force_zip64=True) as stream:
            start, end = SHEET.encode().split(b"{}")
            stream.writelines([start, *sheet, end])


def limits(folder: Path) -> None:
    """The cap is on the data that each process may map."""
    packers = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
    for suffix, pack in (packers | {"zst": lambda rows: pa.compress(rows, "zstd", asbytes=True)}).items():
        (folder / f"10GB.csv.{suffix}").write_bytes(pack(b"arm,y\n") + pack(ROWS) * 1000)
    packed = gzip.compress(ROWS)
    with zipfile.ZipFile(folder / "nested.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(100):
            archive.writestr(f"{number}.csv.gz", gzip.compress(b"arm,y\n") + packed * 10)
    with (
        zipfile.ZipFile(folder / "2GB.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("a.csv", "w") as stream,
    ):
        stream.writelines([ROWS] * 200)
    near = b'<row r="1"><c r="A1"><v>1</v></c></row>'
    for corner, row in (("XFD", 1048576), ("CA", 1000000)):
        workbook(
            folder / f"far-{corner}.xlsx", [near, f'<row r="{row}"><c r="{corner}{row}"><v>1</v></c></row>'.encode()]
        )
    workbook(
        folder / "one-long-text.xlsx", [b"<row>" + b'<c t="s"><v>0</v></c>' * 100 + b"</row>"] * 10_000, b"x" * 30_000
    )
    for name, count in (("13-million-cells", 13_000), ("30-million-cells", 30_000), ("100-million-cells", 100_000)):
        workbook(folder / f"{name}.xlsx", [b"<row>" + b"<c><v>1</v></c>" * 1000 + b"</row>"] * count)

    rows = []
    for file in sorted(each for each in folder.iterdir() if each.suffix != ".plain"):
        seconds, done = timed(
            folder,
            *(file.name, "--variant", "arm", "--control", "a"),
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES)),
        )
        outcome = "Refused" if done.returncode == 2 and "the limit" in done.stderr else done.stderr[-200:]
        rows.append([file.name, f"{file.stat().st_size / 1000:,.0f} kB", outcome, f"{seconds:.1f}"])
    table(["File", "Size", "Outcome", "Seconds"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("growth", "limits"):
        with TemporaryDirectory() as name:
            {"growth": growth, "limits": limits}[part](Path(name))
