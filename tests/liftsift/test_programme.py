"""The commands that follow many experiments: `validate DIR`, `status`, `decide`, `portfolio` and `export`."""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import liftsift
from liftsift.results.recorded_decisions import read_decisions
from liftsift.spec import load_spec
from liftsift.tasks.publish.store.record_decision import record_decision
from programme import latest, own_spec, status, succeed, write_programme
from support import ROOT, check, command, effect, snapshot, write_spec

RUN = "run specs --direct --no-interactions"


def lift_of(name):
    return effect(latest(name).to_dict(), "revenue")["lift"]


def test_an_experiment_is_picked_by_name_or_number_and_a_typo_is_named(here):
    tests, _ = write_programme(names=(7, 8))
    own_spec("seven", units={"experiment": 7, "where": "id < 1000"})
    for name, units in (("8", tests[8]), ("seven", tests[7][:1000])):
        assert liftsift.analyze(f"specs/{name}.yaml").variants.units.tolist() == units.groupby("arm").size().tolist()
    write_programme(names=("banner", "search"))
    with pytest.raises(liftsift.InputError, match=r'no experiment "baner".*"banner"'):
        liftsift.analyze(own_spec("baner"))


def test_validate_is_a_gate_for_a_folder_and_before_launch(here):
    write_programme(size=600)
    tomorrow = datetime.now(UTC) + timedelta(days=2)
    dates = {"start": f"{tomorrow:%F}", "end": f"{tomorrow + timedelta(days=9):%F}"}
    own_spec("next", **dates)
    assert "next: It starts on" in succeed("validate specs --strict")
    own_spec("next", **dates, metrics={"revenue": {"where": "kind = 'odrer'"}})
    assert "odrer" in succeed("validate specs")
    assert command("validate specs --strict").exit_code == 3
    own_spec("next", **dates, metrics={"revenue": {"where": "kind = 'odrer'"}}, accept=["filters"])
    succeed("validate specs --strict")
    own_spec("next", **dates, metrics={"revenue": {"column": "amuont"}})
    own_spec("y", allocation={"a": 9, "b": 1})
    done = command("validate specs")
    assert (done.exit_code, "amuont" in done.stdout, "y: The data is invalid" in done.stdout) == (2, True, True)
    succeed("validate specs --no-data")
    assert not Path("readouts").exists()


def test_each_state_is_told_and_the_index_gives_cause_and_fix(here):
    names = ("running", "futile", "awaiting_decision", "decided", "withheld", "invalid", "stopped")
    write_programme(lambda on: 0.3 * on["withheld"], names)
    later = {"end": "2026-04-30"}
    own_spec("running", **later)
    own_spec("stopped", **later)
    own_spec("futile", **later, metrics={"revenue": {"worthwhile": "50%"}})
    own_spec("withheld", min_duration="30d")
    own_spec("invalid", allocation={"a": 9, "b": 1})
    assert command(f"{RUN} --as-of 2026-03-14").exit_code == 3
    Path("specs/stopped.yaml").unlink()
    succeed("decide decided --no-ship --why Flat")
    assert {name: row["state"] for name, row in status().items()} == {name: name for name in names}
    page = Path("readouts/index.html").read_text()
    assert "Nothing needs attention" not in page
    assert all(words in page for words in ("decide awaiting_decision --no-ship", "sample_ratio", "min_duration"))
    results = {row["experiment"]: row["result"] for row in json.loads(succeed("status --json --metric revenue"))}
    assert (results["withheld"], results["invalid"], len(results)) == ("Withheld", "Invalid", 7)
    assert '"revenue"' in command("status --metric revnue").stderr


def test_a_withheld_result_is_not_shown_as_a_win_anywhere(here):
    tests, log = write_programme(names="x")
    log = log.assign(order_id=range(len(log)))
    twice = log[log.id.isin(tests["x"].query("arm == 'b'").id) & (log.order_id % 3 == 0)]
    pd.concat([log, twice]).to_parquet("log.parquet")
    printed = succeed("run specs/x.yaml --direct")
    assert latest("x").decisions.withheld.tolist() == ["ship"]
    for page in Path("readouts").rglob("*.html"):
        text = page.read_text().partition('id="checks"')[0]
        assert not re.search(r'class="[^"]*good|Better|99\.9%', text), page
    assert ("Better" in printed, "Withheld" in printed) == (False, True)


def test_decisions_are_all_kept_and_say_whether_they_go_against_the_verdict(here):
    write_programme(lambda on: 0.3 * on["x"])
    succeed(f"{RUN} --as-of 2026-03-08")
    decided_run = max(Path("readouts/x").iterdir())
    for line in ("z --no-ship", "x --ship a", "x --ship c", "x", "x --ship b --no-ship"):
        assert command(f"decide {line} --why Typo").exit_code == 2
    assert command("decide x --no-ship --why ' '").exit_code == 2
    succeed("decide x --no-ship --by Ana --why '<i>Legal</i> said no'")
    succeed("decide y --ship b --why Strategy")
    assert [(row["decision"], row["against_verdict"]) for row in status().values()] == [
        ("no_ship", True),
        ("ship", True),
    ]
    assert "&lt;i&gt;Legal" in Path("readouts/@history/x.html").read_text()

    first = snapshot(Path("readouts/@records/x"))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: record_decision(Path("readouts"), "x", "b", f"Reason {n}", "Bo"), range(8)))
    succeed(RUN)
    succeed("prune readouts --keep 0 --yes")
    decisions = read_decisions(Path("readouts/x"))
    assert first.items() <= snapshot(Path("readouts/@records/x")).items()
    assert (len({one.why for one in decisions}), decisions[-1].against_verdict) == (9, False)
    assert {one.run for one in decisions} == {decided_run.name}
    assert decided_run.is_dir()

    next(Path("readouts/@records/x").glob("decision-*")).write_text("{")
    assert "decision-" in status()["x"]["attention"][0]
    assert command("portfolio readouts --direct").exit_code == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"metrics": {"orders": {"role": "primary"}, "revenue": {"role": "secondary"}}}, 'from "revenue" to "orders"'),
        ({"metrics": {"orders": {"role": "guardrail"}}}, "guardrails changed"),
        ({"metrics": {"revenue": {"cap": "p99"}}}, "`cap`"),
        ({"end": "2026-03-12"}, "from 2026-03-14 to 2026-03-12"),
    ],
)
def test_a_change_of_plan_warns_even_after_the_first_run_is_pruned(keys, words, here):
    write_programme(names="x", size=400)
    succeed(f"{RUN} --as-of 2026-03-06")
    own_spec("x", owner="growth", metrics={"revenue": {"label": "Sales"}, "orders": {"cap": 5}})
    assert "plan_changed" not in succeed(f"{RUN} --as-of 2026-03-07")
    succeed("prune readouts --keep 0 --yes")
    own_spec("x", **keys)
    succeed(RUN)
    assert words in check(latest("x").to_dict(), "plan_changed")["message"]
    shutil.rmtree("readouts/x")
    assert "plan_changed" not in succeed(RUN) + succeed(RUN)


def test_totals_follow_decisions_dates_and_tags_and_stand_beside_the_holdout(here):
    def total(**keys):
        shipped = liftsift.portfolio({"path": "readouts", **keys}).shipped
        assert shipped.metric.tolist() == ["revenue", "orders"]
        return shipped.iloc[0]

    write_programme(lambda on: 0.4 * on["x"] + 0.5 * on["y"] + 0.9 * on["held"], ("x", "y", "flat", "held"))
    own_spec("x", tags=["q1"], end="2026-03-10")
    own_spec("held", holdout=True)
    succeed(RUN)
    x, y, flat = (1 + lift_of(name) for name in ("x", "y", "flat"))
    assert (total().naive_lift, total().holdout_lift) == approx((x * y - 1, lift_of("held")))
    assert "held" not in liftsift.portfolio("readouts").ranking.test.tolist()
    assert (total(tags="q1").naive_lift, pd.isna(total(tags="q1").holdout_lift)) == (approx(x - 1), True)
    assert (total(until="2026-03-10").naive_lift, total(since="2026-03-11").naive_lift) == approx((x - 1, y - 1))
    succeed("decide y --no-ship --why Cost")
    succeed("decide flat --ship b --why Strategy")
    assert (total().naive_lift, total().shipped, total().decided) == (approx(x * flat - 1), 2, 1)
    assert "The holdout measured" in " ".join(succeed("portfolio readouts --direct --since 2026-03-01").split())
    assert command("portfolio readouts --direct --tag q2").exit_code == 2


def test_export_has_each_experiments_latest_data_once_with_older_releases_and_text_as_text(here):
    shutil.copytree(ROOT / "tests" / "stored" / "format-1", "readouts")
    write_programme(size=400)
    own_spec("x", owner="=1+1")
    succeed(RUN)
    succeed(f"{RUN} --as-of 2026-03-07")
    succeed("decide x --no-ship --why Flat")
    succeed("export readouts --to current")
    succeed(f"export readouts --to {(here / 'sheets').as_uri()} --format csv")
    effects = pd.read_parquet("current/effects.parquet")
    assert effects.groupby("experiment").run.nunique().to_dict() == {"shop": 1, "x": 1, "y": 1}
    assert set(effects.query("experiment != 'shop'").look) == {"final"}
    assert pd.read_csv("sheets/effects.csv").lift.tolist() == approx(effects.lift.tolist(), nan_ok=True)
    assert pd.read_csv("sheets/experiments.csv").set_index("experiment").owner["x"] == "'=1+1"
    assert pd.read_parquet("current/recorded_decisions.parquet").why.tolist() == ["Flat"]
    for line in ("readouts --to readouts/x", "nowhere --to current", "readouts --to current --format xls"):
        assert command(f"export {line}").exit_code == 2


@pytest.mark.slow
def test_the_guide_works_as_written(here):
    """Each block of commands prints what follows it. An ellipsis stands for anything."""
    guide = (ROOT / "docs" / "programme.md").read_text()
    steps = re.findall(r"```sh\n(.*?)```(?:\n\n```text\n(.*?)```)?", guide, re.DOTALL)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    assert len(steps) >= 5
    for commands, shown in steps:
        done = subprocess.run(["bash", "-ec", commands], env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        pattern = ".*".join(re.escape("".join(part.split())) for part in shown.split("…"))
        assert re.search(pattern, "".join(done.stdout.split())), done.stdout


def test_totals_pick_their_experiment_too():
    table = pd.DataFrame({"test": [*"xxyy"], "arm": [*"abab"], "n": 5000, "orders": [200, 300, 100, 110]})
    spec = {"totals": {"variant": "arm", "units": "n", "experiment_column": "test"}, "control": "a"}
    spec["metrics"] = {"orders": {"column": "orders"}}
    assert liftsift.analyze(spec | {"name": "y"}, data={"totals": table}).effects.lift.tolist() == approx([0.1])
    with pytest.raises(liftsift.InputError, match='no experiment "z"'):
        liftsift.analyze(spec | {"name": "z"}, data={"totals": table})


def test_a_file_that_is_included_twice_undoes_no_override(here):
    units = {"path": "u.csv", "variant": "arm"}
    metrics = {"y": {"column": "y"}, "latency": {"column": "x", "role": "secondary"}}
    write_spec(here / "base.yaml", {"units": units, "control": "a", "metrics": metrics})
    write_spec(here / "strict.yaml", {"include": ["base.yaml"], "metrics": {"latency": {"role": "guardrail"}}})
    write_spec(here / "team.yaml", {"include": ["base.yaml"], "owner": "growth"})
    own = {"include": ["strict.yaml", "team.yaml"]}
    spec = load_spec(write_spec(here / "spec.yaml", own))
    assert (spec.metrics["latency"].role, spec.owner) == ("guardrail", "growth")
