"""Does a network trained layer by layer classify MNIST as well as with Adam, for the same work? In float32."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import classifier
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row

ADAM = {"learning_rate": [3e-4, 1e-3, 3e-3, 1e-2]}
ADAGRAD = {"learning_rate": [0.003, 0.01, 0.03, 0.1]}
METHODS: dict[str, dict[str, Any]] = {
    "`BAdag`": {"method": bj.BAdag, "grid": ADAGRAD, "blocks": "layer"},
    "`AutoBAdag`": {"method": bj.AutoBAdag(), "blocks": "layer"},
    "Adam by layer": {"method": optax.adam, "grid": ADAM, "blocks": "layer"},
    "AdaGrad": {"method": bj.BAdag, "grid": ADAGRAD, "blocks": 1},
    "Adam": {"method": optax.adam, "grid": ADAM},
}


def layer_steps(inputs: int) -> float:
    """How many steps on one layer have the multiplications of a step on all."""
    sizes = np.array([a * b for a, b in itertools.pairwise((inputs, *classifier.WIDTHS))])
    one_layer = np.mean([sizes.sum() + sizes[layer:].sum() for layer in range(len(sizes))])
    return (3 * sizes.sum() - sizes[0]) / one_layer


def accuracy_rows(quick: bool, budgets: tuple[int, ...], seeds: int) -> Iterator[Row]:
    train, validation, test = classifier.parts(quick)
    problem = bj.Minibatches(classifier.loss, train, 64)
    start = functools.partial(classifier.start, inputs=train[0].shape[1])

    def accuracies(params: Any) -> dict[str, jax.Array]:
        return {"validation": classifier.accuracy(params, validation), "test": classifier.accuracy(params, test)}

    for name, call in METHODS.items():
        row = {"method": name}
        for epochs in budgets:
            factor = layer_steps(train[0].shape[1]) if call.get("blocks") == "layer" else 1
            steps = round(epochs * problem.steps_per_epoch * factor)
            best: Any = {"history": accuracies, "early_stopping": bj.EarlyStopping("validation", maximize=True)}
            runs = bj.sweep(problem, start, seeds=seeds, max_steps=steps, **best | call)
            found = {column: values[0] for column, values in ex.summary(runs.tuned("validation", True)).items()}
            rate = f" ({found['learning_rate']:g})" if "grid" in call else ""
            row[f"{epochs} epochs"] = f"{found['test']:.1%} ± {100 * (found['test_high'] - found['test']):.1f}{rate}"
        yield row


def main() -> None:
    chosen = options(__doc__, "network_accuracy")
    jax.config.update("jax_enable_x64", False)
    rows = accuracy_rows(True, (2,), 2) if chosen.quick else accuracy_rows(False, (2, 20), 5)
    publish(chosen, "mnist", rows, ["optax"])


if __name__ == "__main__":
    main()
