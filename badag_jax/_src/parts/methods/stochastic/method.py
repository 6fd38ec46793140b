"""`Stochastic`. One step is one gradient. The modules beside this one hold the rules, each with its reason."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.numerics import ROUNDING, hypot, widened
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.methods.base import Memory, Method, Options, Outcome, Query
from badag_jax._src.parts.methods.full_gradient import Evaluation, FullGradientMethod, from_vector, to_vector, when
from badag_jax._src.parts.methods.stochastic.descent import after_retry, step
from badag_jax._src.parts.methods.stochastic.first_rate import find_first_rate
from badag_jax._src.parts.methods.stochastic.groups import group
from badag_jax._src.parts.methods.stochastic.preconditioner import Preconditioner
from badag_jax._src.parts.methods.stochastic.probes import learn_from_probe
from badag_jax._src.parts.methods.stochastic.state import Next, StochasticPhase, StochasticScalars, StochasticState
from badag_jax._src.parts.status import Progress
from badag_jax._src.parts.stored import from_shared, to_shared

MIN_SAMPLES = 100
"""Samples before there is an estimate of the gradient, and samples in a row that must fail before the run does."""


class Stochastic(FullGradientMethod):
    """For gradients whose noise does not vanish: minibatches, Monte Carlo, instruments. It has nothing to tune.

    A step is x ← clip(x - η QQᵀ g), and the answer is an average of the x. Each block has a full matrix Q, learnt from
    pairs of gradients that share a sample, so neither the units of the variables nor their correlations slow it down.
    `blocks` says which coordinates share a matrix. Every step moves all of them.

    >>> import jax, badag_jax as bj
    >>> def draw(x, key):  # the gradient of (1000 x₀ - y)² / 2 + (x₁ - 1)² / 2, for y ~ N(3000, 1)
    ...     return jax.numpy.array([1000 * (1000 * x[0] - 3000 - jax.random.normal(key)), x[1] - 1])
    >>> print(bj.solve(bj.GradientOracle(draw), [0.0, 0.0], method=bj.Stochastic(), rtol=1e-4).x.round(2))
    [3. 1.]
    """

    _static = ("count", "size")
    approaches_bounds = True

    def __init__(self) -> None:
        self.count = self.size = 0

    def step(self, at: Evaluation, memory: Memory) -> tuple[jax.Array, Memory]:
        Q = Preconditioner(self.count, self.size, vars(self).get("members"), vars(self).get("places"))

        def apply(due: jax.Array, rule: Callable[..., Next], now: tuple[Any, jax.Array]) -> Any:
            def change(now: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
                state, point = rule(from_shared(StochasticState, now[0]), at, Q)
                return to_shared(state), point

            return when(at.form, due, change, now)

        phase = from_shared(StochasticState, memory.shared).scalars.phase
        now = apply(phase < StochasticPhase.STEP, find_first_rate, (memory.shared, at.x))
        now = apply(phase == StochasticPhase.RETRY, after_retry, now)
        retried = from_shared(StochasticState, now[0]).scalars.phase == StochasticPhase.RETRY
        now = apply((phase == StochasticPhase.STEP) | retried, step, now)
        shared, x = apply(phase == StochasticPhase.PROBE, learn_from_probe, now)
        return x, Memory({}, {}, shared)

    def configure(self, options: Options) -> tuple[Method, Options]:
        options.refuse(self, penalty="bj.AutoBAdag() with average=True")
        return Stochastic()._replace(**group(options.blocks, options.x)), options._replace(blocks=1, average=False)

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        x0 = to_vector(x, x)
        fields: dict[str, Any] = dict.fromkeys(StochasticState._fields, jnp.zeros_like(x0))
        fields |= dict.fromkeys(("x", "previous_x", "x0", "average", "earlier_average"), x0)
        factor = jnp.broadcast_to(jnp.eye(self.size, dtype=x0.dtype), (self.count, self.size, self.size))
        fields |= {"scalars": StochasticScalars(), "sample": jnp.int32(0), "factor": factor}
        return Memory({}, {}, to_shared(StochasticState(**fields)))

    def query(self, memory: Memory, steps: jax.Array) -> Query:
        return Query(from_shared(StochasticState, memory.shared).sample)

    def progress(self, x: Parts, memory: Memory, rtol: jax.Array) -> Progress:
        """Its gradient is the mean one, made larger by its standard error."""
        state = from_shared(StochasticState, memory.shared)
        scalars, root_window = state.scalars, jnp.sqrt(1 + state.scalars.window)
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
            max_wait=jnp.inf,
            skipped=scalars.skipped,
        )

    def advice(self, run: Outcome) -> Iterator[str]:
        if _has_arrived(from_shared(StochasticState, run.memory.shared)):
            yield (
                "The run has arrived: its mean gradient is within sampling noise of zero. Four times the steps, or "
                "samples four times as large, would at best halve the error in x."
            )
        else:
            yield "The run is still on its way: its mean gradient is more than noise. More steps will move x further."

    def __repr__(self) -> str:
        return "Stochastic()"


def _has_arrived(state: StochasticState) -> bool:
    """Whether the mean gradient has been no more than noise for a good part of the run, or x has stopped altogether."""
    scalars, still = state.scalars, state.scalars.relative_change <= ROUNDING * np.finfo(state.x.dtype).eps
    return bool(scalars.window >= max(MIN_SAMPLES, state.sample / 4) or (still and state.sample >= MIN_SAMPLES))
