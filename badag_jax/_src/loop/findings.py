"""What is known of the point that a check tests: by the method's own reading, from the cache, or afresh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.basics.batching import any_run
from badag_jax._src.basics.numerics import pick
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.basics.randomness import Stream, child, stream, wrap
from badag_jax._src.basics.sharding import manual
from badag_jax._src.core.optimality import Optimality, optimality_at, pack_box, widened
from badag_jax._src.core.state import Settings, answer
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run, Scratch
from badag_jax._src.loop.step import Point
from badag_jax._src.loop.verdict import Wait, verdict
from badag_jax._src.parts.methods.base import Reading
from badag_jax._src.parts.penalties.terms import penalties_in
from badag_jax._src.parts.status import Phase
from badag_jax._src.problems.model import Model


class Finding(NamedTuple):
    optimality: Optimality
    value: jax.Array
    conclusive: Any = True
    """Not so for one draw of an oracle, where the method will have an estimate from many."""
    gradient: Parts | None = None
    """Only where the baseline needs it."""


def examine(model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Finding]:
    look = _evaluate if _reading(model, settings, scratch.point) is None else _consult
    return look(model, settings, run, scratch, segment)


def would_end(model: Model, settings: Settings, run: Run, point: Point) -> Any:
    """Whether the gradient that the method holds passes the test. It is asked after every step."""
    reading = _reading(model, settings, point)
    if reading is None or not reading.exact:
        return False
    optimality = optimality_at(model.layout, settings, tested_point(model, settings, point), reading.gradient)
    return (verdict(settings, point, optimality, run.baseline.first, Wait()) >= 0) | ~jnp.isfinite(optimality.absolute)


def tested_point(model: Model, settings: Settings, point: Point) -> Parts:
    return answer(settings, point.x, point.memory, point.average, pack_box(model.layout, settings.box)) or point.x


def needs_evaluation(model: Model, settings: Settings, status: jax.Array, point: Point) -> Any:
    """Whether a check cannot go by what the method holds."""
    reading = _reading(model, settings, point)
    if reading is None:
        return True
    if not reading.exact:
        return ~reading.ready & (status == Phase.STARTING)
    doubted = (settings.noise > 0) | (status == Phase.STARTING) | (status == Phase.ROLLED_BACK)
    return ~reading.ready | doubted


def _reading(model: Model, settings: Settings, point: Point) -> Reading | None:
    """An estimate is of no use where the gradient itself can be had."""
    reading = settings.method.reading(point.x, point.memory)
    return reading if reading is not None and (reading.exact or not model.has_values) else None


def check_key(settings: Settings, now: jax.Array) -> jax.Array:
    return wrap(child(stream(settings.key, Stream.CHECKS), now))


def _finding(model: Model, settings: Settings, run: Run, x: Parts, value: jax.Array, grad: Parts) -> Finding:
    # Outside a function's domain the gradient can be finite, as for log at a negative x. The value tells.
    undefined = jnp.isnan(value) & model.has_values
    optimality = Optimality(*(jnp.where(undefined, jnp.nan, a) for a in optimality_at(model.layout, settings, x, grad)))
    penalties = penalties_in(model.layout, settings.penalty, pack_box(model.layout, settings.box))
    value = (value if penalties is None else value + penalties.value(x)).astype(run.value.dtype)
    return Finding(optimality, value, gradient=run.baseline.peaks and widened(grad, x))


def _consult(model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Finding]:
    """For a method that holds a reading, and so has no cache."""
    point, x = scratch.point, tested_point(model, settings, scratch.point)
    reading, needed = (
        _reading(model, settings, point),
        segment.checked & needs_evaluation(model, settings, run.status, point),
    )
    assert reading is not None
    held = (reading.value if model.has_values else jnp.nan) + jnp.zeros_like(run.value), reading.gradient

    def afresh() -> tuple[jax.Array, Parts]:
        _, value, grad = model.refresh(x, check_key(settings, segment.stop))
        return pick(needed, (value.astype(held[0].dtype), widened(grad, x)), held)

    value, grad = manual.cond(any_run(needed), afresh, lambda: held, like=held)
    finding = _finding(model, settings, run, x, value, grad)
    if not reading.exact:
        return scratch, finding._replace(conclusive=reading.ready)
    begun = needed & (run.status == Phase.STARTING) & (settings.noise == 0)
    revised = settings.method.revised(point.x, point.memory, value if model.has_values else jnp.zeros(()), grad)
    x, memory = pick(begun, revised, (point.x, point.memory))
    return scratch._replace(point=point._replace(x=x, memory=memory)), finding


def _evaluate(
    model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment
) -> tuple[Scratch, Finding]:
    """Evaluates the point, exactly wherever the run might end there, and renews the cache."""
    point, key = scratch.point, check_key(settings, segment.stop)
    x = tested_point(model, settings, point)
    blank = run.baseline.peaks and widened(list(map(jnp.zeros_like, x)), x)
    found = Finding(Optimality(run.optimality, run.optimality), run.value, jnp.array(True), blank)

    def evaluate(wanted: jax.Array, otherwise: Finding) -> tuple[Any, Finding]:
        def afresh() -> tuple[Any, Finding]:
            cache, value, grad = model.refresh(x, key)
            return cache, pick(wanted, _finding(model, settings, run, x, value, grad), otherwise)

        # A pause in mid-segment, which is frequent when steps are long, must not cost an evaluation.
        return manual.cond(any_run(wanted), afresh, lambda: (scratch.cache, otherwise))

    wanted, stale = segment.checked, segment.checked & model.is_stale(segment.rebuild)
    if model.drifts and x is point.x:

        def from_cache() -> tuple[Optimality, Parts | None]:
            grad = model.gradient(x, scratch.cache, key)
            return optimality_at(model.layout, settings, x, grad), blank and widened(grad, x)

        rough, grad = manual.cond(any_run(segment.checked & ~stale), from_cache, lambda: (found.optimality, blank))
        # No run ends on the word of its cache.
        hoped = Wait(moving=False, over=True)
        ends = segment.due & (verdict(settings, point, rough, run.baseline.first, hoped) >= 0)
        stale |= segment.checked & (ends | ~jnp.isfinite(rough.absolute))
        wanted = stale | (segment.checked & (scratch.log is not None))
        found = found._replace(optimality=rough, gradient=grad)
    cache, found = evaluate(wanted, found)
    return scratch._replace(cache=model.renewed(scratch.cache, stale, point.x, cache, x is point.x)), found
