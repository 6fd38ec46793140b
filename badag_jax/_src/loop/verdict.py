"""Whether a run ends at a point that was tested."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.core.optimality import Optimality
from badag_jax._src.core.state import Settings
from badag_jax._src.parts.methods.base import Memory
from badag_jax._src.parts.status import Phase, Stall, Status


def verdict(settings: Settings, memory: Memory, optimality: Optimality, first: jax.Array) -> jax.Array:
    """`CONVERGED`, `STALLED` or `RUNNING`."""
    method, slope = settings.method, optimality.slope
    met, stall = (settings.rtol != 0) & (slope <= settings.share * first), method.stalled(memory)
    settled = method.settled(memory, settings.share) | (slope == 0)
    floor = (stall == np.int32(Stall.FLOOR)) & (met | (settings.rtol < 0))
    return first_that_applies(
        (((settings.tol > 0) & (optimality.absolute <= settings.tol)) | (met & settled) | floor, Status.CONVERGED),
        ((settings.testing & (stall != 0)) | (met & method.roaming(memory, vanished(slope, first))), Status.STALLED),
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
