"""A user's problem and its arguments, as plain functions of x."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import get_abstract_mesh

from badag_jax._src import inputs
from badag_jax._src.gradients import assert_shape, gradient_leaves
from badag_jax._src.inputs import as_value
from badag_jax._src.jax_tools.flags import users_objective
from badag_jax._src.jax_tools.sharding.explicit import explicit_sharding
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.protocol import GradientOracle, Problem
from badag_jax._src.tracing.callbacks import code_of, private_copy
from badag_jax._src.utils.pytrees import Parts, PyTree, is_leaf


def is_object(problem: Any) -> bool:
    """Whether `problem` follows the `Problem` protocol."""
    if isinstance(problem, type):
        raise TypeError(f"`problem` is the class {problem.__name__}: pass an instance of it.")
    # The first test is only a shortcut: `isinstance` is slow for a protocol.
    return hasattr(problem, "gradient") and isinstance(problem, Problem)


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, float | complex | jax.Array):
        return True
    return hasattr(leaf, "__array__") and not isinstance(leaf, type | jax.Ref) and not _is_text(leaf)


def _is_text(leaf: Any) -> bool:
    values = np.asarray(leaf)
    return values.dtype.kind in "US" or (values.dtype.kind == "O" and any(isinstance(v, str) for v in values.flat))


def as_data(leaf: Any) -> Any:
    return leaf if isinstance(leaf, float | complex) else inputs.as_numbers(leaf, "args")


def on_device(tree: PyTree, name: str) -> PyTree:
    """The arrays and floats of `tree` as JAX arrays, which a traced index can be applied to."""

    def place(leaf: Any) -> Any:
        data = leaf if isinstance(leaf, float | complex) else inputs.as_array(leaf, name)
        return data if isinstance(data, jax.Array) else jax.device_put(data)

    return jax.tree.map(lambda leaf: place(leaf) if is_data(leaf) else leaf, tree)


def contents(problem: Any, args: Any) -> tuple[PyTree, tuple[Any, ...]]:
    """The problem and its arguments as a pytree, in which an ordinary object is the dict of its attributes."""
    check_args(args)
    if isinstance(problem, GradientOracle):
        return problem.grad_fn, args
    if isinstance(problem, Minibatches):
        return (problem.loss, problem.data, problem.size, problem.model_state), args
    if is_object(problem):
        if args:
            raise TypeError(
                f"`args` go to a function or a GradientOracle. {type(problem).__name__} holds its own data."
            )
        return (dict(vars(problem)) if _is_ordinary(problem) else problem), args
    if not callable(problem):
        raise TypeError(
            "`problem` must be a function, `Minibatches`, a `GradientOracle`, or an object with the methods "
            f"`value` and `gradient`, not {type(problem).__name__}."
        )
    return problem, args


def check_args(args: Any) -> None:
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, not {type(args).__name__}. For one argument write `args=(data,)`.")


def _is_ordinary(problem: Any) -> bool:
    return is_leaf(problem) and hasattr(problem, "__dict__")


def differentiate(function: Callable[[PyTree], jax.Array], x: PyTree) -> tuple[jax.Array, Parts]:
    value, grad = jax.value_and_grad(function)(x)
    # For complex variables JAX returns the conjugate of the direction of steepest ascent.
    return value, [jnp.conj(g) if jnp.iscomplexobj(g) else g for g in jax.tree.leaves(grad)]


class Source:
    """Calls the user's code under the user's JAX flags, and checks what it returns."""

    def __init__(self, problem: Any, args: Any) -> None:
        self._given = problem
        given = contents(problem, args)
        self._automatic = on_device(given[0], "problem"), on_device(given[1], "args")
        self._explicit = jax.tree.map(lambda a, b: a if explicit_sharding(a) else b, given, self._automatic)

    @property
    def _contents(self) -> Any:
        return (self._explicit if get_abstract_mesh().explicit_axes else self._automatic)[0]

    @property
    def _args(self) -> tuple[Any, ...]:
        return (self._explicit if get_abstract_mesh().explicit_axes else self._automatic)[1]

    def _object(self) -> Any:
        """A copy for each call, so that what a method stores on `self` does not outlive the trace."""
        return private_copy(type(self._given), self._contents) if _is_ordinary(self._given) else self._contents

    @property
    def code(self) -> Any:
        return code_of(self._given.grad_fn if isinstance(self._given, GradientOracle) else self._given)

    @property
    def is_function(self) -> bool:
        return not (isinstance(self._given, GradientOracle) or is_object(self._given))

    def value(self, x: PyTree) -> jax.Array:
        """Of a plain function."""
        with users_objective():
            return as_value(self._contents(x, *self._args), "problem")

    def evaluate(self, x: PyTree, key: jax.Array) -> tuple[jax.Array, Parts]:
        """The value, and the leaves of the gradient."""
        with users_objective():
            if self.is_function:
                return differentiate(self.value, x)
            if isinstance(self._given, GradientOracle):
                value = jnp.array(np.nan)
                grad = self._contents(x, key, *self._args)
                name = "grad_fn(x, key)"
            else:
                problem = self._object()
                value = as_value(problem.value(x), "problem.value(x)")
                grad = problem.gradient(x)
                name = "problem.gradient(x)"
        return value, gradient_leaves(grad, x, name)

    def make_cache(self, x: PyTree) -> PyTree:
        with users_objective():
            return self._object().make_cache(x)

    def block_gradient(self, x: PyTree, cache: PyTree, indices: jax.Array) -> jax.Array:
        with users_objective():
            grad = jnp.asarray(self._object().block_gradient(x, cache, indices))
        assert_shape(grad, indices.shape, "problem.block_gradient(x, cache, indices)")
        return grad

    def move_cache(self, x: PyTree, cache: PyTree, indices: jax.Array, step: jax.Array) -> PyTree:
        with users_objective():
            return self._object().move_cache(x, cache, indices, step)
