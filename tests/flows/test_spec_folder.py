import asyncio
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import liftsift
from liftsift.flows.serving.spec_folder import find_experiment_status, read_spec_folder
from liftsift.spec import load_spec
from liftsift.spec.parsing.cron import next_run
from support import command, write_spec
from webhooks import experiment


def test_a_folder_gives_its_valid_specs_and_the_errors_of_the_rest(here):
    experiment(here, [])
    experiment(here, [], file="twin.yml", name="shop")
    experiment(here, [], file="cron.yaml", schedule="daily")
    (here / "torn.yaml").write_text("units: [")
    write_spec(here / "shared.yaml", {"metrics": {}})
    write_spec(here / "quarter.yaml", {"path": "arms.csv"})
    specs = read_spec_folder(here)
    assert [path.name for path in specs.valid] == ["shop.yaml"]
    errors = {path.name: error for path, error in specs.errors.items()}
    assert errors.keys() == {"twin.yml", "cron.yaml", "torn.yaml"}
    assert "taken by shop.yaml" in errors["twin.yml"]
    assert "five fields" in errors["cron.yaml"]
    assert command("serve nowhere").exit_code == 2


@pytest.mark.slow
def test_an_experiment_is_finished_by_a_valid_final_analysis_at_its_current_end(here):
    now, out = datetime.now(UTC), here / "readouts"
    first = (now - timedelta(days=11)).date()

    def status(*flags, at=now, **keys):
        spec = load_spec(experiment(here, [], first=first, **keys))
        if flags:
            command(*flags)
        return find_experiment_status(spec, out, at)

    assert status(start=first, at=now - timedelta(days=20)) == "waiting"
    assert status("run shop.yaml --direct --as-of", first) == "running"
    assert status("run shop.yaml --direct", allocation={"a": 9, "b": 1}) == "running"
    assert status(at=now + timedelta(days=8)) == "finished"
    assert status("run shop.yaml --direct") == "finished"
    assert status(end=first + timedelta(days=10)) == "running"
    assert status("run shop.yaml --direct --as-of 2100-01-01", end=first + timedelta(days=30)) == "running"


@pytest.mark.parametrize("line", ["* * * *", "0 6 * * * *", "61 6 * * *", "0 6 31 2 *", "R 6 * * *", "*/0 * * * *"])
def test_a_schedule_that_cannot_run_is_refused(line, here):
    with pytest.raises(liftsift.InputError, match="cron line"):
        load_spec(experiment(here, [], schedule=line))


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("0 6 * * 5L", "write L5"),
        ("0 6-6 * * *", "Write 6"),
        ("0 6 * * 1,fri-FRI", "Write fri"),
        ("0 23/2 * * *", "Write 23"),
        ("59/5 * * * *", "Write 59"),
    ],
)
def test_a_schedule_that_prefect_would_misread_is_refused_with_its_fix(line, fix, here):
    with pytest.raises(liftsift.InputError, match=fix):
        load_spec(experiment(here, [], schedule=line))


@pytest.mark.parametrize(
    "line", ["23/2 6/6 * * *", "0 6 * * L5", "0 22-2 * * *", "15 6-16 */2 * 1", "0 6 L * *", "0 16-6 * * 5#2"]
)
def test_a_schedule_means_what_it_does_to_prefects_scheduler(line, here):
    from prefect.server.schemas.schedules import CronSchedule

    start = datetime(2026, 3, 1, 7, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
    (theirs,) = asyncio.run(CronSchedule(cron=line, timezone="Asia/Tokyo").get_dates(1, start))
    assert next_run(load_spec(experiment(here, [], schedule=line)).schedule, start) == theirs
