"""Any loss of a linear map."""

from collections.abc import Callable
from typing import Any

import jax

from badag_jax._src.basics import inputs
from badag_jax._src.basics.flags import relaxed, users_flags
from badag_jax._src.basics.pytrees import PyTree
from badag_jax._src.basics.randomness import no_key
from badag_jax._src.basics.tracing.traced import Tracing
from badag_jax._src.problems.generic import trace_function
from badag_jax._src.problems.linear import LinearProblem, Loss, as_design
from badag_jax._src.problems.model import Objective
from badag_jax._src.problems.source import check_args, on_device


class UsersLoss(Loss):
    _static = ("function",)

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def value(self, z: jax.Array) -> jax.Array:
        args = on_device(self.args)
        with users_flags():
            return inputs.as_value(self.function(z, *args), "loss")

    def slope(self, z: jax.Array) -> jax.Array:
        return jax.grad(self.value)(z)


class TracedLoss(Loss):
    evaluate: Objective

    def value(self, z: jax.Array) -> jax.Array:
        return self.evaluate([z], no_key())[0]

    def slope(self, z: jax.Array) -> jax.Array:
        return self.evaluate([z], no_key())[1][0]


class GeneralizedLinear(LinearProblem):
    """f(x) = loss(A @ x, *args). The product is kept from step to step, so a step costs one block of A's columns.

    x is a vector, or a matrix with a column per output. The blocks of a matrix are sets of whole rows.

    Args:
        A: an m × n matrix: dense, SciPy sparse or BCOO.
        loss: any JAX function of A @ x that returns one number.
        args: its further arguments.

    >>> import jax.numpy as jnp, badag_jax as bj
    >>> poisson = bj.GeneralizedLinear([[1], [1]], lambda z, y: jnp.sum(jnp.exp(z) - y * z), args=(jnp.array([2, 4]),))
    >>> print(jnp.exp(bj.solve(poisson, [0], method=bj.Accelerated()).x).round(3))
    [3.]
    """

    _many_outputs = True

    @relaxed()
    def __init__(self, A: Any, loss: Callable[..., Any], args: tuple[Any, ...] = ()) -> None:
        if not callable(loss):
            raise TypeError(f"`loss` must be a function (A @ x, *args) -> number, not {type(loss).__name__}.")
        check_args(args)
        self._matrix, self._loss, self._strength = as_design(A, "A"), UsersLoss(function=loss, args=args), None

    def _ready(self, x: PyTree) -> LinearProblem:
        z = jax.ShapeDtypeStruct((self._matrix.shape[0], *x.shape[1:]), self._dtype(x))
        return self._replace(_loss=TracedLoss(evaluate=trace_function(Tracing(self._loss, x), self._loss.value, z)))
