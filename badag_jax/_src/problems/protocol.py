"""What users write to describe a problem."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax

from badag_jax._src.basics.inputs import as_flag
from badag_jax._src.basics.pytrees import PyTree


@runtime_checkable
class Problem(Protocol):
    """An objective as an object. No inheritance is needed.

    It may have a `bounds` attribute. For steps that cost a block and not a full gradient, add all three of::

        make_cache(x) -> cache                          any pytree of arrays, such as the residual Ax - b
        block_gradient(x, cache, indices) -> vector     the gradient's entries at `indices`
        move_cache(x, cache, indices, step) -> cache    after x (already moved) changed by `step` at `indices`

    `indices` are distinct positions in the flattened variables.
    """

    def value(self, x: PyTree) -> jax.Array:
        """f(x), a scalar."""
        ...

    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of f, shaped like x."""
        ...


CACHE_METHODS = ("make_cache", "block_gradient", "move_cache")


class GradientOracle:
    """A problem known only through `grad_fn(x, key, *args)`, such as a simulator or a minibatch gradient.

    Args:
        grad_fn: returns a gradient shaped like x. It should take all its randomness from `key`.
        host: if true, it is plain Python and is never traced. It is called as `grad_fn(x, rng, *args)`, with NumPy
            arrays that it may overwrite, and a `numpy.random.Generator` made from the key.
    """

    host = False  # For oracles that were pickled without it.

    def __init__(self, grad_fn: Callable[..., Any], host: bool = False) -> None:
        if not callable(grad_fn):
            raise TypeError(f"`grad_fn` must be a function (x, key, *args) -> gradient, not {grad_fn!r}.")
        self.grad_fn, self.host = grad_fn, as_flag(host, "host")
