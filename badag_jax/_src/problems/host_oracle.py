"""A gradient that comes from plain Python, and the model through which the step and the check are handed it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.gradients import gradient_leaves
from badag_jax._src.jax_tools.flags import users_objective
from badag_jax._src.penalties.box import Box
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.protocol import GradientOracle
from badag_jax._src.problems.source import check_args
from badag_jax._src.utils.numerics import wide
from badag_jax._src.utils.pytrees import Parts, PyTree

Arrays = list[np.ndarray]


def is_host_oracle(problem: Any) -> bool:
    return isinstance(problem, GradientOracle) and problem.host


class SuppliedModel(Model):
    """Its gradient is data: the host has found out in advance which one will be asked for."""

    has_values = False
    costly = True

    supplied: Any

    @property
    def is_random(self) -> bool:
        """For all it knows. The host leaves out the draws of an oracle that is not."""
        return True

    def value(self, x: Parts) -> jax.Array:
        return jnp.array(np.nan)

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return self.layout.pack(self.supplied)


class HostOracle:
    """Calls a host oracle, and remembers its last result."""

    def __init__(self, oracle: GradientOracle, args: Any, x: PyTree) -> None:
        check_args(args)
        self._function = oracle.grad_fn
        self._args = args
        self._like = jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), x)
        self._treedef = jax.tree.structure(x)
        self.blank: Arrays = [np.zeros(leaf.shape, wide(leaf.dtype)) for leaf in jax.tree.leaves(x)]
        self._last: tuple[Arrays, list[int], Arrays] | None = None
        self._used_for: set[int] = set()
        self._first: tuple[Arrays, Arrays] | None = None
        self.is_random: bool | None = None
        """`None` until it has used its generator, or two draws at one point have been compared."""

    def known(self, x: Arrays, key: np.ndarray, block: int | None) -> Arrays | None:
        """The last gradient, if it was taken at x, and either with this key or for the steps of other blocks only."""
        if self._last is None or not all(map(np.array_equal, x, self._last[0])):
            return None
        fits = key.tolist() == self._last[1] or (block is not None and self._used_for and block not in self._used_for)
        if not fits or block in self._used_for:
            return None
        self._used_for |= set() if block is None else {block}
        return self._last[2]

    def call(self, x: Arrays, key: np.ndarray, block: int | None) -> Arrays:
        """For the step of a `block`, or else for a test."""
        gradient = self.draw(x, np.random.default_rng(key.tolist()))
        self._last = (x, key.tolist(), gradient)
        self._used_for = set() if block is None else {block}
        return gradient

    def forget(self) -> None:
        """Unless no step has used it, as after `is_noisy`."""
        self._last = None if self._used_for else self._last

    def is_noisy(self, x: Arrays, nearby: Arrays, key: np.ndarray) -> bool:
        """Whether two draws differ. The one with `key` is kept for the run."""
        other = np.random.default_rng([*key.tolist(), 1])
        noisy = _differ(self.draw(x, other), self.call(x, key, None))
        # Noise may vanish at a start such as zero.
        noisy = noisy or bool(self.is_random and _differ(self.draw(nearby, other), self.draw(nearby, other)))
        self.is_random = self.is_random or noisy
        return noisy

    def draws_vary(self) -> bool:
        """If it has not used its generator, its first call is made again: it may have a source of its own."""
        if self.is_random is None and self._first is not None:
            x, gradient = self._first
            self.is_random = _differ(gradient, self.draw(x, np.random.default_rng(0))) or bool(self.is_random)
        return bool(self.is_random)

    def is_rounded_away(self, box: Box | None) -> bool:
        """After a run has converged: a gradient of exactly zero, there and nearby, is a sign of lost digits."""
        if self._last is None or self.is_random or any(map(np.any, self._last[2])):
            return False
        x, key, _ = self._last
        if all(a.real.itemsize >= 8 for a in x):
            return False
        sides = zip(*box, strict=True) if box else [(None, None)] * len(x)
        nearby = [_beside(a, *side) for a, side in zip(x, sides, strict=True)]
        return not any(map(np.any, self.draw(nearby, np.random.default_rng(key))))

    def draw(self, x: Arrays, rng: np.random.Generator) -> Arrays:
        """A gradient that is not remembered."""
        unused = self.is_random or rng.bit_generator.state
        with users_objective():
            result = self._function(self._treedef.unflatten(map(np.array, x)), rng, *self._args)
        if not self.is_random and rng.bit_generator.state != unused:
            self.is_random = True
        leaves = gradient_leaves(result, self._like, "grad_fn(x, rng)")
        if any(np.iscomplexobj(leaf) and not np.iscomplexobj(like) for leaf, like in zip(leaves, x, strict=True)):
            raise TypeError("`grad_fn(x, rng)` returned complex numbers for real variables.")
        # Copied, since the function may write its next result into the same array.
        with np.errstate(over="ignore"):
            gradient = [np.array(leaf, like.dtype) for leaf, like in zip(leaves, self.blank, strict=True)]
        # Two batches without a gradient would look alike.
        if self._first is None or not any(map(np.any, self._first[1])):
            self._first = list(map(np.array, x)), gradient
        return gradient


def _beside(x: np.ndarray, lo: Any, hi: Any) -> np.ndarray:
    shift = 0.01 * np.abs(x) + 1e-3
    moved = x + shift if lo is None else np.clip(np.where(x + shift <= hi, x + shift, x - shift), lo, hi)
    return np.asarray(moved, x.dtype)


def _differ(first: Arrays, second: Arrays) -> bool:
    """By more than a sum taken in another order would."""
    a, b = (np.concatenate([leaf.ravel() for leaf in leaves]) for leaves in (first, second))
    finite = np.isfinite(a)
    if (finite != np.isfinite(b)).any():
        return True
    return bool(np.max(np.abs(a[finite] - b[finite]), initial=0) > 1e-6 * np.max(np.abs(a[finite]), initial=0))
