"""One step of one run, in the layout that its model asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import like, pick, wide
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.basics.randomness import Stream, child, noise_factors, stream, wrap
from badag_jax._src.core.functions import choose_block
from badag_jax._src.core.optimality import pack_box, widened
from badag_jax._src.core.state import Settings, State, iterate
from badag_jax._src.parts.averaging import add_to_average
from badag_jax._src.parts.layouts import Layout, Leaves, View
from badag_jax._src.parts.methods.base import Memory, Move, block_views, leap, step_block
from badag_jax._src.parts.penalties.terms import penalties_in
from badag_jax._src.parts.rules import Schedule
from badag_jax._src.problems.model import Model


class Point(NamedTuple):
    """The part of a `State` that a step changes."""

    x: Parts
    memory: Memory
    schedule: Schedule
    values: jax.Array
    average: Parts | None
    average_error: Parts | None


def pack(layout: Layout, state: State, average_error: Parts | None = None) -> Point:
    x = layout.pack(jax.tree.leaves(state.x))
    average = state.average and layout.pack(state.average)
    error = average and (layout.pack(average_error) if average_error else list(map(jnp.zeros_like, average)))
    return Point(x, state.memory.map_coordinates(layout.pack), state.schedule, state.values, average, error)


def unpack(layout: Layout, point: Point, state: State) -> State:
    return state._replace(
        x=jax.tree.structure(state.x).unflatten(layout.unpack(point.x)),
        memory=point.memory.map_coordinates(layout.unpack),
        schedule=point.schedule,
        values=point.values,
        average=point.average and layout.unpack(point.average),
    )


def _times(parts: Parts, factors: Parts) -> Parts:
    return [part * like(factor, part) for part, factor in zip(parts, factors, strict=True)]


def oracle_key(settings: Settings, now: jax.Array) -> jax.Array:
    return wrap(child(stream(settings.key, Stream.ORACLE), now))


def make_step(model: Model, settings: Settings) -> Callable[[jax.Array, tuple[Point, Any]], tuple[Point, Any]]:
    """The function that takes step number `now` from a point and its cache."""
    method, layout = settings.method, model.layout
    form = layout.form
    rule, noise, box = settings.rule, settings.noise, pack_box(layout, settings.box)
    penalties = penalties_in(layout, settings.penalty, box)
    gradient_key, value_key = stream(settings.key, Stream.GRADIENT_NOISE), stream(settings.key, Stream.VALUE_NOISE)

    def leap_all(move: Move, cache: Any) -> tuple[Parts, Memory, Any]:
        x, memory = leap(method, move, box, penalties, settings.share)
        return x, memory, cache if model.anchored else pick(move.leap != 0, model.cache_at(x), cache)

    def step(now: jax.Array, carry: tuple[Point, Any]) -> tuple[Point, Any]:
        (x, memory, schedule, values, average, error), cache = carry
        key = oracle_key(settings, method.sample(memory, now))
        # The cursor comes from the counter that all runs share, so a cyclic block is the same for all of them.
        schedule = schedule._replace(cursor=now % np.int32(settings.partition.count))
        # Drawn here and not in each block's branch, where the generator would be compiled once per block.
        factors = noise_factors(
            form, settings.partition.size if rule.greedy else layout.width, noise, gradient_key, now
        )
        value_factors = noise_factors(form, method.max_values, noise, value_key, now)
        full = _times(widened(model.gradient(x, cache, key), x), layout.deal(factors, True)) if rule.greedy else None
        block, schedule = choose_block(rule, schedule, layout, x, full, box, penalties)
        if method.steers:
            block = method.next_block(memory)

        per_run = rule.per_run or method.steers
        value: Any = 0.0
        if method.whole:
            _, found, grad = model.refresh(x, key)
            value = jnp.where(noise > 0, 0, found) if model.has_values else value
            full = _times(widened(grad, x), layout.deal(factors, False))
        elif full is None and isinstance(layout, Leaves):
            full = layout.only_block(
                block, per_run, lambda: _times(widened(model.gradient(x, cache, key), x), layout.deal(factors, False))
            )

        def gradient(view: View) -> Parts:
            if full is not None:
                return view.take(full)
            return _times(widened(model.block_gradient(x, cache, view, key), x), [factors])

        def line(view: View, direction: Parts) -> Callable[[Any, Any], jax.Array]:
            exact = model.line(x, cache, view, direction)

            def noisy(length: Any, draw: Any) -> jax.Array:
                value = exact(length)
                value = value.astype(wide(value.dtype))
                return value * like(value_factors[draw], value)

            return noisy

        views = block_views(layout, block, per_run, x, box, penalties)
        move, change = step_block(
            method, layout, views, x, memory, box, penalties, gradient, line, value, settings.share
        )
        cache = model.move(move.x, cache, views[-1], change)
        x, memory = move.x, move.memory
        if method.leaps:
            now_at = x, memory, cache
            x, memory, cache = model.leap_form.unless_idle(
                move.leap != 0, lambda: leap_all(move, now_at[2]), lambda: now_at
            )
        if average and error:
            average, error = add_to_average(average, error, iterate(settings, x, memory), now)
        return Point(x, memory, schedule, values + move.values, average, error), cache

    return step
