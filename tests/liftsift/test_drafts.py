"""`init` and `run DATA` on exports, nested tables and totals."""

import json

import pandas as pd
import pytest
import yaml
from pytest import approx

import liftsift
from exports import FORMS, export, revenue, shop, write_lines
from support import check, command, effect, unit_table

COUNTS = "arm,visitors,orders\nold,10400,510\nnew,10350,620\n"


def draft_spec(here, line):
    result = command(f"init {line} --out specs/draft.yaml")
    assert (result.exit_code, "cannot be run" in result.stderr) == (0, False), result.stderr
    return (here / "specs/draft.yaml").read_text()


def run(line):
    result = command(f"run {line} --direct --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_an_export_is_recognised_with_its_experiments_and_events(form, here):
    units, log = shop()
    write_lines(here / "export.jsonl", export(form, units, log))
    text = draft_spec(here, "export.jsonl --experiment checkout")
    assert yaml.safe_load(text)["units"] == {
        "path": "../export.jsonl",
        "preset": FORMS[form][0],
        "experiment": "checkout",
    }
    assert '"search"' in text
    assert '"order" (9' in text
    row, y = effect(liftsift.analyze("specs/draft.yaml").to_dict(), "order value"), revenue(units, log)
    assert (row["mean_control"], row["mean_treatment"]) == approx(
        (y[units.arm == "a"].mean(), y[units.arm == "b"].mean())
    )


def test_an_experiment_that_the_export_lacks_gets_a_suggestion(here):
    write_lines(here / "export.jsonl", export("segment", *shop()))
    assert 'Did you mean "checkout"' in command("init export.jsonl --experiment chekout").stderr


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
def test_nested_fields_are_drafted_by_their_paths(kind, here):
    table = unit_table()
    rows = [
        {
            "user": {"id": row.id},
            "context": {"test": {"variant": row.arm}, "tags": ["x"]},
            "cart": {"total $": row.y},
        }
        for row in table.itertuples()
    ]
    rows[-1]["cart"]["late"] = 1
    if kind == "jsonl":
        write_lines(here / "users.jsonl", rows)
    elif kind == "csv":
        pd.DataFrame(rows).map(json.dumps).to_csv("users.csv", index=False)
    else:
        pd.DataFrame(rows).to_parquet("users.parquet")
    spec = yaml.safe_load(draft_spec(here, f"users.{kind}"))
    assert (spec["units"]["id"], spec["units"]["variant"]) == ("user.id", "context.test.variant")
    assert set(spec["metrics"]) == {"cart.total $", "cart.late"}
    document = run(f"users.{kind} --variant context.test.variant --control a --metric 'cart.total $'")
    assert effect(document, "cart.total $")["mean_control"] == approx(table.y[table.arm == "a"].mean())


def test_a_file_for_each_arm_gives_the_variant(here):
    for name, rows in unit_table().replace({"a": "control", "b": "new"}).groupby("arm"):
        rows.drop(columns="arm").to_csv(f"{name}.csv", index=False)
    spec = yaml.safe_load(draft_spec(here, "'*.csv'"))
    assert (spec["units"]["variant"], spec["control"], set(spec["metrics"])) == ("_file", "control", {"x", "y"})


@pytest.mark.slow
def test_totals_are_drafted_as_totals(here):
    (here / "days.csv").write_text(
        "day,group,n,buyers,spend_mean,spend_sd,revenue\n"
        + "".join(
            f"2026-03-0{day},{arm},{500 - day},{day + 40},2.5,4.{day},1250.5\n" for day in range(1, 9) for arm in "ab"
        )
    )
    spec = yaml.safe_load(text := draft_spec(here, "days.csv"))
    assert spec["totals"] == {"path": "../days.csv", "variant": "group", "units": "n", "time": "day"}
    assert spec["metrics"] == {
        "buyers": {"column": "buyers"},
        "spend": {"mean": "spend_mean", "sd": "spend_sd", "role": "secondary"},
    }
    assert 'Left out: "revenue"' in text
    document = run("days.csv --variant group --control a --units n --metric spend_mean")
    assert (effect(document, "spend_mean")["mean_control"], len(document["trend"])) == (approx(2.5), 8)


def test_counts_need_only_flags_and_without_them_are_not_taken_for_units(here):
    (here / "counts.csv").write_text(COUNTS)
    document = run("counts.csv --variant arm --control old --units visitors --metric orders")
    assert effect(document, "orders")["effect"] == approx(620 / 10350 - 510 / 10400)
    assert '--units "visitors"' in command("run counts.csv").stderr
    assert "--units" in check(run("counts.csv --variant arm --control old --metric orders"), "totals")["message"]


@pytest.mark.slow
def test_any_key_that_a_message_names_can_be_set(here):
    (here / "users.csv").write_text(
        "arm,y,plan\n" + "".join(f'{"ab"[n % 2]},"1,{200 + n}",p{n % 3}\n' for n in range(90))
    )
    line = "users.csv --variant arm --control a --metric y"
    assert "--set decimal=VALUE" in command(f"run {line} --direct").stderr
    keys = """--set decimal=, --set "where=plan <> 'p0'" --set 'allocation={a: 1, b: 1}' --set cap=1.25"""
    document = run(f"{line} {keys}")
    kept = [min(1.2 + n / 1000, 1.25) for n in range(0, 90, 2) if n % 3]
    assert (effect(document)["mean_control"], document["spec"]["allocation"]) == (
        approx(sum(kept) / 30),
        {"a": 1, "b": 1},
    )
    draft_spec(here, f"users.csv {keys}")
    assert effect(run("specs/draft.yaml"))["mean_control"] == effect(document)["mean_control"]


@pytest.mark.parametrize(
    ("given", "problem"),
    [("delimeter=;", 'Did you mean "delimiter"'), ("where", "a key and its value"), ("unique=[a", "YAML")],
)
def test_a_setting_that_makes_no_sense_is_refused(given, problem, here):
    (here / "counts.csv").write_text(COUNTS)
    result = command("init counts.csv --set", given)
    assert (result.exit_code, problem in result.stderr) == (2, True)
