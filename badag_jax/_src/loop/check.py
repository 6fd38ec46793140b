"""The end of a segment: judge the point, and keep or drop it."""

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.batching import choose
from badag_jax._src.basics.numerics import all_finite
from badag_jax._src.core.solution import History
from badag_jax._src.core.state import Settings
from badag_jax._src.loop.findings import Finding, examine
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run, Scratch
from badag_jax._src.loop.step import Point
from badag_jax._src.loop.verdict import first_that_applies, verdict
from badag_jax._src.parts.status import Phase, Status
from badag_jax._src.problems.model import Model


def check(model: Model, settings: Settings, run: Run, scratch: Scratch, segment: Segment) -> tuple[Run, Scratch]:
    """Changes nothing for a run that is not `segment.checked`."""
    scratch, finding = examine(model, settings, run, scratch, segment)
    unknown = segment.checked & (run.first_optimality < 0) & jnp.isfinite(finding.optimality.slope)
    first = jnp.where(
        unknown & (finding.conclusive | (finding.optimality.slope > 0)), finding.optimality.slope, run.first_optimality
    )
    run = run._replace(first_optimality=first)
    status = jnp.where(segment.checked, _status(settings, run, scratch.point, segment, finding), run.status)
    kept, found = segment.checked & (status != Phase.ROLLED_BACK), (finding.optimality.absolute, finding.value)
    log = scratch.log
    if log is not None:
        log = log.append(kept & (segment.due | (status >= 0)), History(segment.stop, *found))
    first_value = jnp.where(kept & jnp.isnan(run.first_value), finding.value, run.first_value)
    point, steps, optimality, value = choose(
        kept, (scratch.point, segment.stop, *found), (run.point, run.steps, run.optimality, run.value)
    )
    return Run(point, steps, status, optimality, value, first, first_value), scratch._replace(log=log)


def _status(settings: Settings, run: Run, point: Point, segment: Segment, finding: Finding) -> jax.Array:
    """The run's status or phase after the check."""
    tested = verdict(settings, point.memory, finding.optimality, run.first_optimality)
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
