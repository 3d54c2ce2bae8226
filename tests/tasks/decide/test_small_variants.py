"""A handful of units or clusters must not give a confident result."""

import numpy as np
import pandas as pd
from pytest import approx

from support import analyze_table, effect, verdicts


def test_a_covariate_that_happens_to_fit_a_small_variant_exactly_proves_nothing():
    cells = {("a", 0, 0): 15, ("a", 1, 1): 5, ("b", 0, 0): 675, ("b", 0, 1): 75, ("b", 1, 1): 225, ("b", 1, 0): 25}
    rows = pd.DataFrame([cell for cell, count in cells.items() for _ in range(count)], columns=["arm", "x", "y"])
    document = analyze_table(rows, {"y": {"column": "y", "covariates": ["x"]}}, allocation={"a": 2, "b": 98})
    # If one unit in ten differs from its covariate, all of 20 agree with it about one time in eight.
    assert effect(document)["p_value"] > 0.9**20
    assert verdicts(document) == {"b": "inconclusive"}


def test_no_bad_events_in_either_variant_do_not_show_non_inferiority():
    rows = pd.DataFrame({"arm": ["a", "b"] * 40, "y": 0})
    document = analyze_table(rows, {"y": {"column": "y", "better": "lower", "margin": "2%"}})
    assert verdicts(document) == {"b": "inconclusive"}


def test_the_bootstrap_of_a_few_clusters_has_the_standard_error_of_their_means():
    shop = np.repeat(np.arange(8), 30)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"shop": shop, "arm": np.where(shop % 2, "b", "a"), "y": rng.normal(rng.normal(size=8)[shop])})
    document = analyze_table(rows, {"y": {"column": "y", "bootstrap": 4000}}, {"cluster": "shop"})
    errors = rows.groupby(["arm", "shop"]).y.mean().groupby("arm").sem()
    assert effect(document)["se"] == approx(np.hypot(*errors), rel=0.04)
