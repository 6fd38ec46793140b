"""The paper's method: Algorithms 3.1 and 5.1."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.inputs import as_scalar
from badag_jax._src.methods.base import Memory, Method, Options, Outcome
from badag_jax._src.methods.block import Block, BlockMethod, Move
from badag_jax._src.methods.schedules import RateSchedule
from badag_jax._src.penalties.box import Box, descent, project
from badag_jax._src.penalties.terms import BlockPenalty
from badag_jax._src.utils.numerics import default_float, hypot, like, pick, wide_real
from badag_jax._src.utils.pytrees import Parts
from badag_jax._src.utils.subtrees import for_each_leaf, is_prefix, is_schedule, map_entries


class BAdag(BlockMethod):
    """Block-coordinate AdaGrad, the default method.

    It is that of G. Seraghiti, "bAdag: an adaptive block coordinate gradient method for smooth nonconvex functions".
    Each coordinate has an accumulator S that starts at ς. A step changes only the chosen block:

        without bounds:  S += g²;  x -= γ g / √S
        with bounds:     v = clip(x - g, lo, hi) - x;  S += v²;  x += v min(1, γ / √S)

    The paper does not treat penalties. With one, S sums the squares of the gradient map in place of g², and x becomes
    prox(x - γ g / √S).

    Without bounds the first step moves each coordinate by about γ, so γ should be near the size of the solution's
    entries. `AutoBAdag` finds that size by itself. With bounds and no penalty, a step is never longer than the
    gradient, whatever γ is. A loss with small gradients, such as a mean over many entries, must then be scaled up.

    Args:
        learning_rate: γ, which is 1 in the paper. It may be an optax schedule, which counts steps and not cycles, or a
            pytree prefix of x with a number for each subtree.
        varsigma: ς, the first value of the accumulator.
        extrapolation: β. If the step took the block from x to z, it goes on to clip(z + β(z - x)). The paper's ebAdag
            has 0.9.

    Raises:
        ValueError: If `learning_rate` or `varsigma` is not positive, or `extrapolation` is negative.

    Examples:
        >>> import badag_jax as bj
        >>> method = bj.BAdag(learning_rate=100)
        >>> sol = bj.solve(lambda x: ((x - 200) ** 2).sum(), [0.0, 0.0, 0.0], method=method, noise=0.3, rtol=1e-5)
        >>> print(sol.x.round())
        [200. 200. 200.]
    """

    approaches_bounds = True
    schedule: RateSchedule | None = None

    def __init__(self, learning_rate: Any = 1.0, varsigma: Any = 1e-4, extrapolation: Any = 0.0) -> None:
        if is_schedule(learning_rate):
            self.schedule = RateSchedule(function=jax.tree_util.Partial(learning_rate))
            learning_rate = 1.0
        self.learning_rate = map_entries(lambda rate: as_scalar(rate, "learning_rate", positive=True), learning_rate)
        self.varsigma = as_scalar(varsigma, "varsigma", positive=True)
        self.extrapolation = as_scalar(extrapolation, "extrapolation")

    def configure(self, options: Options) -> tuple[Method, Options]:
        if self.schedule is not None:
            return self._replace(schedule=self.schedule.traced()), options
        rates = self.learning_rate
        rates = jnp.array(for_each_leaf(rates, options.x, "learning_rate")) if is_prefix(rates) else rates
        return self._replace(learning_rate=rates), options

    def at_step(self, now: Any) -> "BAdag":
        return self if self.schedule is None else self._replace(learning_rate=self.schedule(now))

    def behaviour(self, x: Parts) -> jax.Array:
        """The rates of its schedule, early and late."""
        assert self.schedule is not None
        return jax.vmap(self.schedule)(np.r_[0, np.geomspace(1, 1e8, 200)].astype(np.int32))

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        # The memory is √S, the paper's w, which stays finite where S would overflow.
        root = jnp.sqrt(jnp.maximum(self.varsigma, np.finfo(default_float()).tiny))
        coordinates = {"root_sum": [jnp.full_like(a, root, wide_real(a.dtype)) for a in x]}
        if np.ndim(self.learning_rate):
            # Held like the variables, because a block need not follow the leaves.
            pairs = zip(x, self.learning_rate, strict=True)
            coordinates["rate"] = [jnp.full_like(a, rate, wide_real(a.dtype)) for a, rate in pairs]
        return Memory(coordinates, {})

    def _rates(self, memory: Memory) -> Parts:
        return memory.coordinates.get("rate") or [self.learning_rate] * len(memory.coordinates["root_sum"])

    def step(self, block: Block, memory: Memory) -> Move:
        rates = block.rates or self._rates(memory)
        if block.penalty is not None:
            return self._proximal_step(block, block.penalty, rates, memory)
        directions = descent(block.x, block.grad, block.box)
        roots = [hypot(root, v) for root, v in zip(memory.coordinates["root_sum"], directions, strict=True)]
        stepped = []
        for x, v, root, rate in zip(block.x, directions, roots, rates, strict=True):
            rate = like(rate, v)
            root = root.astype(v.dtype)
            stepped.append(x + (rate * (v / root) if block.box is None else v * jnp.minimum(1, rate / root)))
        return Move(
            self._extrapolate(block.x, project(stepped, block.box)),
            Memory(memory.coordinates | {"root_sum": roots}, {}),
        )

    def _proximal_step(self, block: Block, penalty: BlockPenalty, rates: Parts, memory: Memory) -> Move:
        roots = memory.coordinates["root_sum"]

        def steps(roots: Parts) -> Parts:
            return [like(rate, root) / root for rate, root in zip(rates, roots, strict=True)]

        # At a longer step the map would be smaller, and S would then allow a step far longer than γ.
        trial = steps([hypot(root, g) for root, g in zip(roots, block.grad, strict=True)])
        directions = penalty.gradient_map(block.x, block.grad, trial)
        roots = [hypot(root, v) for root, v in zip(roots, directions, strict=True)]
        z = penalty.step(block.x, block.grad, penalty.steps(steps(roots)))
        ahead = pick(self.extrapolation > 0, penalty.make_feasible(z, self._extrapolate(block.x, z)), z)
        return Move(ahead, Memory(memory.coordinates | {"root_sum": roots}, {}))

    def _extrapolate(self, before: Parts, after: Parts) -> Parts:
        return [z + like(self.extrapolation, z) * (z - x) for x, z in zip(before, after, strict=True)]

    def inverse_step_sizes(self, memory: Memory, labels: list[Any]) -> list[Any]:
        pairs = zip(memory.coordinates["root_sum"], self._rates(memory), strict=True)
        return [root / like(rate, root) for root, rate in pairs]

    def advice(self, run: Outcome) -> Iterator[str]:
        rate = np.max(self.learning_rate)
        if run.box is not None and not run.penalised and self._is_held_to_the_gradient(run, run.box):
            yield (
                "With `bounds`, a step of BAdag is never longer than the gradient, and here that limits it, whatever "
                "the `learning_rate`. Scale the loss up, as with a sum in place of a mean, or use `bj.AutoBAdag()`."
            )
        elif self.schedule is None and not 0.01 * np.min(self.learning_rate) <= run.largest <= 10 * rate:
            yield (
                f"BAdag assumes that x has entries of about `learning_rate`, {rate:g}, but the largest "
                f"is {run.largest:.2g}. The methods of `method='auto'` find the scale by themselves."
            )

    def _is_held_to_the_gradient(self, run: Outcome, box: Box) -> bool:
        """Whether γ > √S for nearly all the coordinates that lie between their bounds."""
        each = zip(run.progress.answer, *box, self.inverse_step_sizes(run.memory, []), strict=True)
        held = np.concatenate([np.asarray(inverse < 1)[(lo < x) & (x < hi)] for x, lo, hi, inverse in each], axis=None)
        return bool(held.size and np.mean(held) > 0.9)
