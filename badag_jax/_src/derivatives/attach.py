"""Gives a finished solution its derivatives.

Those of a stationary point come from the implicit function theorem. A run that only used up its steps is replayed in
forward mode. Any other has NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.derivatives.forward_only import Reverse, forward_only
from badag_jax._src.derivatives.nonunique import Replay, by_run, open_directions
from badag_jax._src.derivatives.tangents import Conditions, Tangents, change_of, tangents
from badag_jax._src.inputs import frozen, is_inexact
from badag_jax._src.jax_tools.flags import exact_products, relaxed
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.problems.model import Objective
from badag_jax._src.solution import Solution
from badag_jax._src.status import Status
from badag_jax._src.stopping.optimality import optimality_at
from badag_jax._src.tracing.traced import Traced
from badag_jax._src.utils.numerics import ROUNDING
from badag_jax._src.utils.pytrees import Parts, PyTree


def with_derivatives(
    replay: Replay, objective: Objective, start: Run, limit: jax.Array, solution: Solution
) -> Solution:
    """`solution` came from `frozen(start)`, which may have derivatives, as may `objective`."""
    return _with_results(
        solution._replace(state=solution.state._replace(settings=start.state.settings)),
        _attached(replay, objective, start, limit, solution),
    )


@jax.custom_jvp
def with_unknown_derivatives(results: PyTree, sources: PyTree) -> PyTree:
    """`results`, whose derivatives are NaN wherever `sources` have any, where a zero would pass for an answer."""
    return results


@with_unknown_derivatives.defjvp
@relaxed()
def _unknown_jvp(primals: Any, changes: Any) -> Any:
    moved = sum(jnp.sum(change.real) for change in _moved(changes[1]) if change is not None)
    unknown = jax.tree.map(lambda a: _nan_unless(jnp.array(False), jnp.full_like(a, moved)), primals[0])
    return with_unknown_derivatives(*primals), unknown


def _without_settings(solution: Solution) -> Solution:
    return solution._replace(state=solution.state._replace(settings=None))


def _results(solution: Solution) -> Parts:
    """The numbers that a run computes."""
    return list(filter(is_inexact, jax.tree.leaves(_without_settings(solution))))


def _with_results(solution: Solution, results: Parts) -> Solution:
    new = iter(results)
    changed = jax.tree.map(lambda leaf: next(new) if is_inexact(leaf) else leaf, _without_settings(solution))
    return changed._replace(state=changed.state._replace(settings=solution.state.settings))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(replay: Replay, objective: Objective, start: Run, limit: jax.Array, solution: Solution) -> Parts:
    return _results(solution)


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(replay: Replay, primals: Any, changes: Any) -> Any:
    with relaxed(), exact_products(primals[1].state.training is None):
        return _with_tangents(replay, primals, changes)


def _with_tangents(replay: Replay, primals: Any, changes: Any) -> Any:
    # Through the same function, so that derivatives of higher order are right too.
    objective, start, limit, solution = primals
    if solution.model_state is not None:
        raise TypeError(
            "A run with a `model_state` has no derivative, since that state is no function of x. Differentiate a "
            "problem in which it is fixed, and is passed in `args`."
        )
    if start.best is not None:
        raise TypeError("A point that `early_stopping` has kept has no derivative. Run for its `kept_step` without.")
    if isinstance(method := start.state.settings.method, Alternating) and method.has_functions:
        raise TypeError(
            "A run of `Alternating` with functions of your own has no derivative. Differentiate "
            "`bj.solve(problem, jax.lax.stop_gradient(sol.x), method=bj.LBFGS())`, which starts at its answer."
        )
    results = _attached(replay, *primals)
    refusal = _why_not_implicit(objective, jax.tree.leaves(solution.x))
    objective = jax.tree.map(_with_own_rules, objective, is_leaf=lambda node: isinstance(node, Traced))
    settings = start.state.settings
    moves = changes[1].state.settings
    stationary = jnp.zeros_like(solution.status, bool)
    implicit = list(map(jnp.zeros_like, results))
    moved = _moved(changes[:2])
    if refusal is None:
        conditions = Conditions(objective, settings.box, settings.penalty)
        solved = _with_results(solution, results)
        x = jax.tree.leaves(solved.x)
        start_change = _start_change(start, _moved(changes[1].state.x))
        own = _moved(Conditions(changes[0], moves.box, moves.penalty))
        stationary, found = _implicit(conditions, own, solved, start_change)
        wanted = stationary & (found.conditioning.spectrum.singular | ~found.conditioning.spectrum.regular)
        given: Any = (objective, start), moved, limit, wanted, found.conditioning, x, found.x, start_change
        more = forward_only(functools.partial(open_directions, replay), frozen(x), *given, reverse=Reverse.ZERO)
        implicit = _as_results(solved, [a + b for a, b in zip(found.x, more, strict=True)], found.value)
    given = objective, start, moved, solution, stationary
    others = forward_only(functools.partial(_replayed, replay), frozen(results), *given, reverse=refusal or Reverse.NAN)
    return results, [by_run(stationary, a, b) for a, b in zip(implicit, others, strict=True)]


def _moved(changes: Any) -> list[Any]:
    leaves = jax.tree.leaves(changes)
    return [None if isinstance(leaf, SymbolicZero) or leaf.dtype == jax.dtypes.float0 else leaf for leaf in leaves]


def _start_change(start: Run, moved: list[Any]) -> Parts | None:
    if all(change is None for change in moved):
        return None
    return [jnp.zeros_like(a) if d is None else d for a, d in zip(jax.tree.leaves(start.state.x), moved, strict=True)]


def _why_not_implicit(objective: Objective, leaves: Parts) -> str | None:
    if any(map(jnp.iscomplexobj, leaves)):
        return "A solution in complex variables has no reverse-mode derivative: give `x0` real and imaginary parts."
    if isinstance(objective, Traced) and objective.program.reads_last_input:
        return (
            "The solution of a `GradientOracle` that uses its key has no reverse-mode derivative: one noisy gradient "
            "says little of how the minimiser moves. Pass the exact objective as `problem`."
        )
    return None


def _with_own_rules(node: Any) -> Any:
    if isinstance(node, Traced) and not node.program.differentiable:
        return node._replace(program=node.program.unique())
    return node


def _replayed(
    replay: Replay, objective: Objective, start: Run, moved: list[Any], solution: Solution, stationary: jax.Array
) -> Parts:
    """The changes of the runs that are not `stationary`."""
    used = sum((jnp.any(change != 0) for change in moved if change is not None), start=0) > 0
    unknown = [jnp.where(used, jnp.nan, jnp.zeros_like(result)) for result in _results(solution)]
    if not start.state.settings.method.replayable:
        return unknown
    wanted = ~stationary & (solution.status != Status.NOT_FINITE)
    limit = jnp.where(wanted, solution.steps, start.steps)
    found = change_of(lambda given: _results(replay(given[0], given[1], limit)), (objective, start), moved)
    return [by_run(wanted, a, b) for a, b in zip(found, unknown, strict=True)]


@jax.jit
def _implicit(
    conditions: Conditions, moved: list[Any], solution: Solution, start_change: Parts | None
) -> tuple[jax.Array, Tangents]:
    """Which runs are stationary, and their changes."""
    runs = solution.status.shape
    x = jax.tree.leaves(solution.x)
    shared = len(jax.tree.leaves(conditions.objective))
    judge = _is_stationary
    each = tangents
    for _ in runs:
        judge = jax.vmap(judge)
        each = jax.vmap(each, (Conditions(None, 0, 0), [None] * shared + [0] * (len(moved) - shared), 0, 0))  # type: ignore
    sound = solution.status != Status.NOT_FINITE
    if runs:
        # A run that failed borrows another's point, so that no NaN of its own reaches parameters that the runs share.
        stand_in = jnp.where(sound.ravel(), jnp.arange(sound.size), jnp.argmax(sound.ravel()))
        x = [leaf.reshape(sound.size, *leaf.shape[len(runs) :])[stand_in].reshape(leaf.shape) for leaf in x]
    found = each(conditions, moved, x, start_change)
    return judge(frozen(solution), found), found


def _as_results(solution: Solution, dx: Parts, dvalue: jax.Array) -> Parts:
    """The changes of all results. Only x and the value have any."""
    treedef = jax.tree.structure(solution.x)
    changed = _with_results(solution, list(map(jnp.zeros_like, _results(solution))))
    changed = changed._replace(value=_nan_unless(~jnp.isnan(solution.value), dvalue.astype(solution.value.dtype)))
    if solution._answer is None:
        return _results(changed._replace(state=changed.state._replace(x=treedef.unflatten(dx))))
    return _results(changed._replace(_answer=treedef.unflatten(dx)))


def _is_stationary(solution: Solution, found: Tangents) -> jax.Array:
    """A run that had no tolerance, or that rounding kept from it, counts with half of the digits or at the floor."""
    state = solution.state
    status = solution.status
    x = jax.tree.leaves(solution.x)
    untested = (status == Status.STALLED) | ((status == Status.MAX_STEPS) & ~state.settings.tolerances.any)
    _, slope = optimality_at(Leaves(state.settings.partition), state.settings, x, found.gradient)
    eps = np.finfo(slope.dtype).eps
    close = (slope <= eps**0.5 * state.first_optimality) | (found.conditioning.doubt <= ROUNDING * eps)
    return (status == Status.CONVERGED) | (untested & close & ~jnp.isinf(solution.value))


def _nan_unless(fine: jax.Array, change: jax.Array) -> jax.Array:
    """Unlike a product with NaN, it leaves zero as it is, in reverse mode too: an unused value does no harm."""

    def spoil(_: Any, change: jax.Array) -> jax.Array:
        return jnp.where(fine | (change == 0), change, jnp.nan)

    return jax.lax.custom_linear_solve(lambda same: same, change, spoil, symmetric=True)
