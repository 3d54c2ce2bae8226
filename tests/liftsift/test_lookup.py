import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from liftsift.engine.lookup import Lookup

WHOLE = st.integers(-(2**63), 2**63 - 1) | st.integers(-3, 40)


@given(st.lists(WHOLE, unique=True, max_size=60), st.lists(WHOLE, max_size=60))
def test_it_finds_what_a_dictionary_does(keys, others):
    asked, known = [*others, *keys], {key: place for place, key in enumerate(keys)}
    places, values = Lookup(np.array(keys, np.int64), 10 * np.arange(len(keys))).find(np.array(asked, np.int64))
    assert places.tolist() == [known.get(key, -1) for key in asked]
    assert (values == 10 * places)[places >= 0].all()
