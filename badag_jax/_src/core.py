"""The three pure functions for loops of your own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Layout, Leaves, block_norms
from badag_jax._src.blocks.rules import Rule, Schedule
from badag_jax._src.gradients import gradient_leaves
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.methods.averaging import add_to_average
from badag_jax._src.methods.base import Memory, Method
from badag_jax._src.methods.block import BlockMethod, block_views, extrapolated, step_block
from badag_jax._src.methods.full_gradient import FullGradientMethod, evaluation_of, to_variables
from badag_jax._src.penalties.box import Box, ignore_pinned
from badag_jax._src.penalties.terms import Penalties, penalties_in, proximal_descent
from badag_jax._src.state import DEFAULT_METHOD, State, as_state, first_state, make_settings
from badag_jax._src.tracing.platforms import step_for_platform
from badag_jax._src.utils.numerics import pick, widened
from badag_jax._src.utils.pytrees import Parts, PyTree


def choose_block(
    rule: Rule,
    schedule: Schedule,
    layout: Layout,
    x: Parts,
    grad: Parts | None,
    box: Box | None,
    penalties: Penalties | None,
) -> tuple[jax.Array, Schedule]:
    """The next block and the schedule after it. Only a greedy rule reads `grad`."""
    norms = None
    if rule.greedy:
        assert grad is not None
        grad = ignore_pinned(widened(grad, x), box)
        norms = block_norms(layout, proximal_descent(x, grad, box, penalties) if box or penalties else grad)
    return rule.block(schedule, norms), rule.advance(schedule, layout.form)


@relaxed()
@on_automatic_axes(lambda x0, **_: x0)
def init(
    x0: PyTree,
    *,
    method: Method = DEFAULT_METHOD,
    blocks: Any = None,
    rule: str = "cyclic",
    bounds: Any = None,
    penalty: Any = None,
    key: Any = 0,
) -> State:
    """Makes the first state for a loop of your own, in which `select_block` and `update` take turns.

    All three functions are pure, so they work under `jax.jit`, `jax.vmap` and `jax.lax.scan`.

    Args:
        x0: The starting point, as an array or any pytree of arrays. It is projected into the bounds.
        method: Any method but `LineSearch`, which needs function values. The default is `BAdag()`.
        blocks: How the variables are split into blocks, as for `solve`.
        rule: How the next block is chosen, as for `solve`.
        bounds: A pair `(lower, upper)`, as for `solve`.
        penalty: A non-smooth term, as for `solve`.
        key: An int or a JAX key, which seeds the random rules.

    Returns:
        The state. Its `x` is the point at which to take the first gradient.

    Raises:
        TypeError: If an argument is of the wrong kind, or if `method` is `"auto"`, which needs a problem to look at.
        ValueError: If an argument is out of range, or cannot be used with this method.

    Examples:
        >>> import badag_jax as bj
        >>> state = bj.init([3.0, -2.0], blocks=2)
        >>> for _ in range(100):
        ...     block, state = bj.select_block(state)
        ...     state = bj.update(state, block, state.x - 1)  # the gradient of ½‖x - 1‖²
        >>> print(state.x.round(3))
        [1. 1.]
    """
    if isinstance(method, str) and method == "auto":
        raise TypeError(
            '`method` "auto" chooses by the problem, and `init` has none to look at. Pass `bj.LBFGS()` for exact '
            "gradients, `bj.Stochastic()` for sampled ones, or `bj.Accelerated()` for a penalty."
        )
    x = inputs.as_variables(x0, "x0")
    settings = make_settings(
        x, method=method, blocks=blocks, rule=rule, all_bounds=(bounds,), penalty=penalty, key=key, values=False
    )
    return first_state(x, settings)


@relaxed()
@on_automatic_axes(lambda state, *_, **__: state.x)
def select_block(state: State, grad: PyTree = None) -> tuple[jax.Array, State]:
    """Chooses the block to update next.

    Args:
        state: The state from `init` or `update`.
        grad: The full gradient at `state.x`. Only the rule `"gauss_southwell"` needs it.

    Returns:
        The number of the block, and the state to pass to `update`.

    Raises:
        ValueError: If the rule needs `grad`, and it is missing or not shaped like `state.x`.

    Examples:
        >>> import badag_jax as bj
        >>> state = bj.init([0.0, 0.0], blocks=2, rule="gauss_southwell")
        >>> block, state = bj.select_block(state, [1.0, -5.0])
        >>> print(block)
        1
    """
    state = as_state(state)
    if not state.settings.rule.greedy:
        return _select_block(state, None)
    if grad is None:
        raise ValueError(f"`grad` is required: the rule {state.settings.rule.name!r} chooses from the full gradient.")
    return _select_block(state, gradient_leaves(grad, state.x, "grad"))


@jax.jit
def _select_block(state: State, grad: Parts | None) -> tuple[jax.Array, State]:
    settings = state.settings
    layout = Leaves(settings.partition)
    if not settings.method.takes_rule:
        return jnp.asarray(settings.method.query(state.memory, state.steps).block, np.int32), state
    x, penalties = jax.tree.leaves(state.x), penalties_in(layout, settings.penalty, settings.box)
    block, schedule = choose_block(settings.rule, state.schedule, layout, x, grad, settings.box, penalties)
    return block, state._replace(schedule=schedule)


@relaxed()
@on_automatic_axes(lambda state, *_, **__: state.x)
def update(state: State, block: Any, grad: PyTree) -> State:
    """Takes one step on one block.

    Args:
        state: The state from `select_block`.
        block: The number of the block. `Accelerated` chooses its own order, so it must be the one from `select_block`.
        grad: The gradient at `state.x`, shaped like it. Entries outside the block are ignored.

    Returns:
        The next state.

    Raises:
        TypeError: If `block` is not one integer.
        ValueError: If there is no such block, or if `grad` is not shaped like `state.x`.

    Examples:
        The first step of `BAdag` moves each coordinate of the block by about its learning rate, which is 1.

        >>> import badag_jax as bj
        >>> print(bj.update(bj.init([3.0, -2.0], blocks=2), 0, [10.0, 10.0]).x.round(3))
        [ 2. -2.]
    """
    state = as_state(state)
    count = state.settings.partition.count
    block = inputs.as_numbers(block, "block")
    if block.shape != () or not jnp.issubdtype(block.dtype, jnp.integer):
        raise TypeError(f"`block` must be one integer, not {block.dtype} of shape {block.shape}.")
    if not inputs.holds(lambda xp, b: (b >= 0) & (b < count), block):
        raise ValueError(f"`block` must be between 0 and {count - 1}, not {block}.")
    method = state.settings.method
    if not method.takes_rule and count > 1:
        wanted = method.query(state.memory, state.steps).block == block
        if not inputs.holds(lambda _, same: same, wanted):
            raise ValueError(f"`block` must be the one from `select_block`: {type(method).__name__} chooses its order.")
    return _update(state, block.astype(np.int32), gradient_leaves(grad, state.x, "grad"))


@jax.jit
def _update(state: State, block: jax.Array, grad: Parts) -> State:
    settings, (leaves, treedef) = state.settings, jax.tree.flatten(state.x)
    method, box, rtol = settings.method, settings.box, settings.tolerances.rtol

    def step(form: Form) -> tuple[Parts, Memory]:
        if isinstance(method, FullGradientMethod):
            vector, memory = method.step(evaluation_of(leaves, 0.0, grad, box, rtol, form), state.memory)
            return to_variables(vector, leaves, box), memory
        assert isinstance(method, BlockMethod)
        layout = Leaves(settings.partition, form)
        penalties = penalties_in(layout, settings.penalty, box)
        views = block_views(layout, block, False, leaves, box, penalties, grad)
        given = leaves, state.memory, box, penalties
        move, _ = step_block(method, layout, views, *given, lambda view: view.take(grad), rtol=rtol)
        return move[:2] if method.extrapolate is None else extrapolated(method, move, box, penalties, rtol)

    x, memory = step_for_platform(step)
    if not method.takes_rule and settings.partition.count > 1:
        # Such a method has no use for any other block's gradient.
        x, memory = pick(block == method.query(state.memory, state.steps).block, (x, memory), (leaves, state.memory))
    steps, average = jnp.minimum(state.steps, inputs.MAX_STEPS - 1) + 1, state.average
    if average is not None:
        answer = method.progress(x, memory, rtol).answer
        average, _ = add_to_average(average, list(map(jnp.zeros_like, average)), answer, state.steps)
    return state._replace(x=treedef.unflatten(x), memory=memory, steps=steps, average=average)
