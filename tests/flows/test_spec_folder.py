import asyncio
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import liftsift
from liftsift.flows.serving.spec_folder import read_folder, stage_of
from liftsift.spec import load_spec
from liftsift.spec.parsing.cron import next_run
from support import command, write_spec
from webhooks import experiment


def test_a_folder_gives_its_sound_specs_and_the_faults_of_the_rest(here):
    experiment(here, [])
    experiment(here, [], file="twin.yml", name="shop")
    experiment(here, [], file="cron.yaml", schedule="daily")
    (here / "torn.yaml").write_text("units: [")
    write_spec(here / "shared.yaml", {"metrics": {}})
    write_spec(here / "quarter.yaml", {"path": "arms.csv"})
    specs = read_folder(here)
    assert [path.name for path in specs.sound] == ["shop.yaml"]
    faults = {path.name: fault for path, fault in specs.broken.items()}
    assert faults.keys() == {"twin.yml", "cron.yaml", "torn.yaml"}
    assert "taken by shop.yaml" in faults["twin.yml"]
    assert "five fields" in faults["cron.yaml"]
    assert command("serve nowhere").exit_code == 2


def test_an_experiment_is_finished_by_a_sound_final_look_at_its_present_end(here):
    now, out = datetime.now(UTC), here / "readouts"
    first = (now - timedelta(days=11)).date()

    def stage(*flags, at=now, **keys):
        spec = load_spec(experiment(here, [], first=first, **keys))
        if flags:
            command(*flags)
        return stage_of(spec, out, at)

    assert stage(start=first, at=now - timedelta(days=20)) == "waiting"
    assert stage("run shop.yaml --direct --as-of", first) == "running"
    assert stage("run shop.yaml --direct", allocation={"a": 9, "b": 1}) == "running"
    assert stage(at=now + timedelta(days=8)) == "finished"
    assert stage("run shop.yaml --direct") == "finished"
    assert stage(end=first + timedelta(days=10)) == "running"
    assert stage("run shop.yaml --direct --as-of 2100-01-01", end=first + timedelta(days=30)) == "running"


@pytest.mark.parametrize("line", ["* * * *", "0 6 * * * *", "61 6 * * *", "0 6 31 2 *", "R 6 * * *", "*/0 * * * *"])
def test_a_schedule_that_cannot_run_is_refused(line, here):
    with pytest.raises(liftsift.InputError, match="cron line"):
        load_spec(experiment(here, [], schedule=line))


@pytest.mark.parametrize(
    ("line", "mend"), [("0 6 * * 5L", "write L5"), ("0 6-6 * * *", "Write 6"), ("0 6 * * 1,fri-FRI", "Write fri")]
)
def test_a_schedule_that_prefect_would_misread_is_refused_with_its_mend(line, mend, here):
    with pytest.raises(liftsift.InputError, match=mend):
        load_spec(experiment(here, [], schedule=line))


@pytest.mark.parametrize("line", ["0 6 * * L5", "0 22-2 * * *", "15 6-16 */2 * 1", "0 6 L * *", "0 16-6 * * 5#2"])
def test_a_schedule_means_what_it_does_to_prefects_scheduler(line, here):
    from prefect.server.schemas.schedules import CronSchedule

    start = datetime(2026, 3, 1, 7, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
    (theirs,) = asyncio.run(CronSchedule(cron=line, timezone="Asia/Tokyo").get_dates(1, start))
    assert next_run(load_spec(experiment(here, [], schedule=line)).schedule, start) == theirs
