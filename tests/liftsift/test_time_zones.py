"""Python and the engine agree on every zone's clocks."""

import pickle
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import duckdb
import pandas as pd
import pytest

from liftsift import InputError
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone
from support import analyze_table, effect, unit_table

# The first two changed their rules in 2026.
ZONES = ["America/Vancouver", "Africa/Casablanca", "Australia/Lord_Howe", "Asia/Kolkata", "Etc/GMT+5"]


@pytest.mark.parametrize("name", ZONES)
def test_local_times_match_duckdb(name):
    zone = pickle.loads(pickle.dumps(find_time_zone(name)))
    query = "SELECT s, timezone(?, to_timestamp(s)) FROM range(0, 2500000000, 400009) AS t(s)"
    for second, wall in duckdb.execute(query, [name]).fetchall():
        assert datetime.fromtimestamp(second, zone).replace(tzinfo=None) == wall


def test_a_daylight_saving_change_is_placed_to_the_second():
    change = int(datetime(2021, 3, 14, 7, tzinfo=UTC).timestamp())
    for second in (change - 1, change):
        ours, theirs = (
            datetime.fromtimestamp(second, named("America/New_York")) for named in (find_time_zone, ZoneInfo)
        )
        assert ours.isoformat() == theirs.isoformat()


@pytest.mark.parametrize("kind", [str, pd.Timestamp])
@pytest.mark.parametrize("name", ZONES[:2])
def test_the_first_and_last_hours_count(name, kind):
    times = ["2026-11-30 23:30", "2026-12-01 00:30", "2026-12-10 23:30", "2026-12-11 00:30"]
    table = unit_table().assign(at=[kind(time) for time in times for _ in range(100)])
    keys = {"timezone": name, "start": "2026-12-01", "end": "2026-12-10"}
    row = effect(analyze_table(table, units={"time": "at"}, as_of="2026-12-20", **keys))
    assert row["mean_control"] == pytest.approx(table.y[100:300:2].mean())


@pytest.mark.parametrize("name", ["localtime", "posixrules", "posix/UTC"])
def test_a_name_that_only_a_system_knows_is_refused(name):
    with pytest.raises(InputError, match=name):
        analyze_table(unit_table(), timezone=name)
