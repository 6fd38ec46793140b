"""Is a sweep of `optax.adam` over a grid as quick as a loop written by hand? In float32.

race: 8 rates × 3 noise levels × 10 seeds, beside a `jit(vmap(scan))` that draws the same kind of noise.
growth: the time and the memory of that sweep with ten and a hundred times as many rates.
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import badag_jax as bj
from benchmarks.problems import data
from benchmarks.problems.losses import logistic_loss, squared_loss
from benchmarks.tools.options import options
from benchmarks.tools.processes import alone, measure
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, first_call_times

NOISE = (0.0, 0.1, 0.3)
SEEDS = 10


def rates(count: int) -> np.ndarray:
    return np.geomspace(1e-4, 0.3, count)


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


def ours(problem: Any, x0: Any, args: Any, count: int, blocks: int, steps: int) -> jax.Array:
    experiment: dict[str, Any] = {"grid": {"learning_rate": rates(count)}, "noise": NOISE, "seeds": SEEDS}
    return bj.sweep(problem, x0, args=args, method=optax.adam, blocks=blocks, tol=0, max_steps=steps, **experiment).x


def arrays(height: int, width: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    A, b = data.gaussian(height, width)
    return jnp.asarray(A, float), jnp.asarray(b, float), jnp.zeros(width)


def race(name: str, height: int, width: int, blocks: int, steps: int) -> Row:
    A, b, x0 = arrays(height, width)
    loss, args = (logistic_loss, (A, jnp.sign(b))) if name == "logistic loss" else (squared_loss, (A, b))
    problem: tuple[Any, Any, Any] = (bj.LeastSquares(A, b), x0, ()) if name == "`LeastSquares`" else (loss, x0, args)
    cells = tuple(map(jnp.asarray, zip(*itertools.product(rates(8), NOISE, range(SEEDS)), strict=True)))
    works = [lambda: ours(*problem, 8, blocks, steps), lambda: by_hand(loss, x0, args, cells, blocks, steps)]
    first = first_call_times(works, 2)
    warm = best_times(works, 2)
    row = {"problem": name, "size": f"{height:,} × {width}", "blocks": blocks, "steps": steps, "by hand, s": warm[1]}
    return row | {"first call, ratio": first[0] / first[1], "warm, ratio": warm[0] / warm[1]}


def growth(count: int, steps: int) -> Row:
    jax.config.update("jax_enable_x64", False)
    A, b, x0 = arrays(500, 200)
    run = functools.partial(ours, logistic_loss, x0, (A, jnp.sign(b)), count, 1)
    run(1)
    return {"runs": count * len(NOISE) * SEEDS} | measure(lambda: run(steps))


def main() -> None:
    chosen = options(__doc__, "grids", ["race", "growth"])
    jax.config.update("jax_enable_x64", False)
    steps = 100 if chosen.quick else 1000
    cases = [("logistic loss", 100, 30, 1), ("`LeastSquares`", 1000, 500, 10)]
    cases += [] if chosen.quick else [("logistic loss", 500, 200, 1), ("squared loss", 1000, 500, 1)]
    if "race" in chosen.only:
        report(chosen.out, "race", [race(*case, steps) for case in sorted(cases, key=lambda case: case[::-1])])
    if "growth" in chosen.only:
        # With this, the C library gives large freed arrays back at once, so the figures show live memory.
        os.environ["MALLOC_MMAP_THRESHOLD_"] = "131072"
        report(chosen.out, "growth", [alone(growth, count, steps // 5) for count in (8, 80, 800)])


if __name__ == "__main__":
    main()
