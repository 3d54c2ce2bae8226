import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from liftsift.engine.integer_lookup import SPREAD, Lookup

WHOLE = st.integers(-(2**63), 2**63 - 1) | st.integers(-3, 40)


@given(st.lists(WHOLE, unique=True, max_size=60), st.lists(WHOLE, max_size=60))
def test_it_finds_what_a_dictionary_does(keys, others):
    asked, known = [*others, *keys], {key: place for place, key in enumerate(keys)}
    places = Lookup(np.array(keys, np.int64)).find(np.array(asked, np.int64))
    assert places.tolist() == [known.get(key, -1) for key in asked]


@pytest.mark.parametrize("shared", [0, 32, 50])
def test_keys_whose_hashes_begin_or_end_alike_are_told_apart(shared):
    inverse = np.uint64(pow(int(SPREAD), -1, 2**64))
    keys = ((np.arange(4000, dtype=np.uint64) << np.uint64(shared)) * inverse).view(np.int64)
    assert Lookup(keys[:2000]).find(keys).tolist() == [*range(2000), *[-1] * 2000]
