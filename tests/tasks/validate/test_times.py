"""Event logs that lag, have stray timestamps or hold only dates; restarts; and the end of enrolment."""

import numpy as np
import pandas as pd
import pytest

import liftsift
from clean_experiment import DAY, MINUTES, SECOND, START, estimate, is_withheld, says, trial, warnings, welch
from support import check, effect, verdicts

CLEAN = trial(entry=21)
WINDOW = {"y": MINUTES | {"window": "2d"}}


def with_plays_at(clean, *times):
    strays = pd.DataFrame({"listener": "L1", "played": pd.to_datetime(list(times), format="ISO8601"), "minutes": 1.0})
    return clean.but(plays=pd.concat([clean.plays, strays], ignore_index=True))


def sizes(row):
    return row["n_control"] + row["n_treatment"]


@pytest.mark.parametrize(("keys", "status"), [({}, "warn"), ({"end": "2026-06-30", "as_of": "2026-05-24"}, "pass")])
def test_a_log_that_is_hours_behind_closes_only_the_windows_that_it_covers(keys, status):
    behind = CLEAN.but(plays=CLEAN.plays[CLEAN.plays.played < "2026-05-24 15:00"])
    document = behind.read(WINDOW, **keys)
    assert sizes(effect(document)) == (CLEAN.units.joined + 2 * DAY <= behind.plays.played.max()).sum()
    assert check(document, "time_range")["status"] == status
    assert "reaches only to 2026-05-24 14:5" in check(document, "time_range")["message"]
    assert f"y: Based on {effect(document)['n_treatment']:,} units against" in repr(
        liftsift.Readout(liftsift.results.Results(**document))
    )


@pytest.mark.parametrize("lagging", ["carts", "orders"])
def test_a_funnels_window_stays_open_while_the_log_of_any_step_is_behind(lagging):
    rng = np.random.default_rng(0)
    seen = START + pd.to_timedelta(rng.integers(20 * 86_400, size=3000), "s")
    units = pd.DataFrame({"id": range(3000), "arm": rng.choice(["a", "b"], 3000), "at": seen})
    logs = {"carts": units.assign(at=seen + pd.to_timedelta(rng.integers(40_000, size=3000), "s"))}
    logs["orders"] = logs["carts"].assign(at=lambda rows: rows["at"] + 600 * SECOND)[units.id % 2 == 0]
    logs[lagging] = logs[lagging][logs[lagging]["at"] < START + 13 * DAY]
    spec = {
        "units": {"id": "id", "variant": "arm", "time": "at"},
        "events": {name: {"id": "id", "time": "at"} for name in logs},
        "control": "a",
        "end": f"{START + 19 * DAY:%Y-%m-%d}",
        "metrics": {"y": {"funnel": [{"events": name} for name in logs], "window": "1d"}},
    }
    document = liftsift.analyze(spec, data={"units": units, **logs}).to_dict()
    closed = units[units["at"] + DAY <= logs[lagging]["at"].max()]
    assert sizes(effect(document)) == len(closed)
    assert effect(document)["mean_control"] == pytest.approx((closed.query("arm == 'a'").id % 2 == 0).mean())
    assert f'"{lagging}" reaches only to' in check(document, "time_range")["message"]


def test_a_late_row_does_not_close_windows_and_a_log_of_dates_lags_by_days():
    cut = CLEAN.but(plays=CLEAN.plays[CLEAN.day < 17])
    assert (
        sizes(effect(with_plays_at(cut, "2026-05-24 23:30").read(WINDOW)))
        <= (CLEAN.units.joined <= START + 15 * DAY).sum()
    )
    dated = cut.but(plays=cut.plays.assign(played=cut.plays.played.dt.date))
    assert sizes(effect(dated.read(WINDOW))) == (CLEAN.units.joined < START + 16 * DAY).sum()


def test_quiet_weekends_and_events_that_end_naturally_close_every_window():
    weekdays = CLEAN.but(plays=CLEAN.plays[CLEAN.day % 7 < 5]).read(WINDOW)
    assert (sizes(effect(weekdays)), warnings(weekdays)) == ((CLEAN.units.joined <= START + 19 * DAY).sum(), set())
    short = trial(entry=10)
    at_once = short.units.assign(played=short.units.joined + 600 * SECOND, minutes=short.units.index % 7)
    assert sizes(effect(short.but(plays=at_once).read(WINDOW))) == 3000


def test_stray_timestamps_neither_hide_a_stale_log_nor_extend_the_trend():
    short = trial(entry=5)
    dead = with_plays_at(short.but(plays=short.plays[short.day < 9]), "1970-01-02", "2026-05-24 22:00", "2099-01-01")
    document = dead.read()
    says(document, "freshness", "stops at 2026-05-12 23:00")
    says(document, "time_range", "1 stray row", "dated decades ago", "dated in the future")
    assert (check(document, "time_range")["count"], document["trend"][-1]["date"]) == (3, "2026-05-12")


def test_exposures_from_1970_are_left_out_and_zero_seconds_are_counted():
    units = CLEAN.units.assign(joined=CLEAN.units.joined.mask(CLEAN.units.index < 4, pd.Timestamp(0)))
    seconds = ((CLEAN.plays.played - pd.Timestamp(0)) // SECOND).mask(CLEAN.plays.index < 30, 0)
    document = CLEAN.but(units=units, plays=CLEAN.plays.assign(played=seconds)).read(start=None)
    says(document, "time_range", "4 exposures dated over 20 years before", "30 rows")
    assert (document["trend"][0]["date"], sizes(effect(document))) == ("2026-05-04", 2996)


def test_wrong_clocks_in_one_variant_withhold_the_verdict():
    wrong = (CLEAN.group == "a") & (CLEAN.plays.index % 5 == 0)
    document = CLEAN.but(plays=CLEAN.plays.assign(played=CLEAN.plays.played + wrong * 3650 * DAY)).read()
    says(document, "time_range", 'most often in the variant "a"')
    assert is_withheld(document, "time_range")


@pytest.mark.slow
@pytest.mark.parametrize("share", [1, 0.5])
def test_a_restart_keeps_treated_days_out_of_the_pre_period(share):
    first = trial(6000, entry=2, rate=1, lift=0.25, before=10)
    again = first.units.assign(joined=first.units.joined + 7 * DAY)
    new = first.units.listener[int(6000 * share) :]
    untreated = (
        first.plays.listener.isin(new)
        & (first.group == "b")
        & (first.plays.played < first.plays.listener.map(again.set_index("listener").joined))
    )
    plays = first.plays.assign(minutes=first.plays.minutes / np.where(untreated & (first.day > 0), 1.25, 1))
    restart = first.but(units=pd.concat([first.units[: int(6000 * share)], again]), plays=plays)
    document = restart.read(start="2026-05-11", pre_period="14d")
    says(document, "time_range", f"restart: {int(6000 * share):,} units")
    adjusted, plain = effect(document), effect(document, estimator="plain")
    assert abs(adjusted["lift"] - 0.25) < 3 * adjusted["lift_se"] < 3 * 0.8 * plain["lift_se"]


def test_a_treated_pre_period_with_no_earlier_rows_warns():
    first = trial(6000, entry=0, rate=2, days=14, lift=0.1)
    stronger = first.plays.minutes * np.where((first.group == "b") & (first.day < 7), 1.02, 1)
    restart = first.but(units=first.units.drop(columns="joined"), plays=first.plays.assign(minutes=stronger))
    document = restart.read(start="2026-05-11", pre_period="7d", metrics={"y": MINUTES | {"better": "lower"}})
    says(document, "covariate_balance", "If the experiment was restarted")
    assert verdicts(document) != {"b": "ship"}


@pytest.mark.parametrize(
    "written",
    [
        pytest.param(lambda dates: dates.dt.strftime("%Y-%m-%dT00:00:00Z"), id="text in UTC"),
        pytest.param(lambda dates: dates + (dates.index % 40 == 0) * 50_000 * SECOND, id="a few times"),
        pytest.param(
            lambda dates: (dates + (dates.index % 40 == 0) * 50_000 * SECOND).dt.tz_localize("UTC"), id="both"
        ),
    ],
)
def test_dates_are_known_however_they_arrive(written):
    dates = CLEAN.plays.played.dt.floor("D")
    expected = CLEAN.but(
        units=CLEAN.units.assign(joined=CLEAN.units.joined.dt.floor("D")), plays=CLEAN.plays.assign(played=dates)
    )
    document = CLEAN.but(plays=CLEAN.plays.assign(played=written(dates))).read(timezone="Asia/Tokyo")
    assert estimate(effect(document)) == welch(CLEAN.units.group, expected.totals())


def test_a_log_that_is_half_dates_warns():
    mixed = CLEAN.plays.played.mask(CLEAN.plays.index % 2 == 0, CLEAN.plays.played.dt.floor("D"))
    says(CLEAN.but(plays=CLEAN.plays.assign(played=mixed)).read(), "columns", "at midnight")


def test_entry_ends_while_events_and_variant_switches_still_count():
    early = CLEAN.units.joined < START + 7 * DAY
    switcher = CLEAN.units[early][:1].assign(
        group=lambda rows: rows.group.map({"a": "b", "b": "a"}), joined=START + 12 * DAY
    )
    document = CLEAN.but(units=pd.concat([CLEAN.units, switcher])).read(entry_end="2026-05-10")
    kept = early & ~CLEAN.units.listener.isin(switcher.listener)
    assert estimate(effect(document)) == welch(CLEAN.units.group[kept], CLEAN.totals()[kept])
    assert warnings(document) == {"multiple_variants"}


def test_windows_that_leave_most_units_out_warn_at_the_final_analysis_only():
    long = {"y": MINUTES | {"window": "2w"}}
    says(CLEAN.read(long), "time_range", "`entry_end: 2026-05-24` and `end: 2026-06-07`")
    assert not warnings(CLEAN.read(long, as_of="2026-05-20"))


def test_a_current_log_with_no_row_that_passes_its_filter_is_not_stale():
    units = pd.DataFrame({"id": range(400), "arm": [*"ab"] * 200, "at": START})
    log = units.assign(at=START + units.id * 1000 * SECOND, kind="view")
    spec = {
        "units": {"id": "id", "variant": "arm", "time": "at"},
        "events": {"crashes": {"id": "id", "time": "at", "where": "kind = 'crash'"}},
        "control": "a",
        "end": f"{START + 3 * DAY:%Y-%m-%d}",
        "metrics": {"y": {"events": "crashes", "aggregate": "count"}},
    }
    for rows, is_stale in ((log, False), (log[:0], True)):
        checks = liftsift.analyze(spec, data={"units": units, "crashes": rows}).to_dict()["checks"]
        assert any(one["name"] == "freshness" and one["status"] == "warn" for one in checks) == is_stale


@pytest.mark.parametrize("time", [None, "at"])
def test_only_data_with_timestamps_can_stop_before_the_minimum_duration(time):
    units = pd.DataFrame({"arm": [*"ab"] * 200, "at": START, "y": np.resize([1, 5, 2, 7, 3, 6], 400)})
    spec = {"units": {"variant": "arm", "time": time}, "control": "a", "metrics": {"y": {"column": "y"}}}
    spec |= {"start": f"{START:%Y-%m-%d}", "min_duration": "7d"}
    (decision,) = liftsift.analyze(spec, data={"units": units}).to_dict()["decisions"]
    assert (decision["verdict"], "last timestamp" in decision["why"]) == ("ship", bool(time))
