"""Whether a run ends at a point that was tested."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import finest_eps
from badag_jax._src.core.optimality import Optimality
from badag_jax._src.core.state import Settings
from badag_jax._src.loop.step import Point
from badag_jax._src.parts.status import Phase, Stall, Status

WAIT = 300
"""After it has met `rtol` at step k, `Accelerated` waits for x to settle until step 2k plus this."""


class Wait(NamedTuple):
    """For a run that meets `rtol` but for what its baseline discounts, or but for x to settle."""

    moving: Any = False
    """Whether x would change by over `rtol` of its size if the run went on for as long again, at its present pace."""
    over: Any = False
    """Whether the baseline's goal is met, and the method has waited for x to settle as long as it will."""


def verdict(settings: Settings, point: Point, optimality: Optimality, first: jax.Array, wait: Wait) -> jax.Array:
    """`CONVERGED`, `STALLED` or `RUNNING`."""
    method, slope, (x, memory) = settings.method, optimality.slope, point[:2]
    met, stall = (settings.rtol != 0) & (slope <= settings.share * first), method.stalled(memory)
    settled = (method.settled(memory, settings.share) if method.steers else ~jnp.asarray(wait.moving)) | (slope == 0)
    # With 16 bits, the floor of a narrow valley is everywhere in it.
    precise = finest_eps(x) < 1e-6 or not method.whole
    floor = (stall == np.int32(Stall.FLOOR)) & (met | ((settings.rtol < 0) & precise))
    roaming = met & method.roaming(memory, vanished(slope, first))
    # With "auto" the wait has no end.
    bounded = (settings.rtol > 0) & (not method.whole)
    waited = bounded & met & (wait.over | roaming | (stall != 0))
    return first_that_applies(
        (
            ((settings.tol > 0) & (optimality.absolute <= settings.tol)) | (met & settled) | floor | waited,
            Status.CONVERGED,
        ),
        ((settings.testing & (stall != 0)) | roaming, Status.STALLED),
        otherwise=np.int32(Phase.RUNNING),
    )


def vanished(slope: Any, first: Any) -> Any:
    """Whether a run that still travels is taken to have its minimum at infinity.

    Until it gets there, a far minimum looks the same. So it goes on for as long as the gradient does not underflow.
    """
    return slope <= jnp.clip(np.finfo(slope.dtype).tiny ** 0.75, 1e-30 * first * 1e-10, 1e-12 * first)


def first_that_applies(*outcomes: tuple[Any, int], otherwise: Any) -> jax.Array:
    for applies, outcome in reversed(outcomes):
        otherwise = jnp.where(applies, np.int32(outcome), otherwise)
    return otherwise
