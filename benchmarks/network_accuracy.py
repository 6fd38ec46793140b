"""Does a network trained block by block classify as well as with Adam or AdaGrad, for the same work? In float32."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import badag_jax as bj
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row

WIDTHS = (64, 128, 128, 10)
RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


@functools.cache
def _digits() -> list[tuple[Any, Any]]:
    """Training, validation and test parts, 60:10:30."""
    X, y = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(y)), [int(0.6 * len(y)), int(0.7 * len(y))])
    return [(np.float32(X[rows] / 16), y[rows]) for rows in parts]


def digits_accuracy(tx: optax.GradientTransformation, steps: int, seed: int, by_block: bool) -> tuple[float, float]:
    """Validation and test accuracy after `steps` minibatches of 64."""
    rngs, ((X, y), *held_out) = nnx.Rngs(seed), _digits()
    first, second, third = (nnx.Linear(*pair, rngs=rngs) for pair in itertools.pairwise(WIDTHS))
    model = nnx.Sequential(first, nnx.relu, second, nnx.relu, third)
    graph, state = nnx.split((model, nnx.Optimizer(model, tx, wrt=nnx.Param)))

    def step(state: Any, batch: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        model, optimizer = nnx.merge(graph, state)
        layers, params = nnx.split(model, nnx.Param)

        def loss(params: Any) -> jax.Array:
            return optax.softmax_cross_entropy_with_integer_labels(nnx.merge(layers, params)(batch[0]), batch[1]).mean()

        if by_block:
            _, grads = bj.block_value_and_grad(loss, blocks="layer")(params, optimizer.opt_state)
        optimizer.update(model, grads if by_block else jax.grad(loss)(params))
        return nnx.state((model, optimizer)), None

    rows = np.random.default_rng(seed).integers(len(y), size=(steps, 64))
    model, _ = nnx.merge(graph, jax.lax.scan(step, state, (X[rows], y[rows]))[0])
    validation, test = (float(np.mean(model(X).argmax(axis=1) == y)) for X, y in held_out)
    return validation, test


def accuracy_rows(steps: int, seeds: int, rates: tuple[float, ...]) -> Iterator[Row]:
    """Equal cost is equal multiplications in the forward and backward passes."""
    sizes = np.array([a * b for a, b in itertools.pairwise(WIDTHS)])
    one_layer = np.mean([sizes.sum() + sizes[layer:].sum() for layer in range(len(sizes))])
    block_steps = round(steps * (3 * sizes.sum() - sizes[0]) / one_layer)
    optimisers: dict[str, tuple[Callable[..., Any], bool]] = {
        "`bj.badag`": (functools.partial(bj.badag, blocks="layer"), True),
        "`bj.auto_badag`": (lambda _: bj.auto_badag(blocks="layer"), True),
        "`bj.blockwise(optax.adam(…))`": (lambda rate: bj.blockwise(optax.adam(rate), blocks="layer"), True),
        "`optax.adagrad`": (optax.adagrad, False),
        "`optax.adam`": (optax.adam, False),
    }
    for name, (make, by_block) in optimisers.items():
        count, grid = block_steps if by_block else steps, (0.0,) if "auto" in name else rates
        validation = {rate: digits_accuracy(make(rate), count, 0, by_block)[0] for rate in grid}
        rate = max(grid, key=validation.__getitem__)
        scores = [digits_accuracy(make(rate), count, seed, by_block)[1] for seed in range(seeds)]
        spread = f"{np.mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%})"
        yield {
            "optimiser": name,
            "learning rate": f"{rate:g}" if rate else "none",
            "steps": count,
            "test accuracy": spread,
        }


def main() -> None:
    chosen = options(__doc__, "network_accuracy")
    jax.config.update("jax_enable_x64", False)
    rows = accuracy_rows(300, 1, (0.03,)) if chosen.quick else accuracy_rows(1000, 3, RATES)
    publish(chosen, "digits", rows, ["optax", "flax"])


if __name__ == "__main__":
    main()
