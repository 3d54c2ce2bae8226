from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from liftsift.stats.estimation.accumulators.order_statistics import BracketedValues, QuantileSketch


@given(st.lists(st.lists(st.integers(-3, 30), max_size=25), min_size=1, max_size=5), st.integers(1, 7))
def test_two_passes_find_every_order_statistic(blocks, step):
    blocks = [np.array(block, dtype=float) for block in blocks]
    sketch = reduce(QuantileSketch.merge, (QuantileSketch.of(block, step) for block in blocks))
    ranks = np.arange(sketch.count)
    bracketed = reduce(BracketedValues.merge, (BracketedValues.of(block, *sketch.bracket(ranks)) for block in blocks))
    assert bracketed.values_at(ranks).tolist() == sorted(np.concatenate(blocks))
