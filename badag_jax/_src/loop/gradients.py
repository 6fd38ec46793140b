"""The problem as one step of a block method sees it: with that step's cache, random key and simulated noise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.blocks.views import View
from badag_jax._src.jax_tools.randomness import Stream, no_key
from badag_jax._src.loop.base import Loop, step_key, times
from badag_jax._src.problems.model import Model
from badag_jax._src.utils.numerics import like, lookup, wide, widened
from badag_jax._src.utils.pytrees import Parts


class StepGradients:
    def __init__(self, loop: Loop, model: Model, x: Parts, cache: Any, now: jax.Array) -> None:
        self._loop = loop
        self._model = model
        self._x = x
        self._cache = cache
        self._now = now
        # Drawn here and not in each block's branch, where the generator would be compiled once per block.
        self._key = step_key(loop.settings, now) if model.reads_key else no_key()
        size = loop.settings.partition.size if loop.setup.rule.greedy else loop.layout.width
        self._noise = loop.noise(size, now) if loop.model.noisy else None
        self.line: Callable[..., Any] | None = self._line if model.has_values else None

    def gradient(self, x: Parts) -> Parts:
        return self._noisy(self._model.gradient(x, self._cache, self._key), x)

    def _noisy(self, exact: Parts, x: Parts) -> Parts:
        if self._noise is None:
            return widened(exact, x)
        return times(exact, x, self._loop.layout.deal(self._noise, self._loop.setup.rule.greedy))

    def block_gradient(self, x: Parts, block: jax.Array) -> Parts:
        layout = self._loop.layout
        per_run = self._loop.setup.block_per_run
        unread = self._loop.setup.unread_leaves
        if isinstance(layout, Leaves):
            exact_in = functools.partial(self._model.gradient_in, x, self._cache, layout.unmasked_view(block))
            return layout.only_block(block, per_run, lambda: (self._noisy(exact_in(self._key), x), None), unread)[0]
        view = layout.view(block, per_run)

        def compute() -> Parts:
            return self._noisy(self._model.block_gradient(x, self._cache, view, self._key), x)

        if not unread:
            return compute()
        groups, group_of_block = layout.partition.leaf_groups
        read = lookup(np.array([bool(set(leaves) - set(unread)) for leaves in groups])[group_of_block], block)
        return layout.form.unless_idle(read, compute, lambda: list(map(jnp.zeros_like, widened(view.take(x)))), like=x)

    def _line(self, view: View, direction: Parts, draws: int) -> Callable[[Any, Any], jax.Array]:
        exact = self._model.line(self._x, self._cache, view, direction)
        factors = None if self._noise is None else self._loop.noise(draws, self._now, Stream.VALUE_NOISE)

        def noisy(length: Any, draw: Any) -> jax.Array:
            value = exact(length)
            value = value.astype(wide(value.dtype))
            return value if factors is None else value * like(factors[draw], value)

        return noisy
