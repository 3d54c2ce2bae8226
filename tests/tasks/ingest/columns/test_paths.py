"""Dotted paths give the numbers of the flat table."""

import json

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exports import analyze_shop, assert_revenue, shop, slots, write_lines
from liftsift import InputError
from liftsift.spec.parsing.nested_column_paths import join_path, split_path
from support import analyze_file, analyze_table, check, differences, effect, unit_table

ODD = 'it\'s "a/b~.c" $'
NESTS = {
    "p.cart.total": lambda x: {"cart": {"total": x, "items": 2}},
    "p.a.b.c.d.e": lambda x: {"a": {"b": {"c": {"d": {"e": x}}}}},
    join_path(["p", ODD]): lambda x: {ODD: x, "it's": -1},
    "p.total": lambda x: [{"key": "tax", "value": slots(1.5)}, {"key": "total", "value": slots(x)}],
    "p.paid": lambda x: [{"id": "1", "name": "paid", "value": str(x)}, {"id": "2", "name": "os", "value": "mac"}],
    "p.1.price": lambda x: [{"price": -1.5}, {"price": x}],
    "p.price": lambda x: [{"price": x}],
    "p.inner.sum": lambda x: {"inner": json.dumps({"sum": x})},
}


@pytest.mark.slow
@given(st.lists(st.text(), min_size=1))
def test_any_steps_can_be_written_as_a_path(steps):
    assert split_path(join_path(steps)) == steps


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["typed", "text"])
@pytest.mark.parametrize("path", NESTS)
def test_a_path_is_followed_in_a_metric_and_in_its_filter(path, stored):
    units, log = shop(60)
    nested = [NESTS[path](amount) for amount in log.amount]
    packed = log.drop(columns="amount").assign(p=nested if stored == "typed" else list(map(json.dumps, nested)))
    written = ".".join('"{}"'.format(step.replace('"', '""')) for step in split_path(path))
    found = analyze_shop({"units": units, "log": packed}, {"column": path, "where": f"{written} > 20"})
    assert_revenue(found, units, log[log.amount > 20])


def test_a_map_and_a_real_column_of_the_same_name():
    units, log = shop(60)
    tags = pa.array([[("sku", "7"), ("price", str(x))] for x in log.amount], pa.map_(pa.string(), pa.string()))
    mapped = pa.table(log.drop(columns="amount")).append_column("tags", tags)
    assert_revenue(analyze_shop({"units": units, "log": mapped}, {"column": "tags.price"}), units, log)
    doubled = mapped.append_column("tags.price", pa.array(2 * log.amount))
    found = analyze_shop({"units": units, "log": doubled}, {"column": "tags.price"})
    assert_revenue(found, units, log.assign(amount=2 * log.amount))


def test_every_key_that_names_a_column_takes_a_path(tmp_path):
    flat = unit_table().assign(at="2026-03-02 10:00", land=["DE", "DE", "FR", "FR"] * 100, bot=[True] + [False] * 399)
    flat["school"] = flat.index // 8 * 2 + flat.index % 2

    def keys(prefix):
        units = {key: prefix + name for key, name in {"id": "id", "variant": "arm", "time": "at"}.items()}
        units |= {"cluster": f"{prefix}school", "without": f"{prefix}bot", "unique": f"{prefix}id"}
        metrics = {"y": {"column": f"{prefix}y", "covariates": f"{prefix}x"}}
        return {"metrics": metrics, "units": units, "segments": f"{prefix}land"}

    path = write_lines(tmp_path / "units.jsonl", ({"u": row} for row in flat.to_dict("records")))
    nested, plain = analyze_file(path, **keys("u.")), analyze_table(flat, **keys(""))
    assert not differences(nested["effects"], plain["effects"])
    assert [row["effect"] for row in nested["subgroups"]] == pytest.approx(
        [row["effect"] for row in plain["subgroups"]]
    )


def test_a_key_that_first_comes_late(tmp_path):
    units, log = shop(60)
    views = [{"id": "u1", "at": "2026-03-09 10:00:00", "p": [] if n % 2 else {"page": n}} for n in range(30_000)]
    orders = [{"id": each.id, "at": str(each.at), "p": {"cart": {"total": each.amount}}} for each in log.itertuples()]
    path = write_lines(tmp_path / "log.jsonl", views + orders)
    assert_revenue(analyze_shop({"units": units}, {"column": "p.cart.total"}, log={"path": path}), units, log)


def test_a_csv_file_that_only_begins_cleanly(tmp_path):
    units, log = shop(200)
    packed = log.assign(amount=[json.dumps({"sum": x}) for x in log.amount]).to_csv(index=False)
    (tmp_path / "log.csv").write_text(packed + ",,,,\n")
    found = analyze_shop({"units": units}, {"column": "amount.sum"}, log={"path": tmp_path / "log.csv"})
    assert_revenue(found, units, log)


def test_text_that_is_not_json_is_counted():
    units, log = shop(60)
    texts = ['{"total": 12', "", None, "null", *(json.dumps({"total": x}) for x in log.amount[4:])]
    found = analyze_shop({"units": units, "log": log.assign(p=texts)}, {"column": "p.total"})
    assert_revenue(found, units, log[4:])
    assert check(found, "columns")["status"] == "warn"
    assert '1 value in "p" that cannot be read as JSON' in check(found, "columns")["message"]


@pytest.mark.parametrize("stored", [lambda value: value, json.dumps], ids=["typed", "text"])
@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("p.cart.totl", r'no row has "p.cart.totl", which metrics.y needs. Did you mean "total"'),
        ("p.crt.total", 'Did you mean "cart"'),
        ("p.params.taks", 'The keys in "p.params" are "tax"'),
        ("p.cart.total.more", '"p.cart.total" has no nested keys'),
        ("p.items.price", '"p.items" is a list. Choose an entry by its position, as in p.items.0'),
        ("q.cart", 'there is no column "q.cart"'),
        ("p.cart", "that are not numbers"),
    ],
)
def test_a_path_that_leads_nowhere_is_refused(path, message, stored):
    units, log = shop(20)
    value = {"cart": {"total": 1}, "params": [{"key": "tax", "value": 2}], "items": [{"price": 1}, {"price": 2}]}
    with pytest.raises(InputError, match=message):
        analyze_shop({"units": units, "log": log.assign(p=[stored(value)] * len(log))}, {"column": path})


def test_a_bad_value_within_json_is_reported_with_its_line(tmp_path):
    rows = [{"arm": "ab"[n % 2], "p": {"y": "ten" if n == 6 else n}} for n in range(20)]
    with pytest.raises(InputError, match=r'"p.y" has 1 value .* "ten" on line 7'):
        analyze_file(write_lines(tmp_path / "units.jsonl", rows), {"y": {"column": "p.y"}})


def test_a_change_within_a_frames_nested_column_changes_its_fingerprint():
    prints = {
        analyze_table(
            pd.DataFrame({"arm": list("abab"), "p": [{"y": y} for y in (1, 2, 3, last)]}), {"y": {"column": "p.y"}}
        )["inputs"][0]["fingerprint"]
        for last in (4, 5)
    }
    assert len(prints) == 2


def test_dictionaries_whose_values_differ_in_type():
    table = unit_table()
    nested = table.assign(p=[{"y": y, "other": n % 2 or "x"} for n, y in enumerate(table.y)])
    assert effect(analyze_table(nested, {"y": {"column": "p.y"}})) == effect(analyze_table(table))
