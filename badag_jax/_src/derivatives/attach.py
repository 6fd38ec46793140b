"""Gives a finished solution its derivatives. The loop itself is never differentiated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from badag_jax._src.derivatives.tangents import Conditions, Point, tangents
from badag_jax._src.flags import relaxed
from badag_jax._src.problems.model import Objective
from badag_jax._src.pytrees import PyTree
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status
from badag_jax._src.tracing.traced import Traced


def with_derivatives(objective: Objective, start: Solution, solution: Solution) -> Solution:
    """`solution` came from `frozen(start)`, whose bounds and penalty may have derivatives, as may `objective`."""
    given = start.state.settings
    x, value = _stationary(Conditions(objective, given.box, given.penalty), solution._replace(history=None))
    state = solution.state._replace(settings=solution.state.settings._replace(box=given.box, penalty=given.penalty))
    if solution._answer is None:
        return solution._replace(state=state._replace(x=x), value=value)
    return solution._replace(state=state, _answer=x, value=value)


@jax.custom_jvp
def _stationary(conditions: Conditions, solution: Solution) -> tuple[PyTree, jax.Array]:
    return solution.x, solution.value


@functools.partial(_stationary.defjvp, symbolic_zeros=True)
@relaxed()
def _stationary_jvp(primals: Any, changes: Any) -> Any:
    conditions, solution = primals
    # Through the same function, so that derivatives of higher order are right too.
    x, value = _stationary(conditions, solution)
    leaves, treedef = jax.tree.flatten(x)
    _check_differentiable(conditions.objective, leaves)
    conditions = jax.tree.map(_with_own_rules, conditions, is_leaf=lambda node: isinstance(node, Traced))
    moved = [
        None if isinstance(change, SymbolicZero) or change.dtype == jax.dtypes.float0 else change
        for change in jax.tree.leaves(changes[0])
    ]
    dx, dvalue = _all_tangents(conditions, moved, leaves, solution)
    return (x, value), (treedef.unflatten(dx), dvalue)


def _check_differentiable(objective: Objective, leaves: list[jax.Array]) -> None:
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("A solution in complex variables cannot be differentiated: give `x0` real and imaginary parts.")
    if isinstance(objective, Traced) and objective.program.reads_last_input:
        raise TypeError(
            "The solution of a `GradientOracle` that uses its key cannot be differentiated: one noisy gradient says "
            "little of how the minimiser moves. Pass the exact objective as `problem`."
        )


def _with_own_rules(node: Any) -> Any:
    if isinstance(node, Traced) and not node.program.differentiable:
        return node._replace(program=node.program.unique())
    return node


@jax.jit
def _all_tangents(conditions: Conditions, moved: list[Any], x: list[jax.Array], solution: Solution) -> Any:
    runs, sound = solution.status.shape, _is_stationary(solution)
    if not runs:
        return tangents(conditions, moved, Point(x, solution.value, solution.optimality, sound))
    # A run that failed borrows another's point, so that no NaN of its own reaches parameters that the runs share.
    stand_in = jnp.where(sound.ravel(), jnp.arange(sound.size), jnp.argmax(sound.ravel()))
    x = [leaf.reshape(sound.size, *leaf.shape[len(runs) :])[stand_in].reshape(leaf.shape) for leaf in x]
    shared = len(jax.tree.leaves(conditions.objective))
    each = tangents
    for _ in runs:
        each = jax.vmap(each, (Conditions(None, 0, 0), [None] * shared + [0] * (len(moved) - shared), 0))  # type: ignore
    return each(conditions, moved, Point(x, solution.value, solution.optimality, sound))


def _is_stationary(solution: Solution) -> jax.Array:
    """A run that had no tolerance to meet, or that rounding kept from it, counts if it has half of the digits."""
    state, status = solution.state, solution.status
    untested = (status == Status.STALLED) | ((status == Status.MAX_STEPS) & ~state.settings.testing)
    close = solution.optimality <= np.finfo(solution.optimality.dtype).eps ** 0.5 * state.first_optimality
    return (status == Status.CONVERGED) | (untested & close & ~jnp.isinf(solution.value))
