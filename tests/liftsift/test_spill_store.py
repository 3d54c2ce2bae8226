import numpy as np
import pyarrow as pa

from liftsift.engine.spill_store import SpillStore


def test_what_does_not_fit_goes_to_a_file_until_its_handle_is_dropped(tmp_path):
    store, value = SpillStore(tmp_path, 12_000), {"x": np.arange(1000.0), "labels": pa.array(["a", None])}
    in_memory, spilled = store.put(value), store.put(value)
    assert in_memory.load() is value
    assert len(list(tmp_path.iterdir())) == 1
    assert np.array_equal(spilled.load()["x"], value["x"])
    assert spilled.load()["labels"] == value["labels"]
    del in_memory, spilled
    assert not list(tmp_path.iterdir())
    assert store.put(value).load() is value
