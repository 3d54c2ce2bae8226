"""Builds Python time zones that follow DuckDB's rules.

Python's own rules come from the operating system, and differ from DuckDB's wherever a country has recently changed its
clocks. DuckDB assigns rows to days and runs the filters, so its rules are used throughout, the same on every machine.
"""

import struct
from functools import cache
from io import BytesIO
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

# Offsets are sampled from 1900 to 2200, in Unix seconds. No zone has changed its clocks twice within one step.
FIRST_SECOND, LAST_SECOND, STEP_SECONDS = -2_208_988_800, 7_258_118_400, 3 * 86_400
OFFSET_QUERY = """SELECT epoch(timezone($zone, to_timestamp(second)))::BIGINT - second AS utc_offset
                  FROM ({}) AS seconds(second)"""


class _PicklableZone(ZoneInfo):
    """A time zone that is pickled by name. A plain ZoneInfo that was read from a file cannot be pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return find_time_zone, (self.key,)


@cache
def find_time_zone(name: str) -> ZoneInfo:
    """Return the time zone of that name with DuckDB's rules, or raise KeyError if DuckDB does not know it."""
    if name == "UTC":
        return ZoneInfo(name)
    transitions, offsets = _find_transitions(name)
    return _PicklableZone.from_file(BytesIO(_encode_tzif(transitions, offsets)), key=name)


def _find_transitions(name: str) -> tuple[list[int], list[int]]:
    """Return the Unix seconds at which a zone's clocks change, and its UTC offsets before the first and after each.

    DuckDB is asked for the offset at regular steps, and each change is then located to the second by bisection.
    """
    import duckdb

    def query_offsets(seconds_query: str, **parameters: list[int]) -> np.ndarray:
        """Return the zone's UTC offset, in seconds, at each Unix second that a query gives."""
        result = connection.execute(OFFSET_QUERY.format(seconds_query), {"zone": name, **parameters})
        return np.asarray(result.fetchnumpy()["utc_offset"])

    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        try:
            offsets = query_offsets(f"FROM range({FIRST_SECOND}, {LAST_SECOND}, {STEP_SECONDS})")
        except duckdb.NotImplementedException:
            raise KeyError(name) from None
        (changing_steps,) = np.nonzero(np.diff(offsets))
        before = FIRST_SECOND + changing_steps * STEP_SECONDS
        after = before + STEP_SECONDS
        while np.any(after - before > 1):
            middle = (before + after) // 2
            middle_offsets = query_offsets("SELECT unnest($seconds::BIGINT[])", seconds=middle.tolist())
            is_before_change = middle_offsets == offsets[changing_steps]
            before, after = np.where(is_before_change, middle, before), np.where(is_before_change, after, middle)
    return after.tolist(), [int(offsets[0]), *offsets[changing_steps + 1].tolist()]


def _encode_tzif(transitions: list[int], offsets: list[int]) -> bytes:
    """Encode a zone's clock changes as the TZif file that ZoneInfo reads (RFC 8536, version 2, no abbreviations)."""
    distinct_offsets = list(dict.fromkeys(offsets))
    header = struct.Struct(">4sc15x6l")
    return b"".join(
        [
            header.pack(b"TZif", b"2", 0, 0, 0, 0, 0, 0),
            header.pack(b"TZif", b"2", 0, 0, 0, len(transitions), len(distinct_offsets), 1),
            struct.pack(f">{len(transitions)}q", *transitions),
            bytes(map(distinct_offsets.index, offsets[1:])),
            *(struct.pack(">lBB", offset, 0, 0) for offset in distinct_offsets),
            b"\0\n\n",
        ]
    )
