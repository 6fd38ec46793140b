"""`LBFGS` with bounds beside SciPy and jaxopt, for one fit and for many, and how it grows with the variables."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import badag_jax as bj
from benchmarks.problems import data
from benchmarks.problems.losses import squared_loss
from benchmarks.tools.options import options
from benchmarks.tools.processes import alone, measure
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, tuned_threads

SCIPY: dict[str, Any] = {"jac": True, "method": "L-BFGS-B"}


def optimality(A: np.ndarray, b: np.ndarray, x: Any) -> float:
    return float(np.linalg.norm(np.minimum(np.asarray(x), (A @ np.asarray(x) - b) @ A)))


def with_scipy(A: np.ndarray, b: np.ndarray, gtol: float) -> np.ndarray:
    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = A @ x - b
        return residual @ residual / 2, residual @ A

    box, settings = optimize.Bounds(0, np.inf), {"ftol": 0, "gtol": gtol}
    return optimize.minimize(both, np.zeros(A.shape[1]), bounds=box, options=settings, **SCIPY).x


def bounded(height: int, width: int) -> Iterator[Row]:
    """Non-negative least squares to 1e-6 of the first optimality. A peer has the loosest tolerance that gets there."""
    import jaxopt

    (A, b), x0 = data.gaussian(height, width), np.zeros(width)
    goal, arrays = 1e-6 * optimality(A, b, x0), (jnp.asarray(A), jnp.asarray(b))

    @jax.jit
    def with_jaxopt(A: Any, b: Any, tol: float) -> Any:
        return jaxopt.LBFGSB(squared_loss, tol=tol, implicit_diff=False).run(x0, (x0, x0 + np.inf), A, b).params

    runs = {"`LBFGS`": lambda: bj.solve(bj.LeastSquares(*arrays), x0, method="auto", bounds=(0, None), tol=goal).x}
    for name, peer in (
        ("SciPy", functools.partial(with_scipy, A, b)),
        ("jaxopt", functools.partial(with_jaxopt, *arrays)),
    ):
        tries = (functools.partial(peer, goal / 2**halvings) for halvings in range(12))
        runs[name] = next(run for run in tries if optimality(A, b, run()) <= goal)
    runs["SciPy"] = tuned_threads(runs["SciPy"])
    for name, seconds in zip(runs, best_times(list(runs.values()), 2), strict=True):
        yield {"solver": name, "ms": 1e3 * seconds}


def many(count: int) -> Iterator[Row]:
    """Non-negative fits of 30 × 8. SciPy's test, on the largest entry, is the looser."""
    rng = np.random.default_rng(0)
    As, bs = rng.standard_normal((count, 30, 8)), rng.standard_normal((count, 30))

    @jax.jit
    @jax.vmap
    def ours(A: Any, b: Any) -> Any:
        return bj.solve(bj.LeastSquares(A, b), np.zeros(8), method="auto", bounds=(0, None), tol=1e-6).x

    runs = {
        "`LBFGS` under `vmap`": lambda: ours(As, bs),
        "SciPy": tuned_threads(lambda: [with_scipy(*fit, 1e-6) for fit in zip(As, bs, strict=True)]),
    }
    for (name, run), seconds in zip(runs.items(), best_times(list(runs.values()), 1), strict=True):
        yield {"solver": name, "ms": 1e3 * seconds, "worst optimality": max(map(optimality, As, bs, run()))}


def growth(size: int) -> Row:
    """40 steps on a chain of springs, in a box."""
    pull = jnp.cos(np.arange(size))

    def energy(x: Any) -> Any:
        return jnp.sum(jnp.diff(x) ** 2 + (x[1:] - pull[1:]) ** 2 / 100)

    run = functools.partial(bj.solve, energy, jnp.zeros(size), method=bj.LBFGS(), bounds=(0, 1), tol=0)
    run(max_steps=1)
    return {"variables": size} | measure(functools.partial(run, max_steps=40))


def main() -> None:
    chosen = options(__doc__, "exact", ("bounded", "many", "growth"))
    less = 10 if chosen.quick else 1
    if "bounded" in chosen.only:
        report(chosen.out, "bounded", list(bounded(1000 // less, 500 // less)))
    if "many" in chosen.only:
        report(chosen.out, "many", list(many(1000 // less)))
    if "growth" in chosen.only:
        report(chosen.out, "growth", [alone(growth, size // less) for size in (10**5, 10**6)])


if __name__ == "__main__":
    main()
