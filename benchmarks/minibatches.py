"""Ridge logistic regression on a9a from 20,000 minibatches of 32: how far above the minimum each method ends."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks import data
from benchmarks.common import Row, options, report

BATCH, RIDGE, SEEDS = 32, 1e-4, 5
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)


def loss(x: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-y * (X @ x))) + RIDGE * x @ x


def minibatch(x: jax.Array, key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    rows = jax.random.randint(key, (BATCH,), 0, len(y))
    return jax.grad(loss)(x, X[rows], y[rows])


@functools.partial(jax.jit, static_argnames=("make", "steps"))
def with_optax(make: Any, rate: float, steps: int, X: jax.Array, y: jax.Array) -> jax.Array:
    def run(key: jax.Array) -> jax.Array:
        def step(carry: Any, key: jax.Array) -> Any:
            updates, state = make(rate).update(minibatch(carry[0], key, X, y), carry[1])
            return (carry[0] + updates, state), None

        x0 = jnp.zeros(X.shape[1])
        return lax.scan(step, (x0, make(rate).init(x0)), jax.random.split(key, steps))[0][0]

    return jax.vmap(run)(jax.random.split(jax.random.key(0), SEEDS))


def main() -> None:
    chosen = options(__doc__, "minibatches")
    found = data.classification("digits")[:2] if chosen.quick else ex.load_classification("a9a")
    arrays, steps = tuple(jnp.asarray(a, float) for a in found), 2000 if chosen.quick else 20_000
    x0 = np.zeros(arrays[0].shape[1])
    least = bj.solve(loss, x0, args=arrays, method=bj.Accelerated(), rtol=1e-7).value

    def excess(points: jax.Array) -> float:
        return float(np.median([loss(x, *arrays) - least for x in points]))

    rows: list[Row] = []
    for method, blocks in ((bj.BAdag(), 1), (bj.BAdag(), 10), (bj.AutoBAdag(), 1), (bj.AutoBAdag(), 10)):
        shared: dict[str, Any] = {"args": arrays, "seeds": SEEDS, "average": True, "tol": 0, "max_steps": steps}
        runs = bj.sweep(bj.GradientOracle(minibatch), x0, method=method, blocks=blocks, **shared)
        row = {"solver": f"`{type(method).__name__}`, {blocks} block{'s' * (blocks > 1)}"}
        rows.append(row | {"last iterate": f"{excess(runs.state.x[0]):.1e}", "average": f"{excess(runs.x[0]):.1e}"})
    for make in (optax.adam, optax.adagrad):
        best, rate = min((excess(with_optax(make, rate, steps, *arrays)), rate) for rate in RATES)
        rows.append({"solver": f"`optax.{make.__name__}`, best rate ({rate:g})", "last iterate": f"{best:.1e}"})
    report(chosen.out, "excess", rows)


if __name__ == "__main__":
    main()
