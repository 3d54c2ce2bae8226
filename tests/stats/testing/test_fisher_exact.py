import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.testing.fisher_exact import FisherExactTest, Rate
from support import moments

rates = st.integers(1, 3000).flatmap(lambda n: st.builds(Rate, st.integers(0, min(n, 25)), st.just(n)))


@given(rates, rates)
def test_the_p_value_is_twice_fishers_one_sided(control, treatment):
    table = [[each.events, each.trials - each.events] for each in (treatment, control)]
    smaller = min(stats.fisher_exact(table, alternative=side).pvalue for side in ("less", "greater"))
    assert FisherExactTest(control, treatment).p_value == approx(min(2 * smaller, 1))


@given(rates, rates)
def test_intervals_leave_out_zero_just_when_the_test_rejects(control, treatment):
    test = FisherExactTest(control, treatment)
    if abs(test.p_value / 0.05 - 1) > 0.01:
        for low, high in filter(None, (test.effect_interval(0.05), test.lift_interval(0.05))):
            assert (not low <= 0 <= high) == (test.p_value < 0.05)


@pytest.mark.parametrize(("control", "treatment"), [(Rate(2, 2000), Rate(11, 1900)), (Rate(1, 300), Rate(3, 9000))])
def test_the_intervals_are_quantiles_of_melded_draws(control, treatment):
    rng = np.random.default_rng(0)
    (low_c, high_c), (low_t, high_t) = (
        [rng.beta(each.events + up, each.trials - each.events + 1 - up, 2_000_000) for up in (0, 1)]
        for each in (control, treatment)
    )
    test = FisherExactTest(control, treatment)
    assert test.effect_interval(0.1) == approx(
        (np.quantile(low_t - high_c, 0.05), np.quantile(high_t - low_c, 0.95)), rel=0.01
    )
    assert np.add(1, test.lift_interval(0.1)) == approx(
        (np.quantile(low_t / high_c, 0.05), np.quantile(high_t / low_c, 0.95)), rel=0.02
    )


def test_all_against_none():
    test = FisherExactTest(Rate(0, 50), Rate(50, 50))
    assert test.p_value == approx(2 / 100_891_344_545_564_193_334_812_497_256)
    assert 0.85 < test.effect_interval(0.05)[0] < test.effect_interval(0.05)[1] == approx(1)
    assert test.lift_interval(0.05) is None


@pytest.mark.parametrize("usual", [0, 1])
def test_independent_units_count_as_they_are(usual):
    pair = [moments((np.arange(size) < rare) != usual) for size, rare in ((500, 1), (700, 9))]
    expected = [Rate(499, 500), Rate(691, 700)] if usual else [Rate(1, 500), Rate(9, 700)]
    assert FisherExactTest.from_moments(pair, Columns(0), usual) == FisherExactTest(*expected, approx(1))


def test_nine_events_in_one_cluster_or_one_amount_are_no_finding():
    cluster, events = np.arange(1800) // 9, 1.0 * (np.arange(1800) < 9)
    none, alone = moments(0 * events, cluster=cluster), moments(events, cluster=cluster)
    assert FisherExactTest.from_moments([none, alone], Columns(0)).p_value == approx(1)
    assert FisherExactTest.from_moments([none, moments(events, cluster=np.arange(1800))], Columns(0)).p_value < 0.004
    assert (
        FisherExactTest.from_moments(
            [moments(0 * events), moments(events + 999 * (np.arange(1800) == 0))], Columns(0)
        ).p_value
        > 0.9
    )


@pytest.mark.parametrize("kind", ["clusters", "amounts"])
def test_clumped_events_keep_the_level(kind):
    rng, cluster, found = np.random.default_rng(0), np.arange(4000) // 10, []
    for _ in range(600):
        if kind == "clusters":
            values = rng.random(4000) < (rng.random(400) < 0.025)[cluster] * rng.random(400)[cluster]
        else:
            values = (rng.random(4000) < 0.005) * rng.lognormal(0, 1.5, 4000)
        groups = cluster if kind == "clusters" else np.arange(4000)
        pair = [moments(values[part], cluster=groups[part]) for part in (slice(800), slice(800, None))]
        found.append(FisherExactTest.from_moments(pair, Columns(0)).p_value <= 0.05)
    assert np.mean(found) <= 0.05


@pytest.mark.parametrize("events", [(0, 1), (1, 0), (2, 3), (4, 5)])
def test_a_sequential_tests_tiny_alpha_leaves_a_few_units_almost_any_effect(events):
    test = FisherExactTest(Rate(events[0], 4), Rate(events[1], 5))
    assert test.effect_interval(1e-100) == approx((-1, 1), abs=1e-6)
    assert not events[0] or test.lift_interval(1e-100)[0] == approx(-1)
