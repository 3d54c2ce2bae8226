"""Faults of pipelines and flags: each is named, decides no verdict, and has a fix that gives the right value."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import liftsift
from exports import FORMS, START, analyze_shop, assert_revenue, export, export_spec, shop, shop_spec, write_lines
from liftsift.tasks.ingest.staging import diagnostic_columns
from liftsift.tasks.ingest.units import other_experiments
from support import analyze_table, check, effect

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def store(size=6000, lift=0.0, seed=0):
    """Units that enter over five days, and their orders in the two weeks from the first."""
    rng = np.random.default_rng(seed)
    seen = START + pd.to_timedelta(rng.integers(0, 5 * 86400, size), unit="s")
    units = pd.DataFrame({"id": [f"u{n}" for n in range(size)], "arm": rng.choice(["a", "b"], size), "seen": seen})
    who = rng.integers(0, size, 3 * size)
    treated = units.arm.to_numpy()[who] == "b"
    log = pd.DataFrame({"id": units.id.to_numpy()[who], "order_id": [f"o{n}" for n in range(len(who))]})
    log["at"] = START + pd.to_timedelta(rng.integers(0, 14 * 86400, len(who)), unit="s")
    return units, log.assign(amount=(rng.gamma(4, 10, len(who)) * (1 + lift * treated)).round(2)), treated, rng


def analyze(units, log, **keys):
    return analyze_shop({"units": units, "log": log}, **{"units": None, "log": None} | keys.pop("sources", {}), **keys)


def assert_withheld(document, name, *words):
    (decision,) = document["decisions"]
    assert (decision["verdict"], bool(decision["withheld"])) == ("inconclusive", True)
    assert f"`{name}`" in decision["why"]
    assert all(word in check(document, name)["message"] for word in words), check(document, name)["message"]


def warnings(document):
    return [each["name"] for each in document["checks"] if each["status"] != "pass"]


def resend(log, chosen, rng):
    again = log[chosen]
    later = again["at"] + pd.to_timedelta(rng.integers(1, 30, len(again)), unit="s")
    return pd.concat([log, again.assign(at=later, order_id=again.order_id + "x")])


@pytest.mark.parametrize("ids", [[], ["order_id"]])
def test_orders_that_one_variant_sends_again_under_no_id_or_a_new_one(ids):
    units, log, treated, rng = store()
    doubled = resend(log, treated & (rng.random(len(log)) < 0.15), rng).drop(columns=ids)
    assert_withheld(analyze(units, doubled), "duplicate_events", "within a minute", '% in "b"')
    assert analyze(units, doubled, accept=["duplicate_events"])["decisions"][0]["verdict"] == "ship"


def test_a_gain_far_beyond_the_orders_that_were_sent_again_still_ships():
    units, log, treated, rng = store(lift=0.3)
    document = analyze(units, resend(log, treated & (rng.random(len(log)) < 0.02), rng))
    assert (document["decisions"][0]["verdict"], warnings(document)) == ("ship", ["duplicate_events"])


def test_quick_repeats_are_no_fault_in_all_variants_or_at_a_single_price():
    units, log, treated, rng = store()
    is_repeated = rng.random(len(log)) < 0.15
    for rows in (resend(log, is_repeated, rng), resend(log.assign(amount=9.99), is_repeated & treated, rng)):
        assert check(analyze(units, rows), "duplicate_events")["status"] == "pass"


VERSIONED = {"log": {"unique": "order_id", "updated_at": "modified"}}


def test_an_amended_order_counts_at_its_latest_amount():
    units, log, treated, rng = store()
    log["modified"] = log["at"]
    refunded = log[rng.random(len(log)) < np.where(treated, 0.4, 0.02)]
    refunded = refunded.assign(amount=(refunded.amount * 0.9).round(2), modified=refunded["at"] + 3 * HOUR)
    versions = pd.concat([refunded, log])
    assert_withheld(analyze(units, versions), "duplicate_events", '"order_id"', "updated_at: modified")
    latest = versions.sort_values("modified").drop_duplicates("order_id", keep="last")
    assert_revenue(analyze(units, versions, sources=VERSIONED), units, latest)


def test_a_filter_applies_to_the_version_that_was_latest_at_the_as_of_time():
    units, log, _, _ = store(400)
    log = log.assign(status="paid", modified=log["at"])
    cancelled = log[::3].assign(status="cancelled", modified=START + 20 * DAY)
    spec = shop_spec(log=VERSIONED["log"] | {"where": "status = 'paid'"})
    data = {"units": units, "log": pd.concat([log, cancelled])}
    assert_revenue(liftsift.analyze(spec, data=data, as_of="2026-03-18").to_dict(), units, log)
    assert_revenue(liftsift.analyze(spec, data=data, as_of="2026-03-25").to_dict(), units, log.drop(cancelled.index))


CHANGE_LOGS = {
    "no time until updated": lambda rows: rows.assign(modified=rows.modified.where(rows.is_new)),
    "an operation": lambda rows: rows.assign(op=np.where(rows.is_new, "U", "I")),
    "a job number": lambda rows: rows.assign(job=1 + rows.is_new),
    "unix times": lambda rows: rows.assign(modified=(rows.modified - START) // pd.Timedelta("1ms") + 1772323200000),
    "another time first": lambda rows: pd.concat([rows[[]].assign(synced_at=START), rows], axis=1),
    "no id at first": lambda rows: pd.concat([rows.head(600).assign(order_id=None, amount=0.0), rows]),
}


@pytest.mark.parametrize("form", CHANGE_LOGS)
def test_amendments_in_any_form_of_change_log(form, monkeypatch):
    monkeypatch.setattr(diagnostic_columns, "PROFILED_ROWS", 500)
    units, log, treated, rng = store(2000)
    amended = log[rng.random(len(log)) < np.where(treated, 0.4, 0.02)]
    amended = amended.assign(amount=(amended.amount * 0.9).round(2), modified=amended["at"] + 3 * HOUR, is_new=True)
    rows = pd.concat([log.assign(modified=log["at"], is_new=False), amended], ignore_index=True)
    written = CHANGE_LOGS[form](rows).drop(columns="is_new")
    assert_withheld(analyze(units, written), "duplicate_events", "unique: order_id", "updated_at: modified")
    assert_revenue(analyze(units, written, sources=VERSIONED), units, rows.drop_duplicates("order_id", keep="last"))


def test_amendments_under_an_id_of_any_name():
    units, log, treated, _ = store(2000)
    log = log.rename(columns={"order_id": "bestellung"}).assign(modified=log["at"])
    amended = log[treated].iloc[::3].assign(amount=lambda rows: rows.amount - 1, modified=START + 20 * DAY)
    assert_withheld(analyze(units, pd.concat([log, amended])), "duplicate_events", "unique: bestellung")


@pytest.mark.parametrize(("column", "usual", "new"), [("pm", [1.0, np.nan], 7.0), ("app_version", range(60), 99)])
def test_cents_in_a_slice_of_float_codes_or_of_many_versions(column, usual, new):
    units, log, treated, rng = store(3000)
    is_new = treated & (rng.random(len(log)) < 0.03)
    log[column] = np.where(is_new, new, rng.choice(usual, len(log)))
    assert warnings(analyze(units, log)) == ["event_slices"]
    assert_withheld(analyze(units, log.assign(amount=log.amount * np.where(is_new, 100, 1))), "event_slices", column)


def test_a_split_that_differs_among_many_countries():
    rng = np.random.default_rng(0)
    country = rng.integers(0, 120, 6000)
    units = pd.DataFrame({"country": [f"c{n}" for n in country], "y": rng.normal(5 + country % 2)})
    assert warnings(analyze_table(units.assign(arm=rng.choice(["a", "b"], 6000)))) == []
    uneven = np.where(rng.random(6000) < 0.2 + 0.6 * (country % 2), "b", "a")
    assert_withheld(analyze_table(units.assign(arm=uneven)), "confounding", "strata: [country]")


def test_lines_that_are_updated_one_by_one_are_not_versions():
    units, log, _, rng = store(2000)
    lines = pd.concat([log.assign(shelf="top"), log.assign(shelf="low", amount=rng.gamma(4, 10, len(log)).round(2))])
    lines["modified"] = lines["at"] + HOUR * rng.integers(1, 99, len(lines)) * (rng.random(len(lines)) < 0.3)
    assert warnings(analyze(units, lines)) == []


def test_updated_at_needs_a_key():
    with pytest.raises(liftsift.InputError, match="`updated_at` needs `unique`"):
        analyze(*store(50)[:2], sources={"log": {"updated_at": "at"}})


def test_a_total_on_every_line_of_an_order():
    units, log, treated, rng = store()
    lines = log.loc[log.index.repeat(1 + rng.poisson(np.where(treated, 1.0, 0.4)))]
    lines = lines.assign(product=rng.integers(10_000, size=len(lines)))
    assert_withheld(analyze(units, lines), "duplicate_events", '"amount"', "unique: order_id")
    assert_revenue(analyze(units, lines, sources={"log": {"unique": "order_id"}}), units, log)
    assert warnings(analyze(units, lines.assign(amount=rng.gamma(4, 5, len(lines)).round(2)))) == []


@pytest.mark.parametrize(("hours", "zone"), [(-8, "Etc/GMT+8"), (2, "Etc/GMT-2"), (5.5, "Asia/Kolkata")])
def test_a_log_in_local_time_gets_its_zone(hours, zone):
    units, log, _, rng = store()
    quick = units[rng.random(len(units)) < 0.3]
    at = quick.seen + pd.to_timedelta(rng.integers(5, 300, len(quick)), unit="s")
    log = pd.concat([log.drop(columns="order_id"), pd.DataFrame({"id": quick.id, "at": at, "amount": 20.0})])
    local = log.assign(at=log["at"] + hours * HOUR)
    assert zone in check(analyze(units, local), "clock_offset")["message"]
    mended = analyze(units, local, sources={"log": {"timezone": zone}})
    assert warnings(mended) == []
    assert_revenue(mended, units, log)


def by_country(seed=0):
    rng, country = np.random.default_rng(seed), np.resize(["DE", "US"], 12_000)
    treated = rng.random(len(country)) < np.where(country == "US", 0.5, 0.2)
    y = rng.normal(np.where(country == "US", 20, 10) - 0.5 * treated, 2)
    return pd.DataFrame({"country": country, "arm": np.where(treated, "b", "a"), "y": y})


def test_a_split_that_differs_by_country():
    document = analyze_table(by_country(), allocation={"a": 65, "b": 35})
    assert_withheld(document, "confounding", '"country"', "strata")


def test_strata_give_the_stratified_difference():
    units = by_country()
    document = analyze_table(units, units={"strata": "country"})
    means = units.groupby(["country", "arm"]).y.mean().unstack()
    assert effect(document)["effect"] == approx((means.b - means.a).mean())  # The countries are equally large.
    assert (document["decisions"][0]["verdict"], warnings(document)) == ("do_not_ship", [])


def test_an_outcome_that_differs_by_variant_is_no_confounder():
    units, rng = by_country().drop(columns="country"), np.random.default_rng(1)
    units["arm"] = rng.choice(["a", "b"], len(units))
    units["plan"] = np.where(rng.random(len(units)) < np.where(units.arm == "b", 0.5, 0.3), "paid", "free")
    assert warnings(analyze_table(units)) == []


def test_another_experiment_with_the_same_buckets():
    units, log, _, rng = store(lift=0.2)
    mine = {"units": {"where": "flag = 'mine'"}}
    same = units.assign(flag="ranking", arm=units.arm.map({"a": "off", "b": "on"}))
    assert_withheld(analyze(pd.concat([units.assign(flag="mine"), same]), log, sources=mine), "confounding", "ranking")
    apart = same.assign(arm=rng.permutation(same.arm))
    document = analyze(pd.concat([units.assign(flag="mine"), apart]), log, sources=mine)
    assert (document["decisions"][0]["verdict"], warnings(document)) == ("ship", [])


@pytest.mark.parametrize("filler", [None, "a very frequent visitor"])
def test_many_rows_of_no_unit_or_of_one_do_not_hide_another_experiment(filler):
    units, log, _, _ = store(2000, lift=0.2)
    same = units.assign(flag="ranking", arm=units.arm.map({"a": "off", "b": "on"}))
    crowd = pd.DataFrame({"id": filler, "arm": "a", "seen": START, "flag": "mine"}, index=range(12_000))
    exposures = pd.concat([crowd, units.assign(flag="mine"), same])
    document = analyze(exposures, log, sources={"units": {"where": "flag = 'mine'"}})
    assert 'the experiment "ranking"' in check(document, "confounding")["message"]


def test_another_experiment_on_only_the_newest_units(monkeypatch):
    monkeypatch.setattr(other_experiments, "SAMPLED_UNITS", 500)
    units, log, _, _ = store(2000, lift=0.2)
    newest = units.sort_values("id").tail(1000).assign(flag="ranking")
    document = analyze(
        pd.concat([units.assign(flag="mine"), newest]), log, sources={"units": {"where": "flag = 'mine'"}}
    )
    assert_withheld(document, "confounding", "ranking")


def test_a_split_that_differs_by_a_column_which_the_rows_are_sorted_by(monkeypatch):
    monkeypatch.setattr(diagnostic_columns, "PROFILED_ROWS", 500)
    rng, is_ios = np.random.default_rng(0), np.arange(4000) < 2000
    treated = rng.random(4000) < np.where(is_ios, 0.8, 0.2)
    units = pd.DataFrame({"arm": np.where(treated, "b", "a"), "y": rng.normal(5 + is_ios), "site": "uk"})
    units["platform"] = np.where(is_ios, "ios", "android")
    assert_withheld(analyze_table(units), "confounding", "strata: [platform]")
    mismatch = check(analyze_table(units[is_ios], allocation={"a": 1, "b": 1}), "sample_ratio")["message"]
    assert "site" not in mismatch


def test_a_rollout_before_the_end():
    units, log, _, _ = store(12_000)
    back = log[log["at"] >= START + 13.5 * DAY].drop_duplicates("id")
    exposures = pd.concat([units, pd.DataFrame({"id": back.id, "arm": "b", "seen": back["at"]})])
    assert_withheld(analyze(exposures, log), "multiple_variants", "end: ", "2026-03-13")
    assert_revenue(analyze(exposures, log, end="2026-03-13"), units, log[log["at"] < START + 13 * DAY])


def test_a_new_method_is_named_and_withholds_only_if_it_is_out_of_scale():
    units, log, treated, rng = store(lift=0.15)
    is_new = treated & (rng.random(len(log)) < 0.02)
    log["gateway"] = np.where(is_new, "voucher", rng.choice(["card", "bank"], len(log)))
    added = analyze(units, log)
    assert (added["decisions"][0]["verdict"], "voucher" in check(added, "event_slices")["message"]) == ("ship", True)
    amount = log.amount / np.where(treated, 1.15, 1) * np.where(is_new, 100, 1)
    assert_withheld(analyze(units, log.assign(amount=amount)), "event_slices", "voucher")


def test_ids_that_one_variant_rounds():
    units, log, treated, rng = store()
    long = dict(zip(units.id, rng.integers(10**18, 9 * 10**18, len(units)).tolist(), strict=True))
    is_rounded = treated & (rng.random(len(log)) < 0.3)
    log["id"] = [f"{float(long[n]):.0f}" if cut else str(long[n]) for n, cut in zip(log.id, is_rounded, strict=True)]
    assert_withheld(analyze(units.assign(id=units.id.map(long).astype(str)), log), "event_match", "rounded")


def test_events_that_one_variant_logs_under_another_id():
    units, log, treated, rng = store()
    logged_in = treated & (rng.random(len(log)) < 0.3)
    log = log.assign(device_id=log.id, id=log.id.mask(logged_in, "account " + log.id))
    assert_withheld(analyze(units, log), "event_match", '"device_id"')


@pytest.mark.parametrize(("control", "verdict"), [(4600, "inconclusive"), (2500, "ship")])
def test_an_undeclared_split_must_be_a_usual_one(control, verdict):
    treated = np.arange(10_000) >= control
    units = pd.DataFrame({"arm": np.where(treated, "b", "a"), "y": np.random.default_rng(0).normal(5 + 0.3 * treated)})
    assert analyze_table(units)["decisions"][0]["verdict"] == verdict
    declared = analyze_table(units, allocation={"a": control, "b": 10_000 - control})
    assert declared["decisions"][0]["verdict"] == "ship"


def test_daily_totals_are_overdispersed_only_if_the_variants_swing_apart():
    def analyze_days(swings):
        rates = 0.01 * np.column_stack([swings[0], 1.06 * swings[1]]).ravel()
        days = {"day": np.repeat(pd.date_range(START, periods=20), 2), "arm": ["a", "b"] * 20, "n": 100_000}
        spec = {"totals": {"variant": "arm", "units": "n", "time": "day"}, "control": "a"}
        totals = pd.DataFrame(days | {"y": np.random.default_rng(0).binomial(100_000, rates)})
        return liftsift.analyze(spec | {"metrics": {"y": {"column": "y"}}}, data={"totals": totals}).to_dict()

    swing = np.resize([0.6, 1.4], 20)
    assert analyze_days([swing, swing])["decisions"][0]["verdict"] == "ship"
    assert_withheld(analyze_days([swing, swing[::-1]]), "totals", "independent")


def test_segment_levels_that_differ_in_case():
    units = by_country().assign(arm=["a", "b"] * 6000, country=np.resize(["France", "france", "Spain"], 12_000))
    assert '"France" and "france"' in check(analyze_table(units, segments=["country"]), "segments")["message"]


def test_the_report_opens_with_what_a_filter_left_out():
    spec = {"units": {"variant": "arm", "where": "country = 'US'"}, "control": "a", "metrics": {"y": {"column": "y"}}}
    readout = liftsift.analyze(spec, data={"units": by_country()})
    assert "6,000 of 12,000 rows" in readout._repr_html_().partition("</header>")[0]
    assert "6,000 of 12,000 rows" in str(readout)


def test_a_label_cannot_reverse_the_report():
    spec = {"units": {"variant": "arm"}, "control": "a", "metrics": {"y": {"column": "y", "label": "pay\u202eout"}}}
    assert "\u202e" not in liftsift.analyze(spec, data={"units": by_country()})._repr_html_()


@pytest.mark.parametrize("rewrite", [str.upper, "user_{}".format])
def test_ids_in_another_case_or_with_a_prefix_count_only_if_the_variants_differ(rewrite):
    units, log, treated, rng = store()
    some = rng.random(len(log)) < 0.3
    assert_withheld(analyze(units, log.assign(id=log.id.mask(some & treated, log.id.map(rewrite)))), "event_match")
    assert warnings(analyze(units, log.assign(id=log.id.mask(some, log.id.map(rewrite))))) == []


def test_later_rows_with_no_status_count_only_if_the_variants_differ():
    units, log, treated, rng = store()
    again, some = log.assign(amount=log.amount + 3, at=log["at"] + 5 * HOUR), rng.random(len(log)) < 0.2
    assert_withheld(analyze(units, pd.concat([log, again[some & treated]])), "duplicate_events", "updated_at: at")
    assert "duplicate_events" not in warnings(analyze(units, pd.concat([log, again[some]])))
    with_schema_version = pd.concat([log, again[some & treated]]).assign(version=1)
    assert_withheld(analyze(units, with_schema_version), "duplicate_events", "updated_at: at")
    with_one_sync = with_schema_version.assign(synced_at=START + 20 * DAY)
    assert_withheld(analyze(units, with_one_sync), "duplicate_events", "updated_at: at")


@pytest.mark.parametrize("as_file", [False, True])
def test_versions_that_differ_only_by_a_number(as_file, tmp_path):
    units, log, treated, rng = store()
    log["version"] = 1
    refunded = log[rng.random(len(log)) < np.where(treated, 0.4, 0.02)]
    amended = [refunded.assign(amount=(refunded.amount * part).round(2), version=n) for n, part in [(2, 1), (10, 0.9)]]
    versions = pd.concat([*amended, log]).sample(frac=1, random_state=0)
    versions.to_csv(path := tmp_path / "log.csv", index=False)
    data, source = ({"units": units}, {"path": str(path)}) if as_file else ({"units": units, "log": versions}, {})
    assert_withheld(analyze_shop(data, log=source), "duplicate_events", '"order_id"', "updated_at: version")
    fixed = analyze_shop(data, log=source | {"unique": "order_id", "updated_at": "version"})
    assert_revenue(fixed, units, versions.sort_values("version").drop_duplicates("order_id", keep="last"))
    assert warnings(fixed) == []
    assert warnings(analyze(units, log.assign(version=rng.integers(1, 4, len(log))))) == []


@pytest.mark.parametrize("form", ["ga4", "segment", "amplitude", "mixpanel", "posthog", "statsig", "optimizely"])
@pytest.mark.parametrize("same_buckets", [True, False])
def test_another_experiment_in_a_vendors_export(form, same_buckets, tmp_path):
    units, log = shop(300)
    arms = units.arm if same_buckets else np.random.default_rng(1).permutation(units.arm)
    exposure = FORMS[form][2]
    others = [exposure(10**6 + n, units.id[n], units.seen[n], test="ranking", arm=arm) for n, arm in enumerate(arms)]
    path = write_lines(tmp_path / "export.jsonl", [*export(form, units, log), *others])
    found = check(liftsift.analyze(export_spec(form, path)).to_dict(), "confounding")
    assert (found["status"] == "warn", "ranking" in found["message"]) == (same_buckets, same_buckets)


@pytest.mark.parametrize("keys", [{}, {"updated_at": "version"}])
def test_a_category_called_unknown_is_a_value_of_a_unique_key(keys):
    units, log, _, _ = store(400)
    log = log.assign(channel=np.resize(["web", "unknown"], len(log)), version=1)
    sources = {"log": {"unique": ["order_id", "channel"], **keys}}
    assert_revenue(analyze(units, pd.concat([log, log.assign(version=2)]), sources=sources), units, log)


def test_versions_that_tie_and_differ_are_warned_of():
    units, log, _, _ = store(400)
    log = log.assign(modified=log["at"].dt.date)
    assert check(analyze(units, pd.concat([log, log[:7]]), sources=VERSIONED), "columns")["status"] == "pass"
    found = analyze(units, pd.concat([log, log[:7].assign(amount=0.0)]), sources=VERSIONED)
    assert "7 rows whose latest versions differ" in check(found, "columns")["message"]


def test_a_placeholder_in_part_of_a_unique_key_merges_no_events_and_is_warned_of():
    units, log, _, _ = store(400)
    log = pd.concat([log.assign(receipt="undefined")] * 2).drop(columns="order_id")
    log["at"] += pd.to_timedelta(np.arange(len(log)) % 7, "min")
    found = analyze(units, log, sources={"log": {"unique": ["id", "receipt"]}})
    assert_revenue(found, units, log)
    assert f"{len(log) - log.id.nunique():,} rows whose `unique` columns repeat" in check(found, "columns")["message"]


def test_a_category_with_many_values_may_be_unknown_in_a_unique_key():
    units, log, _, _ = store(400)
    log = log.assign(country=np.resize([*(f"c{n}" for n in range(80)), *["unknown"] * 20], len(log)))
    found = analyze(units, pd.concat([log, log]), sources={"log": {"unique": ["order_id", "country"]}})
    assert_revenue(found, units, log)
