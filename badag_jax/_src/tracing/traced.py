"""A function as it is now: what it computes, apart from the numbers that it reads."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.sharding import NamedSharding, PartitionSpec, use_abstract_mesh

from badag_jax._src.inputs import to_device
from badag_jax._src.jax_tools.sharding.explicit import automatic, explicit_sharding, resharded, users_mesh
from badag_jax._src.jax_tools.sharding.manual import axes_of_type, varying, varying_axes
from badag_jax._src.tracing.callbacks import code_of
from badag_jax._src.tracing.mistakes import hint_at_the_host, require_steady
from badag_jax._src.tracing.program import Program, Unread, describe_arrays, holds_arrays
from badag_jax._src.tracing.sources import current_values
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.pytrees import PyTree, Record


class Traced(Record):
    """A pytree that can be called like the function it was traced from. Only `program` decides what is compiled."""

    _static = ("program",)

    program: Program
    arrays: list[jax.Array]
    scalars: dict[str, jax.Array]
    """A vector per dtype, since every argument of a compiled program has a cost."""

    def __call__(self, *args: PyTree) -> PyTree:
        return _evaluate(self, args)


class Frozen:
    """A `Traced` that is static under `jit`: it equals another only if the numbers that they read are equal too."""

    def __init__(self, traced: Traced) -> None:
        self.traced = traced
        self._key = traced.program, describe_arrays(jax.tree.leaves(traced))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and other._key == self._key

    def __call__(self, *args: PyTree) -> PyTree:
        return self.traced(*args)


class Shared(Record):
    """A `Traced` without leaves, so that a sweep does not copy what it reads for each run."""

    _static = ("program",)

    program: Frozen

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program(*args)


@jax.jit
def _evaluate(traced: Traced, args: PyTree) -> PyTree:
    """Jitted so that it is traced once, however many branches use it. Each keeps only the results that it needs."""
    scalars = [entry for name in sorted(traced.scalars) for entry in jnp.unstack(traced.scalars[name])]
    jaxpr = traced.program.jaxpr
    given = [*traced.program.references, *traced.arrays, *scalars, *jax.tree.leaves(args)]
    given = _as_traced(given, jaxpr)
    constants = len(jaxpr.constvars)
    results = jax.core.eval_jaxpr(jaxpr, given[:constants], *given[constants:])
    return traced.program.results.unflatten(map(automatic, results))


def _as_traced(arrays: list[jax.Array], jaxpr: Jaxpr) -> list[jax.Array]:
    """The inputs, with the mesh axes in their types that the program was traced with."""
    types = [variable.aval for variable in [*jaxpr.constvars, *jaxpr.invars]]
    if found := next(filter(None, (explicit_sharding(atom.aval) for atom in [*jaxpr.invars, *jaxpr.outvars])), None):
        replicated = NamedSharding(found.mesh, PartitionSpec())
        arrays = [resharded(a, explicit_sharding(kind) or replicated) for a, kind in zip(arrays, types, strict=True)]
    return [varying(a, axes_of_type(kind)) for a, kind in zip(arrays, types, strict=True)]


class Tracing:
    """Traces functions that read the same data, which goes to the device once.

    Args:
        owner: the user's objects through which that data is reached.
        x: the variables. Inside `shard_map`, the functions' arguments vary as they do.
        argument: the name under which the user has passed this code. With it, a new program is traced twice, to
            refuse code that computes something else each time.
        code: what tells that code from any other, if `owner` is not the function itself.
        every_number: whether integers, 0 and 1 are inputs too, so that any numbers give the same program.
    """

    def __init__(
        self, owner: Any, x: PyTree, argument: str | None = None, code: Any = None, every_number: bool = False
    ) -> None:
        self._every_number = every_number
        self._owner = owner
        self._argument = argument
        self._code = code or code_of(owner)
        self._axes = varying_axes(x)
        self._placed: dict[int, tuple[Any, jax.Array]] = {}

    def __call__(self, function: Callable[..., PyTree], *examples: PyTree) -> tuple[Traced, PyTree]:
        """`function` for arguments shaped like `examples`, and the shapes of its results."""
        return self._trace(function, examples, to_device)

    def frozen(self, function: Callable[..., PyTree], *examples: PyTree) -> Frozen:
        return Frozen(self._trace(function, examples, np.array)[0])

    def _trace(
        self, function: Callable[..., PyTree], examples: Any, place: Callable[[Any], Any]
    ) -> tuple[Traced, PyTree]:
        if self._axes:
            examples = varying(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), examples), self._axes)

        def trace() -> tuple[ClosedJaxpr, PyTree]:
            # JAX remembers a trace by the function's identity, so the function is a new one.
            return _on_either_mesh(lambda: jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples))

        with noting(hint_at_the_host if self._argument == "problem" else lambda error: None):
            closed, shapes = trace()
        opened = _open(closed, jax.tree.structure(shapes), self._every_number)
        new = [a for a in opened.arrays if not isinstance(a, jax.Array | jax.Ref) and id(a) not in self._placed]
        for array, value in zip(
            new, current_values(new, self._owner, lambda: _open(trace()[0], None).arrays), strict=True
        ):
            self._placed[id(array)] = array, place(value)
        arrays = [self._placed[id(a)][1] if id(a) in self._placed else automatic(a) for a in opened.arrays]
        scalars = {name: place(np.array(found, name)) for name, found in opened.scalars.items()}
        if self._argument is not None:
            require_steady(self._argument, (self._code, hash(opened.program)), closed, lambda: trace()[0])
        return Traced(program=opened.program, arrays=arrays, scalars=scalars), shapes


def _on_either_mesh(trace: Callable[[], tuple[ClosedJaxpr, PyTree]]) -> tuple[ClosedJaxpr, PyTree]:
    """Trace a user's code with automatic axes, or with explicit ones if it names them or closes over such arrays."""
    try:
        traced = trace()
    except ValueError:
        if (mesh := users_mesh()) is None:
            raise
    else:
        if (sharding := next(filter(None, map(explicit_sharding, traced[0].consts)), None)) is None:
            return traced
        mesh = sharding.mesh.abstract_mesh
    with use_abstract_mesh(mesh):
        return trace()


class _Opened(NamedTuple):
    """A trace, and the values of its first inputs."""

    program: Program
    arrays: list[Any]
    scalars: dict[str, list[Any]]


def _open(closed: ClosedJaxpr, results: Any, every_number: bool = False) -> _Opened:
    """Without this, each new float in the user's code compiles a new program.

    It holds the library's one fallback. Traces are no stable interface, and one that cannot be read is compiled anew.
    """
    try:
        rewritten = _Rewritten(closed, every_number)
        program = Program(rewritten.jaxpr(), list(rewritten.references.values()), results)
    except Exception:
        logging.getLogger("badag_jax").debug("A trace could not be read, so it is compiled anew.", exc_info=True)
        return _Opened(Unread(closed.jaxpr, results), list(closed.consts), {})
    scalars = {name: list(found.values()) for name, found in rewritten.scalars.items()}
    return _Opened(program, list(rewritten.arrays.values()), scalars)


class _Rewritten:
    """A trace, rewritten so that the arrays and the floats that it reads are inputs."""

    def __init__(self, closed: ClosedJaxpr, every_number: bool) -> None:
        self._every_number = every_number
        self.references: dict[Var, Any] = {}
        self.arrays: dict[Var, Any] = {}
        self.scalars: dict[str, dict[Var, Any]] = {}
        self._known: dict[int, Var] = {}
        self._equations: list[Any] = []
        self._closed = closed
        # XLA simplifies the program with these: sums with 0, products with 1, and constant powers.
        powers = [eqn.invars[1] for eqn in closed.jaxpr.eqns if eqn.primitive.name == "pow"]
        self._built_in = {0, 1} | {
            float(np.real(p.val)) for p in powers if isinstance(p, Literal) and not np.ndim(p.val)
        }
        self._outputs = self._copy(closed, closed.jaxpr.invars)

    def jaxpr(self) -> Jaxpr:
        original = self._closed.jaxpr
        scalars = (var for name in sorted(self.scalars) for var in self.scalars[name])
        inputs = [*self.references, *self.arrays, *scalars, *original.invars]
        info = original.debug_info._replace(arg_names=None, result_paths=None)
        return Jaxpr([], inputs, self._outputs, self._equations, original.effects, info)

    def _copy(self, closed: ClosedJaxpr, inputs: Any) -> list[Any]:
        jaxpr = closed.jaxpr
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))
        renamed |= {var: self._array(var.aval, a) for var, a in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any) -> Any:
            return self._literal(atom) if isinstance(atom, Literal) else renamed[atom]

        for eqn in jaxpr.eqns:
            operands = [read(atom) for atom in eqn.invars]
            if eqn.primitive.name == "jit" and (eqn.params["jaxpr"].consts or holds_arrays(eqn.params["jaxpr"].jaxpr)):
                # A jitted function would keep what it closes over to itself.
                results = self._copy(eqn.params["jaxpr"], operands)
            else:
                results = [Var(var.aval) for var in eqn.outvars]
                self._equations.append(eqn.replace(invars=operands, outvars=results))
            renamed.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _array(self, aval: Any, array: Any) -> Var:
        if id(array) not in self._known:
            self._known[id(array)] = var = Var(aval)
            (self.references if isinstance(array, jax.Ref) else self.arrays)[var] = array
        return self._known[id(array)]

    def _literal(self, literal: Any) -> Any:
        aval = literal.aval
        if aval.ndim:
            return self._array(aval, literal.val)
        number = np.array(literal.val, aval.dtype)
        if not self._every_number and (not jnp.issubdtype(aval.dtype, jnp.floating) or float(number) in self._built_in):
            return literal
        var = Var(aval)
        self.scalars.setdefault(aval.dtype.name, {})[var] = number
        return var
