from datetime import UTC, datetime, timedelta

import pytest

import liftsift
from liftsift.flows.serving.folder import read_folder, stage_of
from liftsift.spec import load_spec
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


@pytest.mark.parametrize("line", ["* * * *", "0 6 * * * *", "61 6 * * *", "0 6 31 2 *"])
def test_a_schedule_that_cannot_run_is_refused(line, here):
    with pytest.raises(liftsift.InputError, match="cron line"):
        load_spec(experiment(here, [], schedule=line))
