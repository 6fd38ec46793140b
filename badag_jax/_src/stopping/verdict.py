"""Why a run stops. Every test of every method ends in `status`.

With no tolerance given, a run has converged when x has settled and its slope is `rtol` of the first, or when only
rounding is left of the gradient. Neither has a unit. `floor.py` and `valley.py` test both, or for a small run of
`LBFGS` the Newton check does.

Two things end a run without a test. The host names the time limit or Ctrl-C as the reason where it has cut a run short.
And the loop of host oracles ends a run whose oracle it cannot trust: at a point that is not finite, or where the
gradient has been rounded away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.state import Tolerances
from badag_jax._src.status import Finding, Phase, Progress, Stall, Status
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.utils.numerics import pick


class Limits(NamedTuple):
    """Where in the run a test is made."""

    due: Any = True
    """Whether the tolerances are tested here. Between two tests, only the other reasons can end a run."""
    last: Any = False
    """Whether no steps are left."""


def status(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> jax.Array:
    """A `Status`, or `Phase.RUNNING`."""
    done = converged(progress, tolerances, baseline, limits)
    stalled = (
        limits.due
        & progress.reliable
        & tolerances.any
        & ((progress.stall != 0) | _will_not_settle(progress, tolerances, baseline))
    )
    # What the Newton check has found replaces both. If it was cut short, the steps end here and it begins again.
    found = tolerances.automatic & (progress.finding != 0)
    minimum = (progress.finding >= np.int32(Finding.MINIMUM)) & (progress.finding <= np.int32(Finding.FLAT))
    out_of_steps = (progress.finding == np.int32(Finding.PENDING)) & limits.last
    done = jnp.where(found, minimum, done)
    stalled = jnp.where(found, ~jnp.asarray(out_of_steps), stalled)
    not_finite = ~jnp.asarray(progress.finite) | (progress.reliable & ~jnp.isfinite(progress.optimality))
    # A value that has merely overflowed may come back, so infinity is fatal only where the run would converge.
    not_finite |= done & jnp.isinf(progress.value)
    result: Any = np.int32(Phase.RUNNING)
    for applies, outcome in (  # Later rows win.
        (limits.last, Status.MAX_STEPS),
        (stalled, Status.STALLED),
        (done, Status.CONVERGED),
        (not_finite, Status.NOT_FINITE),
    ):
        result = jnp.where(applies, np.int32(outcome), result)
    return result


def converged(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> jax.Array:
    within_tol = (tolerances.tol > 0) & (progress.optimality <= tolerances.tol)
    # One steep direction can make any share of the first slope easy to reach, so `rtol` alone is not enough.
    at_floor = progress.stall == np.int32(Stall.FLOOR)
    at_rest = progress.settled | at_floor | (progress.stall == np.int32(Stall.FLOOR_OF_16_BITS)) | (progress.slope == 0)
    enough = at_rest | (~tolerances.automatic & (not progress.waits) & (progress.slope <= baseline.goal))
    within_rtol = meets_rtol(progress, tolerances, baseline.first) & enough
    return limits.due & progress.reliable & (within_tol | within_rtol | (tolerances.automatic & at_floor))


def after_probes(progress: Progress, resolved: jax.Array, reached: jax.Array) -> tuple[Any, Any]:
    """`settled` and `stall`. A method by itself overlooks a variable that its steps are too short for."""
    stall = pick(progress.stall == Stall.FLOOR, pick(resolved, Stall.FLOOR, Stall.SHORT_STEPS), progress.stall)
    return resolved & (progress.settled | (not progress.waits)), pick(reached, Stall.FLOOR, stall)


def meets_rtol(progress: Progress, tolerances: Tolerances, first_slope: jax.Array) -> jax.Array:
    return (tolerances.rtol > 0) & (progress.slope <= tolerances.rtol * first_slope)


def _will_not_settle(progress: Progress, tolerances: Tolerances, baseline: Baseline) -> jax.Array:
    """Until x gets there, a far minimum looks like one at infinity. So it goes on until the gradient underflows."""
    first = baseline.first
    vanished = progress.slope <= jnp.clip(np.finfo(first.dtype).tiny ** 0.75, 1e-30 * first * 1e-10, 1e-12 * first)
    return meets_rtol(progress, tolerances, first) & ((vanished & progress.diverging) | progress.crawling)


def could_end(progress: Progress, tolerances: Tolerances, baseline: Baseline) -> jax.Array:
    """Whether a test of this `progress` is worth making exactly, since it may end the run."""
    hopeful = progress._replace(settled=True if progress.settled is None else progress.settled)
    return status(hopeful, tolerances, baseline._replace(goal=jnp.inf), Limits()) >= 0
