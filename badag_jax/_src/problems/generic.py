"""Models of users' problems: functions, gradient oracles and objects that follow `Problem`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.blocks.views import View
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.methods.moving import Change
from badag_jax._src.problems.model import Model, Objective, Refreshed
from badag_jax._src.problems.source import Source, differentiate
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.utils.numerics import wide
from badag_jax._src.utils.pytrees import Parts, PyTree, Record


class TracedModel(Model):
    """A function, or an object with `value` and `gradient`."""

    evaluate: Objective

    def _evaluate(self, x: Parts, key: jax.Array) -> tuple[jax.Array, Parts]:
        value, grad = self.evaluate(self.layout.unpack(x), key)
        return value, self.layout.pack(grad)

    def value(self, x: Parts) -> jax.Array:
        return self._evaluate(x, no_key())[0]

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        return Refreshed(None, *self._evaluate(x, key))

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return self._evaluate(x, key)[1]


class OracleModel(TracedModel):
    has_values = False

    @property
    def is_random(self) -> bool:
        return isinstance(self.evaluate, Traced) and self.evaluate.program.reads_last_input


class CachedModel(TracedModel):
    cached = True

    make_cache: Traced
    on_block: Traced
    on_all: Traced
    move_cache: Traced

    @property
    def rebuild_form(self) -> Form:
        """A user's cache may cost far more than a wait for the host."""
        return Form.BRANCHING

    def _indices(self) -> jax.Array:
        order = self.layout.partition.order
        return jnp.arange(self.layout.partition.size, dtype=np.int32) if order is None else jnp.asarray(order)

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        return super().refresh(x, key)._replace(cache=self.make_cache(self.layout.unpack(x)))

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return [self.on_all(self.layout.unpack(x), cache, self._indices())]

    def block_gradient(self, x: Parts, cache: Any, view: View, key: jax.Array) -> Parts:
        return [self.on_block(self.layout.unpack(x), cache, view.take([self._indices()]))]

    def move(self, x: Parts, cache: Any, change: Change) -> Any:
        return self.move_cache(self.layout.unpack(x), cache, change.view.take([self._indices()]), change.step)


class Exact(Record):
    """An `Objective` whose code was given no key, which a trace that cannot be read does not show."""

    evaluate: Traced

    def __call__(self, x: Parts, key: jax.Array) -> tuple[jax.Array, Parts]:
        return self.evaluate(x, key)


def trace_function(trace: Tracing, function: Callable[[PyTree], jax.Array], x: PyTree) -> Objective:
    value, _ = trace(function, x)
    if value.program.differentiable:
        # Tracing a gradient takes several times as long as the value, so it is left until there is need to compile.
        return Partial(_value_and_gradient, value)
    return Exact(evaluate=trace(lambda x, key: differentiate(function, x), x, key_shape())[0])


def function_in(objective: Objective) -> Traced | None:
    """The value alone, if the objective is no more than JAX's derivative of that."""
    return objective.args[0] if isinstance(objective, Partial) else None


@jax.jit
def _value_and_gradient(value: Traced, x: Parts, key: jax.Array) -> tuple[jax.Array, Parts]:
    return differentiate(value, x)


@functools.cache
def key_shape() -> Any:
    return jax.eval_shape(no_key)


def traced_model(kind: type[TracedModel], source: Source, trace: Tracing, layout: Layout, x: PyTree) -> TracedModel:
    x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
    if source.is_function:
        return kind(layout=layout, evaluate=trace_function(trace, source.value, x))
    evaluate: Any = trace(source.evaluate, x, key_shape())[0]
    evaluate = evaluate if kind is OracleModel else Exact(evaluate=evaluate)
    if kind is not CachedModel:
        return kind(layout=layout, evaluate=evaluate)
    make_cache, cache = trace(source.make_cache, x)
    block, everything = (jax.ShapeDtypeStruct((size,), np.int32) for size in (layout.width, layout.partition.size))
    step = jax.ShapeDtypeStruct(block.shape, wide(jax.tree.leaves(x)[0].dtype))
    return CachedModel(
        layout=layout,
        evaluate=evaluate,
        make_cache=make_cache,
        on_block=trace(source.block_gradient, x, cache, block)[0],
        on_all=trace(source.block_gradient, x, cache, everything)[0],
        move_cache=trace(source.move_cache, x, cache, block, step)[0],
    )
