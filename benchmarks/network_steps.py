"""What do blocks save in a network's training step, in time and in memory, and what do they cost to compile?

Everything is in float32, with a block for each layer, and beside `optax.adam`.
"""

import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import optax

import badag_jax as bj
from badag_jax._src.jax_tools.forms import FORMS
from benchmarks.problems.networks import Network, network
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, timed

BADAG = bj.badag(1e-3, blocks="layer")
OPTIMISERS = {
    "`optax.adam`": (optax.adam(1e-3), False),
    "`badag`, one block's gradient": (BADAG, True),
    "`blockwise(adam)`, one block's gradient": (bj.blockwise(optax.adam(1e-3), blocks="layer"), True),
    "`badag`": (BADAG, False),
    "`badag`, Gauss-Southwell": (bj.badag(1e-3, blocks="layer", rule="gauss_southwell"), False),
    "`auto_badag`": (bj.auto_badag(blocks="layer"), False),
}
"""Each with whether it uses `block_value_and_grad`."""


class Training:
    """A step is compiled from empty caches, and runs on buffers that it donates."""

    def __init__(self, model: Network, tx: optax.GradientTransformation, by_block: bool) -> None:
        def step(params: Any, state: Any, batch: jax.Array) -> Any:
            if by_block:
                _, gradient = bj.block_value_and_grad(model.loss, blocks="layer")(params, state, batch)
            else:
                gradient = jax.grad(model.loss)(params, batch)
            updates, state = tx.update(gradient, state, params)
            return optax.apply_updates(params, updates), state

        self._batch = model.batch
        self._carry = jax.block_until_ready(jax.tree.map(jnp.copy, (model.params, tx.init(model.params))))
        jax.clear_caches()
        jitted = jax.jit(step, donate_argnums=(0, 1))
        self.compiling, self._step = timed(lambda: jitted.lower(*self._carry, self._batch).compile())
        used = self._step.memory_analysis()
        self.megabytes = (used.argument_size_in_bytes + used.temp_size_in_bytes) / 2**20

    def run(self, steps: int) -> Any:
        for _ in range(steps):
            self._carry = self._step(*self._carry, self._batch)
        return self._carry


def columns(size: str) -> tuple[dict[str, str], dict[str, str]]:
    """The cells of one network in the two tables: those of a later step, and those of compiling."""
    model = network(size)
    trainings = [Training(model, *optimiser) for optimiser in OPTIMISERS.values()]
    # Whole cycles, since a step costs more the earlier its layer is.
    cycle = len(BADAG.init(model.params).schedule.order)
    times = best_times([functools.partial(training.run, cycle) for training in trainings], max(5, 500 // cycle))
    later = [f"{1e3 * times[0] / cycle:.3g} ms", *(f"{seconds / times[0]:.2f}" for seconds in times[1:])]
    steps = {
        name: f"{time} ({training.megabytes:.0f} MB)"
        for name, time, training in zip(OPTIMISERS, later, trainings, strict=True)
    }
    seconds = {name: training.compiling for name, training in zip(OPTIMISERS, trainings, strict=True)}
    jax.clear_caches()
    solve = functools.partial(bj.solve, model.loss, model.params, args=(model.batch,), blocks="layer", max_steps=1)
    seconds["a first call of `solve`"] = timed(solve)[0]
    # On the larger networks, a CPU's compiler needs minutes for this form.
    if cycle <= 12:
        with mock.patch.dict(FORMS, cpu=FORMS["default"]):
            for name in ("`badag`", "`auto_badag`"):
                seconds[f"{name}, as built for accelerators"] = Training(model, *OPTIMISERS[name]).compiling
    return steps, {name: f"{time:.1f}" for name, time in seconds.items()}


def table(title: str, networks: dict[str, dict[str, str]]) -> Iterator[Row]:
    for name in next(iter(networks.values())):
        yield {title: name} | {network: cells.get(name, "") for network, cells in networks.items()}


def main() -> None:
    chosen = options(__doc__, "network_steps")
    jax.config.update("jax_enable_x64", False)
    sizes = ["4"] if chosen.quick else ["12", "48", "150", "transformer"]
    found = {f"{size} layers" if size.isdigit() else size: columns(size) for size in sizes}
    for index, (name, title) in enumerate([("later", "a step with"), ("compiling", "seconds to compile")]):
        publish(chosen, name, table(title, {size: both[index] for size, both in found.items()}), ["optax", "flax"])


if __name__ == "__main__":
    main()
