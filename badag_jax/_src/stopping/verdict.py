"""Why a run stops. Every test of every method ends in `status`.

With no tolerance given, a test ends no run as `CONVERGED`. It proposes the end, and the check of `newton/` decides.

Two things end a run without a test. The host names the time limit or Ctrl-C as the reason where it has cut a run short.
And the loop of host oracles ends a run whose oracle it cannot trust: at a point that is not finite, or where the
gradient has been rounded away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.state import Tolerances
from badag_jax._src.status import Diagnosis, Phase, Progress, Stall, Status
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.proposal import NEARLY, next_check


class Limits(NamedTuple):
    """The limits say where in the run a test is made."""

    due: Any = True
    """The tolerances are tested only if that is `due`. Between two such tests, only other reasons end a run."""
    last: Any = False
    """`last` is true if no steps are left."""
    now: Any = np.int32(2**31 - 1)


def status(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> jax.Array:
    """Returns a `Status`, `Phase.PROPOSED` or `Phase.RUNNING`."""
    done = converged(progress, tolerances, baseline, limits)
    stalled = (
        limits.due
        & progress.reliable
        & tolerances.any
        & ((progress.stall != 0) | _will_not_settle(progress, tolerances, baseline))
    )
    proposed = proposes(progress, tolerances, baseline, limits)
    done &= ~tolerances.automatic | (baseline.travel is None)
    # `LBFGS` holds what the check has found, which replaces all three.
    found = tolerances.automatic & (progress.diagnosis > np.int32(Diagnosis.LOWER_POINT))
    done = jnp.where(found, is_minimum(progress.diagnosis), done)
    stalled |= found
    proposed &= ~found
    not_finite = ~jnp.asarray(progress.finite) | (progress.reliable & ~jnp.isfinite(progress.optimality))
    # A value that has merely overflowed may come back, so infinity is fatal only where the run would converge.
    not_finite |= (done | proposed) & jnp.isinf(progress.value)
    result: Any = np.int32(Phase.RUNNING)
    for applies, outcome in (  # Later rows win.
        (limits.last, Status.MAX_STEPS),
        (stalled, Status.STALLED),
        (proposed, Phase.PROPOSED),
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


def proposes(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> Any:
    """A run whose proposal was refused waits before the next, unless it cannot go on."""
    if baseline.travel is None:
        return False
    if progress.waits:
        near = converged(progress, tolerances, baseline, limits)
    else:
        near = progress.slope <= NEARLY * tolerances.rtol * baseline.first
    # A narrow valley can look like any of these causes, but not like noise or a NaN.
    stuck = (
        (progress.stall != 0)
        & (progress.stall != np.int32(Stall.NOISE))
        & (progress.stall != np.int32(Stall.NOT_FINITE))
    )
    waited = jnp.where(
        stuck | limits.last, limits.now > baseline.proposed_at, limits.now >= next_check(baseline.proposed_at)
    )
    return tolerances.automatic & limits.due & progress.reliable & (near | stuck | progress.at_rest) & waited


def is_minimum(diagnosis: Any) -> Any:
    return (diagnosis >= np.int32(Diagnosis.MINIMUM)) & (diagnosis <= np.int32(Diagnosis.FLAT))


def meets_rtol(progress: Progress, tolerances: Tolerances, first_slope: jax.Array) -> jax.Array:
    return (tolerances.rtol > 0) & (progress.slope <= tolerances.rtol * first_slope)


def _will_not_settle(progress: Progress, tolerances: Tolerances, baseline: Baseline) -> jax.Array:
    """Until x gets there, a far minimum looks like one at infinity. So it goes on until the gradient underflows."""
    first = baseline.first
    vanished = progress.slope <= jnp.clip(np.finfo(first.dtype).tiny ** 0.75, 1e-30 * first * 1e-10, 1e-12 * first)
    return meets_rtol(progress, tolerances, first) & ((vanished & progress.diverging) | progress.crawling)


def could_end(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> jax.Array:
    """Tells whether a test of this `progress` is worth making exactly, since it may end the run."""
    hopeful = progress._replace(settled=True if progress.settled is None else progress.settled)
    return status(hopeful, tolerances, baseline._replace(goal=jnp.inf), limits) >= 0
