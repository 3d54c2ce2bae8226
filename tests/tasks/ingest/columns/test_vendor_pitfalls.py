"""What vendors' exports hold besides the experiment: logins, answers that are no variant, and similar names."""

import json
import re

import pandas as pd
import pytest
import yaml
from pytest import approx

import liftsift
from exports import FORMS, assert_revenue, export, export_spec, revenue, shop, write_lines
from support import check, command, effect

UNITS, LOG = shop()


def analyze(here, form, records):
    return liftsift.analyze(export_spec(form, write_lines(here / "export.jsonl", records))).to_dict()


def exposures(form, units, test="checkout"):
    rows = enumerate(units.itertuples(), 10_000)
    return [FORMS[form][2](n, each.id, each.seen, test=test, arm=each.arm) for n, each in rows]


@pytest.mark.parametrize(("form", "prefix"), [("posthog", ""), ("mixpanel", ""), ("mixpanel", "$device:")])
def test_events_after_a_login_are_found_by_their_device(here, form, prefix):
    def with_device(record, device):
        if form == "mixpanel":
            return record | {"properties": record["properties"] | {"$device_id": device}}
        return record | {"properties": f'{{"$device_id": "{device}", {record["properties"][1:]}'}

    seen = map(with_device, exposures(form, UNITS.assign(id=prefix + UNITS.id)), UNITS.id)
    orders = [
        with_device(FORMS[form][3](n, ("account " if n % 2 else prefix) + row.id, row.at, amount=row.amount), row.id)
        for n, row in enumerate(LOG.itertuples())
    ]
    assert_revenue(analyze(here, form, [*seen, *orders]), UNITS, LOG)


@pytest.mark.parametrize(
    ("form", "answers"), [("posthog", [False, "holdout-12"]), ("statsig", ["targetingGate", "layerAssignment"])]
)
def test_an_answer_for_units_outside_the_experiment_is_no_variant(here, form, answers):
    outside = UNITS[:100].assign(id="x" + UNITS.id[:100], arm=answers * 50)
    document = analyze(here, form, export(form, UNITS, LOG) + exposures(form, outside))
    assert [each["variant"] for each in document["variants"]] == ["a", "b"]
    assert answers[1] in check(document, "columns")["message"]


def test_false_is_a_variant_of_a_flag_that_is_on_or_off(here):
    path = write_lines(here / "export.jsonl", export("posthog", UNITS.assign(arm=UNITS.arm == "b"), LOG))
    assert_revenue(liftsift.analyze(export_spec("posthog", path, control="false")).to_dict(), UNITS, LOG)


def test_ga4_tells_a_longer_experiment_from_a_variant_with_a_hyphen(here):
    mobile = exposures("ga4", UNITS.assign(id="x" + UNITS.id), "checkout-mobile")
    assert_revenue(analyze(here, "ga4", export("ga4", UNITS, LOG) + mobile), UNITS, LOG)
    hyphens = analyze(here, "ga4", export("ga4", UNITS.assign(arm=["a", "new-red", "new-blue"] * 100), LOG))
    assert sorted(each["variant"] for each in hyphens["variants"]) == ["a", "new-blue", "new-red"]


def test_ga4_warns_of_an_experiment_whose_name_may_be_taken_for_a_tool_and_this_one(here):
    records = export("ga4", UNITS, LOG)
    assert check(analyze(here, "ga4", records), "columns")["status"] == "pass"
    longer = json.dumps(exposures("ga4", UNITS.assign(id="x" + UNITS.id), "checkout"))
    longer = json.loads(re.sub(r'"\w+-checkout-', '"new-checkout-', longer))
    found = check(analyze(here, "ga4", records + longer), "columns")
    assert (found["status"], '"new-checkout"' in found["message"]) == ("warn", True)


def test_the_case_of_an_exposure_event_does_not_matter(here):
    records = export("segment", UNITS, LOG)
    for record in records[:200]:
        record["event"] = record["event"].lower()
    assert_revenue(analyze(here, "segment", records), UNITS, LOG)


def test_statsig_joins_on_the_kind_of_id_that_was_randomised():
    seen = {"unit_id": UNITS.id, "experiment_group": UNITS.arm, "first_exposure_utc": UNITS.seen}
    seen = pd.DataFrame(seen | {"unit_type": "companyID", "name": "checkout"})
    events = {"user_id": LOG.id[::-1].to_numpy(), "custom_ids": '{"companyID": "' + LOG.id + '"}'}
    events = pd.DataFrame(events | {"timestamp": LOG["at"], "event_name": "order", "value": LOG.amount})
    document = liftsift.analyze(export_spec("statsig", "unused"), data={"units": seen, "log": events}).to_dict()
    assert_revenue(document, UNITS, LOG)


def test_a_draft_converts_optimizely_revenue_from_cents(here):
    records = [each | {"revenue": round(100 * each.get("value", 0))} for each in export("optimizely", UNITS, LOG)]
    write_lines(here / "export.jsonl", records)
    draft = yaml.safe_load(command("init export.jsonl --experiment checkout").stdout)
    row = effect(liftsift.analyze(draft).to_dict(), "order value")
    assert row["mean_control"] == approx(revenue(UNITS, LOG)[UNITS.arm == "a"].mean())
    spec = export_spec("optimizely", "export.jsonl")
    spec["metrics"]["y"]["column"] = "revenue"
    assert "in cents" in check(liftsift.analyze(spec).to_dict(), "columns")["message"]
