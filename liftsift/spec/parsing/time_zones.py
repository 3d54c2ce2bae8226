"""Time zones by DuckDB's rules.

Python's come from the system, and differ wherever a country has lately changed its clocks. DuckDB places the rows and
runs the filters, so its rules decide, on every machine alike.
"""

import struct
from functools import cache
from io import BytesIO
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

# From 1900 to 2200. No zone has changed its clocks twice within a step.
FIRST_SECOND, LAST_SECOND, STEP = -2_208_988_800, 7_258_118_400, 3 * 86_400
OFFSETS = """SELECT epoch(timezone($zone, to_timestamp(second)))::BIGINT - second AS ahead
             FROM ({}) AS seconds(second)"""


class _Zone(ZoneInfo):
    def __reduce__(self) -> tuple[Any, ...]:
        return zone_named, (self.key,)


@cache
def zone_named(name: str) -> ZoneInfo:
    """KeyError if DuckDB has none of that name."""
    return ZoneInfo(name) if name == "UTC" else _Zone.from_file(BytesIO(_tzif(*_changes(name))), key=name)


def _changes(name: str) -> tuple[list[int], list[int]]:
    """The seconds at which the clocks change, and the offsets from UTC before the first and after each."""
    import duckdb

    def offsets(query: str, **values: list[int]) -> np.ndarray:
        return np.asarray(connection.execute(OFFSETS.format(query), {"zone": name, **values}).fetchnumpy()["ahead"])

    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        try:
            ahead = offsets(f"FROM range({FIRST_SECOND}, {LAST_SECOND}, {STEP})")
        except duckdb.NotImplementedException:
            raise KeyError(name) from None
        (steps,) = np.nonzero(np.diff(ahead))
        before, after = FIRST_SECOND + steps * STEP, FIRST_SECOND + (steps + 1) * STEP
        while np.any(after - before > 1):
            middle = (before + after) // 2
            is_early = offsets("SELECT unnest($seconds::BIGINT[])", seconds=middle.tolist()) == ahead[steps]
            before, after = np.where(is_early, middle, before), np.where(is_early, after, middle)
    return after.tolist(), [int(ahead[0]), *ahead[steps + 1].tolist()]


def _tzif(changes: list[int], offsets: list[int]) -> bytes:
    """The file that ZoneInfo reads (RFC 8536, version 2), with no abbreviations."""
    kinds = list(dict.fromkeys(offsets))
    header = struct.Struct(">4sc15x6l")
    return b"".join(
        [
            header.pack(b"TZif", b"2", 0, 0, 0, 0, 0, 0),
            header.pack(b"TZif", b"2", 0, 0, 0, len(changes), len(kinds), 1),
            struct.pack(f">{len(changes)}q", *changes),
            bytes(map(kinds.index, offsets[1:])),
            *(struct.pack(">lBB", offset, 0, 0) for offset in kinds),
            b"\0\n\n",
        ]
    )
