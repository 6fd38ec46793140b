"""The model of `Minibatches`: which rows a step gets, and the loss over one batch and over all of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from badag_jax._src.jax_tools.randomness import Stream, child, shuffled, stream, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.problems.generic import key_shape
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import Model, Refreshed
from badag_jax._src.problems.source import check_args, on_device
from badag_jax._src.tracing.callbacks import code_of
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.training import ModelState, Training
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import default_float, wide, widened
from badag_jax._src.utils.pytrees import Parts, PyTree, Record

SEED_OF_A_PASS = np.array([0x5EED, 0], np.uint32)
"""A pass over all the data is shuffled too, since sorted rows would upset batch normalisation. All runs share it."""


class Minibatch(NamedTuple):
    rows: Parts
    """Of each leaf of the data."""
    key: jax.Array


class Outputs(NamedTuple):
    value: jax.Array
    state: Parts


Loss = Callable[[Parts, Parts, Minibatch], tuple[Parts, Outputs]]
"""A pytree that maps the leaves of x, the arrays of the model's state and a batch to the gradient and the outputs."""


class Batches(Record):
    """It is also the `Objective` over all the data."""

    _static = ("size",)

    data: Parts
    size: int
    loss: Loss
    last_loss: Loss | None
    """For the last batch of a pass, if that has spare rows."""
    model_state: ModelState | None

    @property
    def rows(self) -> int:
        return len(self.data[0])

    @property
    def state(self) -> Parts:
        return [] if self.model_state is None else self.model_state.arrays

    def batch(self, seed: Any, sample: Any, size: int | None = None) -> Minibatch:
        """Batch number `sample` of the run with this key."""
        epoch, place = jnp.divmod(jnp.asarray(sample, np.int32), np.int32(self.rows // self.size))
        places = place * self.size + jnp.arange(size or self.size, dtype=np.int32)
        chosen = shuffled(stream(seed, Stream.SHUFFLES), epoch, places, self.rows)
        rows = [leaf.at[chosen].get(mode="promise_in_bounds", wrap_negative_indices=False) for leaf in self.data]
        return Minibatch(rows, wrap(child(stream(seed, Stream.ORACLE), sample)))

    def __call__(self, x: Parts, key: jax.Array) -> tuple[jax.Array, Parts]:
        return self.mean(x, True)

    def mean(self, x: Parts, whole: Any) -> tuple[jax.Array, Parts]:
        """The value and the gradient over all the data if `whole`, and otherwise over one batch."""
        ordinary = self.rows // self.size - (self.last_loss is not None)

        def add(loss: Loss, size: int, sample: Any, sums: Any) -> Any:
            gradient, outputs = loss(x, self.state, self.batch(SEED_OF_A_PASS, sample, size))
            terms = outputs.value, gradient
            return jax.tree.map(lambda total, term: total + term.astype(total.dtype) * (size / self.size), sums, terms)

        sums = jnp.zeros((), default_float()), widened(list(map(jnp.zeros_like, x)))
        count = ordinary if whole is True else jnp.where(whole, ordinary, 1).astype(np.int32)
        sums = manual.fori_loop(0, count, functools.partial(add, self.loss, self.size), sums, like=(self, x))
        if self.last_loss is not None:
            with_last = functools.partial(add, self.last_loss, self.rows - ordinary * self.size, ordinary, sums)
            sums = with_last() if whole is True else manual.cond(whole, with_last, lambda: sums)
        batches = jnp.where(whole, self.rows / self.size, 1.0)
        return jax.tree.map(lambda total: total / batches.astype(total.dtype), sums)


class OneBatch(Model):
    """The problem of one step."""

    loss: Loss
    state: Parts
    batch: Minibatch

    def with_outputs(self, x: Parts) -> tuple[Parts, Outputs]:
        gradient, outputs = self.loss(self.layout.unpack(x), self.state, self.batch)
        return self.layout.pack(gradient), outputs

    def value(self, x: Parts) -> jax.Array:
        return self.with_outputs(x)[1].value


class MinibatchModel(Model):
    evaluate: Batches

    @property
    def is_random(self) -> bool:
        return True

    @property
    def blocks_are_cheap(self) -> Any:
        return np.nan

    def during(self, training: Training | None) -> "MinibatchModel":
        if training is None:
            return self
        return self._replace(evaluate=self.evaluate._replace(model_state=training.model_state))

    def on_batch(self, seed: Any, sample: Any) -> OneBatch:
        batches = self.evaluate
        return OneBatch(layout=self.layout, loss=batches.loss, state=batches.state, batch=batches.batch(seed, sample))

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        """On the first batch of a run with this key."""
        gradient, outputs = self.on_batch(jax.random.key_data(key), 0).with_outputs(x)
        return Refreshed(None, outputs.value, gradient)

    def metrics_at(self, leaves: Parts) -> dict[str, jax.Array]:
        return {} if self.metric is None else self.metric(leaves, self.evaluate.state)

    def step_cost(self) -> float:
        return 20 * self.layout.partition.size * self.evaluate.size


def model_state_of(problem: Any) -> ModelState | None:
    has_one = isinstance(problem, Minibatches) and problem.model_state is not None
    return ModelState.of(problem.model_state) if has_one else None


def of_leaves(problem: Minibatches, args: Any, x: PyTree) -> Callable[[Parts, Parts, Minibatch], Outputs]:
    """The user's loss, as a function of lists of arrays."""
    check_args(args)
    args = on_device(args)
    first = model_state_of(problem)

    def outputs(leaves: Parts, arrays: Parts, batch: Minibatch) -> Outputs:
        state = None if first is None else first._replace(arrays=arrays).tree
        rows = jax.tree.structure(problem.data).unflatten(batch.rows)
        value, state = problem._call(jax.tree.structure(x).unflatten(leaves), state, rows, batch.key, args)
        return Outputs(value.astype(wide(jnp.result_type(value, 0.0))), ModelState.of(state).arrays)

    return outputs


def traced_batches(problem: Minibatches, args: Any, x: PyTree) -> Batches:
    function = of_leaves(problem, args, x)
    trace = Tracing((problem.loss, args), x, "loss", code_of(problem.loss))
    data = jax.tree.leaves(problem.data)
    model_state = model_state_of(problem)
    given = jax.tree.leaves(x), [] if model_state is None else model_state.arrays
    given = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), given)

    def for_size(size: int) -> Loss:
        rows: list[Any] = [jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype) for leaf in data]
        batch = Minibatch(rows, key_shape())
        traced, _ = trace(function, *given, batch)
        if traced.program.differentiable:
            # Tracing a gradient takes several times as long as the value, so it is left until there is need to compile.
            return Partial(_differentiated, traced)
        return trace(functools.partial(with_gradient, function), *given, batch)[0]

    with noting(f"`loss` is called as `loss(params, {'model_state, ' * bool(model_state)}batch, key, *args)`."):
        loss = for_size(problem.size)
    spare = len(data[0]) % problem.size
    with noting(
        f"In a pass over all the data, the last batch has {problem.size + spare} rows. Let `loss` take any number of "
        f"rows, or leave out {spare}."
    ):
        last_loss = for_size(problem.size + spare) if spare else None
    return Batches(data=data, size=problem.size, loss=loss, last_loss=last_loss, model_state=model_state)


def with_gradient(function: Callable[..., Outputs], x: Parts, state: Parts, batch: Minibatch) -> tuple[Parts, Outputs]:
    (value, after), gradient = jax.value_and_grad(lambda x: tuple(function(x, state, batch)), has_aux=True)(x)
    # For complex variables JAX returns the conjugate of the direction of steepest ascent.
    return list(map(jnp.conj, gradient)), Outputs(value, after)


@jax.jit
def _differentiated(function: Traced, x: Parts, state: Parts, batch: Minibatch) -> tuple[Parts, Outputs]:
    return with_gradient(function, x, state, batch)
