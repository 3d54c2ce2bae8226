import errno
import html
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import liftsift
from heterogeneous_units import people
from liftsift.errors import TransientError
from liftsift.results import Check, Results, read_results
from liftsift.tasks.publish import as_markdown, publish, report_page, update_index
from liftsift.tasks.publish.report.terminal import as_text
from liftsift.tasks.publish.store import run_folders
from support import analyze_table, snapshot, table_spec, unit_table

HOSTILE = '<script>alert("x")</script> {{ 7*7 }} [red]a|b[/] ![i](x) \x1b[2J'


@pytest.fixture(scope="module")
def results():
    return Results.model_validate(analyze_table(unit_table(effect=1), name="first"))


def test_a_run_holds_the_report_the_document_and_the_tables(results, tmp_path):
    folder = publish(results, tmp_path)
    assert folder.parent == tmp_path / "first"
    assert read_results(folder) == results
    assert {"report.html", "results.json", "effects.parquet", "checks.parquet"} <= {p.name for p in folder.iterdir()}
    assert json.loads((folder / "results.json").read_text())["format_version"] == 1


def test_duckdb_queries_a_history_even_where_a_run_has_only_nulls(results, tmp_path):
    publish(Results.model_validate(analyze_table(unit_table().assign(y=0), name="empty")), tmp_path)
    publish(results, tmp_path)
    query = f"SELECT experiment, lift, valid FROM '{tmp_path}/*/*/effects.parquet' ORDER BY 1"
    assert duckdb.sql(query).fetchall() == [("empty", None, True), ("first", results.effects[0].lift, True)]


def test_a_full_disk_leaves_nothing_behind(results, tmp_path, monkeypatch):
    publish(results, tmp_path)
    before, calls = snapshot(tmp_path), iter(range(99))

    def fsync(descriptor):
        if next(calls) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(TransientError, match="No space left"):
        publish(results, tmp_path)
    assert snapshot(tmp_path) == before


def test_the_index_lists_runs_published_at_once_and_survives_a_damaged_one(results, tmp_path):
    def run(_):
        folder = publish(results, tmp_path)
        update_index(tmp_path)
        return folder

    with ThreadPoolExecutor(4) as pool:
        folders = list(pool.map(run, range(4)))
    assert "4 runs" in (tmp_path / "index.html").read_text()
    (folders[0] / "decisions.parquet").write_text("damaged")
    update_index(tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert "3 runs" in page
    others = {tmp_path / "@history" / "first.html", tmp_path / "@metrics" / "y.html"}
    linked = {tmp_path / link for link in re.findall(r'<a href="([^#].*?)"', page)}
    assert linked == {folder / "report.html" for folder in folders} | others
    assert all(path.is_file() for path in linked)


def test_a_name_cannot_lead_out_of_the_folder_or_collide():
    names = ["../up", "..", "/", "a/b", "a b", "a-b", "index.html", "NUL", ".hidden", "x" * 300, "x" * 301, "テスト"]
    folders = [run_folders.folder_name(name) for name in names]
    assert len(set(folders)) == len(names)
    assert all(re.fullmatch(r"\w[\w-]{0,70}", folder) for folder in folders)


def test_users_text_stays_text(tmp_path):
    table = unit_table(effect=1).replace({"b": HOSTILE})
    document = analyze_table(table, {HOSTILE: {"column": "y"}}, name=HOSTILE, description=HOSTILE)
    results = Results.model_validate(document)
    publish(results, tmp_path)
    update_index(tmp_path)
    for page in (report_page(results), (tmp_path / "index.html").read_text()):
        assert (page.count("<script"), "<script>alert" in page) == (1, False)
        assert "&lt;script&gt;alert(&#34;x&#34;)&lt;/script&gt; {{ 7*7 }}" in page
    assert not re.search(r"<script|!\[|a\|b|\x1b", as_markdown(results, tmp_path))
    assert "[red]a|b[/]" in as_text(results)
    assert "\x1b" not in as_text(results)


def test_a_section_with_nothing_to_say_is_left_out(results):
    page = report_page(results)
    assert re.findall(r'<section id="(\w+)"', page) == ["verdicts", "scorecard"]


def test_an_invalid_readout_calls_nothing_better():
    results = Results.model_validate(analyze_table(unit_table(effect=1), allocation={"a": 9, "b": 1}))
    for text in (report_page(results), as_text(results)):
        assert "Failed: Sample ratio mismatch (SRM)" in text
        assert "Better" not in text


def test_large_means_keep_the_digits_that_differ():
    table = unit_table(effect=1)
    text = as_text(Results.model_validate(analyze_table(table.assign(y=table.y / 1000 + 1))))
    control, treatment = re.search(r"^y +(\S+) +(\S+)", text, re.MULTILINE).groups()
    assert control != treatment


def test_who_was_affected_is_described_in_plain_words_or_in_one_line():
    def page(effect):
        spec = table_spec(segments=["member"], factors=["score"])
        return liftsift.analyze(spec, data={"units": people(effect=effect)}).to_html()

    assert "does not differ significantly by any subgroup or factor" in page(lambda t: 1)
    assert re.search(
        r"member is 1 responded more: \+\S+, against \+\S+ where it is 0", page(lambda t: 1 + 4 * t.member)
    )
    assert re.search(r"member is 1 responded more: −\S+, against −", page(lambda t: -1 - 4 * t.member))
    assert "Their baseline may explain that" in page(lambda t: 2 + 2 * t.member)


@pytest.mark.parametrize(
    ("name", "heading"),
    [("missing_ids", "Rows with no variant or id [missing_ids]"), ("ages are plausible", "ages are plausible")],
)
def test_a_check_is_shown_by_its_title_and_name_or_by_its_name_alone(name, heading, results, tmp_path):
    warned = results.model_copy(update={"checks": [Check(name=name, status="warn", count=1, message="Look.")]})
    page_text = re.sub(r"<[^>]+>", "", report_page(warned))
    markdown_text = html.unescape(as_markdown(warned, tmp_path))
    for text in (as_text(warned), page_text, markdown_text):
        assert f"Warning: {heading}." in text
