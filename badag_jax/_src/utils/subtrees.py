"""Arguments that are one number for all the variables, or a pytree prefix of them with a number per subtree."""

from collections.abc import Callable
from typing import Any

import jax

from badag_jax._src.utils.pytrees import PyTree, is_leaf, spread_prefix


def is_schedule(node: Any) -> bool:
    return isinstance(node, jax.tree_util.Partial) or (callable(node) and is_leaf(node))


def is_prefix(argument: Any) -> bool:
    return not (argument is None or is_leaf(argument) or is_schedule(argument))


def map_entries(convert: Callable[[Any], Any], argument: Any) -> Any:
    """`convert` on the one number or schedule, or on each of a prefix. It also gets any `None`."""
    return jax.tree.map(convert, argument, is_leaf=lambda node: node is None or is_schedule(node))


def for_each_leaf(argument: Any, x: PyTree, name: str) -> list[Any]:
    return spread_prefix(argument, x, name, is_schedule)
