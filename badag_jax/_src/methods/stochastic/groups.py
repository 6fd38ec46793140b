"""Which coordinates share a matrix."""

from typing import Any

import jax
import numpy as np

from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.utils.capacity import WORKING_COPIES, lack_of_room
from badag_jax._src.utils.numerics import wide_real
from badag_jax._src.utils.pytrees import PyTree

LARGEST = 256
SMALLEST = 16
"""Default block sizes. They shrink from one to the other once the matrices would hold over `MAX_ENTRIES` numbers."""

MAX_ENTRIES = 2**20


def group(blocks: Any, x: PyTree) -> dict[str, Any]:
    """The fields of a `Preconditioner`."""
    leaves = jax.tree.leaves(x)
    parts = [2 if np.iscomplexobj(leaf) else 1 for leaf in leaves]
    total = sum(leaf.size * each for leaf, each in zip(leaves, parts, strict=True))
    if blocks is None:
        count = -(-total // int(np.clip(MAX_ENTRIES // total, SMALLEST, LARGEST)))
        return _checked(count, -(-total // count), leaves)
    partition = make_partition(blocks, x)
    labels = np.empty(partition.size, np.int32)
    labels[slice(None) if partition.order is None else partition.order] = np.repeat(
        range(partition.count), partition.sizes
    )
    labels = np.repeat(labels, np.repeat(parts, [leaf.size for leaf in leaves]))
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    fields = _checked(len(sizes), int(sizes.max()), leaves)
    places = np.empty(total, np.int32)
    places[order] = np.arange(total) + (np.arange(len(sizes)) * sizes.max() - np.cumsum(sizes) + sizes)[labels[order]]
    if np.array_equal(places, np.arange(total)):
        return fields
    members = np.full(len(sizes) * sizes.max(), total, np.int32)
    members[places] = np.arange(total)
    return fields | {"members": members.reshape(len(sizes), -1), "places": places}


def _checked(count: int, size: int, leaves: list[Any]) -> dict[str, Any]:
    needed = WORKING_COPIES * count * size**2 * wide_real(*(leaf.dtype for leaf in leaves)).itemsize
    if lack := lack_of_room(needed):
        raise ValueError(
            f"With these `blocks`, Stochastic keeps {count:,} matri{'x' if count == 1 else 'ces'} of "
            f"{size:,} × {size:,}, and {lack}. Leave `blocks` out, or make the largest block smaller."
        )
    return {"count": count, "size": size}
