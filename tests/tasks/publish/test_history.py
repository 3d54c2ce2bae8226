"""The index page and pruning, in an output folder with many runs."""

import re
import shutil
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from liftsift.results import run_history
from liftsift.tasks.publish import update_index
from liftsift.tasks.publish.store.run_folders import run_name_at
from support import command, snapshot
from webhooks import experiment


def run(day, *flags):
    assert command(f"run shop.yaml --direct --as-of 2026-03-{day:02}", *flags).exit_code == 0


def index(here):
    update_index(here / "readouts")
    return (here / "readouts" / "index.html").read_text()


def days(here):
    (history,) = run_history.read_histories(here / "readouts").values()
    return sorted(run.as_of.day for run in history.runs)


def test_updating_the_index_reads_only_the_new_run(here, monkeypatch):
    experiment(here, [])
    run(3)
    (first,) = here.glob("readouts/shop/2*")
    for number in range(150):
        (copy := first.with_name(f"20200101T000000.{number:03}Z-0000")).mkdir()
        for name in ("results.json", "decisions.parquet"):
            shutil.copy(first / name, copy)
    assert ["151 runs" in index(here) for _ in range(3)] == [True] * 3
    opened, real = [], run_history._read_parquet_rows
    monkeypatch.setattr(run_history, "_read_parquet_rows", lambda path: opened.append(path) or real(path))
    run(4)
    assert len({path.parent for path in opened}) == 1
    assert re.search(r"152 runs", page := index(here))
    assert "as of the end of 4 Mar" in page

    shutil.rmtree(opened[0].parent)
    (here / "readouts" / ".index.json").write_text("{")
    assert "4 Mar" not in index(here)


@pytest.mark.parametrize(
    ("schedule", "days_ago", "state"),
    [("0 6 * * *", 0, "Running"), ("0 6 * * *", 1.2, "Silent"), ("0 6 29 2 *", 0.9, "Running"), (None, 3, "Silent")],
)
def test_the_index_tells_running_from_silent_and_stopped(schedule, days_ago, state, here):
    experiment(here, [], schedule=schedule)
    run(3)
    (folder,) = here.glob("readouts/shop/2*")
    folder.rename(folder.with_name(f"{run_name_at(datetime.now(UTC) - timedelta(days_ago))}-0000"))
    assert set(re.findall("Running|Silent", index(here))) == {state}
    (here / "shop.yaml").unlink()
    assert re.findall("Running|Silent|spec is gone", index(here)) == ["spec is gone"]


@pytest.mark.slow
def test_pruning_keeps_finals_the_latest_and_what_an_alert_needs(here, hook):
    experiment(here, ["${HOOK}"])
    hook.status = 503
    run(3)
    for day in (7, 2, 10, 6, 4):
        run(day, "--no-alerts")
    before, listed = snapshot(here), command("prune readouts --keep 2")
    assert (snapshot(here), listed.stdout.splitlines()[2:]) == (
        before,
        ["2 runs would be removed. Add --yes to do so."],
    )
    assert command("prune readouts --keep 2 --yes").stdout.splitlines()[:2] == listed.stdout.splitlines()[:2]
    assert days(here) == [3, 6, 7, 10]
    assert "4 runs" in (here / "readouts" / "index.html").read_text()

    hook.status = 200
    run(10)
    command("prune readouts --keep 0 --yes")
    run(11)
    assert (days(here), len(hook.messages)) == ([10, 10, 11], 1)
    assert command("prune nowhere --keep 1").exit_code == 2


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Pacific/Auckland", "Asia/Kathmandu", "America/Los_Angeles"])
@pytest.mark.parametrize("is_corrected_to_utc", [False, True])
def test_a_run_with_a_corrected_time_zone_replaces_the_one_of_that_date(zone, is_corrected_to_utc):
    def as_of(name, day, own_zone):
        end = datetime.combine(date(2026, 3, day), time.max, ZoneInfo(own_zone))
        return run_history.Run(name=name, title="shop", as_of=end, valid=True)

    wrong, right = (zone, "UTC") if is_corrected_to_utc else ("UTC", zone)
    runs = [as_of("1", 16, wrong), as_of("2", 15, wrong), as_of("3", 15, right), as_of("4", 14, right)]
    assert [one.name for one in run_history.sort_latest_first(runs)] == ["1", "3", "2", "4"]
