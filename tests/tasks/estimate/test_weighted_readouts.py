import json
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import liftsift
from shoppers import START, shoppers, shoppers_spec
from support import analyze_table, check, effect, unit_table

MODELS = ("sample", "shrunk", "learned")
DATA = shoppers(lift=lambda rate: 0.1)


def readout(data=DATA, metrics=None, **keys):
    return liftsift.analyze(shoppers_spec(metrics, **keys), data=data)


@pytest.mark.slow
def test_every_form_of_weighting_gains_and_only_the_absolute_scale_shrinks_the_lift():
    forms = {
        f"{weights} {scale} {adjust}": {"weights": weights, "scale": scale, "adjust": adjust}
        for weights in ("strata", "unit")
        for scale in ("relative", "absolute")
        for adjust in (True, False)
    }
    found = readout(shoppers(20_000, lift=lambda rate: 0.2), forms)
    for row in found.effects.query("estimator == 'weighted'").itertuples():
        assert row.headline or "absolute" in row.metric
        assert row.lift == approx(0.2, abs=3 * row.lift_se) if "relative" in row.metric else row.lift_high < 0.15
    assert (found.sensitivity.query("estimator == 'weighted'").variance_removed > 0).all()
    assert not found.weighting.query("scale == 'absolute'").recommended.any()
    assert "strata absolute True" in check(found.to_dict(), "weighting")["message"]
    assert effect(found.to_dict(), "strata absolute True")["estimator"] == "adjusted"
    assert "% bias" in found.to_html()


@pytest.mark.slow
def test_the_choice_comes_from_the_pre_period_alone():
    log = DATA["log"]
    other = {"units": DATA["units"], "log": log.assign(amount=log.amount.where(log["at"] < START, log.id % 7))}
    one, two = readout(), readout(other)
    pd.testing.assert_frame_equal(one.backtest, two.backtest)
    assert list(one.variance_models.model) == ["sample", "shrunk", "learned"]
    (chosen,) = one.backtest.query("chosen").itertuples()
    assert (chosen.model, chosen.quantiles) == tuple(one.weighting.loc[0, ["model", "quantiles"]])
    assert 1 - chosen.variance_removed <= 1.02 * (1 - one.backtest.variance_removed.max())


@pytest.mark.slow
def test_a_covariate_from_the_held_out_days_cannot_mislead_the_backtest():
    log = DATA["log"]
    recent = log[log["at"].between("2026-02-20", "2026-02-28")].groupby("id").amount.sum()
    units = DATA["units"].assign(recent=DATA["units"].id.map(recent).fillna(0))
    leaky = readout({**DATA, "units": units}, {"y": {"covariates": ["recent"]}})
    pd.testing.assert_frame_equal(leaky.backtest, readout().backtest)


@pytest.mark.slow
def test_the_sample_models_accuracy_agrees_with_pandas():
    daily = DATA["log"].pivot_table("amount", "id", "at", "sum").reindex(DATA["units"].id).fillna(0)
    earlier, later = daily.iloc[:, :19].var(axis=1), daily.iloc[:, 19:28].var(axis=1)
    predicted = earlier.where(earlier > 0, later[earlier == 0].mean())
    mse = ((predicted - later) ** 2).mean()
    expected = [1 - mse / later.var(ddof=0), mse, predicted.std(ddof=0) / predicted.mean()]
    assert list(readout().variance_models.loc[0, ["r2", "mse", "cv"]]) == approx(expected, rel=1e-5)


@pytest.mark.slow
def test_row_order_does_not_matter():
    metrics = {model: {"variance_model": model, "covariates": ["plan"]} for model in MODELS}
    shuffled = {name: table.sample(frac=1, random_state=0) for name, table in DATA.items()}
    one, two = readout(DATA, metrics), readout(shuffled, metrics)
    assert list(one.weighting.model) == list(MODELS)
    pd.testing.assert_frame_equal(one.effects, two.effects, rtol=1e-9)


@pytest.mark.slow
def test_an_effect_confined_to_heavy_users_sets_off_the_warning():
    confined = readout(shoppers(20_000, lift=lambda rate: 0.6 * (rate > 0.5)))
    assert "disagrees with the unweighted" in check(confined.to_dict(), "weighting")["message"]
    assert not confined.weighting.recommended[0]
    assert check(readout().to_dict(), "weighting")["status"] == "pass"


@pytest.mark.slow
def test_weighting_is_recommended_only_where_it_pays():
    unasked = {"y": {"estimator": None}}
    varied = readout(DATA, unasked)
    assert effect(varied.to_dict())["estimator"] == "adjusted"
    assert varied.weighting.recommended[0]
    assert "Set <code>estimator: weighted</code>" in varied.to_html()
    alike = readout(
        {**DATA, "log": DATA["log"].assign(id=np.random.default_rng(0).integers(6000, size=len(DATA["log"])))}, unasked
    )
    assert not alike.weighting.recommended[0]
    assert "Set <code>" not in alike.to_html()


@pytest.mark.slow
def test_the_gain_is_given_in_units():
    document = readout(shoppers()).to_dict()
    plain, weighted = (effect(document, estimator=name) for name in ("plain", "weighted"))
    ratio = (plain["lift_se"] / (1 + plain["lift"]) / weighted["lift_se"] * (1 + weighted["lift"])) ** 2
    assert document["sensitivity"][-1]["worth_units"] == approx(6000 * (ratio - 1), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(("lift", "has_share"), [(0, False), (0.4, True)])
def test_the_gap_is_given_as_a_share_only_of_an_effect_that_is_clear(lift, has_share):
    page = readout(shoppers(lift=lambda rate: lift)).to_html()
    (share,) = re.findall(r"The variance-weighted effect is\s+([\d.,]+%)?\s*(?:short of|beyond) the unweighted", page)
    assert bool(share) == has_share


EARLY = DATA["log"]["at"] < START


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "keys", "headline", "reason"),
    [
        (
            DATA,
            {"pre_period": None},
            "plain",
            "needs a `variance` column, or an event log with times and a `pre_period`",
        ),
        (DATA, {"pre_period": "1d"}, "adjusted", "a `pre_period` of at least 2 days"),
        ({**DATA, "log": DATA["log"][~EARLY]}, {}, "adjusted", "No unit's daily values varied"),
        (
            {**DATA, "log": DATA["log"].assign(amount=DATA["log"].amount * EARLY)},
            {},
            "adjusted",
            "control mean is zero",
        ),
        ({**DATA, "units": DATA["units"][:150]}, {}, "adjusted", "two strata with at least 50 units"),
    ],
    ids=["no pre-period", "one day", "all dormant", "no outcomes", "few units"],
)
def test_weighting_falls_back_and_says_so(data, keys, headline, reason):
    found = readout(data, **keys)
    document = found.to_dict()
    assert effect(document)["estimator"] == headline
    assert check(document, "weighting")["status"] == "warn"
    assert reason in check(document, "weighting")["message"]
    assert "falls back" in found.to_html()
    json.dumps(document, allow_nan=False)


def test_a_pre_period_too_short_for_a_backtest_uses_the_sample_variance():
    document = readout(DATA, {"y": {"variance_model": "learned"}}, pre_period="3d").to_dict()
    assert (effect(document)["estimator"], document["weighting"][0]["model"]) == ("weighted", "sample")
    assert "too short for a backtest" in check(document, "weighting")["message"]


@pytest.mark.slow
def test_a_stratum_that_misses_an_arm_joins_its_neighbour():
    units = DATA["units"]
    new = ~units.id.isin(DATA["log"].id[EARLY])
    document = readout({**DATA, "units": units[~new | (units.arm == "a")]}).to_dict()
    assert effect(document)["estimator"] == "weighted"
    assert "merged with their neighbours" in document["weighting"][0]["why"]


def test_a_unit_table_can_bring_its_own_variances():
    rng = np.random.default_rng(0)
    table = unit_table(4000).assign(v=rng.lognormal(0, 1.5, 4000))
    table["y"] = 10 + 0.2 * (table.arm == "b") + rng.normal(0, np.sqrt(table.v))
    weighted = {"column": "y", "variance": "v", "estimator": "weighted", "scale": "absolute"}
    document = analyze_table(table, {"y": weighted, "each": {**weighted, "weights": "unit", "adjust": False}})
    weights = 1 / table.v.clip(lower=table.v.quantile(0.05))
    means = (weights * table.y).groupby(table.arm).sum() / weights.groupby(table.arm).sum()
    assert effect(document, "each")["effect"] == approx(means["b"] - means["a"])
    assert effect(document)["se"] < 0.5 * effect(document, estimator="plain")["se"]
    assert document["weighting"][0]["cv"] == approx(table.v.std(ddof=0) / table.v.mean())

    gappy = analyze_table(table.assign(v=table.v.mask(table.x > 1).mask(table.x < -1, 0)), {"y": weighted})
    assert gappy["weighting"][0]["strata"] == 7
    with pytest.raises(liftsift.InputError, match="cannot be negative"):
        analyze_table(table.assign(v=table.x), {"y": weighted})


def test_post_stratification_averages_the_strata_by_size():
    table = unit_table(2000, effect=0.3).assign(
        high=lambda t: t.x > 0.5, side=lambda t: np.where(t.index % 3, "l'", None)
    )
    cells = table.groupby(["high", "side"], dropna=False)
    expected = sum(len(part) * part.groupby("arm").y.mean().diff()["b"] for _, part in cells) / 2000
    document = analyze_table(table, {"y": {"column": "y", "stratify": ["high", "side"]}})
    assert (effect(document)["estimator"], effect(document)["effect"]) == ("stratified", approx(expected))
    assert check(document, "stratification")["status"] == "pass"


def test_a_named_stratum_that_misses_an_arm_is_pooled():
    table = unit_table(2000).assign(band=lambda t: np.where(t.x > 0.5, "high", "low"))
    table.loc[[0, 2, 4], "band"] = "only in control"
    document = analyze_table(table, {"y": {"column": "y", "stratify": "band"}})
    merged = analyze_table(table.replace("only in control", "high"), {"y": {"column": "y", "stratify": "band"}})
    assert effect(document) == approx(effect(merged))
    assert check(document, "stratification")["status"] == "warn"
