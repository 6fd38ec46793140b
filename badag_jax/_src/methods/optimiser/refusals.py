"""Blocks on which an optimiser would not do what it does in a loop of one's own."""

import collections
import math
from typing import Any

import jax

from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.pieces import flattened_matrices
from badag_jax._src.methods.optimiser.conventions import Roles
from badag_jax._src.methods.optimiser.on_block import Factory, Named, OnBlock, by_path
from badag_jax._src.tracing.program import operations
from badag_jax._src.utils.numerics import wide
from badag_jax._src.utils.pytrees import Parts, PyTree

RESHAPING = ("reshape", "broadcast_in_dim", "squeeze", "convert_element_type", "copy")


def refusal_of(
    factory: Factory, numbers: Named, partition: Partition, x: PyTree, states: Any, roles: Roles, argument: str
) -> str:
    """Why these blocks cannot be used, or nothing. `states` has the kinds of each group's state."""
    if partition.count > 1 and any(map(roles.has_blocks_of_its_own, states)):
        return (
            f"`{argument}` has blocks of its own, so `blocks` would cut the variables twice, and most would hardly "
            "ever move. Give `blocks` to only one of the two."
        )
    leaves, treedef = jax.tree.flatten(x)
    if not (cut := flattened_matrices(partition)):
        return ""
    on_block = OnBlock(factory, treedef, cut, argument)
    matrices = [jax.ShapeDtypeStruct(leaves[leaf].shape, wide(leaves[leaf].dtype)) for leaf in cut]
    vectors = [jax.ShapeDtypeStruct((math.prod(matrix.shape),), matrix.dtype) for matrix in matrices]
    if _work(on_block, numbers, matrices) in (None, _work(on_block, numbers, vectors)):
        return ""
    return (
        f"`blocks` cut the leaf {list(by_path(x))[cut[0]] or 'x'} of shape {matrices[0].shape} into vectors, but "
        f'`{argument}` treats a matrix differently from a vector. Keep each leaf whole, as `blocks="layer"` does, or '
        'use `blocks="stacked"` for a stack of layers.'
    )


def _work(on_block: OnBlock, numbers: Named, pieces: Any) -> Any:
    """What a step computes, apart from shapes. It is `None` if the optimiser cannot take such a step by itself."""

    def step(numbers: Named, x: Parts) -> Any:
        return on_block.update(numbers, x, on_block.init(numbers, x), x, 1.0)

    try:
        traced = operations(jax.make_jaxpr(step)(numbers, pieces).jaxpr)
    except (TypeError, ValueError):
        return None
    sized = ((eqn.primitive.name, sum(var.aval.size for var in eqn.outvars)) for eqn in traced)
    computed = collections.Counter(
        (name, size * name.startswith("reduce")) for name, size in sized if name not in RESHAPING
    )
    return computed, [(name, math.prod(shape)) for name, shape, _ in on_block.kinds]
