"""`attributes` and `identities`, against the same joins in pandas."""

import numpy as np
import pandas as pd
import pytest

import liftsift
from exports import START, analyze_shop, assert_revenue, shop
from liftsift import InputError
from support import check, command, differences, effect, table_spec, unit_table, verdicts, write_spec


def with_attributes(units, others, metrics=None, own=None, source=None, **keys):
    attributes = {name: {"id": "who"} | (source or {}) for name in others}
    spec = table_spec(metrics, {"id": "id"} | (own or {}), attributes=attributes, **keys)
    return liftsift.analyze(spec, data={"units": units, **others}).to_dict()


def levels(document):
    return {row["level"]: row["n_control"] + row["n_treatment"] for row in document["subgroups"]}


def test_attributes_serve_wherever_the_units_own_columns_do():
    whole = unit_table().assign(land=["DE", "DE", "FR", "FR"] * 100, staff=np.arange(400) % 50 == 0)
    people = whole[["id", "x", "land"]].rename(columns={"id": "who"}).sample(frac=1, random_state=0)
    flags = pd.DataFrame({"who": whole.id, "land": "?", "p": [{"staff": each} for each in whole.staff]})
    found = with_attributes(
        whole[["id", "arm", "y"]],
        {"people": pd.concat([people, people[:9]]), "flags": flags},
        {"y": {"column": "y", "covariates": ["x", "square"]}},
        {"where": "NOT p.staff", "columns": {"square": "x * x"}},
        segments="people.land",
    )
    flat = whole[~whole.staff].assign(square=whole.x**2)
    spec = table_spec({"y": {"column": "y", "covariates": ["x", "square"]}}, segments="land")
    assert not differences(effect(found), effect(liftsift.analyze(spec, data={"units": flat}).to_dict()))
    assert levels(found) == flat.land.value_counts().to_dict()
    assert {each["source"] for each in found["inputs"]} == {"units", "people", "flags"}
    assert check(found, "attributes")["status"] == "pass"


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("own_time", [False, True])
def test_the_last_row_before_exposure_counts(dated, own_time):
    rng = np.random.default_rng(1)
    units = unit_table().assign(seen=START + pd.to_timedelta(rng.integers(0, 9, 400) * 6 * own_time, unit="h"))
    at = START + pd.to_timedelta(rng.integers(-8, 9, 1500) * 6, unit="h")
    plans = pd.DataFrame({"who": rng.choice(units.id, 1500), "at": at.floor("D") if dated else at})
    plans = plans.drop_duplicates().assign(plan=lambda rows: rng.choice(["free", "plus", "pro"], len(rows)))
    own = {"time": "seen"} if own_time else {}
    found = with_attributes(units, {"plans": plans}, None, own, {"time": "at"}, segments="plan", start="2026-03-01")
    before = units.assign(seen=units.seen.dt.floor("D") if dated else units.seen).merge(
        plans, left_on="id", right_on="who"
    )
    last = before[before["at"] < before.seen].sort_values("at").groupby("id").plan.last()
    assert levels(found) == last.value_counts().to_dict() | {"(missing)": 400 - len(last)}
    assert check(found, "attributes")["count"] == 400 - len(last)


def test_a_table_that_one_variant_is_more_often_in_is_warned_of():
    units = unit_table()
    members = pd.DataFrame({"who": units.id[(units.arm == "b") | (units.index < 200)], "land": "DE"})
    found = check(with_attributes(units, {"members": members}, segments="land"), "attributes")
    assert found["status"] == "warn"
    assert '50.0% in "a" and 100% in "b"' in found["message"]


def test_ids_that_lost_their_zeros_still_join():
    units = unit_table().assign(id=[f"{n:05}" for n in range(400)])
    found = with_attributes(units, {"people": pd.DataFrame({"who": range(400), "land": "DE"})}, segments="land")
    assert check(found, "attributes")["count"] == 0


@pytest.mark.parametrize(
    ("others", "source", "message"),
    [
        ({"p": {"who": ["u1", "u1"], "age": [1, 2]}}, {}, 'disagree on "age".*\n.*a `time`'),
        ({"p": {"who": ["u1"], "age": [1]}, "q": {"who": ["u1"], "age": [1]}}, {}, 'Say which to use, as in "p.age"'),
        ({"p": {"who": ["u1"], "aged": [1]}}, {}, 'no column "age".*Did you mean "aged"'),
        ({"p": {"who": ["u1", "u2", "u3"], "age": ["1", "2", "x3"]}}, {}, r'data\["p"\].*"x3" in row 3'),
        ({"p": {"who": ["u1"], "age": [1], "at": ["2026-01-01"]}}, {"time": "at"}, "Add `time` under `units`"),
    ],
)
def test_unclear_attributes_are_refused(others, source, message):
    frames = {name: pd.DataFrame(columns) for name, columns in others.items()}
    with pytest.raises(InputError, match=message):
        with_attributes(unit_table(), frames, {"y": {"column": "y", "covariates": "age"}}, source=source)


def test_a_bad_value_of_the_units_keeps_its_row_after_a_join():
    units = unit_table().astype(str)
    units.loc[6, "y"] = "x"
    with pytest.raises(InputError, match='"x" in row 7'):
        with_attributes(units, {"p": pd.DataFrame({"who": units.id[::-2], "land": "DE"})}, segments="land")


@pytest.mark.slow
def test_the_cache_notices_a_change_of_attributes(here):
    units = unit_table()
    units[["id", "arm", "y"]].to_csv("units.csv", index=False)
    attributes = {"p": {"path": "p.csv", "id": "id"}}
    metrics = {"y": {"column": "y", "covariates": "x"}}
    write_spec(here / "t.yaml", table_spec(metrics, {"path": "units.csv", "id": "id"}, attributes=attributes))
    for x in (units.x, units.x**2):
        units.assign(x=x)[["id", "x"]].to_csv("p.csv", index=False)
        assert command("run t.yaml --direct").exit_code == 0
    assert len({effect(liftsift.read_readout(run).to_dict())["se"] for run in here.glob("readouts/t/2*")}) == 2


def with_links(units, log, links, log_id="id", **keys):
    data = {"units": units, "log": log.rename(columns={"id": log_id}), "identities": links}
    return analyze_shop(data, log={"id": log_id}, identities={"id": "browser", "alias": "account", **keys})


def test_a_log_may_use_own_ids_and_several_aliases():
    units, log = shop()
    links = pd.concat(pd.DataFrame({"browser": units.id, "account": kind + units.id}) for kind in ("mail ", "tel ", ""))
    outsider = pd.DataFrame({"browser": ["not a unit"], "account": ["mail u1"]})
    known = log.assign(id=np.resize(["mail ", "tel ", ""], len(log)) + log.id)
    found = with_links(units, known, pd.concat([links, links, outsider]))
    assert_revenue(found, units, log)
    assert check(found, "identities")["status"] == "pass"


def test_a_log_of_own_ids_that_lost_their_zeros_still_joins_beside_identities():
    units, log = shop()
    units, log = (rows.assign(id=rows.id.str[1:].str.zfill(3)) for rows in (units, log))
    links = pd.DataFrame({"browser": units.id, "account": "a" + units.id})
    assert_revenue(with_links(units, log.assign(id=log.id.astype(int)), links, "browser"), units, log)


def test_a_shared_alias_counts_for_none_and_a_later_link_is_not_yet_known():
    units, log = shop()
    links = pd.DataFrame({"browser": units.id, "account": "a" + units.id, "at": "2026-03-01 09:00"})
    more = pd.DataFrame({"browser": "u0", "account": ["au1", "au2"], "at": ["2026-03-01 09:00", "2099-01-01 09:00"]})
    found = with_links(units, log.assign(id="a" + log.id), pd.concat([links, more]), time="at")
    assert_revenue(found, units, log[log.id != "u1"])
    assert (check(found, "identities")["status"], check(found, "identities")["count"]) == ("warn", 1)


@pytest.mark.slow
def test_numbers_that_are_both_ids_and_aliases():
    units, log = shop()
    units, log = units.assign(id=range(300)), log.assign(id=log.id.str[1:].astype(int))
    log["amount"] += 50 * (units.arm[log.id] == "b").to_numpy()
    links = pd.DataFrame({"browser": units.id[1:], "account": units.id[1:] + 20})
    by_account = log.assign(id=log.id + 20)
    assert_revenue(with_links(units, by_account, links, "account"), units, log[log.id > 0])
    assert_revenue(with_links(units, log, links, "browser"), units, log)
    unclear = with_links(units, by_account, links)
    assert "ignores 279 aliases" in check(unclear, "identities")["message"]
    assert verdicts(unclear) == {"b": "inconclusive"}


def test_aliases_that_lost_their_zeros_in_the_log_still_join():
    units, log = shop()
    links = pd.DataFrame({"browser": units.id, "account": units.id.str[1:].str.zfill(3)})
    assert_revenue(with_links(units, log.assign(id=log.id.str[1:].astype(int)), links, "account"), units, log)


def test_a_number_in_a_log_of_aliases_that_matches_a_units_own_id_is_warned_of():
    units, log = (rows.assign(id=rows.id.str[1:].astype(int)) for rows in shop())
    links, log = pd.DataFrame({"browser": units.id, "account": units.id + 10_000}), log.assign(id=log.id + 10_000)
    assert check(with_links(units, log, links, "account"), "columns")["status"] == "pass"
    found = with_links(units, pd.concat([log, log[:3].assign(id=1)]), links, "account")
    assert "3 events whose id is no alias" in check(found, "columns")["message"]


def test_attributes_with_no_time_are_warned_of():
    units = unit_table().assign(seen=START)
    plans = pd.DataFrame({"who": units.id, "plan": ["free", "pro"] * 200, "at": START - pd.Timedelta("9h")})
    plans.loc[:9, "at"] = None
    found = with_attributes(units, {"plans": plans}, None, {"time": "seen"}, {"time": "at"}, segments="plan")
    assert check(found, "attributes")["status"] == "warn"
    assert "10 rows with no time" in check(found, "attributes")["message"]


@pytest.mark.parametrize(("own", "alias"), [("{:05}", "9{:04}"), ("u{}", "{:08}")])
def test_matching_padded_aliases_leaves_the_units_own_ids_in_the_log_alone(own, alias):
    def renamed(ids, form):
        return ids.str[1:].astype(int).map(form.format)

    units, log = shop()
    links = pd.DataFrame({"browser": renamed(units.id, own), "account": renamed(units.id, alias)})
    mixed = log.assign(id=renamed(log.id, own).where(np.arange(len(log)) % 2 == 0, renamed(log.id, alias)))
    assert_revenue(with_links(units.assign(id=links.browser), mixed, links, "account"), units, log)


def test_aliases_that_lost_their_zeros_join_whatever_the_logs_column_is_called():
    units, log = shop()
    links = pd.DataFrame({"browser": units.id, "account": units.id.str[1:].str.zfill(3)})
    assert_revenue(with_links(units, log.assign(id=log.id.str[1:].astype(int)), links), units, log)
