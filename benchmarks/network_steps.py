"""Networks beside Adam and AdaGrad: the first step, a warm update, differentiating one layer, and accuracy."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

import badag_jax as bj
from badag_jax._src.jax_tools.forms import FORMS
from benchmarks.problems.networks import Network, network
from benchmarks.tools.options import options
from benchmarks.tools.processes import alone, measure
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times

WIDTHS = (64, 128, 128, 10)
RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
RULES = ("cyclic", "uniform", "shuffled", "gauss_southwell")
BLOCK_ADAM = "Adam on one block"
STRAIGHT = " in the accelerator's form"
STRAIGHT_SIZES = ("4", "12", "48")
"""On the larger networks, a CPU's compiler needs minutes for that form."""


def optimiser(name: str, rule: str) -> optax.GradientTransformation:
    if name in ("adam", "adagrad"):
        return getattr(optax, name)(1e-3)
    if name == BLOCK_ADAM:
        return bj.blockwise(optax.adam(1e-3), blocks="layer", rule=rule)
    return (
        bj.auto_badag(blocks="layer", rule=rule) if name == "auto_badag" else bj.badag(1e-3, blocks="layer", rule=rule)
    )


def training_step(model: Network, name: str, rule: str = "cyclic") -> "Stepper":
    """The name "one block" is `badag` with `block_value_and_grad`, which `BLOCK_ADAM` uses too."""
    tx = optimiser(name, rule)

    def gradient(params: Any, state: Any, batch: jax.Array) -> Any:
        if name.endswith("one block"):
            return bj.block_value_and_grad(model.loss, blocks="layer")(params, state, batch)[1]
        return jax.grad(model.loss)(params, batch)

    return Stepper(tx, model.params, gradient, model.batch)


class Stepper:
    """Each call takes one jitted step, on buffers that it donates."""

    def __init__(self, tx: Any, params: Any, gradient: Callable[..., Any], data: Any) -> None:
        def step(params: Any, state: Any, data: Any) -> Any:
            updates, state = tx.update(gradient(params, state, data), state, params)
            return optax.apply_updates(params, updates), state

        self._step, self._data = jax.jit(step, donate_argnums=(0, 1)), data
        self._carry = jax.block_until_ready(jax.tree.map(jnp.copy, (params, tx.init(params))))

    def __call__(self, steps: int = 1) -> Any:
        for _ in range(steps):
            self._carry = self._step(*self._carry, self._data)
        return self._carry

    def megabytes(self) -> float:
        """Of the compiled step's arguments and temporary buffers."""
        used: Any = self._step.lower(*self._carry, self._data).compile().memory_analysis()
        return (used.argument_size_in_bytes + used.temp_size_in_bytes) / 2**20


def first_step(size: str, name: str, rule: str) -> Row:
    """In a process of its own, so that nothing is cached and the peak memory is that of this compilation."""
    jax.config.update("jax_enable_x64", False)
    if name.endswith(STRAIGHT):
        FORMS["cpu"], name = FORMS["default"], name.removesuffix(STRAIGHT)
    return measure(training_step(network(size), name, rule))


def first_step_rows(size: str) -> Iterator[Row]:
    adam = alone(first_step, size, "adam", "")
    yield {"network": size, "optimiser": "adam"} | adam
    cases = [*itertools.product(("badag", "auto_badag"), RULES), ("one block", "cyclic"), (BLOCK_ADAM, "cyclic")]
    if size in STRAIGHT_SIZES:
        cases += [(name + STRAIGHT, "cyclic") for name in ("badag", "auto_badag")]
    for name, rule in cases:
        found = alone(first_step, size, name, rule)
        yield {
            "network": size,
            "optimiser": name,
            "rule": rule,
            **found,
            "over Adam": found["seconds"] / adam["seconds"],
        }


def _step_times(steppers: list[Stepper], count: int) -> list[float]:
    return [seconds / count for seconds in best_times([functools.partial(each, count) for each in steppers], 5)]


def update_row(size: str) -> Row:
    """The update and `apply_updates` alone, over `optax.adagrad`'s time."""
    params = network(size).params
    grad = jax.tree.map(lambda leaf: jnp.cos(leaf) / 100, params)
    cases = [("adagrad", ""), *(("badag", rule) for rule in RULES), ("auto_badag", "cyclic"), ("auto_badag", RULES[-1])]
    peer, *ours = _step_times([Stepper(optimiser(*case), params, lambda p, s, g: g, grad) for case in cases], 60)
    return {"network": size, "adagrad, ms": 1e3 * peer} | {
        " ".join(c): t / peer for c, t in zip(cases[1:], ours, strict=True)
    }


def gradient_row(size: str) -> Row:
    """Whole training steps, over whole cycles."""
    model = network(size)
    blocks = len(bj.badag(blocks="layer").init(model.params).schedule.order)
    steps = [training_step(model, name) for name in ("adam", "one block", BLOCK_ADAM)]
    adam, badag, block_adam = _step_times(steps, blocks)
    ratios = {"`badag`, over Adam": badag / adam, "`blockwise(adam)`, over Adam": block_adam / adam}
    peaks = {
        f"{name}, MB": step.megabytes()
        for name, step in zip(("Adam", "`badag`", "`blockwise(adam)`"), steps, strict=True)
    }
    return {"network": size, "Adam, ms": 1e3 * adam} | ratios | peaks


def first_solve(size: str, method: str) -> Row:
    jax.config.update("jax_enable_x64", False)
    params, loss, batch = network(size)
    options = {"method": getattr(bj, method)(), "blocks": "layer", "max_steps": 1}
    return {"network": size, "method": method} | measure(lambda: bj.solve(loss, params, args=(batch,), **options))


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
        "`optax.adagrad`": (optax.adagrad, False),
        "`optax.adam`": (optax.adam, False),
    }
    for name, (make, by_block) in optimisers.items():
        count, grid = block_steps if by_block else steps, (0.0,) if "auto" in name else rates
        validation = {rate: digits_accuracy(make(rate), count, 0, by_block)[0] for rate in grid}
        rate = max(grid, key=validation.__getitem__)
        scores = [digits_accuracy(make(rate), count, seed, by_block)[1] for seed in range(seeds)]
        spread = f"{np.mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%})"
        yield {"optimiser": name, "learning rate": rate or "none", "steps": count, "test accuracy": spread}


def main() -> None:
    chosen = options(__doc__, "networks", ["first", "update", "gradient", "solve", "digits"])
    jax.config.update("jax_enable_x64", False)
    sizes = ["4"] if chosen.quick else ["12", "48", "150", "transformer"]
    parts = {
        "first": lambda: [row for size in sizes for row in first_step_rows(size)],
        "update": lambda: list(map(update_row, sizes)),
        "gradient": lambda: list(map(gradient_row, sizes)),
        "solve": lambda: [alone(first_solve, *case) for case in itertools.product(sizes, ("BAdag", "AutoBAdag"))],
    }
    for name in filter(chosen.only.__contains__, parts):
        report(chosen.out, name, parts[name]())
    if "digits" in chosen.only:
        report(
            chosen.out,
            "digits",
            list(accuracy_rows(300, 1, (0.03,)) if chosen.quick else accuracy_rows(1000, 3, RATES)),
        )


if __name__ == "__main__":
    main()
