"""Merges two dicts of mergeable summaries, key by key."""

from typing import Any, TypeVar

K = TypeVar("K")


def merged(ours: dict[K, Any], theirs: dict[K, Any]) -> dict[K, Any]:
    return ours | {key: ours[key].merge(each) if key in ours else each for key, each in theirs.items()}
