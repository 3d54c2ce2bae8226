"""FDR families by role, and hypothesis guardrail's own test for harm."""

import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from support import analyze_table, effect, verdicts, with_z

ROLES = {"p": "primary", "s": "secondary", "g": "guardrail"}
RUNNING = {"end": "2026-03-28", "as_of": "2026-03-10"}


def readout(zs, **keys):
    """Analyze metrics with the given z-values. The first letter of a metric's name gives its role."""
    return analyze_table(with_z(**zs), {name: {"column": name, "role": ROLES[name[0]]} for name in zs}, **keys)


def secondaries(count, z):
    return {f"s{number}": z for number in range(count)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deciding", "others", "verdict", "in_one_family"),
    [
        ({"p": 2.3}, secondaries(12, 0.1), "ship", "inconclusive"),
        ({"p": 2.05, "p1": 0.1, "p2": 0.1}, secondaries(20, 8), "inconclusive", "ship"),
        ({"p": 6, "g": -2.2}, secondaries(12, 0.1), "do_not_ship", "ship"),
    ],
)
def test_secondary_metrics_change_no_verdict(deciding, others, verdict, in_one_family):
    assert verdicts(readout(deciding)) == verdicts(readout(deciding | others)) == {"b": verdict}
    first_release = {"fdr": {"family": "all"}, "safeguards": {"guardrail_test": False}}
    assert verdicts(readout(deciding | others, **first_release)) == {"b": in_one_family}


@pytest.mark.slow
def test_q_values_are_bhs_within_each_family():
    zs = {"p": 2.5, "s": 3, "p1": 1, "g": 1.5, "s1": 0.4, "s2": 2, "g1": -1}
    for family, groups in (("role", [*"pspgss", "g1"]), ("all", ["all"] * 7)):
        document = readout(zs, fdr={"family": family})
        rows = pd.DataFrame(document["effects"])
        assert list(rows.q_value) == approx(list(rows.p_value.groupby(groups).transform(stats.false_discovery_control)))
        assert document["testing"]["family"] == family
    assert [hypothesis["family"] for hypothesis in readout(zs)["family"]][:4] == [
        "primary",
        "secondary",
        "primary",
        None,
    ]


@pytest.mark.parametrize("fdr", [{}, {"family": "all"}, {"method": "bonferroni"}, {"side": "one"}])
@pytest.mark.parametrize(("z", "verdict"), [(-1.7, "do_not_ship"), (-1.6, "ship")])
def test_a_guardrail_is_tested_one_sided_and_uncorrected(z, verdict, fdr):
    document = readout({"p": 6, "g": z, "g1": 0, "g2": 0.5}, fdr=fdr)
    assert effect(document, "g")["harm_p_value"] == approx(stats.t.cdf(z, 3998))
    assert effect(document, "p")["harm_p_value"] is None
    assert verdicts(document) == {"b": verdict}


@pytest.mark.parametrize(("z", "verdict"), [(-1.5, "ship"), (-1.8, "keep_running"), (-5, "do_not_ship")])
def test_in_an_interim_analysis_early_harm_to_a_guardrail_withholds_ship(z, verdict):
    document = readout({"p": 7, "g": z} | secondaries(5, 0), **RUNNING)
    assert verdicts(document) == {"b": verdict}
    assert ("early signs of harm" in document["decisions"][0]["why"]) == (verdict == "keep_running")
