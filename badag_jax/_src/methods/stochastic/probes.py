"""Probes: a second gradient with the same sample, near the last, from which Q learns the curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.randomness import words
from badag_jax._src.methods.full_gradient import Evaluation
from badag_jax._src.methods.stochastic.preconditioner import Preconditioner
from badag_jax._src.methods.stochastic.state import RESTARTED, Next, StochasticPhase, StochasticScalars, StochasticState
from badag_jax._src.utils.numerics import pick

EVERY_STEP_UNTIL = 500  # Then every fourth step is probed, and from three times this every eighth.
OVER_NOISE = 3.0  # a probe's length over the noise that a shared sample does not cancel
MIN_WINDOW = 100  # from which the average is probed


class ProbeKind(NamedTuple):
    """A probe has random signs, unless it is one of these."""

    tiny: jax.Array
    """Every 16th measures the noise that a shared sample does not cancel."""
    at_average: jax.Array
    """Every 16th is at the average, which cuts the corner if the iterates wander along a curved valley."""
    along_step: jax.Array
    """Every fourth goes along the step, which shows instability early."""


def kind_of_probe(scalars: StochasticScalars) -> ProbeKind:
    count = scalars.probes
    at_average = (scalars.average_in_doubt > 0) | ((count % 16 == 8) & (scalars.window > MIN_WINDOW))
    return ProbeKind(count % 16 == 0, at_average, (count % 4 == 3) & (scalars.unshared_noise < 0.1))


def probe_is_due(state: StochasticState) -> jax.Array:
    # After a restart, the probes tell how young Q is.
    probes = state.scalars.probes
    age = jnp.where(
        state.scalars.trials >= RESTARTED, jnp.maximum(probes, 4 * probes - 3 * EVERY_STEP_UNTIL), state.sample
    )
    return state.sample % jnp.where(age < EVERY_STEP_UNTIL, 1, jnp.where(age < 3 * EVERY_STEP_UNTIL, 4, 8)) == 0


def draw_probe(state: StochasticState, whitened: jax.Array, rms_norm: jax.Array, rate: jax.Array) -> jax.Array:
    """The u of a probe Qu that is about as long as a step. `whitened` is Qᵀg."""
    kind = kind_of_probe(state.scalars)
    size = len(whitened)
    signs = jnp.where(words(jnp.zeros(2, np.uint32), state.sample, size) >> 31, 1, -1).astype(whitened.dtype)
    length = jnp.maximum(rate, OVER_NOISE * state.scalars.unshared_noise) * rms_norm / size**0.5
    return jnp.where(kind.along_step, -rate * whitened, length * jnp.where(kind.tiny, 1e-3, 1) * signs)


def learn_from_probe(state: StochasticState, at: Evaluation, Q: Preconditioner) -> Next:
    scalars = state.scalars
    kind = kind_of_probe(state.scalars)
    (a,) = Q.transpose_times(state.factor, *state.on_free(at, at.gradient - state.gradient))
    change = jnp.sqrt(jnp.sum(a * a)) / jnp.maximum(scalars.rms_norm, jnp.finfo(a.dtype).tiny)
    finite = jnp.isfinite(change)
    weight = jnp.where(scalars.probes == 0, 1, 0.3)
    usable = finite & ~kind.at_average
    noise = scalars.unshared_noise + jnp.where(usable & kind.tiny, (change - scalars.unshared_noise) * weight, 0)
    u, a = (jnp.where(usable & ~kind.tiny, vector, 0) for vector in (state.probe, a))
    factor = Q.updated(state.factor, u, a, ~kind.along_step) * jnp.where(finite | kind.at_average, 1, 0.7)
    state = state.with_scalars(
        phase=StochasticPhase.STEP,
        unshared_noise=noise,
        probes=scalars.probes % 2**20 + 1,
        skipped=scalars.skipped + ~jnp.all(jnp.isfinite(at.gradient)),
    )
    # One sample may be an outlier. If the next agrees, the average forgets most of its past.
    worse = kind.at_average & ~(change < 1 + 2 * scalars.unshared_noise)
    shortened = state._replace(average=state.x + (state.average - state.x) / 4)
    shortened = shortened.with_scalars(window=scalars.window / 4, average_in_doubt=0.0)
    state = pick(worse & (scalars.average_in_doubt > 0), shortened, state.with_scalars(average_in_doubt=worse * 1.0))
    return state._replace(factor=factor, sample=state.sample + 1), state.x
