"""Fit the metrics' details into the report's size limit, by compressing them for the page's script to unpack.

Details differ mostly in their numbers. So their lines are stored once, with a 0 in place of each number, and a detail
is stored as the indexes of its lines followed by its numbers.
"""

import base64
import gzip
import re
from dataclasses import dataclass

NUMBER = re.compile(r"[0-9][0-9.]*")


@dataclass(frozen=True)
class DetailBody:
    """A metric's detail as plain `markup`, as `compressed` text, or neither if it is left out."""

    markup: str | None = None
    compressed: str | None = None


def fit_to_size(markups: list[str], max_bytes: int) -> tuple[list[DetailBody], str | None]:
    """Return the details within `max_bytes`, and the compressed lines that they share, if any are compressed.

    As many as possible are kept, the earlier ones first. Any room that is left goes to storing them uncompressed.
    """
    sizes = [len(markup.encode(errors="replace")) for markup in markups]
    if sum(sizes) <= max_bytes:
        return [DetailBody(markup) for markup in markups], None
    lines: dict[str, int] = {}
    packed = [_pack(markup, lines) for markup in markups]
    shared = _compress("\n".join(lines))
    room, bodies = max_bytes - len(shared), []
    for compressed in packed:
        if len(compressed) <= room:
            bodies.append(DetailBody(compressed=compressed))
            room -= len(compressed)
        else:
            bodies.append(DetailBody())
    for index, size in enumerate(sizes):
        room -= size - len(bodies[index].compressed or "")
        if room < 0:
            break
        bodies[index] = DetailBody(markups[index])
    return bodies, shared


def _pack(markup: str, lines: dict[str, int]) -> str:
    """Return a detail's compressed form, adding any new lines of its own to `lines`."""
    indexes = [str(lines.setdefault(line, len(lines))) for line in NUMBER.sub("0", markup).split("\n")]
    return _compress(f"{' '.join(indexes)}\n{' '.join(NUMBER.findall(markup))}")


def _compress(text: str) -> str:
    return base64.b64encode(gzip.compress(text.encode(errors="replace"), compresslevel=6, mtime=0)).decode()
