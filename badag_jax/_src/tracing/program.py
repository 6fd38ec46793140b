"""A trace that equals any other which computes the same."""

import copy
import itertools
import math
import os
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr

from badag_jax._src.jax_tools.batching import PURE_RULES
from badag_jax._src.tracing.callbacks import Callback
from badag_jax._src.tracing.jax_core import jaxprs_in_params, subjaxprs

T = TypeVar("T")

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def _once_each(function: Callable[[Jaxpr], T]) -> Callable[[Jaxpr], T]:
    """Remembers the result while the jaxpr lives. JAX hands out the same one at each call of a jitted function."""
    results: weakref.WeakKeyDictionary[Jaxpr, T] = weakref.WeakKeyDictionary()

    def remembered(jaxpr: Jaxpr) -> T:
        if jaxpr not in results:
            results[jaxpr] = function(jaxpr)
        return results[jaxpr]

    return remembered


class _Description:
    """Of a jaxpr. It is hashed once, however often it is a part of another."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._lines = _describe_jaxpr(jaxpr)
        self._hash = hash(self._lines)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Description) and other._hash == self._hash and other._lines == self._lines


class Program:
    """Static under `jit`, which may therefore run an earlier program in place of an equal one.

    Custom derivative rules are Python functions, which cannot be compared and may read anything. A program that has
    any but JAX's own is not `differentiable`: its derivative must be traced as a program of its own.
    """

    def __init__(self, jaxpr: Jaxpr, references: list[Any], results: Any) -> None:
        """`references` are the jaxpr's first inputs. They stay closed over, so that it reads and writes the user's."""
        self.jaxpr = jaxpr
        self.references = references
        self.results = results
        self._key: Hashable = (_describe_jaxpr(jaxpr), tuple(map(id, references)), results)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and other._hash == self._hash and other._key == self._key

    @property
    def differentiable(self) -> bool:
        return _differentiable(self.jaxpr)

    @property
    def reads_last_input(self) -> bool:
        return self.inputs_of(slice(None))[-1]

    def inputs_of(self, results: slice) -> list[bool]:
        """For each input, whether it can reach these results."""
        places = range(len(self.jaxpr.outvars))
        return dce_jaxpr(self.jaxpr, [place in places[results] for place in places])[1]

    @property
    def is_impure(self) -> bool:
        """Whether it takes results from Python, or from a reference."""
        return bool(self.references) or _calls_python(self.jaxpr)

    @property
    def cost(self) -> float:
        """Roughly how many numbers one call reads. Infinite if it has a loop of unknown length."""
        return _cost(self.jaxpr)

    def unique(self) -> "Program":
        """A copy that equals no other, so that its own derivative rules are used."""
        program = copy.copy(self)
        program._key = object()
        return program


class Unread(Program):
    """A trace that could not be read. It equals no other, and is taken to do whatever is safe to assume."""

    differentiable = False
    is_impure = True
    cost = math.inf

    def __init__(self, jaxpr: Jaxpr, results: Any) -> None:
        self.jaxpr = jaxpr
        self.references = []
        self.results = results
        self._key = object()
        self._hash = hash(self._key)


def _has_rule(eqn: Any) -> bool:
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _own_rule(eqn: Any) -> str | None:
    """The place of the rule if JAX itself defines it, as for `logaddexp`, and does not just wrap the user's code."""
    place = eqn.params["jvp_jaxpr_fun"].debug_info.func_src_info if "jvp_jaxpr_fun" in eqn.params else ""
    file = place.partition(_JAX_FOLDER)[2]
    if file and not any(name in file for name in ("custom_derivatives", "control_flow", "api")):
        return place
    # `defjvps` hides the place of a rule, and ReLU has such a one. A user's rule for it would have JAX's inside it.
    primal = eqn.params["call_jaxpr"].jaxpr
    place = primal.debug_info.func_src_info or ""
    is_relu = file and place.startswith((f"relu at {_JAX_FOLDER}", f"relu6 at {_JAX_FOLDER}"))
    return place if is_relu and not any(map(_has_rule, operations(primal))) else None


@_once_each
def _differentiable(jaxpr: Jaxpr) -> bool:
    return all(
        _own_rule(eqn) if _has_rule(eqn) else all(map(_differentiable, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


@_once_each
def _calls_python(jaxpr: Jaxpr) -> bool:
    return any(eqn.outvars and "callback" in eqn.params for eqn in operations(jaxpr))


@_once_each
def _cost(jaxpr: Jaxpr) -> float:
    return sum(map(cost_of, jaxpr.eqns))


def cost_of(eqn: Any) -> float:
    if inner := list(jaxprs_in_params(eqn.params)):
        return math.inf if eqn.primitive.name == "while" else eqn.params.get("length", 1) * sum(map(_cost, inner))
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
    # Two n × n factors and their product are 3n² numbers, but n³ operations.
    return math.sqrt(math.prod(sizes)) if eqn.primitive.name == "dot_general" else max(sizes, default=0)


def operations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All its equations, and those of the jaxprs inside it."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from operations(inner)


def taken_as_keys(jaxpr: Jaxpr) -> list[bool]:
    """For each input, whether `jax.random` is given it as a key of the legacy kind."""
    keys: set[int] = set()
    for eqn in jaxpr.eqns:
        keys.update(map(id, eqn.invars) if eqn.primitive.name == "random_wrap" else ())
        for inner in jaxprs_in_params(eqn.params):
            keys.update(map(id, itertools.compress(eqn.invars[::-1], taken_as_keys(inner)[::-1])))
    return [id(var) in keys for var in jaxpr.invars]


def inlined(closed: ClosedJaxpr, inputs: Sequence[Any], constants: dict[Any, Any], equations: list[Any]) -> list[Any]:
    """Appends the operations to `equations`, with those of jitted functions in their place. Returns the results."""
    jaxpr = closed.jaxpr
    names = dict(zip(jaxpr.invars, inputs, strict=True)) | {var: Var(var.aval) for var in jaxpr.constvars}
    constants.update(zip(map(names.get, jaxpr.constvars), closed.consts, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit":
            results = inlined(eqn.params["jaxpr"], read(eqn.invars), constants, equations)
        else:
            results = [Var(var.aval) for var in eqn.outvars]
            equations.append(eqn.replace(invars=read(eqn.invars), outvars=results))
        names.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def describe_arrays(arrays: list[Any]) -> Hashable:
    return tuple(map(_describe_array, arrays))


def _describe_jaxpr(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, Any] = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    lines: list[Hashable] = [tuple(var.aval for var in numbers)]
    for line, eqn in enumerate(jaxpr.eqns):
        lines.append(describe_operation(eqn, numbers))
        numbers.update({var: (line, place) for place, var in enumerate(eqn.outvars)})
    return (*lines, _describe_atoms(jaxpr.outvars, numbers))


def describe_operation(eqn: Any, names: dict[Any, Any]) -> Hashable:
    """`names` has one for each variable that it reads."""
    params = (eqn.params["call_jaxpr"], _own_rule(eqn)) if _has_rule(eqn) else eqn.params
    return eqn.primitive, _describe_atoms(eqn.invars, names), _describe(params), eqn.ctx


def _describe_atoms(atoms: Any, names: dict[Any, Any]) -> Hashable:
    return tuple((a.aval, _describe_array(a.val)) if isinstance(a, Literal) else names[a] for a in atoms)


_known_description = _once_each(_Description)


def _describe_inner(jaxpr: Jaxpr) -> _Description:
    """An array that it holds may have been written to since it was last described."""
    return _Description(jaxpr) if holds_arrays(jaxpr) else _known_description(jaxpr)


@_once_each
def holds_arrays(jaxpr: Jaxpr) -> bool:
    params = [value for eqn in jaxpr.eqns for value in eqn.params.values()]
    literals = (atom for eqn in jaxpr.eqns for atom in eqn.invars if isinstance(atom, Literal))
    closed_over = any(isinstance(value, ClosedJaxpr) and value.consts for value in params)
    return closed_over or any(np.ndim(atom.val) for atom in literals) or any(map(holds_arrays, subjaxprs(jaxpr)))


def _describe_array(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype, _describe_array(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


def _describe(value: Any) -> Hashable:
    """A parameter of an operation. What cannot be compared equals nothing, and so is compiled anew."""
    if value is None or type(value) in (int, str):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, dict):
        return tuple((name, (Callback if name == "callback" else _describe)(entry)) for name, entry in value.items())
    if isinstance(value, ClosedJaxpr):
        return _describe_inner(value.jaxpr), tuple(map(_describe_array, value.consts))
    if isinstance(value, Jaxpr):
        return _describe_inner(value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return _describe_array(value)
    # JAX wraps the rule of a `custom_vmap` anew at each call.
    if (rule := getattr(value, "__wrapped__", None)) in PURE_RULES:
        return rule
    try:
        hash(value)
    except TypeError:
        return object()
    return id(type(value)), value
