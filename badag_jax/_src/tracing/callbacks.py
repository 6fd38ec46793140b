"""Whether two callbacks do the same. Each trace makes its own, in JAX's wrappers and often from a new lambda."""

import dataclasses
import dis
import functools
import types
import weakref
from typing import Any

import jax
import numpy as np

_IMMUTABLE = (int, float, complex, str, bytes, np.generic, np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)
_copies: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def code_of(function: Any) -> Any:
    """What stays the same from one closure or instance to the next."""
    return getattr(function, "__code__", type(function))


def private_copy(kind: type, attributes: dict[str, Any]) -> Any:
    """An object that only one trace knows, and that a callback may therefore exchange for one with equal attributes."""
    copy: Any = object.__new__(kind)
    vars(copy).update(attributes)
    if hasattr(copy, "__weakref__"):
        _copies[id(copy)] = copy
    return copy


class Callback:
    """Equal to another with the same code, if what that code can reach is the same object or an equal constant.

    They are compared as they are now, since a variable may have been assigned to after the program was compiled.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Callback) and _alike(self.function, other.function)
        except (RecursionError, ValueError):  # It refers to itself, or to an unassigned variable.
            return False


def _alike(a: Any, b: Any, private: bool = False) -> bool:
    """Equal lists and dicts count only if they are `private`: someone may hold any other, and look into it later."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, _IMMUTABLE):
        return bool(a == b)
    if isinstance(a, jax.Array) and not isinstance(a, jax.core.Tracer):
        return a.dtype == b.dtype and a.dtype.kind in "biufc" and np.array_equal(np.asarray(a), np.asarray(b))
    if isinstance(a, tuple) or (private and isinstance(a, list)):
        return len(a) == len(b) and all(_alike(p, q, private) for p, q in zip(a, b, strict=True))
    if private and isinstance(a, dict):
        return _alike(tuple(a.items()), tuple(b.items()), True)
    if isinstance(a, types.FunctionType):
        return _alike_functions(a, b)
    if isinstance(a, types.MethodType):
        return _alike((a.__func__, a.__self__), (b.__func__, b.__self__))
    if isinstance(a, functools.partial):
        return _alike((a.func, a.args, *a.keywords.items()), (b.func, b.args, *b.keywords.items()))
    if dataclasses.is_dataclass(a) and _is_from_jax(type(a)):
        return all(_alike(getattr(a, field.name), getattr(b, field.name)) for field in dataclasses.fields(a))
    return id(a) in _copies and id(b) in _copies and _alike(vars(a), vars(b), True)


def _alike_functions(a: types.FunctionType, b: types.FunctionType) -> bool:
    if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
        return False
    defaults = [(f.__defaults__, *(f.__kwdefaults__ or {}).items()) for f in (a, b)]
    cells = zip(a.__code__.co_freevars, a.__closure__ or (), b.__closure__ or (), strict=True)
    return _alike(defaults[0], defaults[1]) and all(
        p is q or (name not in _assigned(a.__code__) and _alike(p.cell_contents, q.cell_contents, _is_from_jax(a)))
        for name, p, q in cells
    )


def _is_from_jax(definition: Any) -> bool:
    return (definition.__module__ or "").startswith("jax.")


@functools.lru_cache(maxsize=256)
def _assigned(code: types.CodeType) -> set[str]:
    """The variables that the code changes through `nonlocal`, such as a counter."""
    inner = (_assigned(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}.union(*inner)
