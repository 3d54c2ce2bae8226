"""Duplicate events, placeholder values, mixed currencies and mistakes in filters."""

import numpy as np
import pandas as pd
import pytest
import yaml

import liftsift
from clean_experiment import DAY, MINUTES, SECOND, estimate, is_withheld, says, trial, warnings, welch
from support import analyze_file, analyze_table, check, command, effect, unit_table, verdicts

CLEAN, TABLE = trial(), unit_table(3000)
PLAYS = CLEAN.plays.assign(ticket=[f"t{number}" for number in CLEAN.plays.index])
RESENT = (CLEAN.group == "b") & (PLAYS.index % 4 == 0)


def test_copies_under_an_id_whose_name_tells_nothing():
    again = PLAYS[RESENT].assign(played=lambda rows: rows.played + DAY / 4)
    doubled = CLEAN.but(plays=pd.concat([again, PLAYS]).assign(uuid=lambda rows: np.arange(len(rows)) + 10**9))
    document = doubled.read()
    says(document, "duplicate_events", '`unique: ticket` for the event log "plays"', '0% in "a"')
    assert is_withheld(document, "duplicate_events")
    fixed = doubled.but(log={"unique": "ticket"}).read()
    assert estimate(effect(fixed)) == welch(CLEAN.units.group, CLEAN.totals())
    assert f"{(again.played < '2026-05-25').sum():,} duplicates left out" in check(fixed, "columns")["message"]


@pytest.mark.slow
def test_the_lines_of_an_order_are_no_repeats_until_they_are_sent_again():
    lines = pd.concat([PLAYS.assign(sku=sku, minutes=2.0) for sku in "xy"]).rename(columns={"ticket": "order_no"})
    assert not warnings(CLEAN.but(plays=lines).read())
    again = lines[np.tile(RESENT, 2)].assign(played=lambda rows: rows.played + 2 * SECOND)
    document = CLEAN.but(plays=pd.concat([lines, again])).read()
    says(document, "duplicate_events", "`unique: [order_no, minutes, sku]`")
    assert is_withheld(document, "duplicate_events")


def test_a_file_that_is_loaded_twice_and_the_views_of_a_session():
    assert is_withheld(CLEAN.but(plays=pd.concat([CLEAN.plays, CLEAN.plays[RESENT]])).read(), "duplicate_events")
    views = pd.concat([PLAYS.assign(played=PLAYS.played - n * SECOND) for n in range(2)])
    assert not warnings(CLEAN.but(plays=views.rename(columns={"ticket": "session_id"})).read())


def test_unique_keeps_rows_with_no_id_and_warns_of_ids_that_units_share():
    gapped = CLEAN.but(plays=PLAYS.assign(ticket=PLAYS.ticket.mask(PLAYS.index % 2 == 0)), log={"unique": ["ticket"]})
    assert estimate(effect(gapped.read())) == welch(CLEAN.units.group, CLEAN.totals())
    numbered = gapped.but(plays=PLAYS.assign(ticket=PLAYS.groupby("listener").cumcount()))
    says(numbered.read(), "columns", "add the `id` column to `unique`")


def test_minus_one_in_a_log():
    coded = CLEAN.but(plays=CLEAN.plays.assign(minutes=CLEAN.plays.minutes.mask(RESENT, -1)))
    says(coded.read(), "placeholders", "is -1 in", "`null_values: {minutes: [-1]}`")
    expected = CLEAN.but(plays=CLEAN.plays[~RESENT]).totals()
    assert estimate(effect(coded.but(log={"null_values": -1}).read())) == welch(CLEAN.units.group, expected)


def test_survey_codes_in_a_file_spare_the_ids(tmp_path):
    answers = pd.Series(TABLE.index // 2 % 5 + 1)
    coded = answers.mask((TABLE.arm == "b") & (TABLE.index % 7 == 0), 99).mask(TABLE.index % 101 == 0, 98)
    TABLE.assign(id=TABLE.index, y=coded).to_csv(path := tmp_path / "survey.csv", index=False)
    document = analyze_file(path)
    says(document, "placeholders", "[99, 98]")
    assert is_withheld(document, "placeholders")
    fixed = analyze_file(path, units={"id": "id", "null_values": [98, 99]})
    assert estimate(effect(fixed)) == welch(TABLE.arm, coded.mask(coded > 5))
    assert check(fixed, "missing_ids")["count"] == 0


@pytest.mark.parametrize(
    "values", [[-1, 0, 1], [0, 9, 49, 99, 999], [-3, -2, -1, 0, 1, 2, 3], [0, 1000], [0, 1, 2, 11]]
)
def test_scales_and_prices_are_no_placeholders(values):
    assert check(analyze_table(TABLE.assign(y=np.resize(values, 3000))), "placeholders")["status"] == "pass"


def test_currencies_by_their_codes_or_by_their_column():
    won = (TABLE.arm == "b") & (TABLE.index % 10 == 1)
    table = TABLE.assign(y=TABLE.y * np.where(won, 1400, 1), unit=np.where(won, "krw", "usd"))
    document = analyze_table(table)
    says(document, "mixed_currencies", '"krw"', "`where: \"unit = 'usd'\"`")
    assert is_withheld(document, "mixed_currencies")

    alike = TABLE.assign(price=TABLE.y, price_usd=TABLE.y, ccy=np.resize(["Euro", "Euro", "Pound"], 3000))
    says(analyze_table(alike, {"y": {"column": "price"}}), "mixed_currencies", '"ccy"')
    fine = {"y": {"column": "price_usd"}, "euros": {"column": "price", "where": "ccy = 'Euro'"}}
    assert not warnings(analyze_table(alike, fine))


@pytest.mark.parametrize("aggregate", ["count", "distinct"])
def test_null_as_text_is_not_counted(aggregate):
    artists = pd.Series(np.resize(["NA", "null", "None", "NaN", "x"], len(PLAYS)))
    metric = {"y": {"events": "plays", "aggregate": aggregate, "column": "artist"}}
    written, missing = (
        CLEAN.but(plays=PLAYS.assign(artist=column)) for column in (artists, artists.replace(["null", "NaN"], None))
    )
    assert estimate(effect(written.read(metric))) == estimate(effect(missing.read(metric)))


@pytest.mark.parametrize("cap", ["p90", -12])
def test_a_cap_on_negative_values_is_a_floor(cap):
    losses = CLEAN.but(plays=CLEAN.plays[::20].assign(minutes=lambda rows: -rows.minutes))
    totals = losses.totals()
    floor = totals[totals < 0].quantile(0.1) if cap == "p90" else cap
    document = losses.read({"y": MINUTES | {"cap": cap}})
    assert estimate(effect(document)) == welch(CLEAN.units.group, totals.clip(lower=floor))
    assert document["metrics"][0]["capped_units"] == (totals < floor).sum() > 0
    assert document["trend"][-2]["effect"] == pytest.approx(effect(document)["effect"], abs=0.05)


@pytest.mark.parametrize(
    "where", ["state NOT IN ('void', 'test')", "NOT skipped", "state NOT LIKE 'v%' AND minutes > 0"]
)
def test_a_filter_that_drops_empty_cells(where):
    plays = CLEAN.plays.assign(
        state=np.where(RESENT, None, "done"), skipped=pd.Series(False, PLAYS.index, "boolean").mask(RESENT)
    )
    document = CLEAN.but(plays=plays, log={"where": where}).read()
    says(document, "filters", f"also drops {RESENT.sum():,} rows", "IS NULL")
    assert is_withheld(document, "filters")


@pytest.mark.parametrize("where", ["state = 'done'", "state IS NOT NULL AND state != 'void'", "state != ''"])
def test_a_filter_that_means_to_drop_them(where):
    plays = CLEAN.plays.assign(state=np.resize([None, "done"], len(PLAYS)))
    assert not warnings(CLEAN.but(plays=plays).read({"y": MINUTES | {"where": where}}))


def test_releases_in_a_file(tmp_path):
    releases = ["2.9", "2.10", "2.11", "10.0"]
    TABLE.assign(release=np.repeat(releases, 750)).to_csv(path := tmp_path / "units.csv", index=False)
    document = analyze_file(path, segments=["release"], factors=["release"])
    assert [row["level"] for row in document["subgroups"]] == releases
    assert len(document["slopes"]) == 3
    says(analyze_file(path, units={"where": "release >= 2.9"}), "filters", '"2.10" and "2.11"', "IN ('2.9', '2.10'")
    assert not warnings(analyze_file(path, units={"where": "y > 7.5 AND release != '2.10'"}))


@pytest.mark.slow
def test_init_writes_the_fixes_that_it_finds(here):
    log = PLAYS.assign(group=CLEAN.group, experiment="player").rename(
        columns={"listener": "user_id", "ticket": "event_id"}
    )
    log = log.assign(minutes=log.minutes.mask(log.index % 50 == 0, -999))
    other = log[:3000].assign(
        experiment="radio", user_id=lambda rows: "r" + rows.user_id, event_id=lambda rows: "r" + rows.event_id
    )
    pd.concat([log, log[RESENT], other]).to_csv("plays.csv", index=False)
    assert command("init plays.csv --out specs/plays.yaml").exit_code == 0
    draft = yaml.safe_load((here / "specs" / "plays.yaml").read_text())
    assert draft["units"]["where"] == "experiment = 'player'"
    assert draft["events"]["log"].items() >= {"unique": "event_id", "null_values": {"minutes": [-999]}}.items()
    document = liftsift.analyze("specs/plays.yaml").to_dict()
    assert (warnings(document), verdicts(document)) == ({"missing_values"}, {"b": "inconclusive"})


@pytest.mark.parametrize(("first", "noticed"), [(9, True), (1, False)])
def test_init_notices_a_ramp_in_a_table(here, first, noticed):
    ramp = trial(shares=lambda day: (first if day < 3 else 1, 1))
    ramp.units.assign(minutes=ramp.totals()).to_csv("units.csv", index=False)
    draft = command("init units.csv --variant group --control a").stdout
    assert ('traffic split changes with "joined"' in draft, draft.count("time: joined")) == (noticed, 1)
    assert ("time" in yaml.safe_load(draft)["units"]) == noticed


def test_validate_finds_a_data_quality_problem_without_showing_an_effect(here):
    broken = CLEAN.but(plays=pd.concat([PLAYS, PLAYS[RESENT]]), source={"path": "units.csv"}, log={"path": "plays.csv"})
    broken.units.to_csv("units.csv", index=False)
    broken.plays.to_csv("plays.csv", index=False)
    (here / "spec.yaml").write_text(yaml.safe_dump(broken.spec()))
    shown = " ".join(command("validate spec.yaml").output.split())
    assert "Warning: Duplicate events [duplicate_events]" in shown
    assert not any(word in shown for word in ("improves", "withheld", "ship", "Deciding"))
