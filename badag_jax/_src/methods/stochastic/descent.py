"""The step x ← clip(x - η QQᵀg), and what is done about a gradient that is an outlier."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.full_gradient import Evaluation, when
from badag_jax._src.methods.stochastic.averaging import add_iterate
from badag_jax._src.methods.stochastic.preconditioner import Preconditioner
from badag_jax._src.methods.stochastic.probes import draw_probe, kind_of_probe, probe_is_due
from badag_jax._src.methods.stochastic.state import Next, StochasticPhase, StochasticState
from badag_jax._src.utils.numerics import dots, norm, pick

RATE, AGE, POWER = 0.5, 50, 0.75  # η = RATE / (1 + age / AGE)^POWER
DRIFT = 2.0  # the recent gradient's square, over what noise explains
STALE = 4.0  # the same for the mean gradient of the whole window
MAX_STEP_DRIFTING, MAX_STEP_IN_NOISE = 0.2, 0.03  # as shares of the distance from x0
CLIP, OUTLIER = 3.0, 10.0  # ‖Qᵀg‖ over its RMS


def step(state: StochasticState, at: Evaluation, Q: Preconditioner) -> Next:
    rate = RATE / (1 + state.scalars.age / AGE) ** POWER
    g = _clipped_gradient(state, at, Q, rate)
    scheduled, drifting = _update_schedule(state, g, rate)
    (newton,) = state.on_free(at, *Q.times(state.factor, g.whitened))
    max_step = state.scalars.distance * jnp.where(drifting, MAX_STEP_DRIFTING, MAX_STEP_IN_NOISE)
    excess = jnp.maximum(rate * jnp.sqrt(jnp.sum(newton**2)) / max_step, 1)
    x = at.bounds.clip(state.x - rate / excess * newton)

    probing = (excess == 1) & probe_is_due(state)
    after = scheduled._replace(x=x, previous_x=state.x, gradient=at.gradient, sample=state.sample + ~probing)
    after = after.with_scalars(phase=pick(probing, StochasticPhase.PROBE, StochasticPhase.STEP), failures=0.0)
    after = add_iterate(after, g.clipped, newton, at.rtol)

    def ask_for_probe(_: Any) -> tuple[jax.Array, jax.Array]:
        u, shift = _probe(state, at, Q, draw_probe(state, g.whitened, g.rms_norm, rate), max_step)
        return u, jnp.where(kind_of_probe(after.scalars).at_average, after.average, state.x + shift)

    u, point = when(at.form, probing, ask_for_probe, (state.probe, x))
    state, point = pick(g.outlier, _ask_again(state, g), (after._replace(probe=u), point))
    return _shrink_along(state, at, Q, newton, excess, g.outlier), point


class _Gradient(NamedTuple):
    clipped: jax.Array
    whitened: jax.Array
    """Qᵀ times the clipped gradient."""
    norm: jax.Array
    """‖Qᵀg‖ before clipping, or -1 if it is not finite."""
    rms_norm: jax.Array
    outlier: jax.Array
    recent_square: jax.Array
    """‖Qᵀ times the recent gradient‖², with this one included."""
    mean_square: jax.Array
    """The same for the mean gradient, without it."""


def _clipped_gradient(state: StochasticState, at: Evaluation, Q: Preconditioner, rate: jax.Array) -> _Gradient:
    scalars = state.scalars
    beta = rate / 4
    tiny = jnp.finfo(rate.dtype).tiny
    free = state.on_free(at, at.gradient, state.recent_gradient, state.mean_gradient)
    whitened, recent, mean = Q.transpose_times(state.factor, *free)
    square, agreement, recent, mean = dots((whitened, whitened), (whitened, recent), (recent, recent), (mean, mean))
    size = jnp.sqrt(square)
    rms = jnp.where(scalars.rms_norm > 0, scalars.rms_norm, size)
    finite = jnp.isfinite(size) & jnp.all(jnp.isfinite(at.gradient))
    outlier = ~finite | ((scalars.phase != StochasticPhase.RETRY) & (size > OUTLIER * rms))
    share = jnp.minimum(1, CLIP * rms * jnp.sqrt(RATE / rate) / jnp.maximum(size, tiny))
    recent = (1 - beta) ** 2 * recent + 2 * beta * (1 - beta) * share * agreement + (beta * share * size) ** 2
    rms = jnp.sqrt(0.95 * rms**2 + 0.05 * (share * size) ** 2)
    return _Gradient(share * at.gradient, share * whitened, jnp.where(finite, size, -1), rms, outlier, recent, mean)


def _update_schedule(state: StochasticState, g: _Gradient, rate: jax.Array) -> tuple[StochasticState, jax.Array]:
    """The rate falls, and the average lengthens, only while the mean gradient is within sampling noise of zero."""
    scalars = state.scalars
    beta = rate / 4
    drifting = g.recent_square > DRIFT * beta / 2 * g.rms_norm**2
    stale = g.mean_square * scalars.window > STALE * g.rms_norm**2
    state = state._replace(recent_gradient=state.recent_gradient + beta * (g.clipped - state.recent_gradient))
    age = jnp.where(drifting, scalars.age * (1 - beta), scalars.age + 1)
    window = jnp.where(drifting | stale, scalars.window * (1 - beta / 4), scalars.window + 1)
    return state.with_scalars(age=age, window=window, rms_norm=g.rms_norm), drifting


def _probe(
    state: StochasticState, at: Evaluation, Q: Preconditioner, u: jax.Array, max_step: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """u and Qu, stretched so that Qu is well above the rounding of x, but no longer than a step may be."""
    (u,) = state.on_free(at, u)
    (shift,) = state.on_free(at, *Q.times(state.factor, u))
    length, size = map(jnp.sqrt, dots((shift, shift), (state.x, state.x)))
    divisor = jnp.maximum(length, jnp.finfo(u.dtype).tiny)
    stretch = jnp.where(length > 0, jnp.clip(1, 32 * float(np.max(at.eps)) * size / divisor, max_step / divisor), 1)
    return stretch * u, stretch * shift


def _shrink_along(
    state: StochasticState, at: Evaluation, Q: Preconditioner, newton: jax.Array, excess: jax.Array, outlier: jax.Array
) -> StochasticState:
    """Q shrinks along a step that had to be cut."""

    def shrunk() -> jax.Array:
        (along,) = Q.transpose_times(state.factor, jnp.where(outlier, 0, newton))
        return Q.shrunk(state.factor, along, jnp.where(outlier, 1, jnp.maximum(excess**-0.5, 0.3)))

    return state._replace(factor=at.form.unless_idle(~outlier & (excess > 1), shrunk, lambda: state.factor))


def _ask_again(state: StochasticState, g: _Gradient) -> Next:
    """An outlier's sample is drawn again at the previous point."""
    skipped = state.scalars.skipped + (g.norm < 0)
    return state.with_scalars(phase=StochasticPhase.RETRY, outlier_norm=g.norm, skipped=skipped), state.previous_x


def after_retry(state: StochasticState, at: Evaluation, Q: Preconditioner) -> Next:
    """A bad sample is skipped. From a bad point the run goes back, and Q shrinks along the step that led there."""
    scalars = state.scalars
    again, last_step = Q.transpose_times(state.factor, *state.on_free(at, at.gradient, state.gradient))
    size = norm([again])
    skipped = state._replace(sample=state.sample + 1).with_scalars(
        phase=StochasticPhase.STEP, failures=scalars.failures + 1, skipped=scalars.skipped + (scalars.outlier_norm >= 0)
    )
    bad_point = (scalars.outlier_norm < 0) | (scalars.outlier_norm > CLIP * jnp.maximum(size, scalars.rms_norm))
    back = state._replace(x=state.previous_x, factor=Q.shrunk(state.factor, last_step, 0.3))
    # The sample is a fair one, however large. The step goes on from this gradient, and clips it.
    fair = pick(bad_point, back, state)._replace(gradient=at.gradient).with_scalars(outlier_norm=0.0)
    state = pick(jnp.isfinite(size), fair, skipped)
    return state, state.x
