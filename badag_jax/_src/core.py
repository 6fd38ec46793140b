"""The paper's algorithm: start, and then again and again choose a block, get its gradient, and update it.

The first half of this file is what runs, in `solve`, in `sweep` and in the optax transformations. The second half is
the public `init`, `select_block` and `update`, which check their input and then call the first. The formula of the
update is in `methods/badag.py`.
"""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Leaves, block_norms
from badag_jax._src.blocks.own_rule import Rule
from badag_jax._src.blocks.views import masked
from badag_jax._src.gradients import gradient_leaves
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.methods.averaging import add_to_average
from badag_jax._src.methods.base import Method
from badag_jax._src.methods.full_gradient import FullGradientMethod, evaluation_of, to_variables
from badag_jax._src.methods.moving import Change, Setup, extrapolate, move_block
from badag_jax._src.penalties.box import ignore_pinned, pinned, project
from badag_jax._src.penalties.terms import proximal_descent
from badag_jax._src.state import (
    DEFAULT_METHOD,
    Settings,
    State,
    as_state,
    make_settings,
    unknown_optimality,
)
from badag_jax._src.tracing.platforms import step_for_platform
from badag_jax._src.utils.numerics import norm, pick, widened
from badag_jax._src.utils.pytrees import Parts, PyTree


class Gradients(Protocol):
    """What one step may ask of the problem."""

    line: Callable[..., Any] | None
    """The values of f along a line. Only `LineSearch` reads them."""

    def gradient(self, x: Parts) -> Parts: ...

    def block_gradient(self, x: Parts, block: jax.Array) -> Parts: ...


def step(setup: Setup, state: State, problem: Gradients, now: jax.Array) -> tuple[State, Change]:
    """Takes step number `now`, from a state that is packed."""
    if setup.rule.greedy:
        full_gradient = problem.gradient(state.x)
        block, state = choose_block(setup, state, now, full_gradient)
        gradient = setup.layout.restrict(full_gradient, block)
    else:
        block, state = choose_block(setup, state, now)
        gradient = problem.block_gradient(state.x, block)
    return update_block(setup, state, now, block, gradient, problem.line)


@jax.jit
def first_state(x: PyTree, settings: Settings, units: Parts | None = None) -> State:
    """`init`, without its checks."""
    count = settings.partition.count
    leaves, treedef = jax.tree.flatten(x)
    # The conversion removes weak types, which would change after the first step.
    leaves = [lax.convert_element_type(leaf, leaf.dtype) for leaf in leaves]
    settings = settings._replace(box=pinned(settings.box, leaves, settings.method.frozen_leaves))
    setup = settings.setup(Leaves(settings.partition))
    leaves = project(leaves, settings.box)
    if setup.penalties is not None:
        leaves = setup.penalties.project(leaves)
    memory = setup.method.seeded(setup.method.init(leaves, count, units), settings.key)
    return State(
        x=treedef.unflatten(leaves),
        steps=jnp.zeros((), np.int32),
        values=jnp.zeros((), np.int32),
        first_optimality=unknown_optimality(leaves),
        average=widened(leaves) if settings.average else None,
        memory=manual.varying(memory, manual.varying_axes(leaves)),
        schedule=setup.rule.start(settings.key, count),
        settings=settings,
    )


def choose_block(setup: Setup, state: State, now: jax.Array, gradient: Parts | None = None) -> tuple[jax.Array, State]:
    """`select_block`, without its checks. Only a greedy rule reads the `gradient`."""
    norms = None
    if setup.rule.greedy:
        assert gradient is not None
        gradient = ignore_pinned(widened(gradient, state.x), setup.box)
        if setup.box or setup.penalties:
            gradient = proximal_descent(state.x, gradient, setup.box, setup.penalties)
        norms = block_norms(setup.layout, gradient)
    block, schedule = setup.rule.choose(state.schedule, setup.layout.form, norms)
    if setup.method.chooses_blocks:
        block = jnp.asarray(setup.method.query(state.memory, now).block, np.int32)
    return block, state._replace(schedule=schedule)


def update_block(
    setup: Setup, state: State, now: jax.Array, block: jax.Array, gradient: Parts, line: Any = None
) -> tuple[State, Change]:
    """`update`, without its checks."""
    setup = setup._replace(method=setup.method.at_step(now))
    move, change = (setup.method.move or move_block)(setup, state.x, state.memory, block, gradient, line)
    x, memory = extrapolate(setup, move)
    state = state._replace(x=x, memory=memory, values=state.values + move.values)
    if setup.rule.remembers:
        state = state._replace(schedule=setup.rule.observed(state.schedule, block, _block_norm(setup, block, gradient)))
    if state.average:
        x = setup.method.evaluation_point(x, memory, setup.layout)
        answer = setup.method.progress(x, memory, setup.rtol).answer
        errors = state.average_error or list(map(jnp.zeros_like, state.average))
        average, errors = add_to_average(state.average, errors, answer, now)
        state = state._replace(average=average, **{"average_error": errors} if state.average_error else {})
    return state, change


def update_all(
    setup: Setup, state: State, value: Any, gradient: Parts, wanted: Any = True, ceiling: Any = np.inf
) -> State:
    """Takes the step of a method that reads the whole gradient, if it is `wanted`. A missing `value` is 0."""
    at = evaluation_of(state.x, value, gradient, setup.box, setup.rtol, setup.layout.form)
    x, memory = setup.method.step(at._replace(for_step=wanted, ceiling=ceiling), state.memory)
    return state._replace(x=pick(wanted, to_variables(x, state.x, setup.box), state.x), memory=memory)


def _block_norm(setup: Setup, block: jax.Array, gradient: Parts) -> jax.Array:
    layout = setup.layout
    view = layout.view(block) if isinstance(layout, Leaves) else layout.view(block, setup.block_per_run)
    gradient = masked(view, widened(gradient), 0)
    if setup.method.frozen_leaves:
        sides = zip(gradient, *map(view.take, setup.box or ()), strict=True)
        gradient = [jnp.where(lo == hi, 0, part) for part, lo, hi in sides]
    return norm(gradient)


@relaxed()
@on_automatic_axes(lambda x0, **_: x0)
def init(
    x0: PyTree,
    *,
    method: Method | optax.GradientTransformation = DEFAULT_METHOD,
    blocks: Any = None,
    rule: str | Rule = "cyclic",
    bounds: Any = None,
    penalty: Any = None,
    key: Any = 0,
) -> State:
    """Makes the first state for a loop of your own, in which `select_block` and `update` take turns.

    All three functions are pure, so they work under `jax.jit`, `jax.vmap` and `jax.lax.scan`.

    Args:
        x0: The starting point, as an array or any pytree of arrays. It is projected into the bounds.
        method: An optax optimiser, or any method but `LineSearch`, which needs function values. The default is
            `BAdag()`.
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
    inputs.refuse_statistics(x0)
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
        grad: The full gradient at `state.x`. Only `"gauss_southwell"` and a `Rule` with `needs_norms` read it.

    Returns:
        The number of the block, and the state to pass to `update`.

    Raises:
        ValueError: If the rule needs `grad`, and it is missing or not shaped like `state.x`, or if a `Rule` chooses a
            block that does not exist.

    Examples:
        >>> import badag_jax as bj
        >>> state = bj.init([0.0, 0.0], blocks=2, rule="gauss_southwell")
        >>> block, state = bj.select_block(state, [1.0, -5.0])
        >>> print(block)
        1
    """
    state = as_state(state)
    rule = state.settings.rule
    if rule.greedy and grad is None:
        raise ValueError(f"`grad` is required: the rule {rule.name!r} chooses from the full gradient.")
    block, state = _select_block(state, gradient_leaves(grad, state.x, "grad") if rule.greedy else None)
    return block, state._replace(x=rule.checked(state.schedule, state.x))


@jax.jit
def _select_block(state: State, gradient: Parts | None) -> tuple[jax.Array, State]:
    setup = state.settings.setup(Leaves(state.settings.partition))
    block, after = choose_block(setup, state.packed(setup.layout), state.steps, gradient)
    return block, state if setup.method.chooses_blocks else state._replace(schedule=after.schedule)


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
    method.require_usable()
    if method.chooses_blocks and count > 1:
        wanted = method.query(state.memory, state.steps).block == block
        if not inputs.holds(lambda _, same: same, wanted):
            raise ValueError(f"`block` must be the one from `select_block`: {type(method).__name__} chooses its order.")
    return _update(state, block.astype(np.int32), gradient_leaves(grad, state.x, "grad"))


@jax.jit
def _update(state: State, block: jax.Array, gradient: Parts) -> State:
    partition = state.settings.partition
    method = state.settings.method
    before = state.packed(Leaves(partition))

    def update_in(form: Form) -> State:
        setup = state.settings.setup(Leaves(partition, form))
        if not isinstance(method, FullGradientMethod):
            return update_block(setup, before, state.steps, block, gradient)[0]
        return update_all(setup, before, 0.0, gradient)

    after = step_for_platform(update_in)
    if method.chooses_blocks and partition.count > 1:
        # Such a method has no use for any other block's gradient.
        after = pick(block == method.query(state.memory, state.steps).block, after, before)
    steps = jnp.minimum(state.steps, inputs.MAX_STEPS - 1) + 1
    return after.unpacked(Leaves(partition), state)._replace(steps=steps)
