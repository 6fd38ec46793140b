"""The first rate: a step from the start is lengthened, always with one sample, until it changes the gradient."""

import jax.numpy as jnp

from badag_jax._src.methods.full_gradient import Evaluation
from badag_jax._src.methods.stochastic.preconditioner import Preconditioner
from badag_jax._src.methods.stochastic.state import RESTARTED, Next, StochasticPhase, StochasticState
from badag_jax._src.utils.numerics import norm, pick

WANTED_CHANGE = 0.1  # of the gradient
MAX_TRIALS = 20


def find_first_rate(state: StochasticState, at: Evaluation, _: Preconditioner) -> Next:
    """For the first three phases."""
    scalars = state.scalars
    x = state.x
    first = state.scalars.phase == StochasticPhase.FIRST
    g = jnp.where(first, jnp.where(at.bounds.allow(x, -at.gradient), at.gradient, 0), state.gradient)
    gradient_norm = norm([g])
    size = norm([x])
    change = norm([jnp.where(g != 0, at.gradient - g, 0)]) / gradient_norm

    # The first sample that is finite and not zero is kept, with a rate that moves no coordinate by much.
    cautious = jnp.min(jnp.where((x != 0) & (g != 0), jnp.abs(x / g), jnp.inf))
    rate = 1e-3 * jnp.minimum(cautious, jnp.maximum(size, 1e-3) / gradient_norm)
    kept = state._replace(gradient=g, rms_gradient=jnp.abs(g), recent_gradient=jnp.where(g == 0, at.gradient, 0))
    rate = jnp.maximum(rate, 1e-9 * size / gradient_norm)
    kept = kept.with_scalars(phase=StochasticPhase.BASELINE, trial_rate=rate, failures=0.0)
    finite = jnp.all(jnp.isfinite(at.gradient))
    redrawn = state._replace(sample=state.sample + 1).with_scalars(
        failures=(scalars.failures + 1) * ~finite, skipped=scalars.skipped + ~finite
    )

    measured = state.with_scalars(phase=StochasticPhase.SCALE, unshared_noise=jnp.nan_to_num(change, posinf=0))

    wanted = WANTED_CHANGE + 2 * scalars.unshared_noise
    noisy = scalars.unshared_noise > WANTED_CHANGE
    long = scalars.trial_rate * gradient_norm > jnp.maximum(size, 1)
    rate = scalars.trial_rate * jnp.where(jnp.isfinite(change), jnp.minimum(1, wanted / change), 0.1)
    found = state._replace(factor=jnp.sqrt(rate) * state.factor, sample=state.sample + 1)
    found = found.with_scalars(phase=StochasticPhase.STEP, distance=rate * gradient_norm, unshared_noise=0.0)
    longer = state.with_scalars(trial_rate=4 * scalars.trial_rate, trials=scalars.trials + 1)
    searched = pick(~(change < wanted) | (long & noisy) | (scalars.trials % RESTARTED >= MAX_TRIALS), found, longer)

    later = pick(scalars.phase == StochasticPhase.SCALE, searched, measured)
    state = pick(first, pick(finite & (gradient_norm > 0), kept, redrawn), later)
    phase = state.scalars.phase
    rate = state.scalars.trial_rate
    length = jnp.where(
        phase == StochasticPhase.BASELINE, 1e-3 * rate, jnp.where(phase == StochasticPhase.SCALE, rate, 0)
    )
    return state, x - length * state.gradient
