"""Many metrics share one scan, and each still gets what it would get alone."""

import numpy as np
import pytest

import liftsift
from liftsift.engine import interface
from shoppers import shoppers, shoppers_spec
from support import differences

DATA = shoppers(1500)
RNG = np.random.default_rng(1)
DATA["log"]["kind"] = RNG.choice(["view", "cart", " cart", "order", None], len(DATA["log"]))
DATA["log"]["page"] = RNG.integers(4, size=len(DATA["log"]))
FILTERS = {
    "view": ("kind = 'view'", lambda log: log.kind == "view"),
    "cart": ("kind = 'cart'", lambda log: log.kind.str.strip() == "cart"),
    "unnamed": ("kind IS NULL", lambda log: log.kind.isna()),
    "not_view": ("kind <> 'view'", lambda log: log.kind.notna() & (log.kind != "view")),
    "large": (
        "kind IN ('view', 'order') AND amount > 20",
        lambda log: log.kind.isin(["view", "order"]) & (log.amount > 20),
    ),
    "either": ("kind = 'order' OR page = 2", lambda log: (log.kind == "order") | (log.page == 2)),
    "never": ("kind = 'view' AND kind = 'order'", lambda log: log.page < 0),
}


@pytest.mark.parametrize("max_codes", [2, 100])
def test_filters_select_what_pandas_does_whether_or_not_their_column_is_coded(max_codes, monkeypatch):
    monkeypatch.setattr(interface, "MAX_DISTINCT", max_codes)
    spec = shoppers_spec({name: {"where": where, "estimator": "plain"} for name, (where, _) in FILTERS.items()})
    found = liftsift.analyze(spec | {"pre_period": None}, data=DATA).effects.set_index("metric")
    log, arm = DATA["log"].query("at >= '2026-03-01'"), DATA["units"].arm
    for name, (_, passes) in FILTERS.items():
        totals = log[passes(log)].groupby("id").amount.sum().reindex(arm.index, fill_value=0)
        assert list(found.loc[name, ["mean_control", "mean_treatment"]]) == pytest.approx(
            list(totals.groupby(arm).mean())
        )


@pytest.mark.slow
def test_compare_estimators_primary_drops_only_what_other_metrics_did_not_ask_for():
    metrics = {
        "first": {"estimator": None, "role": "primary"},
        "second": {"estimator": None, "role": "secondary", "where": "page < 3"},
        "asked": {"role": "secondary", "where": "page > 0"},
    }
    full, lean = (
        liftsift.analyze(shoppers_spec(metrics, **keys), data=DATA) for keys in ({}, {"compare_estimators": "primary"})
    )
    assert set(full.effects.query("estimator == 'weighted'").metric) == set(full.backtest.metric) == set(metrics)
    assert set(lean.effects.query("estimator == 'weighted'").metric) == set(lean.backtest.metric) == {"first", "asked"}
    headlines = [[row for row in readout.to_dict()["effects"] if row["headline"]] for readout in (full, lean)]
    assert not differences(*headlines)
    assert not differences(full.to_dict()["trend"], lean.to_dict()["trend"])
