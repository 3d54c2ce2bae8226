"""The best variant, non-inferiority, futility, group-sequential analyses and the time remaining, in whole readouts."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import liftsift
from support import analyze_table, command, effect, table_spec, verdicts, with_z
from webhooks import experiment

MONTH = {"start": "2026-03-01", "end": "2026-03-28"}
TIMED = {"time": "at"}


def arms_at(size=1000, **zs):
    """Each variant's `y` is exactly that many standard errors of a difference above control's."""
    noise = stats.zscore(np.random.default_rng(0).normal(size=(1 + len(zs), size)), axis=1, ddof=1)
    values = 10 + noise + np.array([0, *zs.values()])[:, None] * np.sqrt(2 / size)
    return pd.DataFrame({"arm": np.repeat(["a", *zs], size), "y": values.ravel()})


def ranks(document):
    return [decision["rank"] for decision in document["decisions"]]


def on_day(day, z, metric=None, **keys):
    """A readout after some days of even entry, in which `y` stands at z."""
    table = with_z(200 * day, y=z)
    table["at"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(len(table)) % day, "D")
    spec = table_spec({"y": {"column": "y", **(metric or {})}}, TIMED, **MONTH | keys)
    return liftsift.analyze(spec, data={"units": table}, as_of=f"2026-03-{day:02}")


@pytest.mark.parametrize(
    ("zs", "expected", "sentence"),
    [
        ({"b": 4, "c": 6}, ["beaten", "best"], "c is best on y; it beats control."),
        ({"b": 4, "c": 5.9}, ["contender"] * 2, "b and c cannot be told apart on y; both beat control."),
        ({"b": 1.5, "c": 3, "d": 0}, ["contender", "contender", "beaten"], "apart on y; only c beats control."),
        ({"b": -1.2, "c": 1}, ["beaten", "best"], "it is not significantly better than control."),
        ({"b": -2.6, "c": -1.5}, ["contender"] * 2, "neither is significantly better than control."),
    ],
)
def test_a_variant_is_best_only_if_it_beats_every_rival(zs, expected, sentence):
    readout = liftsift.analyze(table_spec(), data={"units": arms_at(**zs)})
    assert list(readout.decisions["rank"]) == expected
    assert sentence in readout.to_html()
    assert sentence in " ".join(repr(readout).split())


def test_ranks_follow_the_better_direction_and_need_more_at_an_interim_analysis():
    table = arms_at(b=-4, c=-6.5)
    lower = {"y": {"column": "y", "better": "lower"}}
    assert ranks(analyze_table(table, lower)) == ["beaten", "best"]
    assert ranks(analyze_table(table, lower, schedule="0 6 * * *")) == ["contender", "contender"]
    assert ranks(analyze_table(arms_at(b=4, c=9), schedule="0 6 * * *")) == ["beaten", "best"]
    assert ranks(analyze_table(arms_at(b=4))) == [None]


def test_a_breached_guardrail_puts_the_leader_out_and_a_withheld_verdict_has_no_rank():
    table = arms_at(b=4, c=9).assign(kept=arms_at(b=0, c=-5).y.to_numpy())
    metrics = {"y": {"column": "y"}, "kept": {"column": "kept", "role": "guardrail"}}
    assert ranks(analyze_table(table, metrics)) == ["best", "beaten"]
    early = analyze_table(table, as_of="2026-03-02", min_duration="7d", **MONTH)
    assert ranks(early) == [None, None]
    assert ranks(analyze_table(table, allocation={"a": 1, "b": 1, "c": 3})) == [None, None]


def test_a_winner_that_a_suspected_fault_could_make_is_not_named(here):
    """Both variants raise revenue by half, and c also logs most of its orders twice."""
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"id": range(3000), "arm": list("abc") * 1000})
    orders = units.assign(order_id=units.id, amount=rng.gamma(9, 1, 3000) * np.where(units.arm == "a", 1, 1.5))
    orders["at"] = pd.Timestamp("2026-03-02") + pd.to_timedelta(rng.integers(10**5, size=3000), "s")
    log = pd.concat([orders, orders[orders.arm == "c"].head(300)]).drop(columns="arm")
    metrics = {"y": {"events": "log", "aggregate": "sum", "column": "amount"}}
    spec = table_spec(metrics, {"id": "id"}, events={"log": {"id": "id", "time": "at"}})
    doubted, accepted = (
        liftsift.analyze(spec | {"accept": accept}, data={"units": units, "log": log}).to_dict()
        for accept in ([], ["duplicate_events"])
    )
    assert (verdicts(doubted), ranks(doubted)) == ({"b": "ship", "c": "ship"}, [None, None])
    assert ranks(accepted) == ["beaten", "best"]


@pytest.mark.parametrize(
    "metric",
    [{}, {"covariates": ["x"]}, {"quantile": 0.5}, {"bootstrap": 200}, {"variance": "v", "estimator": "weighted"}],
    ids=str,
)
@pytest.mark.parametrize("keys", [{}, {"units": {"strata": ["side"]}}], ids=["simple", "strata"])
def test_a_pair_is_what_a_second_spec_with_that_control_gives(metric, keys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.choice(list("abc"), 3000, p=[0.3, 0.1, 0.6]), "x": rng.normal(size=3000)})
    table = table.assign(y=np.exp(table.x + rng.normal(size=3000)), v=np.exp(table.x), side=rng.choice([*"lr"], 3000))
    metrics = {"y": {"column": "y", **metric}, "other": {"column": "v", "role": "secondary"}}
    pairs = analyze_table(table, metrics, **keys)["pairwise"]
    assert [(row["metric"], row["variant"], row["against"]) for row in pairs] == [("y", "c", "b"), ("y", "b", "c")]
    expected = effect(analyze_table(table, metrics, control="b", **keys), variant="c")
    names = ["effect", "se", "lift", "lift_low", "ci_high", "p_value", "n_control"]
    # A quantile's histogram weights the strata for comparisons with the spec's control.
    tolerance = 0.05 if "quantile" in metric and keys else 1e-6
    assert [pairs[0][name] for name in names] == approx([expected[name] for name in names], rel=tolerance)


@pytest.mark.parametrize(
    ("z", "metric", "verdict", "why"),
    [
        (0, {}, "ship", 'is no worse than control by more than 2% on "y"'),
        (-3, {}, "ship", "no worse than control"),
        (-5, {}, "inconclusive", "could still be worse by more than its non-inferiority margin of 2%"),
        (-7.5, {}, "inconclusive", "could still be worse"),
        (-9, {}, "do_not_ship", "by more than the non-inferiority margin"),
        (9, {}, "ship", "improves"),
        (9, {"better": "lower"}, "do_not_ship", "by more than the non-inferiority margin"),
    ],
)
def test_a_margin_is_judged_by_the_whole_interval(z, metric, verdict, why):
    """The margin of 2% is 6.3 standard errors."""
    (decision,) = analyze_table(with_z(y=z), {"y": {"column": "y", "margin": "2%", **metric}})["decisions"]
    assert decision["verdict"] == verdict
    assert why in decision["why"]


def test_every_margin_must_pass_and_a_primary_metric_with_none_must_improve():
    def verdict(second, **zs):
        metrics = {"y": {"column": "y", "margin": "2%"}, "z": {"column": "z", **second}}
        return verdicts(analyze_table(with_z(**zs), metrics))["b"]

    assert [verdict({"margin": "2%"}, y=0, z=z) for z in (0, -5, -9)] == ["ship", "inconclusive", "do_not_ship"]
    assert [verdict({}, y=y, z=z) for y, z in ((0, 4), (0, 0), (-5, 4))] == ["ship", "inconclusive", "inconclusive"]


def test_a_margin_needs_the_sequential_interval_before_the_end_and_a_percent_sign():
    table, metrics = with_z(y=-4), {"y": {"column": "y", "margin": "2%"}}
    assert verdicts(analyze_table(table, metrics)) == {"b": "ship"}
    assert verdicts(analyze_table(table, metrics, as_of="2026-03-10", **MONTH)) == {"b": "keep_running"}
    (ambiguous,) = analyze_table(with_z(y=-9), {"y": {"column": "y", "margin": 2}})["decisions"]
    assert (ambiguous["verdict"], ambiguous["withheld"]) == ("inconclusive", "ship")


@pytest.mark.parametrize(
    ("day", "z", "futile"), [(13, -2, False), (14, 0.25, True), (14, 0.4, False), (27, 1.7, True), (28, -1, False)]
)
def test_futility_starts_halfway_and_follows_predictive_power(day, z, futile):
    """The thresholds are z = 0.32 halfway, and 1.75 on day 27."""
    readout = on_day(day, z)
    assert list(readout.decisions.futile) == [futile]
    assert ("Futile: b" in repr(readout)) == ("Going on is futile" in readout.decisions.why[0]) == futile


def test_futility_follows_the_direction_a_worthwhile_gain_and_a_margin():
    def is_futile(day, z, **metric):
        return on_day(day, z, metric).decisions.futile[0]

    assert (is_futile(21, 2, better="lower"), is_futile(21, -2, better="lower")) == (True, False)
    assert (is_futile(5, 0, worthwhile="5%"), is_futile(5, 0, worthwhile="1%")) == (True, False)
    assert (is_futile(21, -3, margin="1%"), is_futile(21, -1, margin="1%")) == (True, False)


@pytest.mark.slow
def test_futility_the_best_variant_and_non_inferiority_are_each_alerted_once(here, hook):
    def messages(*days):
        for day in days:
            assert command(f"run shop.yaml --direct --as-of 2026-03-{day:02}").exit_code == 0
        return hook.messages

    experiment(here, ["${HOOK}"], effect=-0.05, name="flat")
    (futile,) = messages(3, 7, 8)
    assert "flat (futile)\nVariant b is futile" in futile
    revenue = {"events": "orders", "aggregate": "sum", "column": "amount", "margin": "5%"}
    experiment(here, ["${HOOK}"], effect=0, name="cheaper", metrics={"revenue": revenue})
    assert "revenue is within its non-inferiority margin in b" in messages(5, 6)[1]
    experiment(here, ["${HOOK}"], name="three")
    units, orders = pd.read_csv("units.csv"), pd.read_csv("orders.csv")
    is_c = units.id % 3 == 0
    units.assign(arm=units.arm.mask(is_c, "c")).to_csv("units.csv", index=False)
    orders.assign(amount=orders.amount + 3 * is_c).to_csv("orders.csv", index=False)
    *_, best = messages(5, 6)
    assert len(hook.messages) == 3
    assert "Variant c is now the best of the treatments.\nc is best on revenue so far; it beats control." in best


def test_group_sequential_analyses_share_one_budget_with_the_final_one():
    def row(day, z, method="group"):
        return on_day(day, z, sequential=method).effects.iloc[0]

    assert [row(22, 2.7).significant, row(22, 2.7, "always_valid").significant, row(5, 3.3).significant] == [
        True,
        False,
        False,
    ]
    final, ordinary = row(28, 2.02), row(28, 2.02, "always_valid")
    assert (final.significant, ordinary.significant, row(28, 2.4).significant) == (False, True, True)
    assert final.p_value == ordinary.p_value < 0.05 < final.sequential_p_value == approx(final.q_value)
    assert final.ci_low < 0 < ordinary.ci_low


def test_the_group_sequential_trend_is_what_each_day_showed_and_the_report_says_so():
    table = with_z(5600, y=2).sample(frac=1, random_state=0)
    table["at"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(5600) // 200, "D")
    spec = table_spec({"y": {"column": "y"}, "p": {"column": "y", "quantile": 0.5}}, TIMED, sequential="group", **MONTH)
    final, earlier = (liftsift.analyze(spec, data={"units": table}, as_of=day) for day in ("2026-03-30", "2026-03-12"))
    assert final.trend.ci_low[11] == approx(earlier.effects.ci_low[0])
    # With no trend, a quantile gets only what its own day adds to the spending.
    p_value, spent_before = final.effects.p_value[1], (27 / 28) ** 3
    assert final.effects.sequential_p_value[1] == approx(p_value / (1 - spent_before * (1 - p_value)), rel=0.05)
    assert "The tests are group-sequential" in final.to_html()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": "2026-03-01", "units": TIMED}, "Add `end`"),
        ({"end": "2026-03-28", "units": TIMED}, "Add `start`"),
        ({**MONTH, "schedule": "0 */6 * * *", "units": TIMED}, "one analysis a day"),
        (MONTH, 'Add `time` to the source "units"'),
    ],
)
def test_group_sequential_analyses_are_refused_where_they_cannot_hold(keys, words):
    with pytest.raises(liftsift.InputError, match=words):
        analyze_table(with_z(y=0), sequential="group", **keys)


def test_the_time_remaining_is_for_the_test_that_will_be_applied():
    def quote(**keys):
        readout = on_day(7, 0.5, {"worthwhile": "1%"}, **keys)
        return readout.outlook.more_days[0], " ".join(repr(readout).split())

    fixed_days = (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 * 4 / 0.1**2 / 200 - 7
    (late, _), (scheduled, _) = quote(end="2026-09-30"), quote(end="2026-09-30", schedule="0 6 * * *")
    assert late == scheduled == quote(end=None, schedule="0 6 * * *")[0] > 2 * fixed_days
    days, text = quote(end="2026-03-12")
    assert days == approx(fixed_days, abs=1.5)
    assert f"needs about {days} more days, but the experiment ends in 5 days." in text
    days, text = quote(end="2026-03-21")
    assert (days, "needs the final analysis, in 14 days." in text) == (14, True)
    assert fixed_days < quote(sequential="group")[0] < 21


@pytest.mark.parametrize("keys", [{}, {"schedule": "0 6 * * *", "planned_units": 4000}], ids=["final", "interim"])
def test_a_subgroup_must_stand_out_over_the_whole_readout(keys):
    """One metric of 30 differs by side, enough to pass a correction within that metric alone."""
    table = pd.concat([with_z(2000, seed, **{f"m{i}": 0.0 for i in range(30)}) for seed in (0, 1)])
    table["side"] = np.repeat(["l", "r"], 2000)
    table["m0"] += (table.arm == "b") * (table.side == "l") * (3.5 if keys else 2.7) * np.sqrt(8 / 2000)
    metrics = {f"m{i}": {"column": f"m{i}"} for i in range(30)}

    def findings(table, **settings):
        document = analyze_table(table, metrics, segments=["side"], factors=["side"], heterogeneity=settings, **keys)
        subgroups = {row["metric"] for row in document["subgroups"] if row["heterogeneous"]}
        return subgroups, {row["metric"] for row in document["factors"] if row["selected"]}

    assert findings(table, family="comparison") == ({"m0"}, {"m0"})
    assert findings(table) == (set(), set())
    assert findings(table.assign(m0=table.m0 + (table.arm == "b") * (table.side == "l") / 4)) == ({"m0"}, {"m0"})


def test_a_harmful_variant_is_not_called_best():
    assert "b is best" not in liftsift.analyze(table_spec(), data={"units": arms_at(b=-4, c=-9)}).to_html()
