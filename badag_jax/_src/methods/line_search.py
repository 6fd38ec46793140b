"""The paper's baseline, BCG-LS."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.inputs import as_count, as_scalar
from badag_jax._src.methods.base import Memory, Method, Options, Outcome
from badag_jax._src.methods.block import Block, BlockMethod, Move
from badag_jax._src.penalties.box import descent
from badag_jax._src.utils.numerics import like, norm
from badag_jax._src.utils.pytrees import Parts

NO_VALUES = (
    "`method` LineSearch needs function values, and a GradientOracle has none. It runs only in `solve` and `sweep`, "
    "on a function. The other methods use no values."
)


class LineSearch(BlockMethod):
    """Block gradient descent with Armijo backtracking. This is the paper's baseline, BCG-LS.

    A step takes x - αg on the block, for the first α in α₀, α₀·shrink, … that satisfies

        f(x - αg) ≤ f(x) - c₁ α ‖g‖²

    or else for the last α that it tried. With bounds, it searches the segment from x to clip(x - α₀g). It needs
    function values, so it works with neither a `GradientOracle` nor `update`. Simulated noise is drawn anew for every
    value.

    Args:
        first_step: α₀, or `"relative"` for ‖x‖ over the norm of the block's gradient. Where x is 0, ‖x‖ counts as 1.
        c1: c₁, the share of the predicted decrease that a trial must achieve.
        shrink: The factor by which α shrinks after a failed trial.
        max_trials: The largest number of trials in one step.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> import badag_jax as bj
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0], method=bj.LineSearch(), max_steps=1)
        >>> print(sol.x, sol.counts.function_values)
        [2.] 2
    """

    _static = ("relative", "max_trials")
    approaches_bounds = needs_position = True

    def __init__(self, first_step: Any = 1.0, *, c1: Any = 1e-4, shrink: Any = 0.5, max_trials: int = 20) -> None:
        self.relative = isinstance(first_step, str)
        if self.relative and first_step != "relative":
            raise ValueError(f"`first_step` must be a positive number or 'relative', not {first_step!r}.")
        self.first_step = as_scalar(1.0 if self.relative else first_step, "first_step", positive=True)
        self.c1 = as_scalar(c1, "c1", below=1)
        self.shrink = as_scalar(shrink, "shrink", positive=True, below=1)
        self.max_trials = int(as_count(max_trials, "max_trials", least=1))

    def configure(self, options: Options) -> tuple[Method, Options]:
        if options.penalty:
            raise TypeError("`penalty` cannot be used with LineSearch, whose search needs a smooth objective.")
        if not options.values:
            raise TypeError(NO_VALUES)
        return self, options

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        return Memory({}, {})

    def step(self, block: Block, memory: Memory) -> Move:
        if block.line is None:
            raise TypeError(NO_VALUES)
        first = self.first_step
        if self.relative:
            size = block.x_norm()
            gradient_norm = norm(block.grad)
            first = jnp.where(size > 0, size, 1) / jnp.where(gradient_norm > 0, gradient_norm, 1)
        direction = descent(block.x, [like(first, g) * g for g in block.grad], block.box)
        value = block.line(direction, self.max_trials + 1)
        slopes = [jnp.sum(jnp.real(jnp.conj(g) * v)) for g, v in zip(block.grad, direction, strict=True)]
        start = value(None, 0)
        slope = sum(like(slope, start) for slope in slopes)

        def attempt(search: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
            trials, length, _ = search
            length = jnp.where(trials > 0, length * like(self.shrink, length), length)
            return trials + 1, length, value(length, trials + 1) <= start + like(self.c1, start) * length * slope

        trials, length, _ = block.view.form.repeat(
            lambda search: ~search[2] & (search[0] < self.max_trials),
            attempt,
            (jnp.int32(0), jnp.ones_like(start), jnp.array(False)),
            self.max_trials,
        )
        return Move([x + like(length, x) * v for x, v in zip(block.x, direction, strict=True)], memory, trials)

    def advice(self, run: Outcome) -> Iterator[str]:
        if run.noise > 0:
            yield "A line search is misled by noisy function values. The other methods use none."
