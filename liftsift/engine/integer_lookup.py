"""Looks up integer keys in a hash table, which NumPy does several times as fast as DuckDB joins them."""

import numpy as np

# Fibonacci hashing: 2**64 over the golden ratio. It is odd, so no two keys have the same product with it.
SPREAD = np.uint64(0x9E3779B97F4A7C15)
SLOTS_A_KEY = 2


class Lookup:
    """A hash table of different keys, most of which are found with one read of memory.

    The first bits of a key's hash choose its slot, which holds the other bits and the key's place. Keys that lose their
    slot to another are in a smaller table, by a new hash.
    """

    def __init__(self, keys: np.ndarray) -> None:
        self._bits = np.uint64((SLOTS_A_KEY * len(keys) + 1).bit_length())
        self._held = np.zeros(1 << int(self._bits), dtype=np.uint64)
        hashes, slots = self._hashed(keys)
        entries = hashes << self._bits | np.arange(1, len(keys) + 1, dtype=np.uint64)
        self._held[slots] = entries
        lost = np.flatnonzero(self._held.take(slots) != entries)
        self._rest = Lookup(_stirred(hashes[lost])) if len(lost) else None
        self._lost = np.append(lost, -1)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Each key's place among the table's, or −1."""
        hashes, slots = self._hashed(keys)
        held = self._held.take(slots)
        found = hashes << self._bits
        found ^= held
        others = np.flatnonzero(found >= len(self._held))
        places = found.view(np.int64)
        places -= 1
        places[others] = -1
        if self._rest and len(others := others.compress(held.take(others) > 0)):
            places[others] = self._lost.take(self._rest.find(_stirred(hashes.take(others))))
        return np.asarray(places)

    def _hashed(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hashes = keys.view(np.uint64) * SPREAD
        return hashes, (hashes >> (np.uint64(64) - self._bits)).view(np.int64)


def _stirred(hashes: np.ndarray) -> np.ndarray:
    return np.asarray(hashes ^ hashes >> np.uint64(32))
