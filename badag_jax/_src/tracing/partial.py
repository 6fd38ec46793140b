"""Evaluates only the part of a function that some of its results need, when which is known only at run time.

The function is compiled once, in stretches. A stretch is the operations that the same cases need, and has a branch
around it. A `switch` over the cases would compile all that they share once for each.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

from badag_jax._src.jax_tools.sharding.manual import axes_of_type, varying
from badag_jax._src.tracing.program import inlined
from badag_jax._src.utils.pytrees import PyTree

ALWAYS = -1
"""A set of cases is an int with a bit for each. This one has them all."""


def evaluate_case(function: Callable[[], tuple[PyTree, list[Any]]], needs: np.ndarray, case: jax.Array) -> Any:
    """`function()`, which returns something that is always needed and a list of arrays.

    `needs[i, j]` says whether case i needs array j. Those that `case` does not need are zeros.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    values: dict[Any, Any] = {}
    equations: list[Any] = []
    results = inlined(closed, [], values, equations)
    wanted = [ALWAYS] * (len(results) - needs.shape[1]) + [sum(1 << int(i) for i in np.flatnonzero(c)) for c in needs.T]
    stretches, users = _stretches(equations, results, wanted)

    def applies(cases: int) -> jax.Array:
        return jnp.array([bool(cases >> index & 1) for index in range(len(needs))])[case]

    source: dict[Any, int] = {}
    for cases, own in stretches:
        made = [var for eqn in own for var in eqn.outvars]
        source |= dict.fromkeys(made, cases)
        inputs = list(dict.fromkeys(a for eqn in own for a in eqn.invars if isinstance(a, Var) and a in values))
        outputs = [var for var in made if users[var] - {cases}]
        effects = frozenset().union(*(eqn.effects for eqn in own))
        info = closed.jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        jaxpr = Jaxpr([], inputs, outputs, own, effects, info)
        given = [values[var] for var in inputs]

        def run(jaxpr: Jaxpr = jaxpr, given: list[Any] = given) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr, (), *given)

        found = run() if cases == ALWAYS else lax.cond(applies(cases), run, lambda o=outputs: list(_zeros(o)))
        values.update(zip(outputs, found, strict=True))

    def result(atom: Any, cases: int) -> Any:
        value, made_for = (atom.val, ALWAYS) if isinstance(atom, Literal) else (values[atom], source.get(atom, ALWAYS))
        return jnp.asarray(value) if made_for == cases else jnp.where(applies(cases), value, jnp.zeros_like(value))

    return jax.tree.structure(shapes).unflatten(map(result, results, wanted))


def _stretches(equations: list[Any], results: list[Any], wanted: list[int]) -> tuple[list[Any], dict[Any, set[Any]]]:
    """The operations by the cases that need them, in an order that works, and the stretches that read each variable."""
    needed: dict[Any, int] = collections.defaultdict(int)
    users: dict[Any, set[Any]] = collections.defaultdict(set)
    stretches: dict[int, list[Any]] = collections.defaultdict(list)

    def note(atoms: Sequence[Any], cases: int, user: Any) -> None:
        for var in (atom for atom in atoms if isinstance(atom, Var)):
            needed[var] |= cases
            users[var].add(user)

    for atom, cases in zip(results, wanted, strict=True):
        note([atom], cases, "result")
    for eqn in reversed(equations):
        cases = ALWAYS if eqn.effects else 0
        for var in eqn.outvars:
            cases |= needed[var]
        if cases:
            note(eqn.invars, cases, cases)
            stretches[cases].append(eqn)
    # Whatever a stretch reads is needed by all its cases, and so by as many or more.
    order = sorted(stretches, key=lambda cases: (cases != ALWAYS, -cases.bit_count()))
    return [(cases, stretches[cases][::-1]) for cases in order], users


def _zeros(variables: list[Any]) -> Iterator[jax.Array]:
    for aval in (var.aval for var in variables):
        yield varying(jnp.zeros(aval.shape, aval.dtype, out_sharding=aval.sharding), axes_of_type(aval))
