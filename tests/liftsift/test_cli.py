import json
import subprocess
import sys

import pandas as pd
import pytest

from liftsift.flows import stages
from support import command, effect, snapshot, table_spec, unit_table, verdicts, write_spec


@pytest.fixture
def project(here):
    unit_table(effect=1).to_csv("units.csv", index=False)
    write_spec(here / "spec.yaml", table_spec(units={"path": "units.csv"}))
    return here


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "liftsift", "--help"], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"prefect", "great_expectations", "duckdb", "pandas", "scipy"}
    assert "validate" in result.stdout


def test_a_run_prints_the_scorecard_and_where_the_report_is(project):
    result = command("run spec.yaml --direct")
    (report,) = project.glob("readouts/spec/*/report.html")
    assert result.exit_code == 0
    assert "Ship: b" in result.stdout
    assert f"Report: {report}" in result.stdout
    assert "Reading units.csv" in result.stderr
    assert (project / "readouts" / "index.html").exists()


def test_json_prints_the_stored_document_and_nothing_else(project):
    result = command("run spec.yaml --direct --json --out elsewhere")
    assert json.loads(result.stdout) == json.loads(next(project.glob("elsewhere/*/*/results.json")).read_text())


def test_a_table_needs_no_spec(project):
    everything = json.loads(command("run units.csv --variant arm --control a --direct --json").stdout)
    assert [row["metric"] for row in everything["effects"]] == ["x", "y"]
    chosen = json.loads(command("run units.csv --variant arm --control b --metric y --direct --json").stdout)
    assert effect(chosen)["effect"] == pytest.approx(-effect(everything)["effect"])


@pytest.mark.slow
def test_of_several_columns_none_decides_until_it_is_named(project):
    def decided(file, *flags):
        return json.loads(command(f"run {file} --variant arm --control a --direct --json", *flags).stdout)

    everything = decided("units.csv")
    assert effect(everything)["significant"]
    assert verdicts(everything) == {"b": "inconclusive"}
    assert "--metric" in everything["decisions"][0]["why"]
    unit_table(effect=1).drop(columns="x").to_csv("one.csv", index=False)
    assert verdicts(decided("units.csv", "--metric", "y")) == verdicts(decided("one.csv")) == {"b": "ship"}


@pytest.mark.slow
def test_a_table_of_sessions_is_not_taken_for_independent_units(project):
    pd.concat([unit_table(seed=0), unit_table(seed=1)]).to_csv("sessions.csv", index=False)
    assert command("run sessions.csv --variant arm --control a --direct").exit_code == 3
    assert command("run sessions.csv --variant arm --control a --cluster id --direct").exit_code == 0


def test_invalid_data_is_published_and_exits_with_3(project):
    write_spec(project / "spec.yaml", table_spec(units={"path": "units.csv"}, allocation={"a": 4, "b": 1}))
    result = command("run spec.yaml --direct --json")
    assert result.exit_code == 3
    assert verdicts(json.loads(result.stdout)) == {"b": "invalid"}
    assert "Invalid" in next(project.glob("readouts/spec/*/report.html")).read_text()
    assert command("validate spec.yaml").exit_code == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "keys", "cause"),
    [
        ("run spec.yaml", {"contrl": "a"}, 'Did you mean "control"?'),
        ("run spec.yaml", {"units": {"path": "gone.csv", "variant": "arm"}}, "gone.csv: there is no such file"),
        ("run spec.yaml", {"metrics": {"m": {"column": "z"}}}, 'there is no column "z"'),
        ("run spec.yaml", {"metrics": {"m": {"column": "id"}}}, 'not numbers, the first "u0" on line 2'),
        ("run gone.yaml", {}, "gone.yaml: there is no such file"),
        ("run spec.yaml --as-of soon", {}, '"soon" is not a date or time'),
        ("run spec.yaml --out units.csv", {}, "is not a folder"),
        ("run spec.yaml --metric y", {}, "--metric cannot be used with a spec"),
        ("run units.csv", {}, 'perhaps --variant "arm" --control "a"'),
        ("run units.csv --variant arms --control a", {}, 'Did you mean "arm"?'),
    ],
)
def test_unusable_input_gets_a_short_message_and_touches_nothing(line, keys, cause, project):
    assert command("run spec.yaml --direct").exit_code == 0
    write_spec(project / "spec.yaml", table_spec(units={"path": "units.csv"}) | keys)
    before = snapshot(project)
    result = command(f"{line} --direct")
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert len(result.stderr.splitlines()) <= 4
    assert snapshot(project) == before


def test_an_unexpected_error_shows_its_traceback_only_on_request(project, monkeypatch):
    monkeypatch.setattr(stages, "fit", lambda *args, **kwargs: 1 / 0)
    quiet, loud = command("run spec.yaml --direct"), command("run spec.yaml --direct --debug")
    assert quiet.exit_code == loud.exit_code == 1
    assert "ZeroDivisionError" in quiet.stderr
    assert "Traceback" not in quiet.stderr
    assert "Traceback" in loud.stderr


def test_validate_shows_checks_but_no_effect_and_writes_nothing(project):
    before = snapshot(project)
    result = command("validate spec.yaml")
    assert result.exit_code == 0
    assert "Passed: Sample ratio mismatch (SRM) [sample_ratio]" in result.stdout
    assert "Ship" not in result.stdout
    assert snapshot(project) == before


@pytest.mark.slow
def test_init_drafts_a_spec_from_awkward_names_and_overwrites_nothing(project):
    names = {"arm": "the arm", "x": "null", "y": 'a: "b", {c} # d'}
    unit_table().replace({"a": "no", "b": "~"}).rename(columns=names).to_csv("odd #1.csv", index=False)
    assert command("init 'odd #1.csv' --out specs/odd.yaml").exit_code == 0
    document = json.loads(command("run specs/odd.yaml --direct --json").stdout)
    assert (document["control"], list(verdicts(document))) == ("no", ["~"])
    assert list(document["spec"]["metrics"]) == [names["x"], names["y"]]
    assert document["spec"]["min_duration"] == "7d"
    assert command("init units.csv --out specs/odd.yaml").exit_code == 2
    assert "control: b " in command("init units.csv --variant arm --control b").stdout


def test_the_tutorials_logs_replace_no_other_file(here):
    assert [command("demo --logs .").exit_code for _ in range(2)] == [0, 0]
    (here / "orders.csv").write_text("mine")
    assert (command("demo --logs .").exit_code, (here / "orders.csv").read_text()) == (2, "mine")


def test_the_demo_leaves_a_folder_that_is_not_its_own(here):
    (here / "demo-data").mkdir()
    (here / "demo-data" / "orders.parquet").write_text("mine")
    assert command("demo --direct --out .").exit_code == 2
    assert (here / "demo-data" / "orders.parquet").read_text() == "mine"
