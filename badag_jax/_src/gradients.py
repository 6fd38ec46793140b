"""Checks that a gradient from the user is shaped like the variables."""

from typing import Any

import chex
import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.utils.pytrees import Parts, PyTree


def gradient_leaves(grad: PyTree, x: PyTree, name: str) -> Parts:
    """The leaves of a gradient, which must be shaped like `x`."""
    treedef = jax.tree.structure(x)
    leaves, found = jax.tree.flatten(grad)
    if found != treedef:
        leaves, found = jax.tree.flatten(inputs.lists_to_arrays(grad))
    if found != treedef:
        hint = _pair_hint(grad, treedef)
        raise ValueError(f"`{name}` must have the tree structure of the variables, {treedef}, not {found}.{hint}")
    leaves = [inputs.as_numbers(leaf, name) for leaf in leaves]
    for leaf, variable in zip(leaves, jax.tree.leaves(x), strict=True):
        assert_shape(leaf, variable.shape, name)
    return [leaf if inputs.is_inexact(leaf) else leaf.astype(float) for leaf in leaves]


def _pair_hint(result: Any, treedef: Any) -> str:
    """The way out for a function that returns (value, gradient), or (gradient, aux)."""
    pair = list(enumerate(result)) if isinstance(result, tuple | list) and len(result) == 2 else []
    fitting = [index for index, part in pair if jax.tree.structure(inputs.lists_to_arrays(part)) == treedef]
    if not fitting:
        return ""
    index = max(reversed(fitting), key=lambda index: sum(map(np.size, jax.tree.leaves(result[index]))))
    return f" If the gradient is one of two results, wrap the function: `lambda *args: fun(*args)[{index}]`."


def assert_shape(array: Any, shape: tuple[int, ...], name: str) -> None:
    """`chex.assert_shape`, raising the `ValueError` that bad input gets."""
    if array.shape == shape:
        return  # chex takes as long as a small oracle does.
    chex.assert_shape(
        array,
        shape,
        custom_message=f"`{name}` has shape {array.shape} where {shape} is needed.",
        include_default_message=False,
        exception_type=ValueError,
    )
