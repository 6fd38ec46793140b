"""Models of users' problems: functions, gradient oracles and objects that follow `Problem`."""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.core import assert_shape, gradient_leaves
from badag_jax._src.layouts import Flat, View, Window
from badag_jax._src.problems.model import Model
from badag_jax._src.pytrees import Attributes, Mixed, Parts, PyTree


class TreeModel(Model):
    """A model that calls the user's code with the user's pytree."""

    _static = ("layout", "treedef")

    treedef: Any
    source: Mixed
    """The pair (problem, args)."""

    def _tree(self, x: Parts) -> PyTree:
        return self.treedef.unflatten(self.layout.unpack(x))

    def _pack(self, grad: PyTree, tree: PyTree, name: str) -> Parts:
        return self.layout.pack(gradient_leaves(grad, tree, name))

    def refresh(self, x: Parts, key: jax.Array) -> tuple[Any, Parts]:
        # Outside a function's domain the gradient can be finite, as for log at a negative x. The value tells.
        undefined = jnp.isnan(self.value(x))
        return None, [jnp.where(undefined, jnp.nan, part) for part in self.gradient(x, None, key)]


def _scalar(value: Any, name: str) -> jax.Array:
    if not isinstance(value, jax.Array | float) or jnp.shape(value) != () or jnp.iscomplexobj(value):
        found = f"{value.dtype} of shape {value.shape}" if isinstance(value, jax.Array) else type(value).__name__
        raise TypeError(f"`{name}` must return one real number, not {found}.")
    return jnp.asarray(value)


class FunctionModel(TreeModel):
    def _call(self, tree: PyTree) -> jax.Array:
        fun, args = self.source.build()
        return _scalar(fun(tree, *args), "problem")

    def value(self, x: Parts) -> jax.Array:
        return self._call(self._tree(x))

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return _gradient_of_function(self, x)


@jax.jit
def _gradient_of_function(model: FunctionModel, x: Parts) -> Parts:
    """Jitted so that it is traced once. Each block's branch keeps only the part of the backward pass it uses."""
    grad = jax.grad(model._call)(model._tree(x))
    # For complex variables JAX returns the conjugate of the direction of steepest ascent.
    return model.layout.pack([jnp.conj(leaf) for leaf in jax.tree.leaves(grad)])


class OracleModel(TreeModel):
    def value(self, x: Parts) -> jax.Array:
        return jnp.array(jnp.nan)

    def refresh(self, x: Parts, key: jax.Array) -> tuple[Any, Parts]:
        return None, self.gradient(x, None, key)

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        grad_fn, args = self.source.build()
        tree = self._tree(x)
        return self._pack(grad_fn(tree, key, *args), tree, "grad_fn(x, key)")


class ObjectModel(TreeModel):
    @property
    def _problem(self) -> Any:
        problem, _ = self.source.build()
        return problem.build() if isinstance(problem, Attributes) else problem

    def value(self, x: Parts) -> jax.Array:
        return _scalar(self._problem.value(self._tree(x)), "problem.value(x)")

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        tree = self._tree(x)
        return self._pack(self._problem.gradient(tree), tree, "problem.gradient(x)")


class CachedModel(ObjectModel):
    cached = True

    layout: Flat

    def _indices(self, view: View | None) -> jax.Array:
        order = self.layout.partition.order
        everything = jnp.arange(self.layout.partition.size, dtype=jnp.int32) if order is None else jnp.asarray(order)
        return everything if view is None else view.take([everything])[0]

    def _entries(self, x: Parts, cache: Any, view: View | None) -> Parts:
        indices = self._indices(view)
        grad = jnp.asarray(self._problem.block_gradient(self._tree(x), cache, indices))
        assert_shape(grad, indices.shape, "problem.block_gradient(x, cache, indices)")
        return [grad]

    def refresh(self, x: Parts, key: jax.Array) -> tuple[Any, Parts]:
        return self._problem.make_cache(self._tree(x)), super().gradient(x, None, key)

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return self._entries(x, cache, None)

    def block_gradient(self, x: Parts, cache: Any, view: View, key: jax.Array) -> Parts:
        return self._entries(x, cache, view)

    def move(self, x: Parts, cache: Any, view: View, change: Parts) -> Any:
        assert isinstance(view, Window)
        return self._problem.move_cache(self._tree(x), cache, self._indices(view), change[0])
