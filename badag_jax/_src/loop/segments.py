"""The compiled loop.

It is written for one run, and `vmap` makes a sweep of it. A run goes in segments: an inner loop of steps, then a
check. Every loop bound and branch index goes through `shared_min`, so under `vmap` all runs share one clock. The runs
whose step count equals the clock are live. The others are stepped too, and their result is dropped at the check.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.batching import any_run, choose, shared_min
from badag_jax._src.box import descent
from badag_jax._src.core import State
from badag_jax._src.loop.step import Point, make_step, pack, pack_box, unpack, widened
from badag_jax._src.numerics import all_finite, default_float, norm, wide_real
from badag_jax._src.partition import Partition
from badag_jax._src.problems.model import Model
from badag_jax._src.pytrees import Parts
from badag_jax._src.randomness import Stream, child, stream, wrap
from badag_jax._src.solution import History, Solution, Status

NEVER = 2**31 - 1

# The status of a run that has not ended is negative.
RUNNING = -1
STARTING = -2
"""Has yet to have its first check."""
REJOINING = -3
"""Has lost its cache, and needs a refresh that does not count as a check."""
ROLLED_BACK = -4
"""Went non-finite, is back at its last check, and ends once its optimality has been computed afresh."""


def refresh_period(partition: Partition) -> int:
    """Steps between two rebuilds of a cache: ten cycles or more, so that rebuilding costs a tenth at most."""
    return 200 * math.ceil(partition.count / 20)


class Scratch(NamedTuple):
    """A segment in progress. Carrying it from call to call makes a pause invisible in the iterates."""

    point: Point
    cache: Any
    done: jax.Array


class _Carry(NamedTuple):
    checked: Point
    steps: jax.Array
    status: jax.Array
    optimality: jax.Array
    history: History | None
    scratch: Scratch


def unstarted(state: State, slots: int | None) -> Solution:
    """A solution whose run begins at `state`, with room for `slots` checks in its history."""
    dtype = wide_real(*(leaf.dtype for leaf in jax.tree.leaves(state.x)))
    history = None
    if slots is not None:
        step = jnp.full(slots, -1, np.int32).at[0].set(state.steps)
        history = History(step, jnp.full(slots, jnp.nan, dtype), jnp.full(slots, jnp.nan, default_float()))
    status, optimality = jnp.full((), STARTING, np.int32), jnp.full((), jnp.nan, dtype)
    return Solution(state=state, status=status, optimality=optimality, history=history)


def blank_scratch(model: Model, solution: Solution) -> Scratch:
    def shapes() -> Scratch:
        point = pack(model.layout, solution.state)
        return Scratch(point, model.refresh(point.x, jax.random.key(0))[0] if model.cached else None, point.values)

    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(shapes))


def advance(
    model: Model, solution: Solution, scratch: Scratch, limit: jax.Array, pause: jax.Array
) -> tuple[Solution, Scratch, jax.Array]:
    """Run until the run ends, at step `limit` at the latest, or the clock reaches `pause`. Also returns the clock."""
    state, layout = solution.state, model.layout
    settings, step = state.settings, make_step(model, state)
    box, every, period = pack_box(layout, settings.box), settings.check_every, refresh_period(settings.partition)
    check_key = stream(settings.key, Stream.CHECKS)

    def measure(x: Parts, grad: Parts) -> jax.Array:
        size = norm(descent(x, widened(grad, x), box))
        # A bound would clip an infinite gradient to a finite v.
        return size if box is None else jnp.where(all_finite(grad), size, jnp.nan)

    def segment(carry: _Carry) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Where the segment starts and stops, and whether this run is checked at its end."""
        active = carry.status < 0
        start = shared_min(jnp.where(active, carry.steps, NEVER))
        live = active & (carry.steps == start)
        stepping = live & (carry.status == RUNNING) & (carry.steps < limit)
        length = jnp.minimum(jnp.minimum(every - start % every, period - start % period), limit - start)
        stop = shared_min(jnp.where(stepping, start + length, jnp.where(active, carry.steps, NEVER)))
        return start, stop, live & (~stepping | (stop > start))

    def check(carry: _Carry, stop: jax.Array, ended: jax.Array) -> _Carry:
        point, cache, _ = carry.scratch
        key = wrap(child(check_key, stop))
        due = (stop % every == 0) | (stop >= limit) | (carry.status == STARTING)
        testing = due & (settings.tol > 0)

        def afresh() -> tuple[Any, jax.Array]:
            cache, grad = model.refresh(point.x, key)
            return cache, measure(point.x, grad)

        if not model.cached:
            _, optimality = afresh()
        else:
            stale = ended & ((carry.status != RUNNING) | (stop % period == 0) | (stop >= limit))
            rough = lax.cond(
                any_run(ended & ~stale),
                lambda: measure(point.x, model.gradient(point.x, cache, key)),
                lambda: carry.optimality,
            )
            # No run ends on the word of its cache.
            stale |= ended & ((testing & (rough <= settings.tol)) | ~jnp.isfinite(rough))
            wanted = stale | (ended & (carry.history is not None))
            rebuilt, exact = lax.cond(any_run(wanted), afresh, lambda: (cache, rough))
            cache, optimality = choose(stale, rebuilt, cache), jnp.where(wanted, exact, rough)

        finite = jnp.isfinite(optimality) & all_finite((point.x, point.memory))
        failed = ~finite | (carry.status == ROLLED_BACK)
        status = jnp.where(stop >= limit, np.int32(Status.MAX_STEPS), RUNNING)
        status = jnp.where(testing & (optimality <= settings.tol), np.int32(Status.CONVERGED), status)
        status = jnp.where(failed, jnp.where(stop > carry.steps, ROLLED_BACK, np.int32(Status.NOT_FINITE)), status)
        status = jnp.where(ended, status, carry.status)
        kept = ended & (status != ROLLED_BACK)
        history = carry.history
        if history is not None:
            history = _record(history, kept & (due | failed), every, History(stop, optimality, model.value(point.x)))
        checked = choose(kept, point, carry.checked)
        steps, optimality = jnp.where(kept, stop, carry.steps), jnp.where(kept, optimality, carry.optimality)
        return _Carry(checked, steps, status, optimality, history, carry.scratch._replace(cache=cache))

    def run_segment(loop: tuple[_Carry, jax.Array]) -> tuple[_Carry, jax.Array]:
        carry, _ = loop
        start, stop, ended = segment(carry)
        point, cache, done = carry.scratch
        begin, end, arrived = start + shared_min(done), jnp.minimum(stop, pause), stop <= pause
        point, cache = lax.fori_loop(begin, end, step, (point, cache))
        # After a pause in mid-segment no run has ended, so the check changes nothing.
        carry = check(carry._replace(scratch=Scratch(point, cache, done)), stop, ended & arrived)
        point = choose(arrived, carry.checked, point)
        scratch = Scratch(point, carry.scratch.cache, jnp.where(arrived, 0, jnp.maximum(begin, end) - start))
        return carry._replace(scratch=scratch), arrived & any_run(carry.status < 0)

    checked = pack(layout, state)
    scratch = scratch._replace(point=choose(scratch.done > 0, scratch.point, checked))
    carry = _Carry(checked, state.steps, solution.status, solution.optimality, solution.history, scratch)
    carry, _ = lax.while_loop(lambda loop: loop[1], run_segment, (carry, any_run(carry.status < 0)))
    state = unpack(layout, carry.checked, carry.steps, state)
    solution = Solution(state=state, status=carry.status, optimality=carry.optimality, history=carry.history)
    return solution, carry.scratch, segment(carry)[0] + carry.scratch.done


def _record(history: History, wanted: jax.Array, every: jax.Array, entry: History) -> History:
    origin = history.step[0]
    slot = jnp.where(entry.step == origin, 0, -(-entry.step // every) - origin // every)
    slot = jnp.where(wanted, slot, len(history.step))
    pairs = zip(history, entry, strict=True)
    return History(*(column.at[slot].set(value.astype(column.dtype), mode="drop") for column, value in pairs))


def run_to_end(model: Model, solution: Solution, limit: jax.Array) -> Solution:
    return advance(model, solution, blank_scratch(model, solution), limit, jnp.int32(NEVER))[0]
