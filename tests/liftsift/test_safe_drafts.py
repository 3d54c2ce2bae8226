"""A draft leaves out no unit on a guess, has at most one primary metric, and runs."""

import numpy as np
import pandas as pd
import pytest
import yaml

import liftsift
from support import command, unit_table


def draft(table, options=""):
    table.to_csv("data.csv", index=False)
    result = command(f"init data.csv {options}")
    assert (result.exit_code, "cannot be run" in result.stderr) == (0, False), result.stderr
    return yaml.safe_load(result.stdout)


def primaries(spec):
    return [name for name, keys in spec["metrics"].items() if "role" not in keys]


def sizes(spec):
    return {each["variant"]: each["units"] for each in liftsift.analyze(spec).to_dict()["variants"]}


@pytest.mark.parametrize(
    ("columns", "primary"),
    [
        (["q1", "q2", "q3"], []),
        (["age", "pre_revenue", "revenue", "clicks"], ["revenue"]),
        (["hour", "score"], ["score"]),
        (["churned"], []),
    ],
)
def test_at_most_one_metric_is_primary(here, columns, primary):
    rng = np.random.default_rng(0)
    assert primaries(draft(unit_table()[["id", "arm"]].assign(**{n: rng.random(400) for n in columns}))) == primary


@pytest.mark.parametrize("agreement", [1, 0.95])
def test_a_copy_of_the_variant_decides_nothing(here, agreement):
    units = unit_table()[["id", "arm"]]
    units["z"] = 1 * ((units.arm == "b") == (np.random.default_rng(0).random(400) < agreement))
    assert primaries(draft(units)) == []


def test_a_category_with_other_variants_is_not_filtered_and_na_is_no_control(here):
    units = unit_table(1200).assign(area=np.repeat(["x", "y"], 600))
    units["arm"] = ["big", "small", "NA"] * 200 + ["big", "aided"] * 300
    spec = draft(units, "--variant arm --control big")
    assert "where" not in spec["units"]
    assert sizes(spec) == {"big": 500, "small": 200, "aided": 300}
    assert draft(units, "--variant arm")["control"] != "NA"


@pytest.mark.parametrize(("options", "expected"), [("--experiment menu", 100), ("", 400)])
def test_one_experiment_is_drafted_from_an_exposure_log(here, options, expected):
    units = unit_table().assign(ts=pd.date_range("2026-03-01", periods=400, freq="h"))
    tests = [
        units.assign(experiment="holdout_q1"),
        units[:100].assign(experiment="menu", arm=["a", "a", "b", "b"] * 25),
    ]
    log = pd.concat(tests).rename(columns={"id": "user_id", "arm": "variant"})
    spec = draft(log[["user_id", "experiment", "variant", "ts"]], options)
    assert sizes(spec) == {"a": expected / 2, "b": expected / 2}
    assert primaries(spec) == []
    assert 'Did you mean "menu"' in command("init data.csv --experiment manu").stderr


def test_spend_in_totals_is_no_count_of_conversions(here):
    totals = pd.DataFrame({"arm": ["control", "test"], "visitors": 9000, "spend": [2280, 3008], "orders": [310, 330]})
    assert list(draft(totals)["metrics"]) == ["orders"]


def test_the_advice_to_read_every_sheet_works(here):
    with pd.ExcelWriter("book.xlsx") as book:
        for arm, rows in unit_table().groupby("arm"):
            rows[["id", "y"]].to_excel(book, sheet_name=arm, index=False)
    assert "_sheet" in command("init book.xlsx").stderr
    assert sizes(yaml.safe_load(command("init book.xlsx --variant _sheet").stdout)) == {"a": 200, "b": 200}


@pytest.mark.parametrize(
    "columns",
    [
        {"variant": ["control", "new"], "converted": [3000, 6600], "not converted": [7000, 3400]},
        {"variant": ["control", "new"], "failures": [7000, 3400], "successes": [3000, 6600]},
        {"variant": ["control"] * 2 + ["new"] * 2, "converted": [0, 1] * 2, "users": [7000, 3000, 3400, 6600]},
    ],
)
def test_a_contingency_table_gives_rates_among_all_units(here, columns):
    (row,) = liftsift.analyze(draft(pd.DataFrame(columns))).effects.itertuples()
    assert (row.n_control, row.mean_control, row.mean_treatment) == pytest.approx((10_000, 0.3, 0.66))


def test_exact_names_decide_the_variant_the_control_and_the_unit(here):
    units = unit_table().assign(id=range(400), user_id=range(1000, 1400), campaign=["holdout"] * 200 + ["promo"] * 200)
    assert draft(units)["units"] == {"path": "data.csv", "variant": "arm", "id": "user_id"}
    assert draft(units.assign(arm=["control", "big_controls"] * 200))["control"] == "control"


def test_events_take_their_own_time_and_not_the_exposures(here):
    units = unit_table()[["id", "arm"]].assign(exposed_at=pd.Timestamp("2026-03-05 12:00"))
    orders = [units.assign(order_time=pd.Timestamp(f"2026-03-0{day} 13:00"), revenue=day) for day in (1, 7)]
    assert liftsift.analyze(draft(pd.concat(orders))).effects.mean_control[0] == 7


@pytest.mark.parametrize("column", ["page_load_ms", "abandoned_cart", "days_to_convert", "non_converters"])
def test_a_metric_that_should_fall_is_not_made_primary(here, column):
    units = unit_table()
    assert primaries(draft(units[["id", "arm"]].assign(**{column: units.y}))) == []


@pytest.mark.parametrize(
    ("units", "outcome"),
    [
        ("delivered", "No of clicks"),
        ("appointments", "no_shows"),
        ("subscribers", "unsubscribes"),
        ("conversations", "failed"),
    ],
)
def test_a_count_that_only_sounds_like_failures_is_out_of_the_units(here, units, outcome):
    table = pd.DataFrame({"variant": ["control", "new"], units: [10_000, 10_100], outcome: [500, 700]})
    (row,) = liftsift.analyze(draft(table)).effects.itertuples()
    assert (row.metric, row.mean_control) == (outcome, pytest.approx(0.05))


def test_a_contingency_table_keeps_its_other_counts(here):
    counts = {"delivered": [9000, 9100], "undelivered": [1000, 900], "clicks": [500, 700]}
    effects = liftsift.analyze(draft(pd.DataFrame({"variant": ["control", "new"], **counts}))).effects
    assert dict(zip(effects.metric, effects.mean_control, strict=True)) == pytest.approx(
        {"delivered": 0.9, "clicks": 0.05}
    )


def test_a_column_with_a_control_outranks_a_products_variant(here):
    units = unit_table().drop(columns="arm").assign(cohort=["control", "new"] * 200, variant=[*"rgbb"] * 100)
    assert draft(units)["units"]["variant"] == "cohort"
