"""Cuts a function at its largest product with data, so that f(x) = rest(matrix · factor(x), x)."""

import collections
import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from badag_jax._src.tracing.labels import labels_after
from badag_jax._src.tracing.program import Program, cost_of, describe_operation, inlined
from badag_jax._src.tracing.traced import Traced


class Part(NamedTuple):
    """Some of a function's operations."""

    program: Program
    arrays: tuple[int, ...]
    """Which of the function's it reads."""

    def of(self, function: Traced) -> Traced:
        return function._replace(program=self.program, arrays=[function.arrays[index] for index in self.arrays])


class Use(NamedTuple):
    """One `dot_general` of the matrix with something that depends on x."""

    eqn: Any
    side: int
    """The matrix's place among the two operands."""

    @property
    def matrix(self) -> Any:
        return self.eqn.invars[self.side]

    @property
    def factor(self) -> Any:
        return self.eqn.invars[1 - self.side]

    @property
    def result(self) -> Any:
        return self.eqn.outvars[0]

    @property
    def summed(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The axes of the matrix, and those of the factor."""
        axes = self.eqn.params["dimension_numbers"][0]
        return tuple(axes[self.side]), tuple(axes[1 - self.side])

    @property
    def sizes(self) -> tuple[int, int, int]:
        """m, n and k, of an m × n matrix and an n × k factor."""
        shared = math.prod(self.matrix.aval.shape[axis] for axis in self.summed[0])
        return self.matrix.aval.size // shared, shared, self.factor.aval.size // shared


@dataclasses.dataclass(frozen=True, eq=False)
class Product:
    """If the matrix has several uses, their factors stand side by side as the columns of one."""

    uses: list[Use]
    matrix: Part
    factors: Part
    """From x to the factor of each use."""
    results: Part
    """From x to the result of each."""
    rest: Part
    """From those, and x, to the value."""
    other_cost: float
    """That of all else that depends on x."""

    @property
    def sizes(self) -> tuple[int, int, int]:
        return *self.uses[0].sizes[:2], sum(use.sizes[2] for use in self.uses)

    @property
    def dtype(self) -> np.dtype:
        return self.uses[0].result.aval.dtype

    def as_matrix(self, array: jax.Array) -> jax.Array:
        """m × n."""
        axes = self.uses[0].summed[0]
        return jnp.moveaxis(array, axes, range(-len(axes), 0)).reshape(self.sizes[:2])

    def as_factor(self, arrays: Sequence[Any], numpy: Any = jnp) -> Any:
        """n × k."""
        pairs = zip(arrays, self.uses, strict=True)
        moved = [numpy.moveaxis(array, use.summed[1], range(len(use.summed[1]))) for array, use in pairs]
        return numpy.concatenate([array.reshape(self.sizes[1], -1) for array in moved], axis=1)

    def as_product(self, results: Sequence[jax.Array]) -> jax.Array:
        """m × k, or a vector if k is 1."""
        height, _, outputs = self.sizes
        pairs = zip(results, self.uses, strict=True)
        z = jnp.hstack([a.reshape(-1, height).T if use.side else a.reshape(height, -1) for a, use in pairs])
        return z if outputs > 1 else z.ravel()

    def as_results(self, z: jax.Array) -> list[jax.Array]:
        pieces = jnp.split(z.reshape(len(z), -1), np.cumsum([use.sizes[2] for use in self.uses])[:-1], axis=1)
        pairs = zip(pieces, self.uses, strict=True)
        return [(piece.T if use.side else piece).reshape(use.result.aval.shape) for piece, use in pairs]

    def labels(self, leaves: int, labels_of: Callable[[int], Any]) -> np.ndarray:
        """For each entry of the factor, given those of each of the `leaves` of x."""
        jaxpr = self.factors.program.jaxpr
        read = _variables([*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars])
        given = {var: labels_of(leaf) for leaf, var in enumerate(jaxpr.invars[-leaves:]) if var in read}
        pairs: Any = zip(labels_after(jaxpr.eqns, given, jaxpr.outvars), jaxpr.outvars, strict=True)
        return self.as_factor([np.broadcast_to(labels, var.aval.shape) for labels, var in pairs], np)


def find_product(program: Program, arrays: int, leaves: int) -> Product | None:
    """The program's first inputs are so many `arrays`, and its last are the `leaves` of x. It must have no effects."""
    inputs = program.jaxpr.invars
    equations, results = _without_repeats(program.jaxpr)
    x = inputs[-leaves:]
    moving = set(x)
    by_matrix: dict[Hashable, list[Use]] = collections.defaultdict(list)
    cost = 0.0
    for eqn in _needed(equations, results):
        depends = [isinstance(atom, Var) and atom in moving for atom in eqn.invars]
        if any(depends):
            moving.update(eqn.outvars)
            cost += cost_of(eqn)
        if eqn.primitive.name == "dot_general" and sum(depends) == 1 and _is_plain(eqn):
            use = Use(eqn, depends.index(False))
            by_matrix[use.matrix, use.summed[0], use.result.aval.dtype].append(use)
    if not by_matrix:
        return None
    uses = max(by_matrix.values(), key=_cost_of_uses)

    def part(given: list[Any], wanted: list[Any], tree: Any) -> Part:
        own = _needed(equations, wanted, given)
        read = _variables([*(atom for eqn in own for atom in eqn.invars), *wanted])
        kept = tuple(index for index in range(arrays) if inputs[index] in read)
        taken = [*(inputs[index] for index in kept), *inputs[arrays:-leaves], *given]
        jaxpr = Jaxpr([], taken, wanted, own, program.jaxpr.effects, program.jaxpr.debug_info)
        return Part(Program(jaxpr, [], tree), kept)

    return Product(
        uses=uses,
        matrix=part([], [uses[0].matrix], jax.tree.structure(0)),
        factors=part(x, [use.factor for use in uses], jax.tree.structure([0] * len(uses))),
        results=part(x, [use.result for use in uses], jax.tree.structure([0] * len(uses))),
        rest=part([*(use.result for use in uses), *x], results, program.results),
        other_cost=cost - _cost_of_uses(uses),
    )


def _cost_of_uses(uses: list[Use]) -> float:
    return sum(cost_of(use.eqn) for use in uses)


def _is_plain(eqn: Any) -> bool:
    """Whether it is one product of real matrices, with at least 32 bits in all its floats."""
    types = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    floats = all(kind.dtype in (np.float32, np.float64) or kind.dtype.kind in "biu" for kind in types)
    batched = eqn.params["dimension_numbers"][1][0]
    arrays = all(isinstance(atom, Var) and getattr(atom.aval, "size", 0) for atom in eqn.invars)
    return floats and arrays and not batched and types[-1].dtype.kind == "f"


def _variables(atoms: Sequence[Any]) -> set[Var]:
    return {atom for atom in atoms if isinstance(atom, Var)}


def _needed(equations: list[Any], results: list[Any], given: Sequence[Var] = ()) -> list[Any]:
    """Those that it takes to get from the inputs and from what is `given` to the `results`."""
    known = set(given)
    wanted = _variables(results) - known
    found = []
    for eqn in reversed(equations):
        if wanted.intersection(eqn.outvars):
            wanted |= _variables(eqn.invars) - known
            found.append(eqn)
    return found[::-1]


def _without_repeats(jaxpr: Jaxpr) -> tuple[list[Any], list[Any]]:
    """The operations, with those of jitted functions in their place and each one once, and the results."""
    written: list[Any] = []
    results = inlined(ClosedJaxpr(jaxpr, ()), jaxpr.invars, {}, written)
    first = {var: var for var in jaxpr.invars}
    equations: dict[Hashable, Any] = {}

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else first[atom] for atom in atoms]

    for eqn in written:
        kept = equations.setdefault(describe_operation(eqn, first), eqn.replace(invars=read(eqn.invars)))
        first.update(zip(eqn.outvars, kept.outvars, strict=True))
    return list(equations.values()), read(results)
