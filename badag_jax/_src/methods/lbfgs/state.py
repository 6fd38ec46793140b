"""What `LBFGS` remembers between two gradients. Stored states fix the order of the scalars."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from badag_jax._src.methods.lbfgs.line_search import Bracket


class LBFGSPhase(enum.IntEnum):
    """What the next gradient is for."""

    START = 0
    TRIAL = 1
    """A point on the line that is being searched."""
    REPEAT = 2
    """The iterate again, to see whether the gradient is noisy."""
    PROBE = 3
    """A point near the iterate, to see how much of the gradient rounding explains."""
    WIDE_PROBE = 4
    STALLED = 5
    NEW_DIRECTION = 6
    """None: within this step, a new line is chosen."""
    TWIN_PROBE = 7
    """Right beside the first probe, to see whether the gradient is rough."""


class LBFGSScalars(NamedTuple):
    phase: Any = 0.0
    value: Any = 0.0
    """f at the iterate, or 0 if there are no values."""
    gradient_norm: Any = 0.0
    """At the iterate, over the coordinates that are free."""
    max_step: Any = 0.0
    """The longest that a first trial may be, or 0 before the first."""
    pairs: Any = 0.0
    """Curvature pairs gathered since they were last dropped."""
    iterations: Any = 0.0
    relative_step: Any = 0.0
    """The largest share of its size by which the last iteration moved a coordinate."""
    small_steps: Any = 0.0
    """Iterations in a row that hardly moved x."""
    reference_norm: Any = 0.0
    """The gradient norm when `steps_without_progress` was last 0."""
    steps_without_progress: Any = 0.0
    """Iterations since the gradient norm last halved."""
    stall: Any = 0.0
    """A `Stall`, or the check's `Diagnosis`. It is negative for a cause that is only suspected."""


class LBFGSState(NamedTuple):
    scalars: LBFGSScalars
    search: Bracket
    x: jax.Array
    """The iterate, which is the last point that was accepted."""
    gradient: jax.Array
    direction: jax.Array
    """The search direction. Between two probes, how much the first changed the gradient."""
    x0: jax.Array
    units: jax.Array
    """Lengths are measured in these."""
    s: jax.Array
    """The steps of the curvature pairs, one in each row. Each pair is scaled to s·y = 1, to keep squares in range."""
    y: jax.Array
    """The changes of the gradient over those steps."""
    diagonal: jax.Array
    """That of the initial Hessian."""

    def with_scalars(self, **changes: Any) -> "LBFGSState":
        return self._replace(scalars=self.scalars._replace(**changes))

    def sizes(self, x: jax.Array) -> jax.Array:
        """What a move of each coordinate is compared with. The distance from x0 serves where the answer is zero."""
        return jnp.abs(x) + jnp.abs(x - self.x0)
