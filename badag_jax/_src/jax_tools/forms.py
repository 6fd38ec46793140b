"""The two forms of a step. Both give the same iterates.

A CPU gains by skipping work. A GPU copies the predicate of every `cond` and `while_loop` to the host and waits for it,
and adds slowly, and in an order that varies, onto a repeated target. So an accelerator does the work and drops it.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from badag_jax._src.jax_tools.batching import any_run, choose
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.utils.numerics import matmul, pick
from badag_jax._src.utils.sums import add_once_each

T = TypeVar("T")


class Form(enum.Enum):
    BRANCHING = enum.auto()
    STRAIGHT = enum.auto()
    """No conditional, no loop of unknown length, and no scatter-add with repeated targets."""

    @property
    def branches(self) -> bool:
        return self is Form.BRANCHING

    def either(self, flag: jax.Array, chosen: Callable[[], T], other: Callable[[], T]) -> T:
        """`lax.cond`."""
        return manual.cond(flag, chosen, other) if self.branches else pick(flag, chosen(), other())

    def unless_idle(self, needed: jax.Array, work: Callable[[], T], idle: Callable[[], T], like: Any = None) -> T:
        """`work()`, for which `idle()` may stand in when no run has `needed` it."""
        return manual.cond(any_run(needed), work, idle, like) if self.branches else work()

    def choose(self, flag: jax.Array, chosen: T, other: T) -> T:
        """`where` over two pytrees. As a branch, it does not touch the arrays that stay as they are."""
        return choose(flag, chosen, other) if self.branches else pick(flag, chosen, other)

    def select(self, index: jax.Array, choices: list[T]) -> T:
        """One of some pytrees that are alike."""
        if self.branches:
            return manual.switch(index, [lambda choice=choice: choice for choice in choices])
        # XLA would copy a chain of selects, as long as there are choices, into each kernel that reads the result.
        return jax.tree.map(
            lambda *leaves: lax.dynamic_index_in_dim(jnp.stack(leaves), index, keepdims=False), *choices
        )

    def repeat(self, going: Callable[[T], jax.Array], body: Callable[[T], T], start: T, most: int) -> T:
        """`lax.while_loop`, for a loop that ends within `most` rounds."""
        if self.branches:
            return manual.while_loop(going, body, start)
        return manual.fori_loop(0, most, lambda _, now: pick(going(now), body(now), now), start)

    def over_range(
        self, begin: jax.Array, end: jax.Array, most: int, body: Callable[[jax.Array, int, Any, T], T], start: T
    ) -> T:
        """Fold `body(first, count, valid, carry)` over at most `most` items, one by one or all at once.

        It reads `count` items from `first` on. `valid` marks those in the range, and is `None` if all are.
        """
        if self.branches:
            return manual.fori_loop(begin, end, lambda item, carry: body(item, 1, None, carry), start)
        return body(begin, most, jnp.arange(most, dtype=np.int32) < end - begin, start)

    def sum_rows(self, terms: jax.Array) -> jax.Array:
        """`terms.sum(0)`. On a CPU, a product with ones is up to three times as fast."""
        return matmul(jnp.ones(len(terms), terms.dtype), terms) if self.branches else terms.sum(0)

    def add_at(self, total: jax.Array, targets: jax.Array, terms: jax.Array) -> jax.Array:
        """`total.at[targets].add(terms)`, for targets that are in range."""
        if self.branches:
            return total.at[targets].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
        return add_once_each(total, targets, terms)


FORMS = {"cpu": Form.BRANCHING, "default": Form.STRAIGHT}
"""By platform."""


def form_for(data: Any, mesh: Mesh | None = None) -> Form:
    """The form for the devices that a compiled function of `data` runs on."""
    placed = (leaf.sharding for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array) and leaf.committed)
    devices = (device for sharding in placed for device in sharding.device_set) if mesh is None else mesh.devices.flat
    device = next(devices, jax.default_device.value)
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    return FORMS.get(platform, FORMS["default"])


def in_either_form(work: Callable[[Form], T]) -> T:
    """Inside `jit`, whose platform is not known until it is lowered. Only that platform's form is compiled."""
    return lax.platform_dependent(**{platform: functools.partial(work, form) for platform, form in FORMS.items()})
