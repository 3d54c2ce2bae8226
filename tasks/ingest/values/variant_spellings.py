"""Merges variant names that differ only in spelling, such as in case or spacing."""

import re
from collections.abc import Iterable, Mapping

from liftsift.formatting import normalize_name


def find_respellings(seen: Mapping[str, int], declared: Iterable[str]) -> dict[str, str]:
    """Map each spelling of a variant that is to be replaced to the spec's spelling, or else to the commonest."""
    groups: dict[str, list[str]] = {}
    declared = list(dict.fromkeys(declared))
    for name in declared:
        groups.setdefault(_key(name), []).append(name)
    for name in sorted(seen, key=lambda name: (-seen[name], name)):
        groups.setdefault(_key(name), [name])
    alike = {name: names[0] for name in seen if len(names := groups[_key(name)]) == 1 and names[0] != name}
    for absent in (name for name in declared if name not in seen and name not in alike.values()):
        equal = [name for name in seen if name not in declared and _unpadded(name) == _unpadded(absent)]
        alike |= dict.fromkeys(equal if len(set(map(_key, equal))) == 1 else (), absent)
    return alike


def _unpadded(name: str) -> str:
    """Strip the zeros that pad a decimal, as in 0.50.

    Since 1.1 and 1.10 may be different versions, this is only used to find a declared name that the data lacks.
    """
    return name.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", name) else name


def _key(name: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", normalize_name(name))
