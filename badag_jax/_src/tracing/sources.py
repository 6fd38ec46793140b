"""Finds the NumPy arrays behind a trace's constants, which may be out of date.

Without x64, JAX converts a 64-bit NumPy array once and reuses the result for as long as anything holds it, such as
another jitted function that reads the same array. A later write to the array is then missing even from a new trace.
"""

import collections
import gc
import re
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from badag_jax._src.utils.numerics import default_float

NEARBY = 5000
"""Objects. The search is breadth first, so it usually reaches the data within so many."""

_INSTALLED = re.compile(rf"^{re.escape(sysconfig.get_path('stdlib'))}|[/\\](site|dist)-packages[/\\]")
"""A file of Python's or of a package, which may be in the user's folder or in an outer environment."""
_JITTED: Any = type(jax.jit(lambda: None))


def current_values(constants: list[Any], owner: Any, traced_again: Callable[[], list[Any]]) -> list[np.ndarray]:
    """Each of a trace's `constants`, converted again if it was made from an array that `owner` leads to."""
    values = {id(constant): np.asarray(constant) for constant in constants}
    waiting = {id(constant) for constant in constants if constant.dtype.itemsize >= 4}
    shapes = {constant.shape for constant in constants}
    for number, node in enumerate(_objects_behind(owner) if waiting and default_float() == np.float32 else ()):
        if type(node) is np.ndarray and node.shape in shapes and node.dtype.kind in "iufc":
            for constant in jax.make_jaxpr(lambda array=node: array)().consts:
                if id(constant) in waiting:
                    values[id(constant)] = node.astype(constant.dtype, copy=False)
                    waiting.remove(id(constant))
        if number == NEARBY:
            # What the code makes for itself is never found. Only what JAX has remembered is in a second trace too.
            waiting.intersection_update(map(id, traced_again()))
        if not waiting:
            break
    return [values[id(constant)] for constant in constants]


def _objects_behind(owner: Any) -> Iterator[Any]:
    """What the user's code can reach through closures, attributes and the globals that it names."""
    queue = collections.deque([owner])
    seen = {id(owner): owner}
    while queue:
        node = queue.popleft()
        yield node
        for child in _children(node):
            if id(child) not in seen and not isinstance(child, str | int | float):
                seen[id(child)] = child
                queue.append(child)


def _children(node: Any) -> list[Any]:
    if isinstance(node, types.FunctionType):
        own = [node.__closure__, node.__defaults__, node.__kwdefaults__]
        return own if _INSTALLED.search(node.__code__.co_filename) else own + _globals_read(node)
    if type(node) is _JITTED:
        return [getattr(node, "__wrapped__", None)]
    if isinstance(node, types.ModuleType | jax.Array) or (isinstance(node, type) and _is_installed(node.__module__)):
        return []
    return gc.get_referents(node)


def _is_installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or bool(_INSTALLED.search(file))


def _names_in(function: types.FunctionType) -> set[str]:
    """The globals and the attributes that its code mentions."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return {name for code in codes for name in code.co_names}


def _globals_read(function: types.FunctionType) -> list[Any]:
    """The globals that the code names, and of the modules among them the user's attributes and the submodules."""
    names = _names_in(function)
    found = [function.__globals__[name] for name in names & function.__globals__.keys()]
    for module in [node for node in found if isinstance(node, types.ModuleType)]:
        attributes = vars(module)
        installed = _is_installed(module.__name__)
        named = (attributes[name] for name in names & attributes.keys())
        found += [node for node in named if not installed or isinstance(node, types.ModuleType)]
    return found
