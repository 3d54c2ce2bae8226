"""Finding whole numbers among others, which NumPy does several times as fast as DuckDB joins them."""

import numpy as np

# Fibonacci hashing: 2**64 over the golden ratio.
SPREAD = np.uint64(0x9E3779B97F4A7C15)
SLOTS_A_KEY = 3


class Lookup:
    """A hash table of different keys with a value each. A key whose slot is taken has the next free one."""

    def __init__(self, keys: np.ndarray, values: np.ndarray) -> None:
        # A key and its value share a line of the cache. The last row is what a free slot, −1, points to.
        self._rows = np.column_stack([np.append(keys, 0), np.append(values, 0)]).astype(np.int64, copy=False)
        self._bits = (SLOTS_A_KEY * len(keys) + 1).bit_length()
        self._slots = np.full(1 << self._bits, -1, dtype=np.int32)
        places, slots = np.arange(len(keys)), self._first_slots(self._rows[:-1, 0])
        while len(places):
            free = self._slots.take(slots) < 0
            self._slots[slots[free]] = places[free]
            lost = self._slots.take(slots) != places
            places, slots = places[lost], (slots[lost] + 1) % len(self._slots)

    def find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each key's place among the table's, or −1, and its value."""
        slots = self._first_slots(keys)
        places = self._slots.take(slots)
        rows = self._rows.take(places, axis=0)
        pending = np.flatnonzero((rows[:, 0] != keys) & (places >= 0))
        slots = slots[pending]
        while len(pending):
            slots = (slots + 1) % len(self._slots)
            places[pending] = own = self._slots.take(slots)
            rows[pending] = found = self._rows.take(own, axis=0)
            lost = (found[:, 0] != keys[pending]) & (own >= 0)
            pending, slots = pending[lost], slots[lost]
        return places, rows[:, 1]

    def _first_slots(self, keys: np.ndarray) -> np.ndarray:
        slots = keys.view(np.uint64) * SPREAD
        slots >>= np.uint64(64 - self._bits)
        return slots.view(np.int64)
