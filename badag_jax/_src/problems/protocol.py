"""What users write to describe a problem."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax

from badag_jax._src.inputs import as_flag
from badag_jax._src.utils.pytrees import PyTree


@runtime_checkable
class Problem(Protocol):
    """The protocol for an objective that is an object. Any class with `value` and `gradient` follows it.

    The object may also have an attribute `bounds`. To make a step cost only as much as its block, add all three of
    these methods, in which `indices` are distinct positions in the flattened variables:

    - `make_cache(x)` returns any pytree of arrays, such as the residual Ax - b.
    - `block_gradient(x, cache, indices)` returns the entries of the gradient at `indices`.
    - `move_cache(x, cache, indices, step)` returns the cache after x has changed by `step` at `indices`. It is given
      the new x.

    In a step, `indices` has the length of the largest block, and any that belong to another block have a `step` of
    zero. For a test of convergence and for Gauss-Southwell, it holds all positions.

    Examples:
        >>> import badag_jax as bj
        >>> class Bowl:
        ...     def value(self, x):
        ...         return ((x - 2) ** 2).sum()
        ...
        ...     def gradient(self, x):
        ...         return 2 * (x - 2)
        >>> print(bj.solve(Bowl(), [0.0]).x.round(3))
        [2.]
    """

    def value(self, x: PyTree) -> jax.Array:
        """f(x), a scalar."""
        ...

    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of f, shaped like x."""
        ...


CACHE_METHODS = ("make_cache", "block_gradient", "move_cache")


class GradientOracle:
    """A problem that is known only through its gradient, such as a minibatch estimate or the output of a simulator.

    Args:
        grad_fn: A function `grad_fn(x, key, *args)` that returns a gradient shaped like x. It should take all its
            randomness from the JAX key.
        host: Whether `grad_fn` is plain Python that JAX must not trace. It is then called as `grad_fn(x, rng, *args)`,
            with NumPy arrays that it may overwrite and a `numpy.random.Generator`.

    Raises:
        TypeError: If `grad_fn` is not callable.

    Examples:
        >>> import numpy as np, badag_jax as bj
        >>> oracle = bj.GradientOracle(lambda x, rng: np.tanh(x - 2), host=True)
        >>> print(bj.solve(oracle, [0.0]).x.round(3))
        [2.]
    """

    def __init__(self, grad_fn: Callable[..., Any], host: bool = False) -> None:
        if not callable(grad_fn):
            raise TypeError(f"`grad_fn` must be a function (x, key, *args) -> gradient, not {grad_fn!r}.")
        self.grad_fn = grad_fn
        self.host = as_flag(host, "host")
