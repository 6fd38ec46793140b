"""How the layers of a network show in its parameters: as subtrees, or as the leading axis of a stack."""

import collections
import sys
import warnings
from typing import Any

import jax
import numpy as np

from badag_jax._src.utils.pytrees import PyTree


def layer_labels(x: PyTree) -> list[int]:
    """Leaves with the same parent share a label. Flax's boxes around single arrays do not count as parents."""
    layers: dict[Any, int] = {}
    nodes = jax.tree.leaves_with_path(x, is_leaf=_is_flax_box)
    _warn_if_flattened([path for path, _ in nodes if path])
    return [layers.setdefault(path[:-1], len(layers)) for path, node in nodes for _ in jax.tree.leaves(node)]


def _is_flax_box(node: Any) -> bool:
    """An NNX variable, or linen's wrapper for an array's axis names. Flax is not imported for this."""
    boxes = (("flax.nnx", "Variable"), ("flax.core.meta", "AxisMetadata"))
    return any(module in sys.modules and isinstance(node, getattr(sys.modules[module], name)) for module, name in boxes)


def _warn_if_flattened(paths: list[Any]) -> None:
    """The keys of a flat dict, as from a safetensors file, hold the layers that the tree no longer shows."""
    first_seen: dict[Any, tuple[Any, Any]] = {}
    for path in paths:
        key = getattr(path[-1], "key", None)
        layer, expression = _layer_in_key(key)
        if not layer:
            continue
        other_layer, other_key = first_seen.setdefault(path[:-1], (layer, key))
        if layer != other_layer:
            warnings.warn(
                f'`blocks="layer"` puts {other_key!r} and {key!r} into one block, because they are in one dict. For a '
                f"block for each layer of a flat dict, pass `blocks={{name: {expression} for name in params}}`.",
                stacklevel=2,
            )
            return


def _layer_in_key(key: Any) -> tuple[Any, str]:
    """All but the last part of a key that is a path, and the code that finds it."""
    if isinstance(key, tuple):
        return key[:-1], "str(name[:-1])"
    if not isinstance(key, str):
        return None, ""
    separator = max("./", key=key.rfind)
    return key.rpartition(separator)[0], f"name.rpartition({separator!r})[0]"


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
