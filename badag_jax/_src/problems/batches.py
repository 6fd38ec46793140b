"""The model of `Minibatches`: which rows a step gets, and the loss over one batch and over all of them."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from badag_jax._src import inputs
from badag_jax._src.jax_tools.randomness import Stream, child, no_key, shuffled, stream, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.problems.generic import key_shape
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import Model, Refreshed
from badag_jax._src.problems.source import check_args, on_device
from badag_jax._src.tracing.callbacks import code_of
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.training import ModelState, Training
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import all_finite, default_float, like, wide, widened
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

    _static = ("size", "reads_key", "reads_statistics")

    data: Parts
    size: int
    loss: Loss
    last_loss: Loss | None
    """For the last batch of a pass, if that has spare rows."""
    last_weight: Any
    """That batch's weight, beside 1 for the others."""
    model_state: ModelState | None
    reads_key: bool
    reads_statistics: bool
    """Whether the value depends on a part of the model's state that follows x."""

    @property
    def patience(self) -> np.int32:
        """So many steps in a row may fail to give a finite state."""
        return np.int32(min(max(self.rows // self.size, 2), 100))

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
        return self.mean(x, True, skips=False)[:2]

    def mean(self, x: Parts, whole: Any, skips: bool) -> tuple[jax.Array, Parts, jax.Array]:
        """The value and the gradient over all the data if `whole`, and otherwise over one batch.

        If it `skips`, it leaves out and counts the batches on which they are undefined, as a guarded optimiser does.
        """
        ordinary = self.rows // self.size - (self.last_loss is not None)

        def add(loss: Loss, size: int, weight: Any, sample: Any, carried: Any) -> Any:
            gradient, (value, _) = loss(x, self.state, self.batch(SEED_OF_A_PASS, sample, size))
            skip = skips and (jnp.isnan(value) | (jnp.isfinite(value) & ~all_finite(gradient)))

            def plus(total: jax.Array, term: Any) -> jax.Array:
                return total + jnp.where(skip, 0, jnp.asarray(term, total.dtype)) * like(weight, total)

            return jax.tree.map(plus, carried[0], (1, value, gradient)), carried[1] + skip

        zero = jnp.zeros((), default_float())
        sums = (zero, zero, widened(list(map(jnp.zeros_like, x)))), jnp.int32(0)
        count = ordinary if whole is True else jnp.where(whole, ordinary, 1).astype(np.int32)
        sums = manual.fori_loop(0, count, functools.partial(add, self.loss, self.size, 1.0), sums, like=(self, x))
        if self.last_loss is not None:
            size = self.rows - ordinary * self.size
            with_last = functools.partial(add, self.last_loss, size, self.last_weight, ordinary, sums)
            sums = with_last() if whole is True else manual.cond(whole, with_last, lambda: sums)
        (weight, value, gradient), skipped = sums
        return value / weight, [total / like(weight, total) for total in gradient], skipped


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
    args = on_device(args, "args")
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

    def for_size(size: int) -> tuple[Loss, Traced]:
        rows: list[Any] = [jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype) for leaf in data]
        batch = Minibatch(rows, key_shape())
        traced, _ = trace(function, *given, batch)
        if traced.program.differentiable:
            # Tracing a gradient takes several times as long as the value, so it is left until there is need to compile.
            return Partial(_differentiated, traced), traced
        return trace(functools.partial(with_gradient, function), *given, batch)[0], traced

    with noting(f"`loss` is called as `loss(params, {'model_state, ' * bool(model_state)}batch, key, *args)`."):
        loss, outputs = for_size(problem.size)
    spare = len(data[0]) % problem.size
    with noting(
        f"In a pass over all the data, the last batch has {problem.size + spare} rows. Let `loss` take any number of "
        f"rows, or leave out {spare}."
    ):
        last_loss = for_size(problem.size + spare)[0] if spare else None
    of_value, of_state = (outputs.program.inputs_of(results) for results in (slice(1), slice(1, None)))
    state_ends = len(of_value) - len(data) - 1
    x_ends = state_ends - len(given[1])
    reads_state = any(map(inputs.is_inexact, itertools.compress(given[1], of_value[x_ends:state_ends])))
    batches = Batches(
        data=data,
        size=problem.size,
        loss=loss,
        last_loss=last_loss,
        last_weight=1 + spare / problem.size,
        model_state=model_state,
        reads_key=of_value[-1],
        reads_statistics=reads_state and any(of_state[x_ends - len(given[0]) : x_ends]),
    )
    if spare and model_state is None and not batches.reads_key:
        return _refusing_a_sum(batches, jax.tree.leaves(x))
    return batches


def _refusing_a_sum(batches: Batches, x: Parts) -> Batches:
    """Under a trace, where nothing can be raised, a sum gives NaN."""
    sums = _sums_its_rows(*inputs.frozen((batches, x)))
    if inputs.is_traced(sums):
        return batches._replace(last_weight=jnp.where(sums, np.nan, batches.last_weight))
    if sums:
        raise ValueError(
            "`loss` returns a sum over the batch, but must return the mean. The last batch of a pass has the spare "
            "rows too, and as a sum it would count for too much."
        )
    return batches


@jax.jit
def _sums_its_rows(batches: Batches, x: Parts) -> jax.Array:
    """Tells it from batches that repeat one row. Differences between rows are free of terms that read no data."""
    longer = batches.size + batches.rows % batches.size
    x = [a + jnp.cos(jnp.arange(a.size, dtype=np.float32)).reshape(a.shape).astype(a.dtype) / 100 for a in x]

    def values(row: jax.Array) -> list[jax.Array]:
        def of(loss: Any, size: int) -> jax.Array:
            rows = [jnp.broadcast_to(leaf[row], (size, *leaf.shape[1:])) for leaf in batches.data]
            return loss(x, [], Minibatch(rows, no_key()))[1].value

        return [of(batches.loss, batches.size), of(batches.last_loss, longer)]

    short, long = jax.lax.map(values, np.linspace(0, batches.rows - 1, 8).astype(np.int32))
    spread, longer_spread = (jnp.nanmax(found) - jnp.nanmin(found) for found in (short, long))
    excess = (longer_spread - spread) / (longer / batches.size - 1)
    return (abs(excess - spread) < spread / 10) & (spread > 1e-4 * jnp.nanmax(abs(short)))


def with_gradient(function: Callable[..., Outputs], x: Parts, state: Parts, batch: Minibatch) -> tuple[Parts, Outputs]:
    (value, after), gradient = jax.value_and_grad(lambda x: tuple(function(x, state, batch)), has_aux=True)(x)
    # For complex variables JAX returns the conjugate of the direction of steepest ascent.
    return list(map(jnp.conj, gradient)), Outputs(value, after)


@jax.jit
def _differentiated(function: Traced, x: Parts, state: Parts, batch: Minibatch) -> tuple[Parts, Outputs]:
    return with_gradient(function, x, state, batch)
