"""What does a sweep on `Minibatches` cost, beside a `jit(vmap(scan))` that is written by hand? In float32.

The network has three layers, and trains on 7,000 images of MNIST with four rates and five seeds.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import badag_jax as bj
from benchmarks.problems import classifier
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.processes import alone, measure
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, first_call_times

SEEDS = 5
BATCH = 64
VARSIGMA = 1e-4
RATES = {"Adam": [3e-4, 1e-3, 3e-3, 1e-2], "bAdag": [0.003, 0.01, 0.03, 0.1]}


def adam(rate: jax.Array, params: Any) -> tuple[Any, Callable[..., Any]]:
    tx = optax.adam(rate)

    def update(params: Any, state: Any, grads: Any, step: jax.Array) -> Any:
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return tx.init(params), update


def badag(rate: jax.Array, params: Any) -> tuple[Any, Callable[..., Any]]:
    def update(params: Any, totals: Any, grads: Any, step: jax.Array) -> Any:
        grads = [jax.tree.map((step % len(grads) == index).__mul__, layer) for index, layer in enumerate(grads)]
        totals = jax.tree.map(lambda total, grad: total + grad**2, totals, grads)
        return jax.tree.map(lambda a, grad, total: a - rate * grad * lax.rsqrt(total), params, grads, totals), totals

    return jax.tree.map(lambda leaf: jnp.full_like(leaf, VARSIGMA), params), update


@functools.partial(jax.jit, static_argnames=("optimiser", "epochs", "keeps"))
def by_hand(
    optimiser: Callable[..., Any], rates: jax.Array, train: Any, validation: Any, epochs: int, keeps: bool
) -> Any:
    """The validation accuracy of each run after each epoch, and its best weights if it `keeps` them."""
    rows = len(train[0])
    batches = rows // BATCH

    def run(rate: jax.Array, seed: jax.Array) -> Any:
        key = jax.random.key(seed)
        params = classifier.start(key, train[0].shape[1])
        state, update = optimiser(rate, params)

        def step(carry: Any, chosen: jax.Array) -> Any:
            params, state, now = carry
            grads = jax.grad(classifier.loss)(params, (train[0][chosen], train[1][chosen]), None)
            return (*update(params, state, grads, now), now + 1), None

        def epoch(carry: Any, key: jax.Array) -> Any:
            order = jax.random.permutation(key, rows)[: batches * BATCH].reshape(batches, BATCH)
            (now, _), (best, highest) = lax.scan(step, carry[0], order), carry[1]
            accuracy = classifier.accuracy(now[0], validation)
            best = best and jax.tree.map(functools.partial(jnp.where, accuracy > highest), now[0], best)
            return (now, (best, jnp.maximum(accuracy, highest))), accuracy

        first = (params, state, 0), (params if keeps else None, 0.0)
        (_, best), accuracies = lax.scan(epoch, first, jax.random.split(key, epochs))
        return accuracies, best

    return jax.vmap(run)(jnp.repeat(rates, SEEDS), jnp.tile(jnp.arange(SEEDS), len(rates)))


def ours(name: str, train: Any, validation: Any, epochs: int, seeds: int = SEEDS, stopping: Any = None) -> jax.Array:
    problem = bj.Minibatches(classifier.loss, train, BATCH)
    method: dict[str, Any] = {"method": optax.adam} if name == "Adam" else {"method": bj.BAdag, "blocks": "layer"}
    runs = bj.sweep(
        problem,
        functools.partial(classifier.start, inputs=train[0].shape[1]),
        grid={"learning_rate": RATES[name]},
        seeds=seeds,
        max_steps=epochs * problem.steps_per_epoch,
        history=lambda params: classifier.accuracy(params, validation),
        early_stopping=stopping,
        **method,
    )
    assert runs.metrics is not None
    return runs.metrics["metric"]


def beside_a_loop(quick: bool, epochs: int) -> Iterator[Row]:
    train, validation, _ = jax.device_put(classifier.parts(quick))
    best, patient = (bj.EarlyStopping("metric", maximize=True, patience=patience) for patience in (None, 5))
    for name, label, stopping, length in (
        ("Adam", "", None, epochs),
        ("bAdag", "", None, epochs),
        ("Adam", ", keeping the best", best, epochs),
        ("Adam", ", with a patience of 5", patient, 2 * epochs),
    ):
        optimiser, rates = adam if name == "Adam" else badag, jnp.array(RATES[name])
        works = [
            functools.partial(ours, name, train, validation, length, stopping=stopping),
            functools.partial(by_hand, optimiser, rates, train, validation, length, stopping is not None),
        ]
        first = first_call_times(works, 1)
        warm = best_times(works, 0 if quick else 1)
        yield {
            "method": name + label,
            "by hand, seconds": warm[1],
            "warm, ratio": warm[0] / warm[1],
            "first call, ratio": first[0] / first[1],
        }


def cost(quick: bool, copies: int, epochs: int, seeds: int) -> Row:
    jax.config.update("jax_enable_x64", False)
    train, validation, _ = classifier.parts(quick)
    train = jax.device_put([np.concatenate([array] * copies) for array in train])
    work = functools.partial(ours, "Adam", train, jax.device_put(validation), epochs, seeds)
    work()
    size = {"rows": len(train[0]), "epochs": epochs, "runs": seeds * len(RATES["Adam"])}
    return size | {"data, MB": round(train[0].nbytes / 2**20)} | measure(work)


def main() -> None:
    chosen = options(__doc__, "training")
    jax.config.update("jax_enable_x64", False)
    publish(chosen, "loop", beside_a_loop(chosen.quick, 1 if chosen.quick else 20), ["optax"])
    sizes = [(1, 1, 1)] if chosen.quick else [(1, 2, 1), (10, 2, 1), (1, 20, 1), (1, 2, 10)]
    publish(chosen, "growth", [alone(cost, chosen.quick, *size) for size in sizes])


if __name__ == "__main__":
    main()
