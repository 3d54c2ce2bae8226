import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import fdrcorrection

from liftsift.stats.fdr.selected_families import selected_family_q_values


@given(st.integers(0, 10**6), st.floats(0.01, 0.4))
def test_q_values_give_the_two_stage_procedure_at_any_level(seed, alpha):
    rng = np.random.default_rng(seed)
    families = [rng.random(rng.integers(1, 7)) ** rng.choice([1, 1, 6]) for _ in range(rng.integers(1, 12))]
    simes = [min(len(p) * np.sort(p) / np.arange(1, len(p) + 1)) for p in families]
    selected = fdrcorrection(simes, alpha)[0]
    for p, is_selected, q in zip(families, selected, selected_family_q_values(families), strict=True):
        assert list(q <= alpha) == list(is_selected & fdrcorrection(p, alpha * selected.mean())[0])
