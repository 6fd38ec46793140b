"""The end of a segment: evaluate the point, judge it, and keep or drop it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.batching import any_run, choose
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run, Scratch
from badag_jax._src.loop.step import Point
from badag_jax._src.numerics import all_finite, pick
from badag_jax._src.optimality import Optimality, optimality_at, pack_box
from badag_jax._src.penalties.terms import penalties_in
from badag_jax._src.problems.model import Model
from badag_jax._src.randomness import Stream, child, stream, wrap
from badag_jax._src.sharding import manual
from badag_jax._src.solution import History
from badag_jax._src.state import Settings, answer
from badag_jax._src.status import Phase, Status


class Finding(NamedTuple):
    optimality: Optimality
    value: jax.Array


def check(model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment) -> tuple[Run, Scratch]:
    """Changes nothing for a run that is not `segment.checked`."""
    cache, finding = _examine(model, settings, run, scratch, segment)
    unknown = segment.checked & (run.first_optimality < 0) & jnp.isfinite(finding.optimality.slope)
    first, found = (
        jnp.where(unknown, finding.optimality.slope, run.first_optimality),
        (finding.optimality.absolute, finding.value),
    )
    status = _verdict(settings, run._replace(first_optimality=first), scratch.point, segment, finding)
    status = jnp.where(segment.checked, status, run.status)
    kept = segment.checked & (status != Phase.ROLLED_BACK)
    log = scratch.log
    if log is not None:
        log = log.append(kept & (segment.due | (status >= 0)), History(segment.stop, *found))
    point, steps, optimality, value = choose(
        kept, (scratch.point, segment.stop, *found), (run.point, run.steps, run.optimality, run.value)
    )
    return Run(point, steps, status, optimality, value, first), scratch._replace(cache=cache, log=log)


def _examine(model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment) -> tuple[Any, Finding]:
    """The cache to go on with, and the optimality and value. They are exact wherever the run might end."""
    point, cache, box = scratch.point, scratch.cache, pack_box(model.layout, settings.box)
    penalties = penalties_in(model.layout, settings.penalty, box)
    elsewhere = answer(settings, point.x, point.memory, point.average, box)
    x = point.x if elsewhere is None else elsewhere
    key = wrap(child(stream(settings.key, Stream.CHECKS), segment.stop))

    def afresh() -> tuple[Any, Finding]:
        cache, value, grad = model.refresh(x, key)
        # Outside a function's domain the gradient can be finite, as for log at a negative x. The value tells.
        optimality = optimality_at(model.layout, settings, x, grad)
        optimality = Optimality(*(jnp.where(jnp.isnan(value) & model.has_values, jnp.nan, a) for a in optimality))
        value = value if penalties is None else value + penalties.value(x)
        return cache, Finding(optimality, value.astype(run.value.dtype))

    def when(flag: jax.Array, otherwise: Finding) -> tuple[Any, Finding]:
        """A pause in mid-segment, which is frequent when steps are long, must not cost an evaluation."""
        return manual.cond(any_run(flag), afresh, lambda: (cache, otherwise))

    last = Optimality(run.optimality, run.optimality)
    if not model.cached or elsewhere is not None:
        renewed, finding = when(segment.checked, Finding(last, run.value))
        if model.anchored or not model.cached:
            return choose(segment.checked, renewed, cache), finding
        stale = segment.checked & segment.rebuild
        return choose(
            stale, manual.cond(any_run(stale), lambda: model.cache_at(point.x), lambda: cache), cache
        ), finding
    rough = manual.cond(
        any_run(segment.checked & ~segment.rebuild),
        lambda: optimality_at(model.layout, settings, x, model.gradient(x, cache, key)),
        lambda: last,
    )
    # No run ends on the word of its cache.
    stale = segment.checked & (segment.rebuild | _passes(settings, run, segment, rough) | ~jnp.isfinite(rough.absolute))
    wanted = stale | (segment.checked & (scratch.log is not None))
    rebuilt, exact = when(wanted, Finding(rough, run.value))
    finding = pick(wanted, exact, Finding(rough, run.value))
    return choose(stale, rebuilt, cache), finding


def _passes(settings: Settings, run: Run, segment: Segment, optimality: Optimality) -> jax.Array:
    absolute = (settings.tol > 0) & (optimality.absolute <= settings.tol)
    return segment.due & (absolute | ((settings.rtol > 0) & (optimality.slope <= settings.rtol * run.first_optimality)))


def _verdict(settings: Settings, run: Run, point: Point, segment: Segment, finding: Finding) -> jax.Array:
    """The run's status or phase after the check."""
    passed = _passes(settings, run, segment, finding.optimality)
    failed = ~(jnp.isfinite(finding.optimality.absolute) & all_finite((point.x, point.memory)))
    # A value that has merely overflowed may come back, so infinity is fatal only where the run would converge.
    failed |= passed & jnp.isinf(finding.value)
    stalled = settings.method.steers and settings.method.stalled(point.memory)
    outcomes = [
        (failed & (segment.stop > run.steps), Phase.ROLLED_BACK),
        (failed | (run.status == Phase.ROLLED_BACK), Status.NOT_FINITE),
        (passed, Status.CONVERGED),
        (segment.due & settings.testing & stalled, Status.STALLED),
        (segment.last, Status.MAX_STEPS),
    ]
    status = jnp.int32(Phase.RUNNING)
    for applies, outcome in reversed(outcomes):
        status = jnp.where(applies, np.int32(outcome), status)
    return status
