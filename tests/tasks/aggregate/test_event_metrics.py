"""Event metrics against a naive computation, on logs that crowd the edges of every window."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import liftsift
import naive
from boundary_logs import CASES, METRICS, generate, spec_for
from liftsift.demo.simulated_shop import generate as shop
from liftsift.stats.aggregation import aggregates
from liftsift.stats.aggregation.sorted_ranges import sum_ranges
from shoppers import shoppers, shoppers_spec
from support import check, differences, effect


def assert_plain(row, values, units):
    control, treatment = (values[units.arm[values.index] == arm] for arm in "ab")
    assert (row["n_control"], row["n_treatment"]) == (len(control), len(treatment)), row["metric"]
    assert (row["mean_control"], row["mean_treatment"]) == approx((control.mean(), treatment.mean())), row["metric"]
    assert row["se"] == approx(np.hypot(control.sem(), treatment.sem())), row["metric"]


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "first_day"), CASES.values(), ids=CASES)
def test_every_aggregate_agrees_with_pandas(zone, first_day):
    exposures, events, days = generate(zone, first_day)
    document = liftsift.analyze(spec_for(zone, first_day, METRICS), data={"units": exposures, "log": events}).to_dict()
    units = naive.first_exposures(exposures, days[0], days[8])
    assert check(document, "multiple_variants")["count"] > 0
    for name, metric in METRICS.items():
        assert_plain(effect(document, name), naive.unit_values(units, events, metric, days[8], zone), units)


@pytest.mark.slow
@pytest.mark.parametrize("as_of", ["2026-03-08", "2026-03-09T13:00:00", "2026-03-10T02:00:00+09:00"])
def test_the_as_of_time_cuts_exposures_events_and_windows(as_of):
    zone, first_day = CASES["spring forward"]
    exposures, events, days = generate(zone, first_day)
    cutoff = pd.Timestamp(as_of) + pd.Timedelta(days=0 if "T" in as_of else 1)
    cutoff = cutoff if cutoff.tz else cutoff.tz_localize(zone)
    metrics = {name: METRICS[name] for name in ("revenue", "first_day", "first_hours", "days")}
    data = {"units": exposures, "log": events}
    document = liftsift.analyze(spec_for(zone, first_day, metrics), data=data, as_of=as_of).to_dict()
    units = naive.first_exposures(exposures, days[0], cutoff)
    assert document["look"] == "interim"
    for name, metric in metrics.items():
        assert_plain(effect(document, name), naive.unit_values(units, events, metric, cutoff, zone), units)


WRITINGS = {
    "with offsets": (lambda at: at.dt.tz_convert("Asia/Tokyo").map(pd.Timestamp.isoformat), {}),
    "with Z": (lambda at: at.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"), {}),
    "on the spec's clock": (lambda at: at.dt.tz_convert("America/New_York").dt.tz_localize(None), {}),
    "on another clock": (lambda at: at.dt.tz_convert("Asia/Tokyo").dt.tz_localize(None), {"timezone": "Asia/Tokyo"}),
    "as microseconds": (lambda at: at.dt.as_unit("us").astype("int64"), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("write", "keys"), WRITINGS.values(), ids=WRITINGS)
def test_times_mean_the_same_however_they_are_written(write, keys, tmp_path):
    zone, first_day = CASES["spring forward"]
    exposures, events, days = generate(zone, first_day)
    events.assign(at=write(events["at"])).to_csv(tmp_path / "log.csv", index=False)
    metrics = {name: METRICS[name] for name in ("first_hours", "days")}
    spec = spec_for(zone, first_day, metrics)
    spec["events"]["log"] |= {"path": tmp_path / "log.csv", **keys}
    document = liftsift.analyze(spec, data={"units": exposures}).to_dict()
    units = naive.first_exposures(exposures, days[0], days[8])
    for name, metric in metrics.items():
        assert_plain(effect(document, name), naive.unit_values(units, events, metric, days[8], zone), units)


@pytest.mark.slow
def test_the_pre_period_feeds_the_adjustment():
    zone, first_day = CASES["fall back"]
    exposures, events, days = generate(zone, first_day)
    metrics = {name: METRICS[name] for name in ("revenue", "orders", "products", "largest", "trimmed", "first_day")}
    spec = spec_for(zone, first_day, metrics, pre_period="3d")
    document = liftsift.analyze(spec, data={"units": exposures, "log": events}).to_dict()
    units = naive.first_exposures(exposures, days[0], days[8])
    for name, metric in metrics.items():
        table = units.assign(
            y=naive.unit_values(units, events, metric, days[8], zone),
            x=naive.pre_period_values(units, events, metric, 3, zone),
        ).dropna()
        expected = smf.ols("y ~ arm * center(x)", table).fit().params["arm[T.b]"]
        assert effect(document, name)["estimator"] == "adjusted"
        assert effect(document, name)["effect"] == approx(expected), name


def test_a_ratio_is_of_totals_with_the_delta_methods_error():
    zone, first_day = CASES["utc"]
    exposures, events, days = generate(zone, first_day)
    metrics = {"revenue": METRICS["revenue"], "orders": METRICS["orders"], "value": {"ratio": ["revenue", "orders"]}}
    metrics["limited"] = {"ratio": ["revenue", "orders"], "cap": 8}
    document = liftsift.analyze(spec_for(zone, first_day, metrics), data={"units": exposures, "log": events}).to_dict()
    units = naive.first_exposures(exposures, days[0], days[8])
    top, bottom = (naive.unit_values(units, events, METRICS[name], days[8], zone) for name in ("revenue", "orders"))
    for name, numerator in {"value": top, "limited": np.minimum(top, 8 * bottom)}.items():
        ratio = numerator.groupby(units.arm).sum() / bottom.groupby(units.arm).sum()
        linear = (numerator - units.arm.map(ratio) * bottom) / bottom.groupby(units.arm).transform("mean")
        assert effect(document, name)["effect"] == approx(ratio["b"] - ratio["a"])
        assert effect(document, name)["se"] == approx(np.hypot(*linear.groupby(units.arm).sem()))


@pytest.mark.slow
def test_each_day_of_the_trend_is_the_readout_that_ended_on_that_day():
    zone, first_day = CASES["spring forward"]
    exposures, events, _ = generate(zone, first_day)
    data = {"units": exposures[exposures.groupby("id").arm.transform("nunique") == 1], "log": events}
    metrics = {name: METRICS[name] for name in ("revenue", "later", "products", "typical")}
    spec = spec_for(zone, first_day, metrics, pre_period="3d", safeguards={"skew": "pooled"})
    trend = liftsift.analyze(spec, data=data).to_dict()["trend"]
    assert sorted({point["date"] for point in trend}) == [f"2026-03-{day:02}" for day in range(5, 13)]
    for day in ("2026-03-07", "2026-03-08", "2026-03-11"):
        then = liftsift.analyze({**spec, "end": day}, data=data).to_dict()
        for point in (point for point in trend if point["date"] == day):
            row = effect(then, point["metric"], estimator="adjusted")
            shared = point.keys() & row.keys()
            assert {key: point[key] for key in shared} == approx({key: row[key] for key in shared})


def test_with_dates_alone_the_day_of_exposure_belongs_to_the_experiment():
    units = pd.DataFrame({"id": [1, 2, 3, 4], "arm": [*"aabb"], "at": "2026-03-07 15:00"})
    amounts = {"2026-03-06": 1, "2026-03-07": 10, "2026-03-08": 100, "2026-03-09": 1000, "2026-03-13": 10_000}
    events = pd.DataFrame({"id": 1, "at": list(amounts), "amount": list(amounts.values())})
    total = {"aggregate": "sum", "column": "amount"}
    metrics = {"all": total, "two_days": {**total, "window": "2d"}, "next": {**total, "delay": "1d", "window": "1d"}}
    spec = spec_for("America/New_York", "2026-03-05", metrics)
    document = liftsift.analyze(spec, data={"units": units, "log": events}).to_dict()
    assert [2 * effect(document, name)["mean_control"] for name in metrics] == [1110, 110, 100]


@pytest.mark.slow
def test_the_weighted_lift_agrees_with_pandas():
    """Five days are too few for a backtest, so the pre-period total is the only covariate."""
    tables = shop(users=16_000, ramp=False)
    units = tables["exposures"].to_pandas().query("arm != 'upsell'").set_index("user_id")
    orders = tables["orders"].to_pandas().join(units.exposed_at, on="user_id", how="inner")
    orders["day"] = (orders.placed_at - orders.exposed_at) // pd.Timedelta(days=1)
    daily = orders.pivot_table("amount", "user_id", "day", "sum").reindex(units.index, columns=range(-5, 0)).fillna(0)
    units["y"] = orders.query("day >= 0").groupby("user_id").amount.sum().reindex(units.index).fillna(0)
    units["x"], variance = daily.sum(axis=1), daily.var(axis=1)
    active = variance[variance > 0]
    edges = np.quantile(active, [0.2, 0.4, 0.6, 0.8], method="inverted_cdf")
    units["stratum"] = np.where(units.index.isin(orders.query("day < 0").user_id), -1, -2)
    units.loc[active.index, "stratum"] = np.searchsorted(edges, active)
    top = bottom = 0
    for _, part in units.groupby("stratum"):
        fitted = smf.ols("y ~ arm + center(x)" if part.x.any() else "y ~ arm", part).fit()
        weight = len(part) * part.y.mean() / np.mean(fitted.resid**2)
        top, bottom = top + weight * fitted.params["arm[T.one_page]"], bottom + weight * fitted.params["Intercept"]

    spec = {
        "units": {"id": "user_id", "variant": "arm", "time": "exposed_at", "where": "arm <> 'upsell'"},
        "events": {"orders": {"id": "user_id", "time": "placed_at"}},
        "control": "current",
        "pre_period": "5d",
        "look_back": "60d",
        "metrics": {"y": {"events": "orders", "aggregate": "sum", "column": "amount", "estimator": "weighted"}},
    }
    spec["metrics"]["y"] |= {"variance_model": "sample", "strata": 5}
    row = effect(liftsift.analyze(spec, data={"units": tables["exposures"], "orders": tables["orders"]}).to_dict())
    assert row["estimator"] == "weighted"
    assert row["lift"] == approx(top / bottom)


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe"])
def test_local_times_around_a_change_of_the_clocks_match_the_same_times_as_text(zone):
    first_day = dict(CASES.values())[zone]
    exposures, events, _ = generate(zone, first_day)
    spec, local = spec_for(zone, first_day, METRICS), events["at"].dt.tz_convert(zone).dt.tz_localize(None)
    typed, text = (
        liftsift.analyze(spec, data={"units": exposures, "log": events.assign(at=at)}).to_dict()["trend"]
        for at in (local, local.dt.strftime("%Y-%m-%d %H:%M:%S.%f"))
    )
    assert typed == text


@pytest.mark.slow
def test_a_new_aggregate_is_one_class(monkeypatch):
    """Twice the sum, in the place of `max`, gives what the sum of doubled amounts does, everywhere."""
    monkeypatch.setitem(aggregates.AGGREGATES, "max", None)

    class TwiceTheSum(aggregates.Aggregate):
        name = "max"
        description = "Twice the sum of {column} in {log}"

        def combine(self, events, starts, stops):
            return 2 * sum_ranges(events["value"], starts, stops)

    data, spec = shoppers(1500), shoppers_spec({"y": {"missing": "zero"}})
    ours = shoppers_spec({"y": {"aggregate": "max", "missing": "zero"}})
    doubled = data | {"log": data["log"].assign(amount=2 * data["log"].amount)}
    commands = {
        liftsift.analyze: ("effects", "trend", "variance_models", "backtest"),
        partial(liftsift.aa, splits=20): ("estimators",),
        partial(liftsift.power, lift=0.3, units_per_day=100): ("estimators",),
    }
    for command, tables in commands.items():
        expected, found = command(spec, data=doubled).to_dict(), command(ours, data=data).to_dict()
        assert all(found[table] and not differences(expected[table], found[table]) for table in tables)
