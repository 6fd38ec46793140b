"""Any loss of a linear map."""

from collections.abc import Callable
from typing import Any

import jax

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import relaxed, users_objective
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.problems.generic import trace_function
from badag_jax._src.problems.linear import LinearProblem, Loss, as_design
from badag_jax._src.problems.model import Objective
from badag_jax._src.problems.source import check_args, on_device
from badag_jax._src.tracing.callbacks import code_of
from badag_jax._src.tracing.traced import Tracing
from badag_jax._src.utils.pytrees import PyTree


class UsersLoss(Loss):
    _static = ("function",)

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def value(self, z: jax.Array) -> jax.Array:
        args = on_device(self.args, "args")
        with users_objective():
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
    """Any loss of a linear prediction.

        f(x) = loss(A @ x, *args)

    The product is kept from step to step, so a step reads only its block of columns. x is a vector, or a matrix with a
    column for each output. The blocks of a matrix are sets of whole rows.

    Args:
        A: An m × n matrix. It may be dense, a SciPy sparse matrix or a JAX `BCOO`.
        loss: A JAX function of `A @ x` that returns one number.
        args: Further arguments of `loss`.

    Raises:
        TypeError: If `loss` is not callable, or `args` is not a tuple.
        ValueError: If `A` is not a matrix, or holds NaN or infinity.

    Examples:
        >>> import jax.numpy as jnp, badag_jax as bj
        >>> def poisson(z, counts):
        ...     return jnp.sum(jnp.exp(z) - counts * z)
        >>> problem = bj.GeneralizedLinear([[1], [1]], poisson, args=(jnp.array([2, 4]),))
        >>> print(f"{jnp.exp(bj.solve(problem, [0]).x[0]):.3f}")
        3.000
    """

    _many_outputs = True
    _loss: Any

    @relaxed()
    def __init__(self, A: Any, loss: Callable[..., Any], args: tuple[Any, ...] = ()) -> None:
        if not callable(loss):
            raise TypeError(f"`loss` must be a function (A @ x, *args) -> number, not {type(loss).__name__}.")
        check_args(args)
        self._matrix = as_design(A, "A")
        self._loss = UsersLoss(function=loss, args=args)
        self._strength = None

    def _ready(self, x: PyTree) -> LinearProblem:
        z = jax.ShapeDtypeStruct((self._matrix.shape[0], *x.shape[1:]), self._dtype(x))
        trace = Tracing(self._loss, x, "loss", code_of(self._loss.function))
        return self._replace(_loss=TracedLoss(evaluate=trace_function(trace, self._loss.value, z)))
