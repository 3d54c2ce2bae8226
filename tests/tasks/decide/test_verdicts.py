"""The decision rule, and the reason that it gives for each verdict."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.stats.multitest import multipletests

from support import analyze_table, effect, verdicts

GUARD = {"role": "guardrail"}


def experiment(*metrics, arms="ab", **keys):
    """Each metric is (lift, keys). Arms share their noise, so a lift is exact, with a standard error of about 1%."""
    noise = np.random.default_rng(0).normal(size=200)
    base = np.tile(10 + (noise - noise.mean()) / noise.std(), len(arms))
    table = pd.DataFrame({"arm": np.repeat([*arms], 200)})
    for number, (lift, _) in enumerate(metrics):
        table[f"m{number}"] = base + 10 * lift * np.repeat(range(len(arms)), 200)
    return analyze_table(table, {f"m{n}": {"column": f"m{n}", **more} for n, (_, more) in enumerate(metrics)}, **keys)


@pytest.mark.parametrize(
    ("metrics", "verdict", "why"),
    [
        ([(0.1, {})], "ship", 'improves "m0" (+10.0%)'),
        ([(-0.1, {"better": "lower"})], "ship", 'improves "m0" (−10.0%; lower is better)'),
        ([(0.005, {})], "inconclusive", "No primary metric has changed significantly"),
        ([(0.1, {}), (-0.1, {})], "do_not_ship", 'worsens "m1"'),
        ([(0.1, {}), (-0.1, {"role": "secondary"})], "ship", 'also worsens "m1"'),
        ([(0, {}), (0.1, {"role": "secondary"})], "inconclusive", "No primary metric has changed significantly"),
        ([(0.1, {}), (-0.01, GUARD)], "ship", "breaches no guardrail"),
        ([(0.1, {}), (-0.05, GUARD)], "do_not_ship", 'breaches the guardrail on "m1"'),
        ([(0.1, {}), (-0.05, {**GUARD, "margin": 0.1})], "ship", 'also worsens "m1"'),
        (
            [(0.1, {}), (0, {**GUARD, "margin": 0.01})],
            "inconclusive",
            '"m1" could still be worse by more than its guardrail\'s limit of 1%',
        ),
        ([(0.1, {}), (0.2, {**GUARD, "margin": 0.1, "better": "lower"})], "do_not_ship", "breaches the guardrail"),
        ([(0.1, {}), (-0.2, {**GUARD, "margin": 0.1, "better": "lower"})], "ship", "breaches no guardrail"),
    ],
)
def test_the_verdict_and_its_reason(metrics, verdict, why):
    (decision,) = experiment(*metrics)["decisions"]
    assert decision["verdict"] == verdict
    assert why in decision["why"]


def test_the_family_spans_metrics_and_arms():
    rows = experiment((0.011, {}), (0.021, {}), (0.002, {}), arms="abc", fdr={"alpha": 0.06, "method": "bh"})["effects"]
    rejected, q_values, *_ = multipletests([row["p_value"] for row in rows], alpha=0.06, method="fdr_bh")
    assert [row["q_value"] for row in rows] == approx(q_values)
    assert [row["significant"] for row in rows] == list(rejected)
    assert 0 < rejected.sum() < 6


def test_an_interim_analysis_asks_for_more_evidence():
    running = {"end": "2026-03-28", "planned_units": 400}
    final, interim = (experiment((0.025, {}), as_of=as_of, **running) for as_of in ("2026-03-28", "2026-03-27"))
    assert (final["look"], verdicts(final)) == ("final", {"b": "ship"})
    assert (interim["look"], verdicts(interim)) == ("interim", {"b": "keep_running"})
    assert effect(interim, "m0")["ci_low"] < 0 < effect(final, "m0")["ci_low"]
    assert verdicts(experiment((0.05, {}), as_of="2026-03-27", **running)) == {"b": "ship"}
    assert experiment((0.025, {}), schedule="0 6 * * *")["look"] == "interim"
