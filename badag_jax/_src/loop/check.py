"""The end of a segment: judge the point, and keep or drop it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.batching import choose
from badag_jax._src.basics.numerics import ROUNDING, all_finite, coarsest_eps, like, norm
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.core.baseline import Baseline, after_test, to_store
from badag_jax._src.core.optimality import active_set, widened
from badag_jax._src.core.solution import History
from badag_jax._src.core.state import Settings
from badag_jax._src.loop.findings import Finding, examine, tested_point
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run, Scratch
from badag_jax._src.loop.step import Point
from badag_jax._src.loop.verdict import WAIT, Wait, first_that_applies, verdict
from badag_jax._src.parts.status import Phase, Status
from badag_jax._src.problems.model import Model


def check(model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment) -> tuple[Run, Scratch]:
    """Changes nothing for a run that is not `segment.checked`."""
    scratch, finding = examine(model, settings, run, scratch, segment)
    slope, x = finding.optimality.slope, tested_point(model, settings, scratch.point)
    active = None if finding.gradient is None else active_set(model.layout, settings, x, finding.gradient)
    baseline, met = after_test(run.baseline, slope, finding.conclusive, active, settings.share, segment.stop)
    wait = Wait(_moving(model, settings, run, x, segment.stop), met & _has_waited(settings, run, baseline, segment))
    tested = verdict(settings, scratch.point, finding.optimality, baseline.first, wait)
    status = jnp.where(segment.checked, _status(run, scratch.point, segment, finding, tested), run.status)
    kept, found = segment.checked & (status != Phase.ROLLED_BACK), (finding.optimality.absolute, finding.value)
    log = scratch.log
    if log is not None:
        log = log.append(kept & (segment.due | (status >= 0)), History(segment.stop, *found))
    first_value = jnp.where(kept & jnp.isnan(run.first_value), finding.value, run.first_value)
    first = to_store(baseline, slope, settings.share, status == Status.CONVERGED)
    after = Run(scratch.point, segment.stop, status, *found, first, first_value, baseline)
    return choose(kept, after, run._replace(status=status)), scratch._replace(log=log)


def _moving(model: Model, settings: Settings, run: Run, x: Parts, now: jax.Array) -> Any:
    """`Wait.moving`, by the pace since the last check. Without a baseline to wait for, it does not matter."""
    if settings.method.steers or run.baseline.peaks is None:
        return False
    before = tested_point(model, settings, run.point)
    repeats = (now / jnp.maximum(now - run.steps, 1)).astype(run.optimality.dtype)
    sizes = [jnp.abs(a) + like(settings.share * norm(x), a) for a in widened(x, x)]
    allowed = jnp.maximum(settings.share / repeats, ROUNDING * coarsest_eps(x))
    pairs = zip(widened(x, x), before, sizes, strict=True)
    return jnp.any(jnp.stack([jnp.any(jnp.abs(a - b) > like(allowed, size) * size) for a, b, size in pairs]))


def _has_waited(settings: Settings, run: Run, baseline: Baseline, segment: Segment) -> Any:
    """A call does not begin with a wait, and none outlasts the step limit."""
    if not settings.method.steers:
        return True
    return (run.status == Phase.STARTING) | segment.last | (segment.stop - WAIT - baseline.met_at >= baseline.met_at)


def _status(run: Run, point: Point, segment: Segment, finding: Finding, tested: jax.Array) -> jax.Array:
    """The run's status or phase after the check, given the verdict of the test."""
    tested = jnp.where(segment.due & finding.conclusive, tested, np.int32(Phase.RUNNING))
    failed = (finding.conclusive & ~jnp.isfinite(finding.optimality.absolute)) | ~all_finite((point.x, point.memory))
    # A value that has merely overflowed may come back, so infinity is fatal only where the run would converge.
    failed |= (tested == Status.CONVERGED) & jnp.isinf(finding.value)
    return first_that_applies(
        (failed & (segment.stop > run.steps), Phase.ROLLED_BACK),
        (failed | (run.status == Phase.ROLLED_BACK), Status.NOT_FINITE),
        (segment.last & (tested < 0), Status.MAX_STEPS),
        otherwise=tested,
    )
