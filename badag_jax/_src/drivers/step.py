"""One step of one run, in the layout that its model asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.box import Box
from badag_jax._src.core import State, choose_block
from badag_jax._src.layouts import Layout, View
from badag_jax._src.methods.base import Line, Memory, step_block
from badag_jax._src.numerics import like, wide
from badag_jax._src.problems.model import Model
from badag_jax._src.pytrees import Parts
from badag_jax._src.randomness import Stream, perturb, stream
from badag_jax._src.rules import Schedule


class Point(NamedTuple):
    """The part of a `State` that a step changes."""

    x: Parts
    memory: Memory
    schedule: Schedule
    values: jax.Array


def pack(layout: Layout, state: State) -> Point:
    x = layout.pack(jax.tree.leaves(state.x))
    return Point(x, state.memory.map_coordinates(layout.pack), state.schedule, state.values)


def unpack(layout: Layout, point: Point, steps: jax.Array, state: State) -> State:
    return state._replace(
        x=jax.tree.structure(state.x).unflatten(layout.unpack(point.x)),
        memory=point.memory.map_coordinates(layout.unpack),
        schedule=point.schedule,
        values=point.values,
        steps=steps,
    )


def pack_box(layout: Layout, box: Box | None) -> Box | None:
    return None if box is None else Box(layout.pack(box.lo), layout.pack(box.hi))


def widened(grad: Parts, x: Parts) -> Parts:
    """The gradient in the dtype that steps on `x` are computed in."""
    return [g.astype(wide(a.dtype)) for g, a in zip(grad, x, strict=True)]


def make_step(model: Model, state: State) -> Callable[[jax.Array, tuple[Point, Any]], tuple[Point, Any]]:
    """The function that takes step number `now` from a point and its cache."""
    settings, layout = state.settings, model.layout
    rule, noise, box = settings.rule, settings.noise, pack_box(layout, settings.box)
    gradient_key, value_key, oracle_key = (
        stream(settings.key, purpose) for purpose in (Stream.GRADIENT_NOISE, Stream.VALUE_NOISE, Stream.ORACLE)
    )

    def step(now: jax.Array, carry: tuple[Point, Any]) -> tuple[Point, Any]:
        (x, memory, schedule, values), cache = carry
        key = jax.random.fold_in(oracle_key, now)
        # The cursor comes from the counter that all runs share, so a cyclic block is the same for all of them.
        schedule = schedule._replace(cursor=now % np.int32(settings.partition.count))
        full = None
        if rule.greedy:
            full = perturb(widened(model.gradient(x, cache, key), x), tuple(range(len(x))), noise, gradient_key, now)
        block, schedule = choose_block(rule, schedule, layout, x, full, box)

        def noisy_line(view: View) -> Line:
            def line(direction: Parts, draws: int) -> Callable[[Any, Any], jax.Array]:
                exact = model.line(x, cache, view, direction)
                (factors,) = perturb([jnp.ones(draws, noise.dtype)], (0,), noise, value_key, now)

                def noisy(length: Any, trial: Any) -> jax.Array:
                    value = exact(length)
                    value = value.astype(wide(value.dtype))
                    return value * like(factors[trial], value)

                return noisy

            return line

        def update(view: View) -> tuple[Any, ...]:
            if full is None:
                exact = widened(model.block_gradient(x, cache, view, key), view.take(x))
                grad = perturb(exact, view.names, noise, gradient_key, now)
            else:
                grad = view.take(full)
            move, change = step_block(settings.method, view, x, memory, box, grad, noisy_line(view))
            return move, model.move(move.x, cache, view, change)

        move, cache = layout.visit(block, rule.per_run, update)
        return Point(move.x, move.memory, schedule, values + move.values), cache

    return step
