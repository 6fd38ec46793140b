"""Ways to pass objects through `jax.jit` with their arrays as arguments."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

import jax

PyTree = Any
Parts = list[jax.Array]
"""Variables, or anything shaped like them, as a flat list of arrays."""


_unfinished: list[int] = []
"""The ids of the nodes whose constructors are running."""


def _constructor(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        _unfinished.append(id(self))
        try:
            init(self, *args, **kwargs)
        finally:
            _unfinished.remove(id(self))

    return construct


class Node:
    """A pytree whose attributes are its children, except those named in `_static`.

    Unflattening skips `__init__`, so a constructor may validate and convert its arguments. Only a constructor may
    set attributes, since nothing would read one that is set later.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _remarks: ClassVar[tuple[str, ...]] = ()
    """Attributes that are not part of the pytree at all, and are lost when it is mapped."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if "__init__" in vars(cls) and cls.__module__ != __name__:
            cls.__init__ = _constructor(cls.__init__)  # type: ignore[method-assign]

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        names = _sorted_except(tuple(fields), self._static + self._remarks)
        return [fields[name] for name in names], (names, tuple([getattr(self, name) for name in self._static]))

    @classmethod
    def _unflatten(cls, aux: Any, children: Any) -> Self:
        node = object.__new__(cls)
        vars(node).update(zip(aux[0] + cls._static, (*children, *aux[1]), strict=True))
        return node

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or id(self) not in _unfinished:
            self.__delattr__(name)
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change `{name}`.")

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """Makes a node without its constructor, from attributes that were stored."""
        node = object.__new__(cls)
        vars(node).update(fields)
        return node

    def _replace(self, **changes: Any) -> Self:
        if unknown := [name for name in changes if name not in vars(self) and not hasattr(type(self), name)]:
            raise ValueError(f"{type(self).__name__} has no field {', '.join(map(repr, unknown))}.")
        return self._of(**vars(self) | changes)


@functools.cache
def _sorted_except(names: tuple[str, ...], left_out: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(set(names) - set(left_out)))


@dataclass_transform(kw_only_default=True)
class Record(Node):
    """A `Node` that takes its annotated fields as keywords."""

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)


def is_leaf(obj: Any) -> bool:
    """Whether JAX sees `obj` as one opaque leaf."""
    return jax.tree_util.all_leaves([obj])


def spread_prefix(
    prefix: PyTree, tree: PyTree, name: str, is_entry: Callable[[Any], bool] = lambda node: False
) -> list[Any]:
    """One entry of `prefix` for each leaf of `tree`. `None` counts as an entry."""

    def is_leaf(node: Any) -> bool:
        return node is None or is_entry(node)

    try:
        return jax.tree.structure(tree).flatten_up_to(jax.tree.broadcast(prefix, tree, is_leaf))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` must be a pytree prefix of the variables, but it is {jax.tree.structure(prefix, is_leaf)} "
            f"and they are {jax.tree.structure(tree)}."
        ) from error
