"""Seeded properties of whole readouts, and of the readers."""

import csv
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import liftsift
from liftsift import InputError
from liftsift.engine import open_engine
from liftsift.spec import Source
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.stage_source import stage
from support import analyze_file, analyze_table, effect, unit_table

METRICS = {"y": {"column": "y", "covariates": ["x"]}}
seeds = st.integers(0, 10**6)
words = st.text("ab ,;|\t\"'\né新", min_size=1, max_size=8).map(lambda text: f"<{text}>")


def read(rows, delimiter, encoding="utf-8", end="\n"):
    with TemporaryDirectory() as folder, open_engine() as engine:
        with Path(folder, "t.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter, lineterminator=end).writerows([("name", "y"), *rows])
        needs = RequiredColumns(source := Source(path="t.csv"), keeps_row_numbers=True)
        needs.read("", "name", as_number=False)
        needs.read("", "y", as_number=True)
        table = stage(engine, open_source(engine, "arms", source, Path(folder)), needs, "UTC")
        return engine.rows(f"SELECT {table.labels['name']}, {table.numbers['y']} FROM {table.name} ORDER BY place")


@pytest.mark.slow
@given(
    st.lists(st.tuples(words, st.integers(-(10**9), 10**9)), min_size=1, max_size=6),
    st.sampled_from(",;|\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
)
def test_what_is_written_is_what_is_read(rows, delimiter, encoding, end, marks):
    notation = str.maketrans(dict(zip(",.", marks, strict=True)))
    written = [(name, f"{cents / 100:,.2f}".translate(notation)) for name, cents in rows]
    assert read(written, delimiter, encoding, end) == [(name, cents / 100) for name, cents in rows]


@pytest.mark.slow
@given(st.lists(st.text("0123456789.,-%$e (", max_size=6), min_size=1, max_size=4))
def test_any_cells_are_numbers_or_a_refusal_with_a_line(cells):
    try:
        found = read([("a", cell) for cell in cells], "|")
    except InputError as error:
        assert "on line" in str(error)
    else:
        assert [y is None for _, y in found] == [cell.strip() in ("", ".") for cell in cells]


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, st.lists(st.integers(1, 199), max_size=3, unique=True))
def test_row_order_and_splitting_a_file_change_nothing(seed, cuts):
    table = unit_table(200, seed)
    shuffled, edges = table.sample(frac=1, random_state=seed), [0, *sorted(cuts), 200]
    with TemporaryDirectory() as folder:
        for number in range(len(edges) - 1):
            shuffled[edges[number] : edges[number + 1]].to_csv(Path(folder, f"{number}.csv"), index=False)
        split = analyze_file(Path(folder, "*.csv"), METRICS, {"id": "id"})
    whole = analyze_table(table, METRICS, {"id": "id"})
    assert (split["effects"], split["posteriors"]) == (whole["effects"], whole["posteriors"])


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, st.floats(-1e6, 1e6), st.sampled_from([-1e6, -1, 1e-3, 1e9]))
def test_shifting_and_scaling_a_metric_move_its_effect_alone(seed, shift, scale):
    table = unit_table(200, seed)
    before, after = (effect(analyze_table(table.assign(y=y), METRICS)) for y in (table.y, (table.y + shift) * scale))
    expected = (before["effect"] * scale, before["se"] * np.abs(scale), before["p_value"])
    assert (after["effect"], after["se"], after["p_value"]) == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("s.yaml", "a: &a0 [x]\n" + "".join(f"a{n}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)), "aliases"),
        ("s.yaml", "a: &a [*a]", "aliases"),
        ("s.yaml", "metrics: {" + "".join(f"m{n}: {{column: y}}, " for n in range(1001)) + "}", "at most 1,000"),
        ("s.yaml", "units:\n\tpath: t.csv", "line 2.*tab"),
        ("s.yaml", "start: 3/4/2026", "swapped"),
        ("t.csv", "arm,y\na," + "1" * 3_000_000, "line 2.*2 MB"),
    ],
    ids=["nested aliases", "endless alias", "metrics", "tab", "date", "line"],
)
def test_what_is_beyond_a_limit_is_refused(name, content, cause, here):
    (here / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        analyze_file(name) if name == "t.csv" else liftsift.analyze(name)
