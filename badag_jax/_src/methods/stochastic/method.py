"""`Stochastic`. One step is one gradient. The modules beside this one hold the rules, each with its reason.

The constants were chosen on `benchmarks.problems.sampled`, on noisy CUTEst problems of up to ten variables, and on a
cluster of 13 atoms.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.base import Memory, Method, Options, Outcome, Query
from badag_jax._src.methods.full_gradient import Bounds, Evaluation, FullGradientMethod, from_vector, to_vector, when
from badag_jax._src.methods.stochastic.descent import after_retry, step
from badag_jax._src.methods.stochastic.first_rate import find_first_rate
from badag_jax._src.methods.stochastic.groups import group
from badag_jax._src.methods.stochastic.preconditioner import Preconditioner
from badag_jax._src.methods.stochastic.probes import learn_from_probe
from badag_jax._src.methods.stochastic.recovery import first_state, may_be_lost, start_again_if_lost
from badag_jax._src.methods.stochastic.state import Next, StochasticPhase, StochasticState
from badag_jax._src.methods.stored import after_change, from_shared, to_shared
from badag_jax._src.status import Progress
from badag_jax._src.utils.numerics import ROUNDING, hypot, widened
from badag_jax._src.utils.pytrees import Parts

STANDARD_ERRORS = 5
"""A mean gradient of more than this many is clearly not zero."""
MIN_SAMPLES = 100
"""Samples before there is an estimate of the gradient, and samples in a row that must fail before the run does."""


class Stochastic(FullGradientMethod):
    """Preconditioned stochastic gradient descent with averaging, for noise that does not vanish.

    Use it for minibatches, Monte Carlo estimates and measurements. It has nothing to tune. The answer is an average of
    the iterates of

        x ← clip(x - η QQᵀ g)

    The matrix Q is learnt from pairs of gradients that share a sample, until QQᵀ is about the inverse Hessian. Neither
    the units of the variables nor their correlations then slow it down.

    Every step moves all variables, and `blocks` only says which of them share a dense block of Q. By default that is up
    to 256 neighbours. The method takes no penalty.

    Examples:
        >>> import jax, badag_jax as bj
        >>> def draw(x, key):  # the gradient of (1000 x₀ - y)² / 2 + (x₁ - 1)² / 2, for y ~ N(3000, 1)
        ...     return jax.numpy.array([1000 * (1000 * x[0] - 3000 - jax.random.normal(key)), x[1] - 1])
        >>> print(bj.solve(bj.GradientOracle(draw), [0.0, 0.0], method=bj.Stochastic(), rtol=1e-4).x.round(2))
        [3. 1.]
    """

    _static = ("count", "size")
    approaches_bounds = estimates_gradient = True

    def __init__(self) -> None:
        self.count = self.size = 0

    def step(self, at: Evaluation, memory: Memory) -> tuple[jax.Array, Memory]:
        Q = Preconditioner(self.count, self.size, vars(self).get("members"), vars(self).get("places"))

        def apply(due: jax.Array, rule: Callable[..., Next], now: tuple[Any, jax.Array]) -> Any:
            def change(now: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
                before = from_shared(StochasticState, now[0])
                after, point = rule(before, at, Q)
                return after_change(now[0], before, after), point

            return when(at.form, due & at.for_step, change, now)

        phase = from_shared(StochasticState, memory.shared).scalars.phase
        now = apply(phase < StochasticPhase.STEP, find_first_rate, (memory.shared, at.x))
        now = apply(phase == StochasticPhase.RETRY, after_retry, now)
        retried = from_shared(StochasticState, now[0]).scalars.phase == StochasticPhase.RETRY
        now = apply((phase == StochasticPhase.STEP) | retried, step, now)
        now = apply(phase == StochasticPhase.PROBE, learn_from_probe, now)
        shared, x = apply(may_be_lost(from_shared(StochasticState, now[0])), start_again_if_lost, now)
        return x, Memory({}, {}, shared)

    def configure(self, options: Options) -> tuple[Method, Options]:
        options.refuse(self, penalty="bj.AutoBAdag() with average=True")
        return Stochastic._of(**group(options.blocks, options.x)), options._replace(blocks=1, average=False)

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        return Memory({}, {}, to_shared(first_state(to_vector(x, x), self.count, self.size)))

    def query(self, memory: Memory, steps: jax.Array) -> Query:
        return Query(from_shared(StochasticState, memory.shared).sample)

    def progress(self, x: Parts, memory: Memory, rtol: jax.Array) -> Progress:
        """Its gradient is the mean one, made larger by its standard error."""
        state = from_shared(StochasticState, memory.shared)
        scalars = state.scalars
        root_window = jnp.sqrt(1 + state.scalars.window)
        size = hypot(state.rms_gradient / root_window, state.mean_gradient)
        failed = scalars.failures >= jnp.where(scalars.phase == StochasticPhase.FIRST, 1, MIN_SAMPLES)
        gradient = jnp.where(failed, jnp.nan, jnp.where(state.mean_gradient < 0, -size, size))
        # The largest standard error of a coordinate, as a share of its size. It is too rough to report.
        error = jnp.max(state.rms_step / state.sizes(rtol)) / root_window
        return Progress(
            from_vector(state.average, x),
            gradient=from_vector(gradient, widened(x)),
            estimated=True,
            reliable=state.sample >= MIN_SAMPLES,
            settled=jnp.maximum(scalars.relative_change, error) < jnp.sqrt(rtol),
            waits=True,
            skipped=scalars.skipped,
        )

    def advice(self, run: Outcome) -> Iterator[str]:
        state = from_shared(StochasticState, run.memory.shared)
        if _is_within_noise(state, Bounds(run.box, run.progress.answer)):
            yield (
                "The mean gradient is within sampling noise of zero, so the run has arrived near a stationary point. "
                "Four times the steps, or samples four times as large, would at best halve the error in x."
            )
        elif state.sample >= MIN_SAMPLES and state.scalars.relative_change <= ROUNDING * np.finfo(state.x.dtype).eps:
            yield "x no longer moves. Unless the optimality is small enough, solve again from `sol.x`."
        else:
            yield "The mean gradient exceeds its sampling noise, so x is still on its way. More steps will help."

    def __repr__(self) -> str:
        return "Stochastic()"


def _is_within_noise(state: StochasticState, bounds: Bounds) -> bool:
    """Whether the mean gradient has been within noise for much of the run, and is so in every free coordinate."""
    window = state.scalars.window
    free = bounds.allow(state.x, -state.mean_gradient)
    errors = STANDARD_ERRORS * state.rms_gradient / np.sqrt(1 + window)
    beyond_noise = (np.abs(state.mean_gradient) > np.minimum(errors, state.rms_gradient / 2)) & free
    return bool(window >= max(MIN_SAMPLES, state.sample / 4) and not beyond_noise.any())
