"""Recognises a run that is lost, and starts it again.

Far from the minimum, the noise in one coordinate can carry it to where f is linear in it, as a log scale does. Q then
loses that direction, and progress is judged in Q's own metric, where it no longer shows. A sign that does not depend on
Q is a coordinate whose gradient is nearly the same in every draw.
"""

import jax
import jax.numpy as jnp

from badag_jax._src.methods.full_gradient import Evaluation
from badag_jax._src.methods.stochastic.preconditioner import Preconditioner
from badag_jax._src.methods.stochastic.state import RESTARTED, Next, StochasticPhase, StochasticScalars, StochasticState
from badag_jax._src.utils.numerics import pick

STEADY = 0.8
"""A coordinate's |mean gradient| over its RMS."""
CONSTANT = 0.01
"""The relative difference between its last gradient and its recent mean."""
STUCK = 0.05
"""It has stopped getting better if it moved by less than this share of its size in the last fifth of the run."""
WORTHWHILE = 0.1
"""What moving it by its own size would gain, over the excess of f that the noise of one draw stands for."""
MIN_PROBES = 300
"""Before Q has learnt from this many, a run may only be slow."""


def may_be_lost(state: StochasticState) -> jax.Array:
    """Whether to look, which is done just before each comparison of the average with its past."""
    scalars = state.scalars
    due = (state.sample + 1 >= scalars.next_comparison) & (scalars.phase == StochasticPhase.STEP)
    return due & (scalars.probes >= MIN_PROBES)


def start_again_if_lost(state: StochasticState, at: Evaluation, Q: Preconditioner) -> Next:
    return pick(_is_lost(state, at), _start_again(state, Q), (state, state.x))


def _is_lost(state: StochasticState, at: Evaluation) -> jax.Array:
    """A run that is only slow has steady gradients too, but nothing has gone uphill, and a new Q would set it back."""
    (mean,) = state.on_free(at, state.mean_gradient)
    own = jnp.abs(state.average) + jnp.abs(state.average - state.x0)
    stuck = jnp.abs(mean) > STEADY * state.rms_gradient
    stuck &= jnp.abs(state.average - state.earlier_average) < STUCK * own
    stuck &= jnp.abs(mean) * own > WORTHWHILE * state.scalars.rms_norm**2
    # A vanished gradient may be that of a rare feature, so it suffices only in a run that has been lost before.
    again = (state.scalars.trials >= RESTARTED) & jnp.any(_underflows(state))
    return (jnp.any(stuck) | again) & jnp.any(_carried_uphill(state))


def _underflows(state: StochasticState) -> jax.Array:
    return (state.gradient == 0) & (jnp.abs(state.recent_gradient) < CONSTANT * state.rms_gradient)


def _carried_uphill(state: StochasticState) -> jax.Array:
    way = state.average - state.x0
    recent = state.recent_gradient
    steady = state.mean_gradient * jnp.sign(way) > STEADY * state.rms_gradient
    # The RMS remembers for long the noise that carried a coordinate off. The last draws show where it is now.
    constant = jnp.abs(state.gradient - recent) < CONSTANT * recent * jnp.sign(way)
    return (steady | constant | _underflows(state)) & (jnp.abs(way) > jnp.abs(state.x0))


def _start_again(state: StochasticState, Q: Preconditioner) -> Next:
    """From the average, with a new Q. A coordinate that noise has carried uphill goes back to where it began."""
    fresh = first_state(jnp.where(_carried_uphill(state), state.x0, state.average), Q.blocks, Q.size)
    # Until the new run has gradients of its own, the tests must not take their absence for a zero.
    fresh = fresh._replace(sample=state.sample + 1, rms_gradient=state.rms_gradient)
    return fresh.with_scalars(skipped=state.scalars.skipped, trials=RESTARTED), fresh.x


def first_state(x0: jax.Array, blocks: int, size: int) -> StochasticState:
    fields = dict.fromkeys(StochasticState._fields[2:], jnp.zeros_like(x0))
    fields |= dict.fromkeys(("x", "previous_x", "x0", "average", "earlier_average"), x0)
    fields["factor"] = jnp.broadcast_to(jnp.eye(size, dtype=x0.dtype), (blocks, size, size))
    return StochasticState(StochasticScalars(), jnp.int32(0), **fields)
