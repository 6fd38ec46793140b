"""Why a run stops. Every test of every method ends in `status`.

Two things end a run without a test. The host names the time limit or Ctrl-C as the reason where it has cut a run short.
And the loop of host oracles sets `NOT_FINITE` itself, so that the oracle is never called at a point that is not finite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.state import Tolerances
from badag_jax._src.status import Finding, Phase, Progress, Stall, Status
from badag_jax._src.stopping.baseline import Baseline


class Limits(NamedTuple):
    """Where in the run a test is made."""

    step: Any
    due: Any = True
    """Whether the tolerances are tested here. Between two tests, only the other reasons can end a run."""
    first: Any = False
    """Whether the call begins here."""
    last: Any = False
    """Whether no steps are left."""


def status(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> jax.Array:
    """A `Status`, or `Phase.RUNNING`."""
    tested = limits.due & progress.reliable
    converged = tested & _has_converged(progress, tolerances, baseline, limits)
    stalled = tested & tolerances.any & ((progress.stall != 0) | _will_not_settle(progress, tolerances, baseline))
    # What the Newton check has found replaces both. If it was cut short, the steps end here and it begins again.
    found = tolerances.automatic & (progress.finding != 0)
    minimum = (progress.finding >= np.int32(Finding.MINIMUM)) & (progress.finding <= np.int32(Finding.FLAT))
    out_of_steps = (progress.finding == np.int32(Finding.PENDING)) & limits.last
    converged = jnp.where(found, minimum, converged)
    stalled = jnp.where(found, ~jnp.asarray(out_of_steps), stalled)
    not_finite = ~jnp.asarray(progress.finite) | (progress.reliable & ~jnp.isfinite(progress.optimality))
    # A value that has merely overflowed may come back, so infinity is fatal only where the run would converge.
    not_finite |= converged & jnp.isinf(progress.value)
    result: Any = np.int32(Phase.RUNNING)
    for applies, outcome in (  # Later rows win.
        (limits.last, Status.MAX_STEPS),
        (stalled, Status.STALLED),
        (converged, Status.CONVERGED),
        (not_finite, Status.NOT_FINITE),
    ):
        result = jnp.where(applies, np.int32(outcome), result)
    return result


def _has_converged(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> jax.Array:
    within_tol = (tolerances.tol > 0) & (progress.optimality <= tolerances.tol)
    # One steep direction can make any share of the first slope easy to reach, so `rtol` alone is not enough.
    at_floor = progress.stall == np.int32(Stall.FLOOR)
    at_rest = progress.settled | at_floor | (progress.stall == np.int32(Stall.FLOOR_OF_16_BITS)) | (progress.slope == 0)
    enough = at_rest | (~tolerances.automatic & _has_waited(progress, tolerances, baseline, limits))
    return within_tol | (meets_rtol(progress, tolerances, baseline.first) & enough) | (tolerances.automatic & at_floor)


def meets_rtol(progress: Progress, tolerances: Tolerances, first_slope: jax.Array) -> jax.Array:
    return (tolerances.rtol > 0) & (progress.slope <= tolerances.rtol * first_slope)


def _has_waited(progress: Progress, tolerances: Tolerances, baseline: Baseline, limits: Limits) -> Any:
    """Whether a run whose x still moves has gone on for as long as its method allows."""
    if progress.max_wait == np.inf:
        return False
    over: Any = progress.max_wait == 0
    # A call does not begin with a wait, and none outlasts the step limit.
    over |= limits.first | limits.last | (limits.step - int(progress.max_wait) - baseline.met_at >= baseline.met_at)
    no_use = (progress.stall != 0) | _will_not_settle(progress, tolerances, baseline)
    return ((progress.slope <= baseline.goal) & over) | no_use


def _will_not_settle(progress: Progress, tolerances: Tolerances, baseline: Baseline) -> jax.Array:
    """Until x gets there, a far minimum looks like one at infinity. So it goes on until the gradient underflows."""
    first = baseline.first
    vanished = progress.slope <= jnp.clip(np.finfo(first.dtype).tiny ** 0.75, 1e-30 * first * 1e-10, 1e-12 * first)
    return meets_rtol(progress, tolerances, first) & ((vanished & progress.diverging) | progress.crawling)


def could_end(progress: Progress, tolerances: Tolerances, baseline: Baseline) -> jax.Array:
    """Whether a test of this `progress` is worth making exactly, since it may end the run."""
    hopeful = progress._replace(settled=True if progress.settled is None else progress.settled)
    return status(hopeful, tolerances, baseline._replace(goal=jnp.inf), Limits(0, first=True)) >= 0
