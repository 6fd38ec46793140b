"""Momentum with steps that follow the curvature, from gradients alone.

The constants were chosen on the 103 CUTEst problems of the benchmarks, on seed 0 of the paper's matrices and on its
logistic sets. Those for noise and barriers come from a made-up logistic problem and a few functions of one or two
variables, and that for kinks from robust regressions.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.methods.accelerated.measures import descend, observe, resolution, sizes_of
from badag_jax._src.methods.accelerated.phases import (
    decide_test,
    decide_visit,
    meets_a_barrier,
    start_repeat,
    start_test,
    start_visit,
)
from badag_jax._src.methods.accelerated.rates import RateState
from badag_jax._src.methods.accelerated.state import (
    PATIENCE,
    SETTLED_AFTER,
    AcceleratedPhase,
    AcceleratedScalars,
    Extrapolation,
    after_repeat,
    count_stagnation,
)
from badag_jax._src.methods.base import Memory, Method, Options, Outcome, Query
from badag_jax._src.methods.block import Block, BlockMethod, Move
from badag_jax._src.methods.stored import ACCELERATED_ROWS, as_row
from badag_jax._src.status import Progress, Stall
from badag_jax._src.utils.numerics import (
    ROUNDING,
    by_phase,
    coarsest_eps,
    inner_products,
    like,
    norm,
    pick,
    wide,
    wide_real,
)
from badag_jax._src.utils.pytrees import Parts

MOMENTUM_GAP = 0.7  # After k iterations that went downhill, β = 1 - this / (k + 1).
BACKTRACK = 0.1  # what a gradient that is not finite, or a barrier, does to the rates
MAX_MOMENTUM_STEPS = 1000  # iterations down one slope, after which waiting for x to settle is of no use
DECAY = 8  # noisy iterations that halve the rates


class Accelerated(BlockMethod):
    """An accelerated proximal gradient method by blocks, which has nothing to tune and uses no function values.

    Use it for a penalty, or for noise that vanishes at the solution. An iteration visits the blocks forwards and then
    backwards, with a step size η for each block that is fitted to the change of its gradient:

        on each block:      x ← prox(x - η g), which ends at z
        then on all blocks: x ← z + β(z - z_previous), unless that is uphill

    The number of steps grows with the square root of the condition number. By default all variables are one block,
    unless the problem makes the gradient of a block cheap. The method chooses the order of the blocks, so it takes no
    `rule`. The paper's theorems do not cover it.

    Examples:
        >>> import badag_jax as bj
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(bj.solve(rosenbrock, [-1.2, 1.0], method=bj.Accelerated(), noise=0.3).x.round(3))
        [1. 1.]
    """

    chooses_blocks = moves_all_blocks = uses_units = settles = True
    replayable = takes_samples = False

    def configure(self, options: Options) -> tuple[Method, Options]:
        return self, options._replace(blocks=1) if options.blocks is None and not options.cheap_blocks else options

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        start = [a.astype(wide(a.dtype)) for a in x]
        coordinates = {
            "base": start,  # where the block's last step began
            "gradient": [jnp.zeros_like(a) for a in start],  # the one that it used
            "latest": start,  # z
            "previous": start,
            "unit": [
                jnp.full_like(a, jnp.real(u), wide_real(a.dtype))
                for a, u in zip(x, units or list(map(jnp.ones_like, x)), strict=True)
            ],
        }
        dtype = wide_real(*(a.dtype for a in x))
        scalars = AcceleratedScalars(*[0.0] * len(AcceleratedScalars._fields))
        return Memory(
            coordinates,
            {ACCELERATED_ROWS: jnp.zeros((count, len(RateState._fields)), dtype)},
            jnp.array(scalars, dtype),
        )

    def query(self, memory: Memory, steps: jax.Array) -> Query:
        position = AcceleratedScalars(*memory.shared).position.astype(np.int32)
        count = len(memory.blocks[ACCELERATED_ROWS])
        return Query(steps, jnp.minimum(position, 2 * count - 1 - position))

    def step(self, block: Block, memory: Memory) -> Move:
        scalars = AcceleratedScalars(*memory.shared)
        rate_state = RateState(*memory.blocks[ACCELERATED_ROWS])
        kept = memory.coordinates
        sizes = sizes_of(block.x, kept["unit"], scalars.max_norm, block.rtol)
        blocks = block.view.blocks
        observed = observe(block, kept, rate_state.rate, sizes)
        visit = start_visit(block, rate_state, observed)
        starts = {
            AcceleratedPhase.RATE_TEST: start_test(block, rate_state, observed, scalars, kept),
            AcceleratedPhase.REPEAT: start_repeat(visit, kept),
        }
        start = by_phase(scalars.phase, starts, visit)
        step = descend(block, kept, start.x, start.gradient, start.rate, sizes)
        tested = decide_test(scalars, rate_state, start, observed, blocks)
        visited = decide_visit(scalars, rate_state, start, step, blocks)
        steps, phase, back, ascent_slope, extrapolation = pick(
            scalars.phase == AcceleratedPhase.RATE_TEST, tested, visited
        )

        not_finite = ~start.again & ~(observed.finite & jnp.isfinite(step.length + step.uphill))
        not_finite |= ~start.again & meets_a_barrier(rate_state, step, observed.size)
        extrapolation = pick(
            not_finite & (extrapolation != Extrapolation.BLOCKED),
            pick(
                scalars.phase == AcceleratedPhase.AFTER_EXTRAPOLATION, Extrapolation.BLOCKED, Extrapolation.NOT_FINITE
            ),
            extrapolation,
        )
        position = scalars.position + jnp.where(
            phase == AcceleratedPhase.BLOCK_STEP, 1 + (scalars.position == blocks - 1), 0
        )
        unsettled = (
            step.scaled_gradient > jnp.maximum(resolution(block.eps), 3 * block.rtol) * start.rate_state.curvature_scale
        )
        after = scalars.noting(observed.finite)._replace(
            position=position,
            phase=phase,
            ascent_slope=ascent_slope,
            small_steps=jnp.where(unsettled, 0, scalars.small_steps),
        )
        after = pick(
            scalars.phase == AcceleratedPhase.REPEAT,
            after_repeat(after, observed.secant.change, step.length, blocks),
            after,
        )
        tuned = pick(steps, start.rate_state.stepped(step.gradient_size, step.uphill, back), start.rate_state)
        base, gradient = pick(
            extrapolation >= Extrapolation.NOT_FINITE, (kept["base"], kept["gradient"]), (start.x, start.gradient)
        )
        rows = {
            ACCELERATED_ROWS: as_row(
                pick(extrapolation == Extrapolation.NONE, tuned, rate_state), rate_state.rate.dtype
            )
        }
        memory = Memory(kept | {"base": base, "gradient": gradient}, rows, as_row(after, rate_state.rate.dtype))
        extrapolation = pick(
            (extrapolation == Extrapolation.NONE) & (position >= 2 * blocks), Extrapolation.REGULAR, extrapolation
        )
        return Move(pick(steps & ~not_finite, step.target, block.x), memory, extrapolation=extrapolation)

    def extrapolate(
        self, move: Move, make_feasible: Callable[[Parts, Parts], Parts], rtol: jax.Array
    ) -> tuple[Parts, Memory]:
        scalars = AcceleratedScalars(*move.memory.shared)
        rate_states = RateState(*move.memory.blocks[ACCELERATED_ROWS].T)
        kept = move.memory.coordinates
        undone = move.extrapolation != Extrapolation.REGULAR
        noisy = scalars.noise_evidence >= 2
        dtype = rate_states.rate.dtype
        previous = pick(move.extrapolation == Extrapolation.BLOCKED, kept["previous"], kept["latest"])
        z = pick(undone, previous, [a.astype(b.dtype) for a, b in zip(move.x, previous, strict=True)])
        drift = [a - b for a, b in zip(z, previous, strict=True)]

        displacement, position_in_units = (
            [a / u for a, u in zip(parts, kept["unit"], strict=True)] for parts in (drift, z)
        )
        moved, size = map(
            jnp.sqrt, inner_products((displacement, displacement), (position_in_units, position_in_units))
        )
        uphill = jnp.sum(rate_states.uphill_there + rate_states.uphill_back)
        restart = undone | (scalars.noise_evidence > 0) | (uphill > 0) | ~jnp.isfinite(moved + size)
        momentum_steps = jnp.where(restart, 0, jnp.minimum(scalars.momentum_steps + 1, 2**20))
        beta = jnp.where(restart, 0, self._momentum_after(momentum_steps))
        ahead = [a + like(beta, a) * d for a, d in zip(z, drift, strict=True)]
        ahead = pick(restart, z, make_feasible(z, ahead))

        # A slow slope takes many momentum steps to show, and such a run covers about its length times the last move.
        max_norm = jnp.maximum(scalars.max_norm, jnp.nan_to_num(jnp.maximum(size, moved), posinf=0))
        shares, scale = sizes_of(z, kept["unit"], max_norm, rtol)
        share = (
            jnp.max(jnp.stack([jnp.max(jnp.abs(w) / s, initial=0) for w, s in zip(displacement, shares, strict=True)]))
            / scale
        )
        undirected = restart | (moved == 0)
        small_steps = jnp.where(
            share * (scalars.momentum_steps + 1) < jnp.sqrt(jnp.maximum(rtol, np.finfo(dtype).eps)),
            scalars.small_steps + (undirected & (move.extrapolation < Extrapolation.NOT_FINITE)),
            0,
        )

        # Each leaf's move is measured in its own last digits.
        tiny = norm([w / coarsest_eps([a]) for w, a in zip(displacement, move.x, strict=True)]) <= ROUNDING * size
        scalars = count_stagnation(scalars, tiny, undirected, jnp.max(rate_states.reference_norm))
        decay = jnp.where(noisy, (scalars.noisy + DECAY) / (scalars.noisy + DECAY + 1), 1)
        scalars = scalars._replace(
            position=0,
            phase=pick(undone, AcceleratedPhase.BLOCK_STEP, AcceleratedPhase.AFTER_EXTRAPOLATION),
            max_norm=max_norm,
            small_steps=small_steps,
            descent_slope=jnp.where(restart, 0, -uphill),
            max_slope=jnp.where(jnp.isfinite(moved), jnp.sum(rate_states.reference_norm) * moved, 0),
            ascent_slope=0,
            momentum_steps=momentum_steps,
            next_repeat=scalars.next_repeat - 1,
            noisy=scalars.noisy + noisy,
        )
        shrink = jnp.where(move.extrapolation >= Extrapolation.NOT_FINITE, BACKTRACK, decay)
        rate_states = rate_states._replace(rate=shrink * rate_states.rate, wait=jnp.where(undone, 0, rate_states.wait))
        blocks = {ACCELERATED_ROWS: jnp.stack(rate_states, axis=1).astype(dtype)}
        return ahead, Memory(kept | {"latest": z, "previous": previous}, blocks, as_row(scalars, dtype))

    def _momentum_after(self, momentum_steps: jax.Array) -> jax.Array:
        return 1 - MOMENTUM_GAP / (momentum_steps + 1)

    def progress(self, x: Parts, memory: Memory, rtol: jax.Array) -> Progress:
        """The answer is the last z that lies between two points with finite gradients."""
        scalars = AcceleratedScalars(*memory.shared)
        kept = memory.coordinates
        settled = scalars.small_steps >= SETTLED_AFTER
        cause = pick(scalars.noise_evidence >= 2, Stall.NOISE, pick(settled, Stall.FLOOR, Stall.SHORT_STEPS))
        cause = pick(scalars.met_not_finite & ~settled, Stall.NOT_FINITE, cause)
        return Progress(
            pick(scalars.phase == AcceleratedPhase.AFTER_EXTRAPOLATION, kept["previous"], kept["latest"]),
            settled=settled,
            waits=True,
            diverging=scalars.small_steps == 0,
            crawling=scalars.momentum_steps >= MAX_MOMENTUM_STEPS,
            stall=pick(scalars.steps_without_progress >= PATIENCE, cause, Stall.NONE),
        )

    def advice(self, run: Outcome) -> Iterator[str]:
        if AcceleratedScalars(*run.memory.shared).noisy >= DECAY or run.progress.stall == Stall.NOISE:
            yield (
                "The gradient's noise does not vanish near the solution, as with minibatches, and Accelerated cannot "
                "see through it. Use `method=bj.Stochastic()`, or with a penalty `bj.AutoBAdag()` and `average=True`."
            )
