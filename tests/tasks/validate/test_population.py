"""Unit tables that are really totals, or that list only the buyers."""

import numpy as np
import pandas as pd
import pytest

from support import analyze_table, check, unit_table, verdicts

RNG = np.random.default_rng(0)
DAYS = pd.DataFrame({"arm": ["a", "b"] * 14, "date": pd.date_range("2026-03-01", periods=14).repeat(2)})
DAYS = DAYS.assign(size=RNG.poisson(900, 28), y=RNG.poisson([50, 70] * 14))
BUYERS = pd.DataFrame({"arm": ["a", "b"] * 500, "amount": RNG.gamma(2, [10, 14] * 500)})
AMOUNT = {"y": {"column": "amount"}}


def check_names(document, status):
    return [result["name"] for result in document["checks"] if result["status"] == status]


@pytest.mark.parametrize(
    "rows",
    [
        DAYS.rename(columns={"size": "visitors"}),
        DAYS.rename(columns={"size": "q"}),
        DAYS.assign(date=np.repeat(list("ABCDEFGHIJKLMN"), 2)).rename(columns={"date": "market", "size": "n"}),
        pd.concat([DAYS.rename(columns={"size": "visitors"})] * 200),
        DAYS.assign(mean_c=1.5, mean_t=2.5, variance_c=1, variance_t=1),
    ],
)
def test_totals_that_are_read_as_units_warn(rows):
    document = analyze_table(rows)
    assert "looks like a table of totals" in check(document, "totals")["message"]
    assert verdicts(document) == {"b": "inconclusive"}
    assert "totals" in document["decisions"][0]["why"]


@pytest.mark.parametrize("size", [20, 60, 2000])
def test_units_with_counts_are_not_taken_for_totals(size):
    rng = np.random.default_rng(size)
    day = pd.Timestamp("2026-03-01") + pd.to_timedelta(rng.integers(7, size=size), "D")
    rows = (
        unit_table(size)
        .drop(columns="id")
        .assign(date=day, sessions=rng.poisson(30, size), clicks=rng.poisson(3, size))
    )
    assert "totals" not in check_names(analyze_table(rows), "warn")


@pytest.mark.parametrize(
    "rows", [BUYERS.assign(order_id=range(1000)), BUYERS[(BUYERS.arm == "a") | (BUYERS.index > 250)]]
)
def test_a_table_of_buyers_withholds_the_verdict(rows):
    document = analyze_table(rows, AMOUNT)
    assert "buyers_only" in check_names(document, "warn")
    assert verdicts(document) == {"b": "inconclusive"}


def test_amounts_that_everyone_may_pay_only_get_a_note_and_amounts_with_zeros_get_none():
    document = analyze_table(BUYERS, AMOUNT)
    assert (check(document, "buyers_only")["status"], verdicts(document)) == ("pass", {"b": "ship"})
    everyone = BUYERS.assign(order_id=range(1000), amount=BUYERS.amount * (BUYERS.index % 3 > 0))
    assert "buyers_only" not in [result["name"] for result in analyze_table(everyone, AMOUNT)["checks"]]
