"""The state of a run, and the three pure functions for loops of your own."""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src import inputs
from badag_jax._src.averaging import add_to_average
from badag_jax._src.box import Box, ignore_pinned, make_box, project
from badag_jax._src.flags import relaxed
from badag_jax._src.layouts import Layout, Leaves
from badag_jax._src.methods.badag import BAdag
from badag_jax._src.methods.base import Memory, Method, leap, step_block
from badag_jax._src.numerics import pick, wide, wide_real
from badag_jax._src.partition import Partition, Tie, make_partition
from badag_jax._src.penalties.terms import Penalties, Terms, make_terms, penalties_in, proximal_descent, ties_of
from badag_jax._src.pytrees import Parts, PyTree, Record
from badag_jax._src.rules import Rule, Schedule, find_rule

DEFAULT_METHOD = BAdag()
DEFAULT_TOL = 1e-5
DEFAULT_CHECK_EVERY = 20

UNKNOWN = -1.0
"""Not NaN, which `jax_debug_nans` would find in every state that a user's jitted step returns."""


class Settings(Record):
    """Everything about a run that stays fixed while it runs."""

    _static = ("partition", "rule", "average")

    partition: Partition
    rule: Rule
    method: Method
    box: Box | None
    penalty: Terms | None
    average: bool
    key: jax.Array
    noise: jax.Array
    tol: jax.Array
    rtol: jax.Array
    check_every: jax.Array

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"rtol": np.zeros_like(fields["tol"]), "penalty": None, "average": False} | fields)

    @property
    def testing(self) -> jax.Array:
        """Whether the run may end before its last step."""
        return (self.tol > 0) | (self.rtol > 0)

    def goal(self, first_optimality: jax.Array) -> jax.Array:
        """The optimality at which the run has converged."""
        return jnp.maximum(self.tol, self.rtol * first_optimality)


class State(Record):
    """All that is needed to continue a run. A pytree whose public fields are `x` and `steps`."""

    x: PyTree
    steps: jax.Array
    values: jax.Array
    first_optimality: jax.Array
    """What `rtol` is relative to. `UNKNOWN` until a driver has tested a point."""
    average: Parts | None
    memory: Memory
    schedule: Schedule
    settings: Settings

    def __setstate__(self, fields: dict[str, Any]) -> None:
        first = unknown_optimality(fields["x"], np.shape(fields["steps"]))
        vars(self).update({"first_optimality": first, "average": None} | fields)

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"State({type(settings.method).__name__}, {settings.rule.name}, {settings.partition}, steps={self.steps})"
        )


def unknown_optimality(x: PyTree, shape: tuple[int, ...] = ()) -> Any:
    return np.full(shape, UNKNOWN, wide_real(*(leaf.dtype for leaf in jax.tree.leaves(x))))


def tolerances(tol: Any, rtol: Any) -> dict[str, Any]:
    """Whichever is not given does not apply, and with neither there is the default `tol`."""
    tol = (DEFAULT_TOL if rtol is None else 0.0) if tol is None else tol
    return {"tol": inputs.as_scalar(tol, "tol"), "rtol": inputs.as_scalar(0.0 if rtol is None else rtol, "rtol")}


def iterate(settings: Settings, x: Parts, memory: Memory) -> Parts:
    """The method's own result so far."""
    return settings.method.answer(x, memory) if settings.method.steers else x


def answer(settings: Settings, x: Parts, memory: Memory, average: Parts | None, box: Box | None) -> Parts | None:
    """The point to test and to report, or `None` if that is x itself."""
    if average is None and not settings.method.steers:
        return None
    return project([a.astype(b.dtype) for a, b in zip(average or iterate(settings, x, memory), x, strict=True)], box)


def make_settings(
    x: PyTree,
    *,
    method: Any,
    blocks: Any,
    rule: Any,
    all_bounds: tuple[Any, ...],
    key: Any,
    penalty: Any,
    average: Any = False,
    ties: Sequence[Tie] = (),
    cheap_blocks: bool = False,
    noise: Any = 0.0,
    tol: Any = None,
    rtol: Any = None,
    check_every: Any = DEFAULT_CHECK_EVERY,
) -> Settings:
    """`cheap_blocks` says that the problem is solved sooner by blocks, since their gradients cost less."""
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be `bj.Accelerated()`, `bj.BAdag()` or another method, not {method!r}.")
    if method.steers and find_rule(rule).per_run:
        raise ValueError(
            f"`rule` {rule!r} cannot be used with {type(method).__name__}, which chooses the order of the blocks "
            "itself. Leave `rule` out, or use `bj.AutoBAdag()`."
        )
    if method.steers and blocks is None and not cheap_blocks:
        blocks = 1
    box = make_box(x, *all_bounds)
    terms = make_terms(penalty, x, box)
    if terms is not None and method.max_values:
        raise TypeError(
            f"`penalty` cannot be used with {type(method).__name__}, whose search needs a smooth objective."
        )
    return Settings(
        partition=make_partition(blocks, x, [*ties, *ties_of(terms, x)]),
        rule=find_rule(rule),
        method=method.fitted_to(x),
        box=box,
        penalty=terms,
        average=inputs.as_flag(average, "average"),
        key=inputs.as_key_data(key),
        noise=inputs.as_scalar(noise, "noise"),
        **tolerances(tol, rtol),
        check_every=inputs.as_count(check_every, "check_every", least=1),
    )


@jax.jit
def first_state(x: PyTree, settings: Settings, units: Parts | None = None) -> State:
    leaves, treedef = jax.tree.flatten(x)
    # The conversion removes weak types, which would change after the first step.
    leaves = project([lax.convert_element_type(leaf, leaf.dtype) for leaf in leaves], settings.box)
    penalties = penalties_in(Leaves(settings.partition), settings.penalty, settings.box)
    leaves = leaves if penalties is None else penalties.project(leaves)
    count, method = settings.partition.count, settings.method
    memory = method.init(leaves, count)
    return State(
        x=treedef.unflatten(leaves),
        steps=jnp.zeros((), np.int32),
        values=jnp.zeros((), np.int32),
        first_optimality=unknown_optimality(leaves),
        average=[leaf.astype(wide(leaf.dtype)) for leaf in leaves] if settings.average else None,
        memory=memory if units is None else method.with_units(memory, units),
        schedule=settings.rule.start(settings.key, count),
        settings=settings,
    )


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
        grad = ignore_pinned([g.astype(wide(a.dtype)) for g, a in zip(grad, x, strict=True)], box)
        norms = layout.norms(proximal_descent(x, grad, box, penalties))
    return rule.block(schedule, norms), rule.advance(schedule)


@relaxed()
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
    """Start a run for a loop of your own. The arguments are those of `solve`.

    >>> import badag_jax as bj
    >>> state = bj.init([3.0, -2.0], blocks=2)
    >>> for _ in range(100):
    ...     block, state = bj.select_block(state)
    ...     state = bj.update(state, block, state.x - 1)  # the gradient of ½‖x - 1‖²
    >>> print(state.x.round(3))
    [1. 1.]
    """
    x = inputs.as_variables(x0, "x0")
    settings = make_settings(x, method=method, blocks=blocks, rule=rule, all_bounds=(bounds,), penalty=penalty, key=key)
    _refuse_function_values(method)
    return first_state(x, settings)


@relaxed()
def select_block(state: State, grad: PyTree = None) -> tuple[jax.Array, State]:
    """The block to update next, and the state to pass to `update`. Only Gauss-Southwell needs the full `grad`."""
    check_state(state)
    if not state.settings.rule.greedy:
        return _select_block(state, None)
    if grad is None:
        raise ValueError(f"`grad` is required: the rule {state.settings.rule.name!r} chooses from the full gradient.")
    return _select_block(state, gradient_leaves(grad, state.x, "grad"))


@jax.jit
def _select_block(state: State, grad: Parts | None) -> tuple[jax.Array, State]:
    settings = state.settings
    layout = Leaves(settings.partition)
    if settings.method.steers:
        return settings.method.next_block(state.memory), state
    x, penalties = jax.tree.leaves(state.x), penalties_in(layout, settings.penalty, settings.box)
    block, schedule = choose_block(settings.rule, state.schedule, layout, x, grad, settings.box, penalties)
    return block, state._replace(schedule=schedule)


@relaxed()
def update(state: State, block: Any, grad: PyTree) -> State:
    """Take one step on `block`. `grad` is shaped like `state.x`, and its entries outside the block are ignored."""
    check_state(state)
    _refuse_function_values(state.settings.method)
    count = state.settings.partition.count
    block = inputs.as_numbers(block, "block")
    if block.shape != () or not jnp.issubdtype(block.dtype, jnp.integer):
        raise TypeError(f"`block` must be one integer, not {block.dtype} of shape {block.shape}.")
    if not inputs.holds(lambda xp, b: (b >= 0) & (b < count), block):
        raise ValueError(f"`block` must be between 0 and {count - 1}, not {block}.")
    method = state.settings.method
    if method.steers and count > 1 and not inputs.holds(lambda _, same: same, method.next_block(state.memory) == block):
        raise ValueError(f"`block` must be the one from `select_block`: {type(method).__name__} chooses its own order.")
    return _update(state, block.astype(np.int32), gradient_leaves(grad, state.x, "grad"))


@jax.jit
def _update(state: State, block: jax.Array, grad: Parts) -> State:
    settings = state.settings
    leaves, treedef = jax.tree.flatten(state.x)
    layout = Leaves(settings.partition)
    view, penalties = layout.view(block), penalties_in(layout, settings.penalty, settings.box)
    move, _ = step_block(settings.method, view, leaves, state.memory, settings.box, penalties, grad)
    x, memory = move.x, move.memory
    if settings.method.steers:
        # Such a method has no use for any other block's gradient.
        wanted = block == settings.method.next_block(state.memory)
        x, memory = pick(wanted, leap(settings.method, x, memory, settings.box, penalties), (leaves, state.memory))
    steps = jnp.minimum(state.steps, inputs.MAX_STEPS - 1) + 1
    average = state.average and add_to_average(state.average, iterate(settings, x, memory), state.steps)
    return state._replace(x=treedef.unflatten(x), memory=memory, steps=steps, average=average)


def gradient_leaves(grad: PyTree, x: PyTree, name: str) -> Parts:
    """The leaves of a gradient, which must be shaped like `x`."""
    treedef = jax.tree.structure(x)
    leaves, found = jax.tree.flatten(grad)
    if found != treedef:
        leaves, found = jax.tree.flatten(inputs.lists_to_arrays(grad))
    if found != treedef:
        raise ValueError(f"`{name}` must have the tree structure of the variables, {treedef}, not {found}.")
    leaves = [inputs.as_numbers(leaf, name) for leaf in leaves]
    for leaf, variable in zip(leaves, jax.tree.leaves(x), strict=True):
        assert_shape(leaf, variable.shape, name)
    return [leaf if inputs.is_inexact(leaf) else leaf.astype(float) for leaf in leaves]


def assert_shape(array: Any, shape: tuple[int, ...], name: str) -> None:
    """`chex.assert_shape`, raising the `ValueError` that bad input gets."""
    chex.assert_shape(
        array,
        shape,
        custom_message=f"`{name}` has shape {array.shape} where {shape} is needed.",
        include_default_message=False,
        exception_type=ValueError,
    )


def check_state(state: Any) -> None:
    if not isinstance(state, State):
        hint = ": pass `sol.state`" if hasattr(state, "state") else ""
        raise TypeError(
            f"`state` must come from `bj.init`, `bj.load` or a solution, not be {type(state).__name__}{hint}."
        )


def _refuse_function_values(method: Method) -> None:
    if method.max_values:
        raise TypeError(
            f"`method` {type(method).__name__} needs function values, so it runs only in `solve` and `sweep`."
        )
