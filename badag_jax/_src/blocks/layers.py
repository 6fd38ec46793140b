"""How the layers of a network show in its parameters: as subtrees, or as the leading axis of a stack."""

import collections
import sys
from typing import Any

import jax
import numpy as np

from badag_jax._src.utils.pytrees import PyTree


def layer_labels(x: PyTree, by_keys: bool = True) -> list[int]:
    """Leaves with the same parent share a label. Flax's boxes around single arrays do not count as parents.

    The keys of a flat dict, as from a safetensors file, hold the parents that the tree no longer shows.
    """
    layers: dict[Any, int] = {}

    def label(path: Any) -> int:
        in_key = _parent_in_key(getattr(path[-1], "key", None)) if path and by_keys else ""
        return layers.setdefault((path[:-1], in_key), len(layers))

    return [label(path) for path, node in jax.tree.leaves_with_path(x, _is_flax_box) for _ in jax.tree.leaves(node)]


def _is_flax_box(node: Any) -> bool:
    """An NNX variable, or linen's wrapper for an array's axis names. Flax is not imported for this."""
    boxes = (("flax.nnx", "Variable"), ("flax.core.meta", "AxisMetadata"))
    return any(module in sys.modules and isinstance(node, getattr(sys.modules[module], name)) for module, name in boxes)


def _parent_in_key(key: Any) -> Any:
    """All but the last part of a key that is a path."""
    if isinstance(key, tuple):
        return key[:-1] or ""
    return key.rpartition(max("./", key=key.rfind))[0] if isinstance(key, str) else ""


def stack_depth(x: PyTree, stack: list[int]) -> int:
    """The length of the leading axis, which the leaves with these numbers must share."""
    if not stack:
        return 0
    leaves = jax.tree.leaves_with_path(x)
    shapes = {jax.tree_util.keystr(leaves[leaf][0]) or "x": np.shape(leaves[leaf][1]) for leaf in stack}
    lengths = collections.Counter(shape[0] for shape in shapes.values() if shape)
    depth = max(lengths, key=lengths.__getitem__, default=0)
    for name, shape in shapes.items():
        if shape[:1] != (depth,):
            usual = next((other for other in shapes if shapes[other][:1] == (depth,)), None)
            needed = "a leading axis" if usual is None else f"a leading axis of length {depth}, as {usual} has"
            raise ValueError(
                f"`blocks` is 'stacked' for the leaf {name} of shape {shape}, so it needs {needed}. Give what is not "
                "in the stack a label of its own, as in `blocks={'embedding': 0, 'layers': 'stacked', 'head': 1}`."
            )
    return depth
