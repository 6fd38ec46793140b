"""What does it cost to differentiate a held-out loss through a ridge or a Lasso fit, beside jaxopt?"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import badag_jax as bj
from badag_jax.penalties import L1, ElasticNet
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times

TOL = 1e-8


def ours(lasso: bool, steps: int, lam: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    problem = bj.LeastSquares(A, b, sample_weight=jnp.full(len(b), 1 / len(b)))
    penalty = L1(lam) if lasso else ElasticNet(0, lam)
    return bj.solve(
        problem, jnp.zeros(A.shape[1]), penalty=penalty, method=bj.Accelerated(), tol=TOL, max_steps=steps
    ).x


def theirs(lasso: bool, steps: int, lam: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    import jaxopt

    prox = jaxopt.prox.prox_lasso if lasso else jaxopt.prox.prox_ridge
    solver = jaxopt.ProximalGradient(jaxopt.objective.least_squares, prox, maxiter=steps, tol=TOL)
    return solver.run(jnp.zeros(A.shape[1]), lam, data=(A, b)).params


def row(name: str, fit: Callable[..., jax.Array], lasso: bool, arrays: Any) -> Row:
    def held_out(steps: int, lam: jax.Array, A: jax.Array, b: jax.Array, A_test: jax.Array, b_test: jax.Array) -> Any:
        return jnp.mean((A_test @ fit(lasso, steps, lam, A, b) - b_test) ** 2)

    def compiled(transform: Callable[[Any], Any], steps: int) -> Any:
        return jax.jit(transform(functools.partial(held_out, steps))).lower(0.05, *arrays).compile()

    programs = compiled(lambda f: f, 10**4), compiled(jax.value_and_grad, 10**4)
    alone, both = best_times([functools.partial(program, 0.05, *arrays) for program in programs], 3)
    memory = [
        p.memory_analysis().temp_size_in_bytes / 2**20 for p in (programs[1], compiled(jax.value_and_grad, 10**8))
    ]
    return {
        "problem": "Lasso" if lasso else "ridge",
        "solver": name,
        "solve, ms": 1e3 * alone,
        "with the derivative, ms": 1e3 * both,
        "derivative": f"{programs[1](0.05, *arrays)[1]:.6f}",
        "working memory, MB": memory[0],
        "with 10,000 times the `max_steps`": memory[1],
    }


def main() -> None:
    chosen = options(__doc__, "derivative_cost")
    rng, width = np.random.default_rng(0), 50 if chosen.quick else 500
    A = rng.standard_normal((4 * width, width))
    b = A @ (rng.standard_normal(width) * (rng.random(width) < 0.1)) + rng.standard_normal(4 * width)
    arrays = jax.device_put((A[::2].copy(), b[::2].copy(), A[1::2].copy(), b[1::2].copy()))
    solvers = {"`Accelerated`": ours, "jaxopt `ProximalGradient`": theirs}
    rows = [row(name, fit, lasso, arrays) for lasso in (False, True) for name, fit in solvers.items()]
    publish(chosen, "cost", rows, ["jaxopt"])


if __name__ == "__main__":
    main()
