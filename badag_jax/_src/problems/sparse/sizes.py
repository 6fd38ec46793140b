"""Array sizes that were chosen for earlier patterns. To use them again for a similar one is to compile nothing.

Rounding a size up to a fixed step would not do, since of two similar patterns one may lie on either side of it.
"""

import collections
from collections.abc import Hashable
from typing import Any

SIMILAR = 1.5
"""Patterns are tried in each other's sizes if their numbers of entries are within this factor."""

_chosen: collections.deque[tuple[Hashable, int, Any]] = collections.deque(maxlen=512)


def similar(kind: Hashable, entries: int) -> list[Any]:
    """The oldest first, so that one pattern always gets the same, and with it the same rounding."""
    return [size for of, count, size in list(_chosen) if of == kind and count / SIMILAR <= entries <= count * SIMILAR]


def remember(kind: Hashable, entries: int, size: Any) -> None:
    _chosen.append((kind, entries, size))


def room_for(kind: Hashable, needed: int) -> int:
    """At least `needed`."""
    room = next((size for size in similar(kind, needed) if size >= needed), None)
    if room is None:
        remember(kind, needed, room := needed + needed // 8 + int(5 * needed**0.5))
    return room
