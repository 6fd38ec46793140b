"""How quick is a sweep? In float32.

grid: `optax.adam` at 8 rates × 3 noise levels × 10 seeds, beside a `jit(vmap(scan))` that draws the same kind of noise.
batching: a sweep of 40 runs, beside the same runs one by one.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import badag_jax as bj
from benchmarks.problems import data, sampled
from benchmarks.problems.losses import logistic_loss, squared_loss
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, first_call_times

NOISE = (0.0, 0.1, 0.3)
SEEDS = 10
RATES = np.geomspace(1e-4, 0.3, 8)
RUNS = 40


@functools.partial(jax.jit, static_argnames=("loss", "blocks", "steps"))
def by_hand(loss: Callable[..., jax.Array], x0: Any, args: Any, cells: Any, blocks: int, steps: int) -> jax.Array:
    """With several blocks, it masks the full gradient and the update."""

    def run(rate: jax.Array, level: jax.Array, seed: jax.Array) -> jax.Array:
        tx = optax.adam(rate)

        def step(carry: Any, now: jax.Array) -> Any:
            x, state = carry
            draws = jax.random.normal(jax.random.fold_in(jax.random.key(seed), now), x.shape)
            mask = blocks == 1 or np.arange(x.size) * blocks // x.size == now % blocks
            updates, state = tx.update(mask * jax.grad(loss)(x, *args) * (1 + level * draws), state)
            return (x + mask * updates, state), None

        return lax.scan(step, (x0, tx.init(x0)), jnp.arange(steps))[0][0]

    return jax.vmap(run)(*cells)


def ours(problem: Any, x0: Any, args: Any, blocks: int, steps: int) -> jax.Array:
    experiment: dict[str, Any] = {"grid": {"learning_rate": RATES}, "noise": NOISE, "seeds": SEEDS}
    return bj.sweep(problem, x0, args=args, method=optax.adam, blocks=blocks, tol=0, max_steps=steps, **experiment).x


def arrays(height: int, width: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    A, b = data.gaussian(height, width)
    return jnp.asarray(A, float), jnp.asarray(b, float), jnp.zeros(width)


def grid_row(name: str, height: int, width: int, blocks: int, steps: int) -> Row:
    A, b, x0 = arrays(height, width)
    loss, args = (logistic_loss, (A, jnp.sign(b))) if name == "logistic loss" else (squared_loss, (A, b))
    problem: tuple[Any, Any, Any] = (bj.LeastSquares(A, b), x0, ()) if name == "`LeastSquares`" else (loss, x0, args)
    cells = tuple(map(jnp.asarray, zip(*itertools.product(RATES, NOISE, range(SEEDS)), strict=True)))
    works = [lambda: ours(*problem, blocks, steps), lambda: by_hand(loss, x0, args, cells, blocks, steps)]
    first = first_call_times(works, 2)
    warm = best_times(works, 2)
    row = {"problem": name, "size": f"{height:,} × {width}", "blocks": blocks, "hand-written, s": warm[1]}
    return row | {"first call, ratio": first[0] / first[1], "warm, ratio": warm[0] / warm[1]}


def batching_row(work: str, problem: Any, start: Callable[[int], Any], **shared: Any) -> Row:
    """`start` gives the starting point of a seed."""

    def one_by_one() -> list[bj.Solution]:
        return [bj.solve(problem, start(seed), key=seed, **shared) for seed in range(RUNS)]

    def together() -> bj.Solution:
        return bj.sweep(problem, lambda key: start(int(jax.random.key_data(key)[1])), seeds=RUNS, **shared)

    swept, single = best_times([together, one_by_one], 1)
    return {"40 runs of": work, "sweep, s": swept, "÷ one by one": swept / single}


def batching_rows(steps: int) -> Iterator[Row]:
    A, b, x0 = arrays(1000, 500)
    squares, minibatches = bj.LeastSquares(A, b), sampled.raw_cancer()
    name = "least squares of 1,000 × 500"
    yield batching_row(f"`BAdag`, {name}", squares, lambda seed: x0, noise=0.3, tol=0, max_steps=2 * steps)
    yield batching_row(
        "the same, where one run starts far off and takes many times the others' steps",
        squares,
        lambda seed: x0 + 1e6 * (seed == 0),
        noise=0.3,
        tol=1.0,
        max_steps=50 * steps,
    )
    yield batching_row(
        f"`Accelerated`, {name}", squares, lambda seed: x0, method=bj.Accelerated(), noise=0.3, rtol=1e-5
    )
    yield batching_row(
        "`Stochastic`, minibatches with 31 variables",
        bj.GradientOracle(minibatches.gradient),
        lambda seed: minibatches.x0,
        method=bj.Stochastic(),
        tol=0,
        max_steps=3 * steps,
    )


def main() -> None:
    chosen = options(__doc__, "sweep_time", ["grid", "batching"])
    jax.config.update("jax_enable_x64", False)
    steps = 100 if chosen.quick else 1000
    cases = [("logistic loss", 100, 30, 1)]
    cases += [] if chosen.quick else [("logistic loss", 500, 200, 1), ("squared loss", 1000, 500, 1)]
    cases += [("`LeastSquares`", 1000, 500, 10)]
    if "grid" in chosen.only:
        publish(chosen, "grid", [grid_row(*case, steps) for case in cases], ["optax"])
    if "batching" in chosen.only:
        publish(chosen, "batching", batching_rows(steps))


if __name__ == "__main__":
    main()
