"""The structure of a pytree in a header: its description under "tree", and the paths of its leaves under "paths"."""

import pathlib
from typing import Any

import jax
import numpy as np

from badag_jax._src.inputs import lists_to_arrays
from badag_jax._src.utils.pytrees import PyTree, is_leaf


@jax.tree_util.register_pytree_with_keys_class
class ByPath(dict[str, Any]):
    """The leaves of a tree whose classes are not at hand, by their paths. Unlike a dict, it keeps their order."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(path), leaf) for path, leaf in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, paths: tuple[str, ...], leaves: Any) -> "ByPath":
        return cls(zip(paths, leaves, strict=True))


def stand_in(header: dict[str, Any]) -> PyTree:
    """A `like` for where there is none."""
    return ByPath.fromkeys(header["paths"], np.zeros(())) if has_custom_nodes(header) else None


def paths_of(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in jax.tree.leaves_with_path(tree)]


def describe(node: PyTree) -> Any:
    if node is None:
        return None
    if type(node) in (list, tuple):
        return {type(node).__name__: [describe(child) for child in node]}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, describe(node[key])] for key in sorted(node)]}
    return "array" if is_leaf(node) else {"custom": type(node).__name__}


def structure(path: pathlib.Path, header: dict[str, Any], like: PyTree) -> Any:
    def build(description: Any) -> PyTree:
        if not isinstance(description, dict):
            return description
        ((kind, content),) = description.items()
        if kind == "custom":
            raise ValueError(f"{path} holds a {content}. Pass `like=`, a pytree with the structure of x, such as x0.")
        if kind == "dict":
            return {key: build(child) for key, child in content}
        return {"list": list, "tuple": tuple}[kind](map(build, content))

    if like is None:
        return jax.tree.structure(build(header["tree"]))
    like = lists_to_arrays(like)
    if paths_of(like) != header["paths"]:
        raise ValueError(f"`like` has the leaves {paths_of(like)}, but {path} has {header['paths']}.")
    return jax.tree.structure(like)


def has_custom_nodes(header: dict[str, Any]) -> bool:
    """Whether it takes the user's code to build the tree."""
    return any(
        getattr(path[-1], "key", None) == "custom" for path, _ in jax.tree.leaves_with_path(header["tree"]) if path
    )
