"""Vendors' exports give the numbers that pandas gets from the tidy tables behind them."""

import json

import pandas as pd
import pytest

import liftsift
from exports import FORMS, analyze_shop, assert_revenue, export, export_spec, shop, write_lines
from liftsift import InputError
from support import check


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_an_export_in_json_lines(form, tmp_path):
    units, log = shop()
    spec = export_spec(form, write_lines(tmp_path / "export.jsonl", export(form, units, log)), timezone="Asia/Tokyo")
    found = liftsift.analyze(spec).to_dict()
    assert_revenue(found, units, log)
    assert [check(found, name)["status"] for name in ("columns", "duplicate_events", "missing_ids")] == ["pass"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("form", ["ga4", "firebase", "segment", "mixpanel", "posthog"])
def test_an_export_in_parquet(form, tmp_path):
    units, log = shop()
    pd.DataFrame(export(form, units, log)).to_parquet(tmp_path / "export.parquet")
    assert_revenue(liftsift.analyze(export_spec(form, tmp_path / "export.parquet")).to_dict(), units, log)


def test_times_with_no_zone_are_in_utc_whatever_the_specs(tmp_path):
    units, log = shop()
    spec = export_spec("amplitude", write_lines(tmp_path / "e.json", export("amplitude", units, log)))
    spec |= {"units": {"id": "id", "variant": "arm", "time": "seen", "timezone": "UTC"}, "timezone": "Asia/Tokyo"}
    assert_revenue(liftsift.analyze(spec, data={"units": units}).to_dict(), units, log)


@pytest.mark.slow
def test_holdbacks_are_no_exposures_and_other_keys_override(tmp_path):
    units, log = shop()
    rows = [each | {"is_holdback": each["visitor_id"] < "u2"} for each in export("optimizely", units, log)]
    spec = export_spec("optimizely", write_lines(tmp_path / "e.jsonl", rows))
    spec["events"]["log"]["unique"] = None
    assert_revenue(liftsift.analyze(spec).to_dict(), units[units.id >= "u2"], pd.concat([log, log[:50]]))


@pytest.mark.slow
def test_an_order_after_a_login_counts_for_the_browser_that_was_exposed(tmp_path):
    units, log = shop()
    rows = [
        each | {"userId": None} if each["event"] == "Experiment Viewed" and each["userId"] < "u2" else each
        for each in export("segment", units, log)
    ]
    found = liftsift.analyze(export_spec("segment", write_lines(tmp_path / "e.jsonl", rows))).to_dict()
    assert_revenue(found, units, log)

    again = rows[0] | {"userId": "u0", "messageId": "again"}
    found = liftsift.analyze(export_spec("segment", write_lines(tmp_path / "e.jsonl", [*rows, again]))).to_dict()
    assert check(found, "columns")["status"] == "warn"
    assert "1 visitor exposed both before and after a login" in check(found, "columns")["message"]


@pytest.mark.parametrize("form", ["ga4", "firebase", "segment", "snowplow", "amplitude's assignments"])
def test_an_unknown_experiment_is_refused_with_those_that_there_are(form, tmp_path):
    spec = export_spec(form, write_lines(tmp_path / "e.jsonl", export(form, *shop(20))))
    spec["units"]["experiment"] = "chekout"
    with pytest.raises(InputError, match=r'no exposure to the experiment "chekout"\. Did you mean "checkout"'):
        liftsift.analyze(spec)


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"preset": "mixpanel"}, 'no column "distinct_id", which `preset: mixpanel` needs'),
        ({"preset": "segmnt"}, 'Did you mean "segment"'),
        ({"preset": None}, "`experiment` needs a `preset`"),
        ({"experiment": None}, "units.experiment: name the experiment"),
        ({"experiment": "'); DROP TABLE cohort; --{}.(["}, "no exposure to the experiment"),
    ],
)
def test_a_wrong_preset_is_refused(units, message, tmp_path):
    spec = export_spec("ga4", write_lines(tmp_path / "e.jsonl", export("ga4", *shop(20))))
    with pytest.raises(InputError, match=message):
        liftsift.analyze(spec | {"units": spec["units"] | units})


@pytest.mark.slow
def test_snowplows_own_sample(public_data):
    rows = pd.read_csv(public_data / "snowplow_events.csv")
    ids = sorted(set(rows.domain_userid.dropna()))
    units = pd.DataFrame({"id": ids, "arm": ["a", "b"] * (len(ids) // 2) + ["a"] * (len(ids) % 2)})
    agent = "contexts_com_snowplowanalytics_snowplow_ua_parser_context_1_0_0"
    metric = {"events": "log", "aggregate": "count", "where": f"event = 'page_view' AND {agent}.deviceFamily = 'Mac'"}
    spec = {
        "units": {"id": "id", "variant": "arm"},
        "events": {"log": {"path": public_data / "snowplow_events.csv", "preset": "snowplow"}},
        "control": "a",
        "metrics": {"y": metric},
    }
    (row,) = liftsift.analyze(spec, data={"units": units}).to_dict()["effects"]
    kept = rows.sort_values("derived_tstamp").drop_duplicates("event_id").dropna(subset="domain_userid")
    views = kept[(kept.event_name == "page_view") & kept[agent].str.contains('"deviceFamily":"Mac"')]
    total = row["mean_control"] * row["n_control"] + row["mean_treatment"] * row["n_treatment"]
    assert total == pytest.approx(len(views))
    assert len(views) > 10


def test_properties_that_recur_are_no_id_of_an_event(here):
    units, log = shop()
    again = log.assign(at=log["at"] + pd.Timedelta(hours=1))
    rows = pd.concat([log, again]).assign(properties=lambda rows: [json.dumps({"page": n}) for n in rows.index])
    assert check(analyze_shop({"units": units, "log": rows}), "duplicate_events")["status"] == "pass"


@pytest.mark.slow
def test_an_order_after_a_logout_counts_for_the_user_who_was_exposed_on_that_device(tmp_path):
    units, log = shop()
    rows = [
        each | {"userId": None} if each["event"] != "Experiment Viewed" and each["userId"] < "u2" else each
        for each in export("segment", units, log)
    ]
    assert_revenue(
        liftsift.analyze(export_spec("segment", write_lines(tmp_path / "e.jsonl", rows))).to_dict(), units, log
    )


def test_a_servers_order_for_a_visitor_who_logged_in_after_exposure_is_warned_of(tmp_path):
    rows = export("segment", *shop(20))
    exposure = next(each for each in rows if each["event"] == "Experiment Viewed")
    rows = [each for each in rows if each["userId"] != exposure["userId"]]
    login = exposure | {"event": "Logged In", "messageId": "login"}
    order = exposure | {"event": "Order Completed", "messageId": "order", "anonymousId": None}
    path = write_lines(tmp_path / "e.jsonl", [*rows, exposure | {"userId": None}, login, order])
    assert (
        "1 event with only the user id"
        in check(liftsift.analyze(export_spec("segment", path)).to_dict(), "columns")["message"]
    )
