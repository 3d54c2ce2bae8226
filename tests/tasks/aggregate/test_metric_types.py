"""Funnels, activation, splits, days since exposure and the simple kinds, each against pandas or plain loops."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from statsmodels.stats.multitest import multipletests

import liftsift
from funnel_shop import AMOUNT, DAY, END, START, after, asked, assert_welch, store, totals
from liftsift import InputError
from liftsift.tasks.ingest.units import unit_blocks
from support import analyze_table, check, differences, effect, verdicts

UNITS, LOG = store()


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(unit_blocks, "MAX_UNITS", 256)


def steps(*kinds):
    return {"funnel": [{"events": "log", "where": f"kind = '{kind}'"} for kind in kinds]}


def as_it_stood(document, day):
    (point,) = (row for row in document["trend"] if row["date"] == day)
    return point["effect"], point["n_control"]


@pytest.mark.parametrize("aggregate", ["min", "first", "last"])
def test_first_and_last_average_events_that_tie(aggregate):
    log = LOG.assign(at=LOG["at"].dt.ceil("2D") + pd.Timedelta("1s"))
    own = after(UNITS, log)
    chosen = own.groupby("id")["amount" if aggregate == "min" else "at"].transform(
        "max" if aggregate == "last" else "min"
    )
    values = own[own["amount" if aggregate == "min" else "at"] == chosen].groupby("id").amount.mean()
    metric = AMOUNT | {"aggregate": aggregate, "missing": "drop"}
    document = asked(UNITS, log, metric)
    assert_welch(effect(document), UNITS, UNITS.id.map(values))
    earlier = effect(asked(UNITS, log, metric, as_of="2026-03-06"))
    assert as_it_stood(document, "2026-03-06") == approx((earlier["effect"], earlier["n_control"]))


def test_at_least_allows_for_rounding_and_keeps_missing_values():
    log = pd.DataFrame({"id": np.repeat(UNITS.id[:300], 2), "at": END - DAY, "amount": [0.1, 0.7] * 300})
    assert_welch(effect(asked(UNITS, log, AMOUNT | {"at_least": 0.8})), UNITS, UNITS.index < 300)
    table = UNITS.assign(y=(UNITS.id % 7).mask(UNITS.id % 5 == 0))
    document = analyze_table(table, {"y": {"column": "y", "at_least": 3}})
    assert_welch(effect(document), UNITS, (table.y >= 3).mask(table.y.isna()))
    assert document["metrics"][0]["proportion"]


@pytest.mark.parametrize("keys", [{"at_least": 60}, {"floor": 30, "cap": 90}, {"floor": "p20"}])
def test_the_trend_has_the_same_limits_as_the_total(keys):
    document, y = asked(UNITS, LOG, AMOUNT | keys), totals(UNITS, LOG)
    floor = y.quantile(0.2) if keys.get("floor") == "p20" else 30
    assert_welch(effect(document), UNITS, y >= 60 if "at_least" in keys else y.clip(floor, keys.get("cap")))
    early = totals(UNITS, LOG[LOG["at"] < START + 9 * DAY])
    early = early >= 60 if "at_least" in keys else early.clip(floor, keys.get("cap"))
    assert as_it_stood(document, "2026-03-09")[0] == approx(early.groupby(UNITS.arm).mean().diff()["b"])


def furthest(events, wanted):
    """The most steps that any order-keeping choice of different events takes."""
    for length in range(len(wanted), 0, -1):
        for chosen in itertools.permutations(events, length):
            in_order = all(one[0] <= other[0] for one, other in itertools.pairwise(chosen))
            if in_order and all(kind in kinds for (_, kind), kinds in zip(chosen, wanted, strict=False)):
                return length
    return 0


@pytest.mark.parametrize(
    "wanted", [[("view",), ("cart",), ("pay",)], [("pay",), ("pay",)], [("view", "pay"), ("pay",)]]
)
def test_a_funnel_takes_different_events_in_order_even_where_times_tie(wanted):
    log = LOG.assign(at=LOG["at"].dt.ceil("3D") + pd.Timedelta("1s"))
    funnel = [{"events": "log", "where": f"kind IN ({', '.join(map(repr, kinds))})"} for kinds in wanted]
    document, own = asked(UNITS, log, {"funnel": funnel, "window": "6d"}), after(UNITS, log)
    own = own[own["at"] < own.seen + 6 * DAY]
    taken = {unit: furthest(list(zip(rows["at"], rows.kind, strict=True)), wanted) for unit, rows in own.groupby("id")}
    reached = UNITS.id.map(taken).fillna(0)
    for row in document["funnel_steps"]:
        assert_welch(row, UNITS, reached >= row["step"])
    assert_welch(effect(document), UNITS, reached == len(wanted))
    control = reached[UNITS.arm == "a"]
    assert document["funnel_steps"][1]["rate_control"] == approx((control >= 2).sum() / (control >= 1).sum())
    assert not differences(document, asked(UNITS, log[::-1], {"funnel": funnel, "window": "6d"}))


def test_a_funnel_across_logs_of_times_and_of_dates():
    views, pays = LOG[LOG.kind == "view"], LOG[LOG.kind == "pay"].assign(at=lambda rows: rows["at"].dt.date)
    funnel = {"funnel": [{"events": "views"}, {"events": "log"}]}
    document = asked(UNITS, pays, funnel, views=views)
    first = after(UNITS, views).groupby("id")["at"].min().dt.floor("D")
    paid = pays[pd.to_datetime(pays["at"]) >= pays.id.map(first)]
    assert_welch(effect(document), UNITS, UNITS.id.isin(paid.id))
    earlier = effect(asked(UNITS, pays, funnel, as_of="2026-03-07", views=views))
    assert as_it_stood(document, "2026-03-07") == approx((earlier["effect"], earlier["n_control"]))


def test_a_stored_spec_with_a_funnel_loads_again():
    document = asked(UNITS, LOG, steps("view", "pay"), pre_period="3d")
    assert effect(document)["estimator"] == "adjusted"
    assert not differences(document, liftsift.analyze(document["spec"], data={"units": UNITS, "log": LOG}).to_dict())


VISITS = LOG[LOG.kind == "view"]
ACTIVATED = UNITS.assign(seen=UNITS.id.map(after(UNITS, VISITS).groupby("id")["at"].min()))
ACTIVATION = {"activation": {"events": "log", "where": "kind = 'view'"}}


def test_units_count_from_their_activation_with_its_windows():
    active = ACTIVATED.dropna()
    document = asked(UNITS, LOG, AMOUNT | {"window": "3d"}, **ACTIVATION)
    same = asked(active, LOG, AMOUNT | {"window": "3d"})
    for table in ("effects", "days_since_exposure"):
        assert not differences(same[table], document[table], path=table)
    assert as_it_stood(document, "2026-03-09") == approx(as_it_stood(same, "2026-03-09"))
    assert [each["units"] for each in document["variants"]] == UNITS.arm.value_counts().sort_index().tolist()
    assert (check(document, "activation")["count"], check(document, "activation")["status"]) == (len(active), "pass")


def test_the_overall_effect_has_the_error_of_a_bootstrap():
    own = after(ACTIVATED.dropna(), LOG).index
    log = LOG.assign(amount=LOG.amount * (1 + (LOG.index.isin(own) & (LOG.id.map(UNITS.set_index("id").arm) == "b"))))
    table = pd.DataFrame({"b": UNITS.arm == "b", "y": totals(ACTIVATED, log), "whole": totals(UNITS, log)})
    table = table.assign(y=table.y.mask(ACTIVATED.seen.isna()))

    def spread(rows):
        overall = (rows.y[rows.b].mean() - rows.y[~rows.b].mean()) * rows.y.notna().mean()
        return overall, overall / rows.whole[~rows.b].mean()

    (row,) = asked(UNITS, log, AMOUNT, **ACTIVATION)["overall"]
    draws = np.array([spread(table.sample(frac=1, replace=True, random_state=seed)) for seed in range(400)])
    assert (row["effect"], row["lift"]) == approx(spread(table))
    assert (row["se"], (row["lift_high"] - row["lift_low"]) / 3.92) == approx(draws.std(axis=0), rel=0.1)


def test_activation_masks_columns_and_gives_a_ratio_no_overall():
    metrics = {"y": {"column": "age"}, "n": AMOUNT, "r": {"ratio": ["n", "y"]}}
    units = UNITS.assign(age=(UNITS.id % 40 + 18).mask(ACTIVATED.seen.isna()))
    document = asked(units, LOG, None, metrics=metrics, **ACTIVATION)
    assert_welch(effect(document), UNITS, units.age)
    assert check(document, "missing_values")["status"] == "pass"
    assert [row["reason"] is None for row in document["overall"]] == [True, True, False]


def test_a_variant_that_changes_activation_is_invalid_and_none_at_all_warns():
    lost = (LOG.kind == "view") & LOG.id.isin(UNITS.id[UNITS.arm == "b"][::2])
    assert verdicts(asked(UNITS, LOG[~lost], AMOUNT, **ACTIVATION)) == {"b": "invalid"}
    document = asked(UNITS, LOG[LOG.kind != "view"], AMOUNT, **ACTIVATION)
    assert (check(document, "activation")["status"], effect(document)["effect"]) == ("warn", None)


def test_a_split_adds_up_under_a_cap_and_pools_rare_levels():
    shelf = np.where(LOG.index % 2, "s" + (LOG.index % 60).astype(str), LOG.kind)
    log = LOG.assign(shelf=pd.Series(shelf, LOG.index).mask(LOG.index % 10 == 0))
    log.loc[(log.shelf == "pay") & log.id.isin(UNITS.id[UNITS.arm == "b"]), "amount"] *= 3
    rows = pd.DataFrame(asked(UNITS, log, AMOUNT | {"by": "shelf"})["splits"]).set_index("level")
    assert (len(rows), list(rows.index[-2:])) == (22, ["(other)", "(missing)"])
    assert_welch(rows.loc["(missing)"], UNITS, totals(UNITS, log[log.shelf.isna()]))
    assert rows.q_value.tolist() == approx(multipletests(rows.p_value, method="fdr_bh")[1])
    assert list(rows.index[rows.significant]) == ["pay"]
    capped = asked(UNITS, log, AMOUNT | {"by": "shelf", "cap": "p80"})
    assert sum(row["effect"] for row in capped["splits"]) == approx(effect(capped)["effect"])


def test_a_splits_levels_are_those_of_the_experiments_events():
    own = after(UNITS, LOG)[list(LOG)].assign(shelf="ours")
    others = pd.concat([own.assign(id=-1, shelf=f"s{n}") for n in range(20)])
    earlier = pd.concat([own.assign(at=START - DAY, shelf=f"old{n}") for n in range(20)])
    log = pd.concat([own, others, others, earlier, earlier], ignore_index=True)
    document = asked(UNITS, log, AMOUNT | {"by": "shelf"}, pre_period="7d")
    assert [row["level"] for row in document["splits"]] == ["ours"]


@pytest.mark.parametrize("aggregate", ["sum", "count", "active_days"])
def test_each_day_since_exposure_is_over_the_units_that_completed_it(aggregate):
    metric = {"events": "log", "aggregate": aggregate} | ({"column": "amount"} if aggregate == "sum" else {})
    rows, own = asked(UNITS, LOG, metric)["days_since_exposure"], after(UNITS, LOG)
    assert [row["day"] for row in rows] == list(range(13))
    for row in rows[:11]:
        days = own[(own["at"] - own.seen) // DAY == row["day"]].groupby("id").amount
        values = UNITS.id.map({"sum": days.sum(), "count": days.count(), "active_days": days.count() > 0}[aggregate])
        assert_welch(row, UNITS, values.astype(float).fillna(0).mask(UNITS.seen + (row["day"] + 1) * DAY > END))


def test_whole_days_before_exposure_are_in_no_day_since_it():
    early, plain = (asked(UNITS, LOG, AMOUNT | keys) for keys in ({"delay": "-3d"}, {}))
    assert effect(early)["mean_control"] > effect(plain)["mean_control"]
    for field in ("day", "mean_control", "mean_treatment"):
        ours, theirs = ([row[field] for row in document["days_since_exposure"]] for document in (early, plain))
        assert ours == approx(theirs)


def test_days_and_steps_allow_for_clusters():
    units = UNITS.assign(shop=UNITS.id % 80, arm=np.where(UNITS.id % 2, "b", "a"))
    document = asked(units, LOG, None, cluster="shop", metrics={"y": AMOUNT, "f": steps("view", "pay")})
    own = after(units, LOG)
    day = units.assign(y=totals(units, own[(own["at"] - own.seen) // DAY == 9].drop(columns="seen")))
    step = units.assign(y=units.id.isin(own.id[own.kind == "view"]) * 1)
    for row, table in (
        (document["days_since_exposure"][9], day[day.seen + 10 * DAY <= END]),
        (document["funnel_steps"][0], step),
    ):
        model = smf.ols("y ~ arm", table).fit(cov_type="cluster", cov_kwds={"groups": table.shop})
        assert (row["effect"], row["se"]) == (approx(model.params.iloc[1]), approx(model.bse.iloc[1], rel=0.02))


@pytest.mark.parametrize(("lift", "word"), [(lambda age: 0.8 * (age < 1), "fades"), (lambda age: 0.15 * age, "grows")])
def test_a_lift_that_changes_with_days_since_exposure_is_reported(lift, word):
    units, log = store(8000)
    joined = log.merge(units, on="id")
    log["amount"] *= 1 + lift((joined["at"] - joined.seen) // DAY) * (joined.arm == "b")
    found = check(asked(units, log, AMOUNT), "novelty")
    assert (found["status"], f'"y" in "b" {word}' in found["message"]) == ("warn", True)


def test_a_lift_that_is_larger_for_late_entrants_is_no_novelty():
    units, log = store(8000)
    joined = log.merge(units, on="id")
    log["amount"] *= 1 + 0.5 * (joined.seen > START + 4 * DAY) * (joined.arm == "b")
    assert check(asked(units, log, AMOUNT), "novelty")["status"] == "pass"


@pytest.mark.parametrize(
    ("metric", "problem"),
    [
        (AMOUNT | {"aggregate": "quantile"}, "needs a `quantile`"),
        (AMOUNT | {"quantile": 0.5, "cap": "p99"}, "`cap` does not apply to a quantile"),
        (AMOUNT | {"aggregate": "max", "by": "kind"}, "`by` can break down only"),
        (AMOUNT | {"floor": 5, "cap": 1}, "below `cap`"),
        (AMOUNT | {"at_least": 1, "estimator": "weighted"}, "Use `adjusted`"),
        (steps("view", "pay") | {"aggregate": "sum"}, "no `aggregate`"),
        ({"funnel": [{"events": "lg"}, {"events": "log"}]}, 'funnel.0.events: there is no event log "lg"'),
        ({"funnel": [{"events": "log"}, {"event": "log"}]}, 'Did you mean "events"'),
        ({"funnel": [{"events": "log", "where": "knd = 1"}, {"events": "log"}]}, "metrics.y.funnel.0.where needs"),
    ],
)
def test_a_metric_that_makes_no_sense_is_refused(metric, problem):
    with pytest.raises(InputError, match=problem):
        asked(UNITS, LOG, metric)


def read_log(log, units, metric, as_of):
    spec = {"units": {"id": "id", "variant": "arm", "time": "at"}, "events": {"log": {"id": "id", "time": "at"}}}
    spec |= {"control": "a", "metrics": {"y": {"events": "log", "aggregate": "sum", "column": "v", **metric}}}
    return liftsift.analyze(spec, data={"units": units, "log": log}, as_of=as_of)


def test_the_levels_of_a_metric_with_a_floor_add_up():
    units = pd.DataFrame({"id": range(200), "arm": [*"ab"] * 100, "at": pd.Timestamp("2026-03-01")})
    orders = units[units.id < np.where(units.arm == "a", 40, 120)].assign(v=10.0, category="books")
    readout = read_log(orders, units, {"by": "category", "floor": 5}, "2026-03-01")
    assert dict(zip(readout.splits.level, readout.splits.effect, strict=True)) == pytest.approx(
        {"books": 4, "(floor)": -2}
    )
    assert readout.effects.effect[0] == pytest.approx(2)


@pytest.mark.parametrize(("hours", "last_hour", "days"), [(range(24), 2, 6), (range(9, 17), 17, 7)])
def test_a_day_since_exposure_is_complete_unless_the_log_broke_off_in_it(hours, last_hour, days):
    start = pd.Timestamp("2026-03-01")
    units = pd.DataFrame({"id": range(100), "arm": [*"ab"] * 50, "at": start})
    times = [start + pd.Timedelta(hours=hour + 0.5) for hour in range(6 * 24 + last_hour) if hour % 24 in hours]
    log = units[["id"]].merge(pd.DataFrame({"at": times}), how="cross").assign(v=lambda rows: 1 + rows.id % 2)
    assert read_log(log, units, {}, "2026-03-07").days_since_exposure.effect.tolist() == pytest.approx(
        [len(hours)] * days
    )
