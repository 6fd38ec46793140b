"""How long does a Lasso take, on standardised data, to 1e-6 of the first optimality?

Each peer gets the loosest of its own tolerances that reaches that optimality.
"""

import copy
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

import badag_jax as bj
from badag_jax import experiments as ex
from badag_jax.penalties import L1
from benchmarks.problems import data
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, timed, tuned_threads

RTOL, MOST_ITERATIONS, PATIENCE = 1e-6, 20_000, 5.0
"""A peer whose call takes `PATIENCE` seconds without reaching the goal is not tried with a tighter tolerance."""
Solver = Callable[[float], Any]


def optimality(A: np.ndarray, b: np.ndarray, lam: float, x: Any) -> float:
    """For the mean of the squares over 2, as in scikit-learn."""
    x = np.asarray(x)
    point = x - A.T @ (A @ x - b) / len(b)
    return float(np.linalg.norm(np.sign(point) * np.maximum(np.abs(point) - lam, 0) - x))


def peers(A: np.ndarray, b: np.ndarray, lam: float) -> Iterator[tuple[str, Solver]]:
    import jaxopt
    import skglm

    @functools.partial(jax.jit, static_argnames="coordinates")
    def with_jaxopt(tol: float, arrays: Any, coordinates: bool) -> jax.Array:
        objective = copy.copy(jaxopt.objective.least_squares)
        # Its loss is a mean, but its Lipschitz constants are those of a sum.
        of_sums = objective.columnwise_lipschitz_const
        objective.columnwise_lipschitz_const = lambda data: jnp.maximum(of_sums(data), 1e-12) / len(b)
        kind = jaxopt.BlockCoordinateDescent if coordinates else jaxopt.ProximalGradient
        solver = kind(objective, jaxopt.prox.prox_lasso, maxiter=MOST_ITERATIONS, tol=tol, implicit_diff=False)
        return solver.run(jnp.zeros(A.shape[1]), lam, data=arrays).params

    def with_estimator(kind: Any, tol: float) -> np.ndarray:
        return kind(lam, fit_intercept=False, tol=tol, max_iter=MOST_ITERATIONS).fit(by_columns, b).coef_

    arrays, by_columns = jax.device_put((A, b)), np.asfortranarray(A)
    yield "jaxopt `ProximalGradient`", functools.partial(with_jaxopt, arrays=arrays, coordinates=False)
    yield "jaxopt `BlockCoordinateDescent`", functools.partial(with_jaxopt, arrays=arrays, coordinates=True)
    yield "scikit-learn", functools.partial(with_estimator, Lasso)
    yield "skglm", functools.partial(with_estimator, skglm.Lasso)


def lasso_row(name: str, share: float) -> Row:
    X, y = data.classification(name)[:2] if name == "digits" else ex.load_classification(name)
    A, b = scale(np.asarray(X, float)), y - np.mean(y)
    lam, x0 = share * np.abs(A.T @ b).max() / len(b), np.zeros(A.shape[1])
    goal = RTOL * optimality(A, b, lam, x0)
    problem = bj.LeastSquares(A, b, sample_weight=np.full(len(b), 1 / len(b)))
    ours = functools.partial(
        bj.solve, problem, x0, penalty=L1(lam), method=bj.Accelerated(), rtol=RTOL, max_steps=MOST_ITERATIONS
    )
    sol = ours()
    assert optimality(A, b, lam, sol.x) <= 1.001 * goal
    row: Row = {"data": name, "λ / λ_max": share, "`Accelerated`": ""}
    runs: dict[str, Callable[[], Any]] = {"`Accelerated`": ours}
    for peer, solver in peers(A, b, lam):
        solver(1.0)
        for tol in goal * np.logspace(2, -3, 11):
            run = functools.partial(solver, tol)
            seconds, x = timed(run)
            row[peer] = f"over {1e3 * seconds:,.0f}"
            if optimality(A, b, lam, x) <= goal:
                runs[peer] = run if isinstance(x, jax.Array) else tuned_threads(run)
            if peer in runs or seconds > PATIENCE:
                break
    return row | {
        solver: 1e3 * seconds for solver, seconds in zip(runs, best_times(list(runs.values()), 1), strict=True)
    }


def main() -> None:
    chosen = options(__doc__, "lasso_time")
    warnings.simplefilter("ignore")
    cases = itertools.product(["digits"] if chosen.quick else ["gisette", "reged0", "musk"], (0.1, 0.01))
    publish(chosen, "milliseconds", [lasso_row(*case) for case in cases], ["jaxopt", "scikit-learn", "skglm"])


if __name__ == "__main__":
    main()
