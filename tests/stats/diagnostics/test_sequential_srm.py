import numpy as np
import pytest
from scipy import stats

from liftsift.stats.diagnostics.srm_and_balance import (
    DIRICHLET_CONCENTRATIONS,
    sample_ratio_p,
    sequential_sample_ratio_p,
)


def test_it_is_one_over_the_bayes_factor():
    counts, shares = [130, 420, 450], np.array([0.1, 0.45, 0.45])
    mixed = np.mean([stats.dirichlet_multinomial.pmf(counts, each * shares, 1000) for each in DIRICHLET_CONCENTRATIONS])
    assert sequential_sample_ratio_p(counts, [2, 9, 9]) == pytest.approx(
        stats.multinomial.pmf(counts, 1000, shares) / mixed
    )
    assert sequential_sample_ratio_p([5, 5, 1], [1, 1, 0]) == 0


def test_daily_looks_raise_few_false_alarms_and_find_a_real_loss():
    def alarms(test, shares):
        runs = np.random.default_rng(0).multinomial(2000, shares, (200, 28)).cumsum(axis=1)
        return np.mean([any(test(counts, [1, 1]) < 0.05 for counts in run) for run in runs])

    assert alarms(sequential_sample_ratio_p, [0.5, 0.5]) <= 0.05
    assert alarms(sample_ratio_p, [0.5, 0.5]) > 0.15
    assert alarms(sequential_sample_ratio_p, [0.51, 0.49]) > 0.9
