"""Variant names that are spelled in several ways."""

import re
from collections.abc import Iterable, Mapping

from liftsift.spec.values import folded


def respellings(seen: Mapping[str, int], declared: Iterable[str]) -> dict[str, str]:
    """Each spelling that is to be read as another: as the spec's, or else as the commonest."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(declared):
        groups.setdefault(_key(name), []).append(name)
    for name in sorted(seen, key=lambda name: (-seen[name], name)):
        groups.setdefault(_key(name), [name])
    return {name: names[0] for name in seen if len(names := groups[_key(name)]) == 1 and names[0] != name}


def _key(name: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", folded(name))
