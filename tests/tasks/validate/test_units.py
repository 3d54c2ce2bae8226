"""Checks on which rows are units: undeclared clusters, mixed experiments, and placeholder ids or variants."""

import numpy as np
import pandas as pd
import pytest

import liftsift
from clean_experiment import SECOND, estimate, is_withheld, says, trial, warnings, welch
from support import analyze_file, analyze_table, check, effect, unit_table, verdicts

CLEAN, TABLE = trial(1500, lift=0.3), unit_table(3000, effect=0.3)


def visits(arms, shift):
    """The visitors' own levels cancel within rows arm, so that only `shift` tells the arms apart."""
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(300), rng.integers(5, 30, 300))
    table = pd.DataFrame({"ref": [f"v{visitor}" for visitor in who], "arm": rng.choice(list(arms), 300)[who]})
    noise = pd.Series(rng.normal(size=300)[who])
    return table.assign(y=10 + noise - noise.groupby(table.arm).transform("mean") + shift * (table.arm == "b"))


def test_sessions_in_a_file_of_three_arms(tmp_path):
    visits("abc", 0.12).sample(frac=1, random_state=0).to_csv(tmp_path / "visits.csv", index=False)
    document = analyze_file(tmp_path / "visits.csv")
    says(document, "repeated_units", '300 values of "ref"', "`cluster: ref` under `units`")
    assert is_withheld(document, "repeated_units")
    assert verdicts(analyze_table(visits("abc", 1))) == {"b": "ship", "c": "inconclusive"}


def test_users_who_return_only_after_the_first_rows():
    users = unit_table(25_000).rename(columns={"id": "ref"})
    says(analyze_table(pd.concat([users, users[:5000]])), "repeated_units", '"ref"')


def test_sessions_that_have_ids_of_their_own():
    table = visits("ab", 0.1).rename(columns={"ref": "customerId"}).rename_axis("session").reset_index()
    assert is_withheld(analyze_table(table, units={"id": "session"}), "repeated_units")


def test_columns_that_only_look_like_clusters_or_experiments_raise_nothing():
    number = TABLE.index.to_numpy()
    table = TABLE.assign(
        bucket=number % 100,
        store=number // 50,
        coupon=np.where(TABLE.arm == "b", number % 40, None),
        test=np.where(TABLE.arm == "b", "new page", "old page"),
        banner=np.where((TABLE.arm == "b") & (number % 3 == 0), "seen", "unseen"),
        flag=np.where(number % 7, "yes", "no"),
    )
    assert not warnings(analyze_table(table))


@pytest.mark.parametrize("word", ["00000000-0000-0000-0000-000000000000", "None", "(not set)"])
def test_words_that_stand_for_no_id(word):
    lost = CLEAN.units.listener[:100]
    units, plays = (
        rows.assign(listener=rows.listener.mask(rows.listener.isin(lost), word)) for rows in (CLEAN.units, CLEAN.plays)
    )
    document = CLEAN.but(units=units, plays=plays).read()
    says(document, "missing_ids", word)
    assert estimate(effect(document)) == welch(CLEAN.units.group[100:], CLEAN.totals()[100:])


def test_an_id_of_zero_is_real_unless_it_has_very_many_rows():
    units, plays = (rows.assign(listener=rows.listener.str[1:].astype(int)) for rows in (CLEAN.units, CLEAN.plays))
    assert not warnings(CLEAN.but(units=units, plays=plays).read())
    crowd = pd.concat([units, *[units[:1]] * 50])
    says(CLEAN.but(units=crowd, plays=plays).read(), "missing_ids", "`null_values: {listener: [0]}`")


@pytest.mark.parametrize(("word", "keys"), [("off", {}), ("waiting room", {"allocation": {"a": 1, "b": 1}})])
def test_a_flag_that_answers_before_assignment(word, keys):
    asked = CLEAN.units[::2].assign(group=word, joined=lambda rows: rows.joined - 30 * SECOND)
    never = asked[:100].assign(listener=lambda rows: rows.listener + "x")
    document = CLEAN.but(units=pd.concat([CLEAN.units, asked, never])).read(**keys)
    assert estimate(effect(document)) == welch(CLEAN.units.group, CLEAN.totals())
    assert warnings(document) == {"unknown_variants"}


@pytest.mark.parametrize("word", ["N/A", "undefined"])
def test_a_word_for_no_variant_gets_no_verdict(word):
    table = pd.concat([TABLE, TABLE[:1500].assign(arm=word, y=lambda rows: rows.y + 1)])
    document = analyze_table(table)
    says(document, "variant_names", word, "null_values")
    assert is_withheld(document, "variant_names", word)
    assert verdicts(document)["b"] == "ship"
    assert verdicts(analyze_table(table, units={"null_values": [word]})) == {"b": "ship"}


@pytest.mark.parametrize(
    ("table", "where"),
    [
        (TABLE.assign(flagKey=TABLE.index // 2 % 3), "flagKey = 0"),
        (
            TABLE.assign(
                c7=np.repeat(["x", "z"], 1500), arm=TABLE.arm.mask((TABLE.index >= 1500) & (TABLE.arm == "b"), "c")
            ),
            "c7 = 'x'",
        ),
    ],
)
def test_several_experiments_by_name_or_by_their_variants(table, where):
    document = analyze_table(table)
    says(document, "mixed_experiments", where)
    assert is_withheld(document, "mixed_experiments")
    assert "mixed_experiments" not in warnings(analyze_table(table, units={"where": where}))


def test_a_column_that_explains_why_units_have_several_variants():
    other = CLEAN.units.assign(group=np.roll(CLEAN.units.group, 1), layer="search")
    says(CLEAN.but(units=pd.concat([CLEAN.units.assign(layer="home"), other])).read(), "mixed_experiments", '"layer"')


def test_without_goes_by_any_row_even_one_that_where_drops():
    bots = CLEAN.units[:200].assign(agent="bot", joined=lambda rows: rows.joined + 60 * SECOND)
    rows = CLEAN.but(units=pd.concat([CLEAN.units.assign(agent="person"), bots]), source={"where": "agent != 'bot'"})
    says(rows.read(), "filters", "rows of 200 units", "`without: \"agent = 'bot'\"`")
    document = rows.but(source=rows.source | {"without": "agent = 'bot'"}).read()
    assert estimate(effect(document)) == welch(CLEAN.units.group[200:], CLEAN.totals()[200:])
    assert "`without` leaves out 200 units" in check(document, "columns")["message"]
    assert not warnings(document)


def test_without_on_a_table_with_no_ids_drops_rows():
    table = TABLE.assign(staff=pd.Series([True, False, None] * 1000, dtype="boolean"))
    kept = table[table.index % 3 > 0]
    assert estimate(effect(analyze_table(table, units={"without": "staff"}))) == welch(kept.arm, kept.y)


@pytest.mark.parametrize(
    ("table", "units", "why"),
    [
        (pd.concat([TABLE.assign(arm="a"), TABLE.assign(arm="b")]), {"id": "id"}, "3,000 are seen in more than one"),
        (TABLE.assign(school=TABLE.index // 10), {"cluster": "school"}, '"school" cluster that has several variants'),
        (TABLE, {"id": "id", "without": "y > 0"}, "meets the `without` condition"),
        (TABLE.assign(id="undefined"), {"id": "id"}, '"undefined" counts as missing'),
    ],
)
def test_when_no_unit_is_left_it_says_why(table, units, why):
    with pytest.raises(liftsift.InputError, match=why):
        analyze_table(table, units=units)
