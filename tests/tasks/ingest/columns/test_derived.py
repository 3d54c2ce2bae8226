"""A source's `columns`, against the same sums in pandas."""

import numpy as np
import pandas as pd
import pytest

from exports import analyze_shop, assert_revenue, shop
from liftsift import InputError
from support import analyze_file, analyze_table, differences, effect, unit_table


@pytest.mark.parametrize("as_text", [False, True])
def test_columns_build_on_each_other_and_can_replace_one(as_text):
    units, log = shop(80)
    parts = log.assign(
        amount=(log.amount * 100).round().astype("int32"), n=np.int32(2_000_000), off=[None, 1.5, 2] * 80
    )
    parts["refund"] = parts.index % 7 == 0
    columns = {
        "amount": "amount * n / 200000000 - coalesce(off, 0)",
        "net": "CASE WHEN refund THEN -amount ELSE amount END",
        "large": "abs(net) > 10",
        "unused": "nothing + 1",
    }
    data = {"units": units, "log": parts.astype(str) if as_text else parts}
    found = analyze_shop(data, {"column": "net", "where": "large"}, log={"columns": columns})
    net = (log.amount - parts.off.fillna(0)) * np.where(parts.refund, -1, 1)
    assert_revenue(found, units, log.assign(amount=net)[net.abs() > 10])


def test_ids_that_look_like_numbers_stay_text():
    units, log = shop(80)
    long = {name: f"99957421.2543156{n:03}" for n, name in enumerate(units.id)}
    ids = log.id.map(long)
    split = log.assign(user=ids.where(log.index % 2 == 0), anon=ids.where(log.index % 2 == 1)).drop(columns="id")
    data = {"units": units.assign(id=units.id.map(long)), "log": split}
    assert_revenue(analyze_shop(data, log={"columns": {"id": "coalesce(user, anon)"}}), units, log)


def test_the_variant_and_time_can_be_derived_columns(tmp_path):
    units, log = shop(80)
    texts = units.assign(cell="x_" + units.arm.str.upper(), d=units.seen.dt.date, t=units.seen.dt.time)
    texts[["id", "cell", "d", "t"]].to_csv(tmp_path / "units.csv", index=False)
    source = {"path": tmp_path / "units.csv", "columns": {"arm": "lower(right(cell, 1))", "seen": "d || ' ' || t"}}
    assert_revenue(analyze_shop({"log": log}, units=source), units, log)


def test_files_are_not_pruned_by_a_time_column_that_is_replaced(tmp_path):
    units, log = shop(80)
    stored = log.assign(at=log["at"] - pd.Timedelta(days=6)).sort_values("at")
    stored.to_parquet(tmp_path / "log.parquet", row_group_size=20)
    source = {"path": tmp_path / "log.parquet", "columns": {"at": '"at" + INTERVAL 6 DAY'}}
    assert_revenue(analyze_shop({"units": units}, log=source), units, log)


def test_null_values_and_decimal_commas_apply_to_what_is_read(tmp_path):
    table = unit_table().assign(x=lambda rows: rows.x.mask(rows.index < 9, -999))
    table.to_csv(tmp_path / "units.csv", sep=";", decimal=",", index=False)
    with (tmp_path / "units.csv").open("a") as file:
        file.write("id;arm;x;y\n")
    found = analyze_file(tmp_path / "units.csv", units={"columns": {"y": "y + x"}, "null_values": [-999]})
    assert not differences(effect(found), effect(analyze_table(table[9:].assign(y=table.y + table.x))))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("coalesce(x, 0) * 2", 'column "x" has 1 value .* "lots" on line 5'),
        ("z + 1", 'there is no column "z", which columns.y needs'),
        ("y / (y - y)", 'column "y" has 400 values that are not numbers'),
        ("CAST(id AS INTEGER)", 'the derived column "y" cannot be computed'),
        ("(SELECT 1)", "cannot be used"),
        ("read_text('units.csv')", "cannot be used"),
        ("1; DROP TABLE cohort", "must be one"),
    ],
)
def test_a_column_that_cannot_be_computed_is_refused(expression, message, tmp_path):
    table = unit_table().astype(str)
    table.loc[3, "x"] = "lots"
    table.to_csv(tmp_path / "units.csv", index=False)
    with pytest.raises(InputError, match=message):
        analyze_file(tmp_path / "units.csv", units={"columns": {"y": expression}})


def test_a_bad_value_in_a_row_that_is_left_out_does_no_harm():
    table = unit_table()
    spoilt = table.assign(x=["lots", *map(str, table.x[1:])])
    found = analyze_table(spoilt, units={"columns": {"y": "2 * x"}, "where": "id <> 'u0'"})
    assert not differences(effect(found), effect(analyze_table(table[1:].assign(y=2 * table.x))))


@pytest.mark.parametrize(
    ("null_values", "expression", "mean"),
    [([-2], "after - y", -1), ({"y": [0]}, "y - 1", 0.5), ({"y": [-1]}, "after - 1", 0)],
)
def test_null_values_of_the_inputs_do_not_blank_a_computed_number(null_values, expression, mean):
    table = pd.DataFrame({"arm": ["a"] * 40 + ["b"] * 40, "y": [1, 2] * 40, "after": [1, 0] * 40})
    document = analyze_table(table, units={"null_values": null_values, "columns": {"y": expression}})
    assert effect(document)["mean_control"] == pytest.approx(mean)


@pytest.mark.parametrize("last", [2.375, '"n/a"', '"7"'])
def test_a_number_in_json_has_a_decimal_point_in_a_file_with_decimal_commas(tmp_path, last):
    rows = {
        "arm": ["a", "b"] * 20,
        "price": "3,5",
        "p": [f'{{"v": {value}}}' for value in [12.625] * 20 + [2.375] * 19 + [last]],
    }
    pd.DataFrame(rows).to_csv(tmp_path / "units.csv", sep=";", index=False)
    assert effect(analyze_file(tmp_path / "units.csv", {"y": {"column": "p.v"}}))["mean_control"] == pytest.approx(7.5)


def test_null_values_apply_to_a_number_that_is_cut_out_of_text():
    table = pd.DataFrame({"arm": ["a"] * 40 + ["b"] * 40, "price": ["-999 EUR", "4 EUR"] * 40})
    units = {"null_values": [-999], "columns": {"y": "CAST(replace(price, ' EUR', '') AS DOUBLE)"}}
    assert effect(analyze_table(table, units=units))["mean_control"] == 4


@pytest.mark.parametrize("expression", ["CASE WHEN x > 2 THEN x ELSE -1 END", "coalesce(nullif(x, 1), -1.0)"])
def test_null_values_apply_to_a_derived_columns_constant(expression):
    table = pd.DataFrame({"arm": ["a"] * 40 + ["b"] * 40, "x": [1, 5] * 40})
    row = effect(analyze_table(table, units={"null_values": [-1], "columns": {"y": expression}}))
    assert (row["n_control"], row["mean_control"]) == (20, 5)
